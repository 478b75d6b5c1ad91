"""Samples that `fit` makes up between the given ones, to stand for those that will come."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from scipy.spatial import KDTree

from ..core.chunks import join_samples, take_samples
from ..interpolation.points import Standardiser, columns, distinct, obstacle

_COUNT = 4000
# A float with no more values than this, all whole, is a switch and has nothing between them. But if
# no float has more, they are a coarse grid, or no new sample could differ from the given ones.
_SWITCH = 3
# The most neighbours of a sample; on a grid of up to three dimensions, all that touch it.
_MOST_NEIGHBOURS = 26


def with_made_up(
    params: PyTree, weights: Float[np.ndarray, " samples"]
) -> tuple[PyTree, np.ndarray]:
    """These samples and their weights, followed by random points between near neighbours.

    Nothing lies between seeds, and what lies between wide parameters is no test of a basis. Then
    none are added.
    """
    table, labels = columns(params)
    given = np.flatnonzero(weights > 0)
    given = given[distinct(table[given])[0]]
    standardiser = Standardiser.of(table[given], labels)
    points, random = standardiser(table[given]), np.random.default_rng(0)
    if (
        len(given) == 1
        or not np.isfinite(table).all()
        or obstacle(points, standardiser.labels, True)
    ):
        return params, weights
    count = min(3 ** points.shape[1] - 1, _MOST_NEIGHBOURS, len(given) - 1)
    near = KDTree(points).query(points, np.arange(count) + 2)[1]
    first = random.integers(len(given), size=_COUNT)
    ends = given[first], given[near[first, random.integers(count, size=_COUNT)]]

    most = max(len(np.unique(column)) for column in table[given][:, ~labels].T)
    few = _SWITCH if most > _SWITCH else 1

    def between(leaf: np.ndarray) -> np.ndarray:
        a, b = take_samples(leaf, ends[0]), take_samples(leaf, ends[1])
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return a
        values = 1 + (np.diff(np.sort(leaf[given], axis=0), axis=0) != 0).sum(axis=0)
        switch = (values <= few) & (leaf[given].round() == leaf[given]).all(axis=0)
        return np.where(switch, a, a + random.uniform(size=a.shape) * (b - a)).astype(leaf.dtype)

    more = jax.tree.map(between, params)
    return join_samples(params, more), np.append(weights, weights[ends[0]])
