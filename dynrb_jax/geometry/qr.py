"""QR of a short, wide matrix: by Cholesky where that is safe, else by Householder.

Cholesky QR is two matrix products. LAPACK's Householder QR survives any rank, but on a long
matrix it starts threads that fight XLA's, and then runs up to a hundred times slower.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .linalg import dot, gram, mix, noise, total

Rows = Complex[Array, "n m"]
Square = Complex[Array, "n n"]

# Up to this many entries, Householder stays on one thread and is the faster.
_SMALL = 2048


@functools.partial(jax.jit, static_argnums=2)
def factorize(rows: Rows, support: Float[Array, " m"] | None, axis: str | None) -> tuple[Square, Rows]:
    """The values of `derivatives.orthonormalize`."""
    if rows.size <= _SMALL:
        return _householder(rows, support, axis)
    # Each pass squares the condition number κ of the rows scaled to unit length.
    good, usable = 4 * len(rows), jnp.finfo(rows.dtype).eps ** -0.5

    def improve(carry: tuple) -> tuple:
        r, q, _, passes = carry
        factor, inverse = _cholesky(total(gram(q, q), axis))
        scaled = inverse * jnp.linalg.norm(factor, axis=1)
        return dot(r, factor), mix(inverse, q), (jnp.abs(scaled) ** 2).sum(), passes + 1

    def unfinished(carry: tuple) -> Array:
        *_, kappa_squared, passes = carry
        return (kappa_squared > good) & (kappa_squared <= usable) & (passes < 3)

    start = (jnp.eye(len(rows), dtype=rows.dtype), rows, jnp.array(usable, rows.real.dtype), 0)
    r, q, kappa_squared, _ = jax.lax.while_loop(unfinished, improve, start)
    return jax.lax.cond(
        kappa_squared <= good, lambda: (r, q), lambda: _householder(rows, support, axis)
    )


def _cholesky(matrix: Square) -> tuple[Square, Square]:
    """L and L⁻¹ for `matrix` = LLᴴ; NaN if it is singular, or so small that it lost digits."""
    limits = jnp.finfo(matrix.dtype)
    matrix = jnp.where(jnp.diagonal(matrix).real > limits.tiny / limits.eps**2, matrix, jnp.nan)
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return factor, jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _householder(rows: Rows, support: Float[Array, " m"] | None, axis: str | None) -> tuple[Square, Rows]:
    if support is not None:
        # Left alone, the free rows of Q would pick the first columns, even those of weight zero.
        size = total(jnp.abs(rows).max(axis=1, keepdims=True), axis)
        seed = 0 if axis is None else jax.lax.axis_index(axis)
        jitter = jnp.where(size > 0, jnp.finfo(size.dtype).eps * size, 1) * support
        r, q = _householder(rows + jitter * noise(rows.shape, size.dtype, seed), None, axis)
        return jnp.where(size > 0, r, 0), q
    # The transpose of row-major rows is the column-major matrix that LAPACK wants.
    q, r = jnp.linalg.qr(rows.T)
    if axis is None:
        return r.T, q.T
    stacked = jax.lax.all_gather(r, axis)
    rotation, r = jnp.linalg.qr(stacked.reshape(-1, len(rows)))
    return r.T, mix(rotation.reshape(stacked.shape)[jax.lax.axis_index(axis)].T, q.T)
