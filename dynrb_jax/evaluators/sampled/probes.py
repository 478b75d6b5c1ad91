"""Choose the probes among the samples, and those of them that test the fit."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...core.linalg import noise
from ...system.graph import SMALL
from ..base import Coordinates

# Beyond the logarithm of any weight.
_FAR = 1e3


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

    Only the `typical` samples are fitted or tested. The tested are never among the extremes.
    """
    dtype, total = weights.dtype, len(weights)
    traits, sizes = jax.lax.stop_gradient((_traits(params, x, rank)[: count // 4], weights))
    # The largest keys are a draw without replacement (Efraimidis and Spirakis, 2006).
    uniform = (1 + 0.999 * noise((total,), dtype, seed=2)) / 2
    keys = -jnp.log(-jnp.log(uniform))
    if count < total:
        keys += jnp.where(sizes > 0, jnp.log(sizes), -_FAR)
    for side in (traits, -traits):
        keys = keys.at[jnp.argmax(jnp.where(typical, side, -jnp.inf), axis=1)].set(_FAR)
    drawn = jax.lax.top_k(jnp.where(typical, keys, -2 * _FAR), count)[1]
    samples = jnp.sort(drawn)
    places = jnp.searchsorted(samples, drawn, method="compare_all")

    usable = jnp.minimum(typical.sum(), count)
    tested = _count_held(usable, jnp)
    fitted = (
        jnp.zeros(count, bool).at[places].set(np.arange(count) < jnp.maximum(usable - tested, 1))
    )
    held = places[usable - 1 - np.arange(_count_held(count, np)) % tested]
    # A draw by weight has equal weights, unless it has left none out.
    chosen = weights[samples]
    complete = (chosen > 0).sum() == (weights > 0).sum()
    return Picks(samples, jnp.where(complete, chosen, chosen > 0), fitted, held)


def _count_held(probes: Array | int, xp: ModuleType) -> Any:
    """A tenth, but two of as few as eight."""
    return xp.maximum(probes // 10, xp.clip(probes // 4, 1, 2))


def _traits(params: PyTree, x: Coordinates, rank: int) -> Float[Array, "traits samples"]:
    """The numbers whose extremes matter, the most important first."""
    by_mode = x[np.arange(2 * rank).reshape(2, rank).T.ravel()]
    small = [
        leaf.reshape(len(leaf), -1).T.real.astype(x.dtype)
        for leaf in jax.tree.leaves(params)
        if jnp.issubdtype(leaf.dtype, jnp.number) and 0 < leaf.size <= SMALL * len(leaf)
    ]
    return jnp.concatenate([by_mode[:4], *sorted(small, key=len), by_mode[4:], x[2 * rank :]])
