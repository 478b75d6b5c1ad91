"""The rank that a tolerance needs.

Compiled arrays have the ceiling's size whatever the rank, so dropping a direction in mid-run
would lose accuracy and save nothing. The run therefore carries every direction, and the rank is
chosen afresh after each step: the trailing directions are hidden, and come back when they grow.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..core.linalg import dot, mix, split, unit_of
from ..core.rows import project_rows
from ..geometry.derivatives import principal_axes
from ..methods.ensemble import Ensemble, Factors

# The part of `tol` that hiding may use. The rest is left for the error of the run at its ceiling.
_SHARE = 1 / 4


def needed_rank(ensemble: Ensemble, factors: Factors, tol: Float[Array, ""]) -> Int[Array, ""]:
    """The fewest principal directions whose remainder is within its share of `tol`."""
    (w, z), measure = jax.lax.stop_gradient((factors, ensemble.measure))
    rank = len(w)
    axes = principal_axes(measure.factor(z).r, jnp.ones(rank, bool))
    # The samples at unit size and the basis in units of `tol`, lest squares overflow or vanish.
    x = split(mix(axes, z))
    unit = unit_of(measure.gather(jnp.abs(x).max(where=measure.weights > 0, initial=0)))
    x, factor = x / unit, (unit / tol).astype(x.dtype)
    directions = ensemble.frame.directions(mix(axes.conj(), w))
    basis = tuple(factor * field[: 2 * rank] for field in directions)
    # The directions are not orthogonal in the user's units, so every pair of them counts.
    pairs = project_rows(basis, basis) * measure.total(dot(x * measure.weights, x.T))
    pairs = pairs.reshape(2, rank, 2, rank).sum(axis=(0, 2))
    tails = jnp.triu(jnp.ones((rank, rank), x.dtype))
    mean_squares = (dot(tails, pairs) * tails).sum(axis=1) / sum(f.shape[1] for f in basis)
    too_large = ~(mean_squares <= _SHARE**2)
    return jnp.where(too_large, jnp.arange(rank, dtype=jnp.int32) + 1, 1).max()


def sort_directions(
    ensemble: Ensemble, factors: Factors, tol: Array
) -> tuple[Factors, Array, Array]:
    """The factors with their principal directions first, the rank, and the rotation."""
    rank = needed_rank(ensemble, factors, tol)
    r = ensemble.measure.factor(factors.amplitudes).r
    axes = principal_axes(r, jnp.arange(len(r)) < rank)
    return Factors(mix(axes.conj(), factors.modes), mix(axes, factors.amplitudes)), rank, axes
