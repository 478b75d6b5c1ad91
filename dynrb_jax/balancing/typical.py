"""What is typical of an ensemble, and a few samples that stand for it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..core import picking
from ..core.chunks import chunk_size, count_samples, finite_samples, map_chunks, take_samples
from ..core.values import is_key
from ..problem.system import System

# One sample's fields, a row each.
Stacked = Float[Array, "fields size"]

# Of a parameter that is a whole field, only so many entries are searched for their extremes.
_MOST_COLUMNS = 16


class Means(NamedTuple):
    """Means over the finite samples: of the start, of its absolute value, of the parameters."""

    start: Stacked
    sizes: Stacked
    params: PyTree
    finite: Bool[Array, " samples"]


def ensemble_means(system: System, params: PyTree) -> Means:
    """Samples that are not finite must not spoil the frame: a traced run could not name them."""
    count = count_samples(params)

    def on_chunk(params: PyTree, genuine: Array) -> tuple:
        fields = jnp.hstack(jax.vmap(system.initial)(params))
        finite = finite_samples(fields, params)
        shares = jnp.stack([fields, jnp.abs(fields)]) / count
        return finite, shares.sum(axis=1, where=(finite & genuine)[:, None])

    def typical(x: Array) -> Array:
        return jnp.nanmean(x, axis=0) if eqx.is_inexact_array(x) else x[0]

    finite, sums = map_chunks(on_chunk, params, chunk_size(system.sample_bytes))
    mean, sizes = (sums / finite.mean(dtype=sums.dtype)).reshape(2, -1, system.layout.size)
    return Means(mean, sizes, jax.tree.map(typical, params), finite)


def some_samples(params: PyTree, most: int, *, extremes: bool = False) -> PyTree:
    """At most so many samples, evenly spaced, and if asked those where a parameter is extreme."""
    count = count_samples(params)
    if count <= most:
        return params
    rows: list = [picking.spread_out(count, most)]
    leaves = jax.tree.leaves(params)
    numbers = [x for x in leaves if x.size and not is_key(x)]
    if extremes and numbers:
        table = jnp.hstack([x.reshape(count, -1)[:, :_MOST_COLUMNS] for x in numbers])
        rows.append(picking.extremes(table.real.astype(float).T, jnp.ones(count, bool)))
    return take_samples(params, jnp.concatenate(rows))
