"""Orthonormalise the rows of a short, wide matrix, whatever their rank.

A long matrix is only ever multiplied, by factors of its n × n Gram matrix. So only that sum
travels between devices, and LAPACK never sees the matrix: its QR would start threads that fight
XLA's, and run up to a hundred times slower on a busy machine.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .linalg import dot, finite_part, gram, mix, noise, total

Rows = Complex[Array, "n m"]
Square = Complex[Array, "n n"]
Support = Float[Array, " m"] | None

# Up to this many entries, Householder QR stays on one thread and is the faster.
_SMALL = 2048
_MOST_PASSES = 8


@functools.partial(jax.jit, static_argnums=2)
def factorize(rows: Rows, support: Support, axis: str | None) -> tuple[Square, Rows]:
    """The values of `derivatives.orthonormalize`."""
    if rows.size <= _SMALL and axis is None:
        return _householder(rows, support)
    # A Cholesky pass errs by eps·κ², where κ is the condition number of the rows at unit length.
    good, usable = 4 * len(rows), jnp.finfo(rows.dtype).eps ** -0.5

    def improve(carry: tuple) -> tuple:
        r, q, _, passes = carry
        factor, inverse = _cholesky(total(gram(q, q), axis))
        kappa_squared = (jnp.abs(inverse * jnp.linalg.norm(factor, axis=1)) ** 2).sum()
        factor, q = jax.lax.cond(
            kappa_squared <= usable,
            lambda: (factor, mix(inverse, q)),
            lambda: _eigenvector_pass(q, support, axis),
        )
        return dot(r, factor), q, kappa_squared <= good, passes + 1

    start = (jnp.eye(len(rows), dtype=rows.dtype), rows, False, 0)
    return jax.lax.while_loop(lambda c: ~c[2] & (c[3] < _MOST_PASSES), improve, start)[:2]


def _cholesky(matrix: Square) -> tuple[Square, Square]:
    """L and L⁻¹ for `matrix` = LLᴴ; NaN if it is singular, or so small that it lost digits."""
    limits = jnp.finfo(matrix.dtype)
    matrix = jnp.where(jnp.diagonal(matrix).real > limits.tiny / limits.eps**2, matrix, jnp.nan)
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return factor, jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _eigenvector_pass(rows: Rows, support: Support, axis: str | None) -> tuple[Square, Rows]:
    """Cut the condition number by up to 1/√eps, at any rank (Stathopoulos and Wu, 2002)."""
    size, rows = _jitter(rows, support, axis)
    values, vectors = jnp.linalg.eigh(finite_part(total(gram(rows, rows), axis)))
    roots = jnp.sqrt(jnp.maximum(values, jnp.finfo(rows.dtype).eps * values[-1]))
    return size * vectors * roots, mix((vectors / roots).conj().T, rows)


def _householder(rows: Rows, support: Support) -> tuple[Square, Rows]:
    size, rows = (1, rows) if support is None else _jitter(rows, support, None)
    # The transpose of row-major rows is the column-major matrix that LAPACK wants.
    q, r = jnp.linalg.qr(rows.T)
    return size * r.T, q.T


def _jitter(rows: Rows, support: Support, axis: str | None) -> tuple[Float[Array, "n 1"], Rows]:
    """Each row's size, and the rows at unit size with round-off added, to make them independent."""
    size = total(jnp.maximum(jnp.abs(rows.real), jnp.abs(rows.imag)).max(1, keepdims=True), axis)
    random = noise(rows.shape, size.dtype, 0 if axis is None else jax.lax.axis_index(axis))
    random *= jnp.where(size > 0, jnp.finfo(size.dtype).eps, 1)
    scaled = rows * (1 / jnp.where(size > 0, size, 1))
    return size, scaled + (random if support is None else support * random)
