"""Choose the probes among the samples, and those of them that test the fit."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...core.picking import draw, eccentricity, extremes
from ...methods.evaluator import Coordinates
from ...tracing.graph import SMALL


class Picks(NamedTuple):
    # Which samples are the probes, in rising order; and their weights as probes.
    samples: Int[Array, " probes"]
    weights: Float[Array, " probes"]
    fitted: Bool[Array, " probes"]
    # The places among the probes of those that are kept out of the fit. Some may repeat.
    held: Int[Array, " held"]


def pick_probes(
    params: PyTree,
    x: Coordinates,
    rank: int,
    weights: Float[Array, " samples"],
    count: int,
    typical: Bool[Array, " samples"],
) -> Picks:
    """The extremes of the parameters and the coordinates, and others at random by weight.

    Only the `typical` samples are fitted or tested.
    """
    total, (leading, others) = len(weights), jax.lax.stop_gradient(_traits(params, x, rank))
    samples, extreme = jnp.arange(total), jnp.zeros(total, bool)
    if count < total:
        traits = jnp.concatenate([leading, others])[: count // 4]
        extreme = extreme.at[extremes(traits, typical)].set(True)
        samples = jnp.sort(draw(weights, count, 2, extreme, typical))
    usable, chosen = typical[samples], weights[samples]
    held = _hold_out(leading[:, samples], usable, usable & ~extreme[samples])
    fitted = usable.at[held].set(usable.sum() == 1)
    # A draw by weight has equal weights, unless it has left none out.
    complete = (chosen > 0).sum() == (weights > 0).sum()
    return Picks(samples, jnp.where(complete, chosen, chosen > 0), fitted, held)


def _hold_out(traits: Float[Array, "traits probes"], usable: Array, eligible: Array) -> Array:
    """A tenth of the probes, spaced evenly from the rim of the ensemble to its centre.

    The fit is worst at the rim, so a test without it would be far too kind. But the outermost
    probe stays in the fit.
    """
    inward = jnp.argsort(jnp.where(eligible, -eccentricity(traits, usable), 2 - usable))
    choices, tested = jnp.maximum(eligible.sum(), 1), _count_held(usable.sum(), jnp)
    places = np.arange(_count_held(len(usable), np)) % tested * choices // tested
    return inward[jnp.minimum(places + 1, choices - 1)]


def _count_held(probes: Array | int, xp: ModuleType) -> Any:
    """A tenth, or of few probes up to a quarter."""
    return xp.maximum(probes // 10, xp.clip(probes // 4, 1, 3))


def _traits(params: PyTree, x: Coordinates, rank: int) -> tuple[Array, Array]:
    """Rows that tell the samples apart: two modes and the parameters, and then the rest."""
    by_mode = x[np.arange(2 * rank).reshape(2, rank).T.ravel()]
    small = [
        leaf.reshape(len(leaf), -1).T.real.astype(x.dtype)
        for leaf in jax.tree.leaves(params)
        if jnp.issubdtype(leaf.dtype, jnp.number) and 0 < leaf.size <= SMALL * len(leaf)
    ]
    leading = jnp.concatenate([by_mode[:4], *sorted(small, key=len)])
    return leading, jnp.concatenate([by_mode[4:], x[2 * rank :]])
