"""Find coordinates in which the linearised flow is a pure rotation, ċ = −iωc."""

import dataclasses
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..core.chunks import chunk_size, finite_samples, map_chunks
from ..core.devices import flag_first_sample, without_explicit_axes
from ..core.linalg import finite_part, noise
from ..core.rows import Fields
from ..core.status import Status, Verdict, announce_if_known, flag
from ..core.values import check_choice
from .checks import check_system
from .frames import DensePoisson, Fourier, FourierPoisson, Frame, NormalModes, Scaled
from .frames.base import opposites
from .frames.poisson import MOST_DENSE
from .problem import Problem, with_frame
from .system import System

# Applies one diagonal block of the Hessian, for q or for p, to a vector.
Block = Callable[[Float[Array, " size"]], Float[Array, " size"]]


def balance(
    problem: Problem, params: PyTree, by: Literal["fourier", "modes", "scale"] = "fourier"
) -> Problem:
    """The same problem in coordinates that suit the reduced model; results stay in the user's.

    In raw coordinates q + ip adds quantities of different units, which makes the reduced model
    far stiffer than the full one. The new coordinates come from the Hessian of H at the mean
    initial state and the mean parameters. They are symplectic and constant, so any choice is
    valid; a poor one needs a higher rank or a smaller step.

    Args:
        problem: The system.
        params: Typical samples.
        by: `"fourier"` for a periodic grid in any number of dimensions; `"modes"` for any
            boundary or mesh of up to 4,096 points; `"scale"` for one factor between q and p. The
            first two also find the frequencies that `ProjectedRK` integrates exactly.
    """
    check_choice(by, "by", ("fourier", "modes", "scale"))
    system, params = check_system(problem, without_explicit_axes(params))
    if by == "modes" and system.layout.size > MOST_DENSE:
        raise ValueError(
            f'`by="modes"` takes up to {MOST_DENSE} points, but the state has '
            f'{system.layout.size}. Use "fourier" on a periodic grid, or else "scale".'
        )
    only: dict[type, str] = {DensePoisson: "modes", FourierPoisson: "fourier"}
    if by != (suitable := only.get(type(problem.frame), by)):
        raise ValueError(
            f'This Poisson structure is balanced with `by="{suitable}"`: "modes" goes with a '
            'matrix, and "fourier" with a multiplier.'
        )
    frame, verdict = _find_frame(system, params, by)
    announce_if_known(verdict)
    return with_frame(problem, frame)


@eqx.filter_jit
def _find_frame(system: System, params: PyTree, by: str) -> tuple[Frame, Verdict]:
    """The frame holds NaN where it cannot be found, so that a traced run reports it."""
    mean, typical, finite = _average(system, params)
    if by == "fourier":
        mean = tuple(jnp.full_like(field, field.mean()) for field in mean)

    def block(index: int) -> Block:
        def gradient(field: Array) -> Array:
            return system.gradient((*mean[:index], field, *mean[index + 1 :]), typical)[index]

        return lambda direction: jax.jvp(gradient, (mean[index],), (direction,))[1]

    finders = {"fourier": _by_fourier, "modes": _by_modes, "scale": _by_scale}
    with jax.default_matmul_precision("highest"):
        frame = finders[by](system, [block(index) for index in range(len(mean))])
    found = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(frame)]).all()
    verdict = flag_first_sample(~finite, Status.NOT_FINITE, None)
    return frame.frozen(system.layout.dtype), verdict.then(flag(~found, Status.NOT_BALANCED))


def _average(system: System, params: PyTree) -> tuple[Fields, PyTree, Bool[Array, " samples"]]:
    """The mean state and parameters of the finite samples, and which those are.

    The others must not spoil the frame: a traced run could then no longer name them.
    """

    def on_chunk(params: PyTree, genuine: Array) -> tuple:
        fields = jax.vmap(system.initial)(params)
        finite = finite_samples(jnp.hstack(fields), params)
        counted = (finite & genuine)[:, None]
        return finite, tuple(field.sum(axis=0, where=counted) for field in fields)

    def typical(x: Array) -> Array:
        return jnp.nanmean(x, axis=0) if eqx.is_inexact_array(x) else x[0]

    finite, sums = map_chunks(on_chunk, params, chunk_size(system.sample_bytes))
    mean = tuple(field / finite.sum(dtype=field.dtype) for field in sums)
    return mean, jax.tree.map(typical, params), finite


def _by_scale(system: System, blocks: list[Block]) -> Frame:
    probes = noise((8, system.layout.size), system.layout.dtype)
    a, b = (_make_positive((probes * jax.vmap(block)(probes)).sum()) for block in blocks)
    return Scaled(b**0.25 / a**0.25)


def _by_fourier(system: System, blocks: list[Block]) -> Frame:
    """With symbols a(k) for q and b(k) for p, the stretch is (b/a)^¼ and ω = √(ab)."""
    impulse, grid = system.zeros()[0].at[0].set(1), system.layout.shape or (1,)
    symbols = [jnp.fft.fftn(block(impulse).reshape(grid)).real for block in blocks]
    symbols = [(symbol + symbol.ravel()[opposites(grid)].reshape(grid)) / 2 for symbol in symbols]
    if isinstance(frame := system.frame, FourierPoisson):
        frequencies = (-frame.symbol * symbols[0]).ravel()[frame.wavenumbers]
        return dataclasses.replace(frame, frequencies=frequencies)
    root_a, root_b = (jnp.sqrt(_make_positive(symbol)) for symbol in symbols)
    return Fourier(jnp.sqrt(root_b) / jnp.sqrt(root_a), frequencies=(root_a * root_b).ravel())


def _by_modes(system: System, blocks: list[Block]) -> Frame:
    identity = jnp.eye(system.layout.size, dtype=system.layout.dtype)
    roots = [_square_roots(jax.vmap(block)(identity)) for block in blocks]
    if isinstance(frame := system.frame, DensePoisson):
        # For the Hessian S, the eigenvalues of i √S B √S are ±ω.
        ((root, inverse_root),) = roots
        structure = (frame.waves.T @ frame.waves.conj()).imag
        values, vectors = jnp.linalg.eigh(1j * root @ structure @ root)
        omega, vectors = values[-system.pairs :], vectors[:, -system.pairs :]
        waves = (inverse_root @ vectors * jnp.sqrt(2 * omega)).T
        return dataclasses.replace(frame, waves=waves, frequencies=omega)
    # For the blocks a and b, the singular values of √a √b are ω.
    (root_a, _), (root_b, inverse_root_b) = roots
    _, omega, modes = jnp.linalg.svd(finite_part(root_a @ root_b))
    omega = jnp.where(omega > 0, omega, jnp.nan)
    root = jnp.sqrt(omega)[:, None]
    return NormalModes(modes @ root_b / root, modes @ inverse_root_b * root, frequencies=omega)


def _square_roots(matrix: Float[Array, "size size"]) -> tuple[Array, Array]:
    """The square root of a symmetric matrix made positive, and its inverse."""
    values, vectors = jnp.linalg.eigh(finite_part(matrix))
    roots = jnp.sqrt(_make_positive(jnp.where(jnp.isfinite(matrix).all(), values, jnp.nan)))
    return (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T


def _make_positive(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """Unless all are positive, clip at zero and add the smallest positive value; NaN if none is."""
    positive = values > 16 * jnp.finfo(values.dtype).eps * jnp.abs(values).max()
    smallest = jnp.where(positive.any(), values.min(where=positive, initial=jnp.inf), jnp.nan)
    return jnp.where(positive.all(), values, jnp.where(positive, values, 0) + smallest)
