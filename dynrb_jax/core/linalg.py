"""Products of short, wide matrices, whose rows are modes or coefficients.

Large complex products are taken as real ones, which XLA runs faster. Small ones are not: a product
needs no compiling, but splitting its factors does.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The length of the partial sums of `inner`.
_BLOCK = 64
# A product of up to this many terms counts as small.
_SMALL = 2**19


def dot(a: Inexact[Array, "..."], b: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """`a @ b` at full precision: a GPU's default, TF32, would ruin orthogonality."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def inner(a: Inexact[Array, "k m"], b: Inexact[Array, "n m"]) -> Inexact[Array, "k n"]:
    """`a @ bᵀ`, for long rows.

    In float32 it sums in blocks: one running sum over a near-constant row errs by 1e-4.
    """
    size = a.shape[1]
    if a.real.dtype != jnp.float32 or size <= 2 * _BLOCK:
        return dot(a, b.T)
    padding = ((0, 0), (0, -size % _BLOCK))
    a, b = (jnp.pad(x, padding).reshape(len(x), -(-size // _BLOCK), _BLOCK) for x in (a, b))
    return dot(a.swapaxes(0, 1), b.transpose(1, 2, 0)).sum(axis=0)


def split(rows: Complex[Array, "*batch n m"]) -> Float[Array, "*batch 2*n m"]:
    """The real parts of the rows, above their imaginary parts."""
    return jnp.concatenate([rows.real, rows.imag], axis=-2)


def join(rows: Float[Array, "*batch 2*n m"]) -> Complex[Array, "*batch n m"]:
    """Undo `split`."""
    return jax.lax.complex(*jnp.split(rows, 2, axis=-2))


def stack_rows(blocks: Sequence[Complex[Array, "_ m"]]) -> Complex[Array, "n m"]:
    """The blocks above each other. Large ones go by parts, so that `split` needs no second copy."""
    if len(blocks[0]) * sum(block.size for block in blocks) <= _SMALL:
        return jnp.concatenate(blocks)
    parts = ([block.real for block in blocks], [block.imag for block in blocks])
    return jax.lax.complex(*map(jnp.concatenate, parts))


def real_map(matrix: Complex[Array, "n k"]) -> Float[Array, "2*n 2*k"]:
    """The real matrix that acts on split rows as `matrix` does on complex ones."""
    return split(jnp.concatenate([matrix, 1j * matrix], axis=-1))


def mix(matrix: Complex[Array, "n k"], rows: Complex[Array, "k m"]) -> Complex[Array, "n m"]:
    """`matrix @ rows`."""
    if len(matrix) * rows.size <= _SMALL:
        return dot(matrix, rows)
    return join(dot(real_map(matrix), split(rows)))


def gram(a: Complex[Array, "k m"], b: Complex[Array, "n m"]) -> Complex[Array, "k n"]:
    """`a @ bᴴ`."""
    if len(a) * b.size <= _SMALL:
        return inner(a, b.conj())
    left, right = jnp.split(join(inner(split(a), split(b))), 2, axis=-1)
    return left - 1j * right


def total(x: Array, axis: str | None) -> Array:
    """Sum over the devices along the mesh axis, if there is one."""
    return x if axis is None else jax.lax.psum(x, axis)


def cutoff(dtype: DTypeLike) -> float:
    """The relative size below which a singular value counts as zero.

    √eps, but at most 1e-5: in float32, √eps would drop directions that carry the solution.
    """
    return min(math.sqrt(jnp.finfo(dtype).eps), 1e-5)


def pseudo_inverse(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The inverse on the directions above the `cutoff`, and zero on the others."""
    return jnp.linalg.pinv(finite_part(matrix), rtol=cutoff(matrix.dtype))


def finite_part(matrix: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """Zero in place of NaN and infinity, on which an SVD can hang."""
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def noise(shape: tuple[int, ...], dtype: DTypeLike, seed: ArrayLike = 0) -> Float[Array, "..."]:
    """Fixed pseudo-random numbers in [−1, 1].

    An integer hash, which compiles far faster than `jax.random` and needs no key from the user.
    """
    bits = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits += (jnp.asarray(seed, jnp.uint32) + 1) * jnp.uint32(0x9E3779B9)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(factor)
    return (bits ^ (bits >> 16)).astype(dtype) / 2.0**31 - 1


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep a GPU from multiplying float32 in TF32, which would ruin orthogonality."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def unit_of(x: Inexact[Array, "..."], axis: int | None = None) -> Float[Array, "..."]:
    """The size of the largest entry, or one if all are zero; a constant to the derivative."""
    largest = jax.lax.stop_gradient(jnp.maximum(jnp.abs(x.real), jnp.abs(x.imag))).max(
        axis, keepdims=axis is not None
    )
    return jnp.where(largest > 0, largest, 1)


def length(x: Inexact[Array, "..."], axis: int = -1) -> Float[Array, "..."]:
    """The Euclidean norm, whose squares neither overflow nor vanish. Its derivative at 0 is 0."""
    unit = unit_of(x, axis)
    squares = ((x.real / unit) ** 2 + (x.imag / unit) ** 2).sum(axis)
    return unit.squeeze(axis) * jnp.where(
        squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares))
    )
