"""Every custom derivative in the library.

The methods depend on the span of a basis, never on the basis chosen for it. So these rules move
a basis only at right angles to itself, and stay finite where JAX's own divide by round-off.
Each rule can be differentiated again.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from ..core.linalg import cutoff, dot, finite_part, gram, mix, pseudo_inverse, total
from ..core.qr import Rows, Square, factorize


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def orthonormalize(
    rows: Rows, support: Float[Array, " m"] | None, axis: str | None, once: bool = False
) -> tuple[Square, Rows]:
    """Factor `rows` = R Q with orthonormal rows Q, whatever their rank.

    Rows of Q that the data leaves free are spread over the columns in proportion to `support`.
    With `axis`, the columns are sharded. R is a general square matrix, and so is its derivative:
    never solve with it as a triangular one. `once` says that the call is in no loop.
    """
    return factorize(rows, support, axis, once)


@orthonormalize.defjvp
def _orthonormalize_jvp(axis: str | None, once: bool, primals: tuple, tangents: tuple) -> tuple:
    r, q = orthonormalize(*primals, axis, once)
    d_r = total(gram(tangents[0], q), axis)
    return (r, q), (d_r, mix(pseudo_inverse(r), tangents[0] - mix(d_r, q)))


@jax.custom_jvp
def principal_axes(matrix: Square, kept: Bool[Array, " n"]) -> Square:
    """The unitary T for which T @ `matrix` has orthogonal rows, the largest first.

    The derivative follows only the span of the `kept` rows of T, so it needs only the gaps
    between kept and discarded singular values.
    """
    return jnp.linalg.svd(finite_part(matrix), full_matrices=False)[0].conj().T


@principal_axes.defjvp
def _principal_axes_jvp(primals: tuple, tangents: tuple) -> tuple:
    matrix, kept = primals
    axes = principal_axes(matrix, kept)
    size = jax.lax.stop_gradient(jnp.abs(matrix).max())
    size = jnp.where(size > 0, size, 1)
    rows, d_rows = dot(axes, matrix) / size, dot(axes, tangents[0]) / size
    covariance, change = dot(rows, rows.conj().T), dot(d_rows, rows.conj().T)

    # With dT = Ω T, the blocks of the covariance between kept and discarded rows must stay zero.
    power = jax.lax.stop_gradient(jnp.diagonal(covariance).real)
    gap = power[:, None] - power
    larger = jnp.maximum(power[:, None], power)
    floor = cutoff(matrix.dtype)
    coupled = (kept[:, None] != kept) & (larger > floor**2) & (jnp.abs(gap) > floor * larger)

    def commutator(omega: Square) -> Square:
        return jnp.where(coupled, dot(covariance, omega) - dot(omega, covariance), omega)

    def divide(_: Callable, right: Square) -> Square:
        return right / jnp.where(coupled, gap, 1)

    right = jnp.where(coupled, change + change.conj().T, 0)
    return axes, dot(jax.lax.custom_linear_solve(commutator, right, divide, divide), axes)


def leading_rows(rows: Rows, rank: int) -> Rows:
    """The `rank` orthonormal rows that fit `rows` best, with the derivative of their span."""
    kept = jnp.arange(min(rows.shape)) < rank
    if len(rows) < rows.shape[1]:
        r, q = orthonormalize(rows, None, None)
        return mix(principal_axes(r.T, kept)[:rank].conj(), q)
    # `principal_axes` would hide bad data.
    return jnp.where(jnp.isfinite(rows).all(), principal_axes(rows.T, kept)[:rank].conj(), jnp.nan)


class Convergence(NamedTuple):
    """How an iteration ended. `residual` is its last change, relative to the solution."""

    iterations: Array
    residual: Array
    converged: Array

    def then(self, other: "Convergence") -> "Convergence":
        return Convergence(
            self.iterations + other.iterations,
            jnp.maximum(self.residual, other.residual),
            self.converged & other.converged,
        )


def no_iteration(like: Inexact[Array, "..."]) -> Convergence:
    """The report of an explicit step on the array `like`."""
    return Convergence(jnp.int32(0), jnp.zeros((), like.real.dtype), jnp.array(True))


_MOST_ITERATIONS = 200


def fixed_point(
    update: Callable[[Array], Array],
    guess: Inexact[Array, "..."],
    *,
    over_devices: Callable[[Array], Array] = lambda x: x,
    rtol: float = 0.0,
) -> tuple[Inexact[Array, "..."], Convergence]:
    """Solve x = `update`(x) by iteration, to `rtol` or else to round-off.

    The derivative is that of the solution, by the implicit function theorem: the same iteration
    on the linearised map, with no Jacobian and no record of the iterates. It is NaN if that
    iteration fails. `over_devices` sums a value over the devices that share x.
    """
    eps = float(jnp.finfo(guess.dtype).eps)
    goal, good_enough = max(rtol, eps / 4), max(rtol, min(1e4 * eps, 1e-5))

    def iterate(mapping: Callable, x: Array) -> tuple[Array, Array, Array]:
        def unfinished(carry: tuple) -> Array:
            _, count, change, _, earlier = carry
            # Two iterations back, since errors in q and in p alternate.
            stalled = (change <= good_enough) & (change >= earlier)
            return (change > goal) & ~stalled & (count < _MOST_ITERATIONS)

        def improve(carry: tuple) -> tuple:
            x, count, change, previous, _ = carry
            new = mapping(x)
            moved, size = over_devices(jnp.stack([jnp.abs(new - x).max(), jnp.abs(new).max()]))
            return new, count + 1, moved / jnp.where(size > 0, size, 1), change, previous

        infinity = jnp.full((), jnp.inf, x.real.dtype)
        start = (x, jnp.zeros_like(infinity), infinity, infinity, infinity)
        return jax.lax.while_loop(unfinished, improve, start)[:3]

    def solve(defect: Callable, x: Array) -> tuple[Array, tuple[Array, Array]]:
        x, count, change = iterate(lambda x: x - defect(x), x)
        return x, (count, change)

    def invert(linear: Callable, right: Array) -> Array:
        x, _, change = iterate(lambda x: x + (right - linear(x)), right)
        return x * jnp.where(change <= good_enough, 1, jnp.nan).astype(change.dtype)

    x, report = jax.lax.custom_root(
        lambda x: x - update(x),
        guess,
        solve,
        lambda linear, right: jax.lax.custom_linear_solve(linear, right, invert, invert),
        has_aux=True,
    )
    count, change = jax.lax.stop_gradient(report)
    return x, Convergence(count.astype(jnp.int32), change, change <= good_enough)
