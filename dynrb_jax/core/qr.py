"""Orthonormalise the rows of a short, wide matrix, whatever their rank.

A long matrix is only ever multiplied, by factors of its n × n Gram matrix. So only that sum
travels between devices, and LAPACK never sees the matrix: its QR would start threads that compete
with XLA's, and run up to a hundred times slower on a busy machine.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from .linalg import dot, gram, mix, noise, total

Rows = Complex[Array, "n m"]
Square = Complex[Array, "n n"]
Support = Float[Array, " m"] | None

# Up to this many entries, Householder QR stays on one thread and is the faster. It also needs no
# compiling, which for a factorisation that runs only once outweighs a slow run.
_SMALL, _SMALL_ONCE = 2048, 2**16
# A CPU stops when the rows are orthonormal. Other devices take a fixed number of passes, since a
# loop of unknown length would make them wait for the host.
_MOST_PASSES, _FIXED_PASSES = 8, 6


@functools.partial(jax.jit, static_argnums=(2, 3))
def factorize(
    rows: Rows, support: Support, axis: str | None, once: bool = False
) -> tuple[Square, Rows]:
    """The values of `derivatives.orthonormalize`."""
    if rows.size <= (_SMALL_ONCE if once else _SMALL) and axis is None:
        return _householder(rows, support)

    @jax.jit
    def improve(carry: tuple) -> tuple:
        r, q, _, passes = carry
        size, q = _jitter(q, support, axis, passes)
        factor, inverse, done = _cholesky(total(gram(q, q), axis))
        return dot(r, size * factor), mix(inverse, q), done, passes + 1

    def until_done(carry: tuple) -> tuple:
        return jax.lax.while_loop(lambda c: ~c[2] & (c[3] < _MOST_PASSES), improve, carry)

    def fixed(carry: tuple) -> tuple:
        return jax.lax.fori_loop(0, _FIXED_PASSES, lambda _, c: improve(c), carry)

    start = (jnp.eye(len(rows), dtype=rows.dtype), rows, jnp.array(False), jnp.int32(0))
    return jax.lax.platform_dependent(start, cpu=until_done, default=fixed)[:2]


def _cholesky(matrix: Square) -> tuple[Square, Square, Bool[Array, ""]]:
    """L and L⁻¹ for the Gram `matrix` = LLᴴ, and whether L⁻¹ makes the rows orthonormal.

    A pass errs by eps·κ², where κ is the condition number of the rows at unit length. Where that
    is too much, the diagonal is raised: the pass then only lowers κ (Fukaya et al., 2020).
    """
    n, diagonal = len(matrix), matrix.ravel()[:: len(matrix) + 1].real
    shift, identity = n * float(jnp.finfo(matrix.dtype).eps) ** 0.75, np.eye(n, dtype=matrix.dtype)
    both = matrix + np.stack([0 * identity, shift * identity]) * diagonal
    factors = jax.lax.linalg.cholesky(both, symmetrize_input=False)
    inverses = jax.lax.linalg.triangular_solve(
        factors, np.stack([identity] * 2), left_side=True, lower=True
    )
    kappa_squared = ((inverses[0].real ** 2 + inverses[0].imag ** 2) * diagonal).sum()
    usable = kappa_squared * shift <= 1
    factor, inverse = (jnp.where(usable, x[0], x[1]) for x in (factors, inverses))
    return factor, inverse, kappa_squared <= 4 * n


def _householder(rows: Rows, support: Support) -> tuple[Square, Rows]:
    size, rows = (1, rows) if support is None else _jitter(rows, support, None)
    # The transpose of row-major rows is the column-major matrix that LAPACK wants.
    q, r = jnp.linalg.qr(rows.T)
    return size * r.T, q.T


def _jitter(
    rows: Rows, support: Support, axis: str | None, seed: ArrayLike = 0
) -> tuple[Float[Array, "n 1"], Rows]:
    """Each row's size, and the rows at unit size with round-off added, to make them independent."""
    size = total(jnp.maximum(jnp.abs(rows.real), jnp.abs(rows.imag)).max(1, keepdims=True), axis)
    device = 0 if axis is None else jax.lax.axis_index(axis)
    random = noise(rows.shape, size.dtype, seed + _MOST_PASSES * device)
    # A row that is all but zero has lost its digits, and is replaced.
    alive = size >= jnp.finfo(size.dtype).tiny
    scaled = rows * (1 / jnp.where(alive, size, 1))
    # Round-off of the typical entry: in a spectrum, that of the largest would drown all others.
    typical = jnp.sqrt(total((scaled.real**2 + scaled.imag**2).mean(1, keepdims=True), axis))
    random *= jnp.where(alive, jnp.finfo(size.dtype).eps * typical, 1)
    return size, scaled + (random if support is None else support * random)
