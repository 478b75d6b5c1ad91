"""What is typical of an ensemble, and a few samples that stand for it."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..coordinates.layout import Layout
from ..core.chunks import chunk_size, count_samples, finite_samples, map_chunks
from ..problem.system import System

# One sample's fields, a row each.
Stacked = Float[Array, "fields size"]

_MOST_COLUMNS = 16


class Survey(NamedTuple):
    """Means over the finite samples: of the start, of its absolute value, of the parameters."""

    mean: Stacked
    sizes: Stacked
    typical: PyTree
    finite: Bool[Array, " samples"]


def survey(system: System, params: PyTree) -> Survey:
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
    return Survey(mean, sizes, jax.tree.map(typical, params), finite)


def some_samples(params: PyTree, most: int, *, extremes: bool = False) -> PyTree:
    """At most so many samples, evenly spaced, and if asked those where a parameter is extreme."""
    count = count_samples(params)
    if count <= most:
        return params
    rows: list = [np.linspace(0, count - 1, most).round().astype(np.int32)]
    leaves = jax.tree.leaves(params)
    numbers = [x for x in leaves if x.size and not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)]
    if extremes and numbers:
        table = jnp.hstack([x.reshape(count, -1)[:, :_MOST_COLUMNS] for x in numbers])
        table = table.real.astype(float)
        rows.append(jnp.argmax(jnp.hstack([table, -table]), axis=0))
    return jax.tree.map(lambda x: x[jnp.concatenate(rows)], params)


def leaf_bounds(layout: Layout) -> list[tuple[int, int]]:
    """Where each leaf begins and ends in a flat field."""
    return list(itertools.pairwise([0, *itertools.accumulate(map(math.prod, layout.shapes))]))


def per_leaf(reduce: Callable, x: Array, layout: Layout) -> Array:
    """Reduce a last axis of entries to one of leaves."""
    return jnp.stack([reduce(x[..., a:b], axis=-1) for a, b in leaf_bounds(layout)], axis=-1)


def per_entry(x: Array, layout: Layout) -> Array:
    """Spread a last axis of leaves over their entries."""
    pieces = [
        jnp.broadcast_to(x[..., leaf, None], (*x.shape[:-1], b - a))
        for leaf, (a, b) in enumerate(leaf_bounds(layout))
    ]
    return jnp.concatenate(pieces, axis=-1)
