"""The normal modes of the dense Hessian."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..coordinates import DensePoisson, Frame, NormalModes
from ..coordinates.layout import per_entry
from ..core.linalg import finite_part
from .hessian import Hessian, is_positive, is_steady, make_positive
from .scale import leaf_stretches
from .typical import Stacked


def by_modes(hessian: Hessian, params: PyTree) -> Frame:
    system = hessian.system
    if isinstance(frame := system.frame, DensePoisson):
        # For the Hessian S, the eigenvalues of i √S B √S are ±ω.
        root, inverse_root = _square_roots(_blocks(hessian, jnp.ones_like(hessian.state))[0])
        structure = (frame.waves.T @ frame.waves.conj()).imag
        values, vectors = jnp.linalg.eigh(1j * root @ structure @ root)
        omega, vectors = values[-system.pairs :], vectors[:, -system.pairs :]
        waves = (inverse_root @ vectors * jnp.sqrt(2 * omega)).T
        return dataclasses.replace(frame, waves=waves, frequencies=omega, off_centre=None)
    # Scaling comes first, or a leaf in small units would be round-off beside the others.
    stretch = per_entry(leaf_stretches(hessian, params), system.layout)
    a, b = _blocks(hessian, jnp.stack([stretch, 1 / stretch]))
    # For the blocks a and b, the singular values of √a √b are ω.
    (values, vectors), (root_b, inverse_root_b) = _eigenpairs(a), _square_roots(b)
    # Raising a zero of `a` would change the other modes too, unless all masses are equal.
    root_a = jnp.sqrt(jnp.where(is_positive(values), values, 0))[:, None] * vectors.T
    _, omega, modes = jnp.linalg.svd(finite_part(root_a @ root_b))
    omega = jnp.where(jnp.arange(len(omega)) < is_positive(values).sum(), omega, 0)
    root = jnp.sqrt(make_positive(omega))[:, None]
    positions, momenta = modes @ root_b / root, modes @ inverse_root_b * root
    return NormalModes(positions * stretch, momenta / stretch, frequencies=omega)


def _blocks(hessian: Hessian, units: Stacked) -> Float[Array, "fields size size"]:
    """Each field's own block of the Hessian, for entries that are measured in these units."""
    fields, size = units.shape

    def row(index: Array) -> tuple[Array, Array]:
        direction = jnp.where(jnp.arange(units.size).reshape(units.shape) == index, units, 0)
        product, change = ((units * x)[index // size] for x in hessian.apply(direction))
        return product, jnp.abs(change).max()

    # A row at a time. In a batch, `eigh` would pass its column-major layout on to any FFT in H,
    # which XLA cannot compile for a CPU.
    rows, changes = jax.lax.map(row, jnp.arange(units.size))
    blocks = rows.reshape(fields, size, size)
    steady = is_steady(jnp.abs(blocks).max(axis=(1, 2)), changes.reshape(fields, size).max(axis=1))
    return jnp.where(steady[:, None, None], blocks, jnp.nan)


def _square_roots(matrix: Float[Array, "size size"]) -> tuple[Array, Array]:
    """The square root of a symmetric matrix made positive, and its inverse."""
    values, vectors = _eigenpairs(matrix)
    roots = jnp.sqrt(make_positive(values))
    return (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T


def _eigenpairs(matrix: Float[Array, "size size"]) -> tuple[Array, Array]:
    """The values are NaN unless the matrix is finite."""
    values, vectors = jnp.linalg.eigh(finite_part(matrix))
    return jnp.where(jnp.isfinite(matrix).all(), values, jnp.nan), vectors
