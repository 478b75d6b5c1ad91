"""Canonical coordinates for u̇ = B∇H(u) with B constant and skew, and perhaps degenerate."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from ..core.linalg import dot
from ..core.rows import Fields
from .base import Frame, Modes, grid_transform, opposites

MOST_DENSE = 4096
_MOST_KERNEL_ENTRIES = 2**26
# Eigenvalues are round-off only if the next one up is this many times as large.
_GAP = 100


class Poisson(Frame):
    """One field u, whose Casimirs are its components along the rows of `casimirs`."""

    casimirs: Float[Array, "casimirs size"]
    field_count: ClassVar[int] = 1

    def kernel(self, like: Fields) -> Fields:
        return (self.casimirs,)


class DensePoisson(Poisson):
    """L and B⁺ as matrices; the rows of `waves` are the columns of L."""

    waves: Complex[Array, "pairs size"]
    inverse: Float[Array, "size size"]

    def synthesize(self, modes: Modes) -> Fields:
        return (dot(modes, self.waves),)

    def invert_structure(self, fields: Fields) -> Fields:
        return (dot(fields[0], self.inverse.T),)

    def pairs(self, size: int) -> int:
        return len(self.waves)

    def fits(self, shape: tuple[int, ...]) -> bool:
        return math.prod(shape) == len(self.inverse)


class FourierPoisson(Poisson):
    """B has the symbol iβ(k). Each wavenumber with β < 0 is one pair, of length √(−2β)."""

    symbol: Float[Array, "*grid"]
    wavenumbers: Int[Array, " pairs"]

    def synthesize(self, modes: Modes) -> Fields:
        lengths = jnp.sqrt(-2 * self.symbol.ravel()[self.wavenumbers])
        spectrum = jnp.zeros((len(modes), self.symbol.size), modes.dtype)
        spectrum = spectrum.at[:, self.wavenumbers].set(lengths * modes, unique_indices=True)
        return (grid_transform(spectrum, self.symbol.shape, inverse=True),)

    def invert_structure(self, fields: Fields) -> Fields:
        symbol, grid = self.symbol.ravel(), self.symbol.shape
        inverse = -1j * (1 / jnp.where(symbol == 0, jnp.inf, symbol))
        result = grid_transform(inverse * grid_transform(fields[0], grid), grid, inverse=True)
        return (result if jnp.iscomplexobj(fields[0]) else result.real,)

    def pairs(self, size: int) -> int:
        return len(self.wavenumbers)

    def fits(self, shape: tuple[int, ...]) -> bool:
        return shape == self.symbol.shape


def poisson_frame(structure: ArrayLike) -> Poisson:
    """Split B, a real matrix or a complex Fourier multiplier, into pairs and Casimirs."""
    try:
        structure = np.asarray(structure)
    except TypeError as error:
        raise TypeError(
            "`structure` must be a concrete array. Call `Problem.poisson` outside `jit`."
        ) from error
    if structure.dtype.kind not in "iufc" or not np.isfinite(structure).all():
        raise ValueError("`structure` must be an array of finite numbers.")
    if not structure.any():
        raise ValueError("`structure` is zero, so nothing moves. Give the skew operator B.")
    if structure.ndim == 0:
        raise ValueError("`structure` is a scalar. Give a matrix, or an array of the shape of u.")
    eps = float(np.finfo(np.result_type(structure.real, np.float32)).eps)
    if np.iscomplexobj(structure):
        return _from_multiplier(structure.astype(complex), eps)
    return _from_matrix(structure.astype(float), eps)


def _round_off(values: np.ndarray, eps: float) -> float:
    """The size up to which eigenvalues of B, given to a precision of `eps`, count as zero.

    Round-off is tiny, and also far below all that is meant. Smallness alone would freeze the slow
    waves of k³ in float32.
    """
    sizes = np.sort(np.abs(np.append(values, 0)))
    tiny = sizes[:-1] <= max(4 * eps, 64 * float(np.finfo(float).eps)) * sizes[-1]
    return float(sizes[:-1][tiny & (sizes[1:] > _GAP * sizes[:-1])].max(initial=0))


def _from_matrix(matrix: np.ndarray, eps: float) -> DensePoisson:
    if matrix.ndim != 2 or len(matrix) != len(matrix.T):
        raise ValueError(
            f"A real `structure` must be a square skew matrix, but has shape {matrix.shape}. "
            "A skew Fourier multiplier is imaginary, such as `1j * k`."
        )
    if len(matrix) > MOST_DENSE:
        raise ValueError(
            f"A dense `structure` may have {MOST_DENSE} rows, but has {len(matrix)}. "
            "Give it as a Fourier multiplier."
        )
    defect = np.abs(matrix + matrix.T).max()
    if defect > 64 * eps * np.abs(matrix).max():
        raise ValueError(f"`structure` is not skew: B + Bᵀ has an entry of size {defect:.3g}.")
    values, vectors = np.linalg.eigh(0.5j * (matrix - matrix.T))
    # Unlike a multiplier's, these carry the round-off of `eigh`, which need not pair up.
    moving = values > max(_round_off(values, eps), 16 * np.finfo(float).eps * values[-1])
    waves = vectors[:, moving]
    inverse = -2 * ((waves / values[moving]) @ waves.conj().T).imag
    # The projector on the kernel is real, so it has a real basis.
    kernel = np.linalg.eigh(2 * (waves @ waves.conj().T).real)[1]
    return DensePoisson(
        casimirs=jnp.asarray(kernel.T[: len(matrix) - 2 * moving.sum()]),
        waves=jnp.asarray((waves * np.sqrt(2 * values[moving])).T),
        inverse=jnp.asarray(inverse),
    )


def _from_multiplier(multiplier: np.ndarray, eps: float) -> FourierPoisson:
    grid = multiplier.shape
    index = np.arange(multiplier.size)
    position = np.indices(grid).reshape(len(grid), -1)
    sizes = np.array(grid)[:, None]
    opposite = opposites(grid)
    flat = multiplier.ravel()
    # `1j * k` is not odd at the Nyquist wavenumber; there it acts on a real field by its odd part.
    nyquist = (2 * position == sizes).any(axis=0)
    even = np.where(nyquist, 0, flat.imag + flat.imag[opposite])
    if max(np.abs(flat.real).max(), np.abs(even).max()) > 64 * eps * np.abs(flat).max():
        raise ValueError(
            "`structure` is not skew: a Fourier multiplier must be imaginary and odd, such as "
            "`1j * k`, in the order of `numpy.fft.fftn`."
        )
    symbol = (flat.imag - flat.imag[opposite]) / 2
    symbol[np.abs(symbol) <= _round_off(symbol, eps)] = 0
    still = index[symbol == 0]
    if len(still) == len(index) or len(still) * len(index) > _MOST_KERNEL_ENTRIES:
        raise ValueError(
            f"`structure` vanishes at {len(still)} of {len(index)} wavenumbers. It must move "
            f"something, and Casimirs times grid points may be at most {_MOST_KERNEL_ENTRIES}."
        )
    # The Hartley waves cos + sin are real and orthonormal, and span k and −k together.
    phase = 2 * np.pi * (position[:, still] / sizes).T @ position
    return FourierPoisson(
        casimirs=jnp.asarray((np.cos(phase) + np.sin(phase)) / math.sqrt(len(index))),
        symbol=jnp.asarray(symbol.reshape(grid)),
        wavenumbers=jnp.asarray(index[symbol < 0]),
    )
