"""Samples as points: one row of comparable numbers for each."""

from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from ..core.values import is_key

# No fit over more parameters than this has been seen to pay.
MOST_DIMENSIONS = 24
# Each combination of labels is fitted on its own, which needs about this many samples.
_FEWEST_PER_LABEL = 32
# A parameter is taken by its logarithm only if its values span this ratio.
_DECADES = 30
# The knee of a parameter that is taken as it is, over its largest value.
_NO_KNEE = 1e3
_HALF_WORD = 2**16


def columns(params: PyTree, xp: ModuleType = np) -> tuple[Any, Bool[np.ndarray, " columns"]]:
    """The samples' real numbers, and which of the columns are *labels*: flags, indices or seeds."""
    blocks, labels = [], []
    for leaf in jax.tree.leaves(params):
        if is_key(leaf):
            leaf = xp.asarray(jax.random.key_data(leaf))
        rows = leaf.reshape(len(leaf), -1)
        parts = [rows.real, rows.imag] if jnp.iscomplexobj(rows) else [rows]
        if jnp.issubdtype(rows.dtype, jnp.integer) and rows.dtype.itemsize > 2:
            parts = [rows // _HALF_WORD, rows % _HALF_WORD]  # Each half fits in a float32.
        blocks += [part.astype(float) for part in parts]
        labels += [not jnp.issubdtype(rows.dtype, jnp.inexact)] * (len(parts) * rows.shape[1])
    return xp.concatenate(blocks, axis=1), np.array(labels, bool)


def distinct(table: Float[np.ndarray, "samples columns"]) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal rows, in order; and for each row, its place among those."""
    rows = np.ascontiguousarray(table + 0.0)
    if not rows.shape[1]:
        return np.zeros(1, int), np.zeros(len(rows), int)
    if len(np.unique(rows[:, 0])) == len(rows):
        return np.arange(len(rows)), np.arange(len(rows))
    whole = rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1]))).ravel()
    _, first, inverse = np.unique(whole, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[inverse]


class Standardiser(eqx.Module):
    """Takes the columns that vary to numbers of unit spread. Labels stay what they are.

    A value x becomes asinh(x / knee), which is a logarithm above the knee and linear below it.
    """

    varying: Int[np.ndarray, " dims"]
    labels: Bool[np.ndarray, " dims"]
    knees: Float[np.ndarray, " dims"]
    centre: Float[np.ndarray, " dims"]
    spread: Float[np.ndarray, " dims"]

    @classmethod
    def of(cls, table: Float[np.ndarray, "samples columns"], labels: np.ndarray) -> "Standardiser":
        varying = np.flatnonzero((table != table[0]).any(axis=0))
        table, labels = np.nan_to_num(table[:, varying]), labels[varying]
        sizes = np.abs(table)
        least, most = np.where(sizes > 0, sizes, np.inf).min(axis=0), sizes.max(axis=0)
        with np.errstate(over="ignore"):
            bent = np.arcsinh(table / np.maximum(least, 1e-300 * most))
            logarithmic = (most > _DECADES * least) & (
                _lopsided(bent) < _lopsided(table / most) / 2
            )
            knees = np.where(logarithmic, least, np.minimum(_NO_KNEE * most, np.finfo(float).max))
        values = np.arcsinh(table / knees)
        return cls(varying, labels, knees, values.mean(axis=0), np.maximum(values.std(0), 1e-300))

    def __call__(self, table: Any, xp: ModuleType = np) -> Any:
        table = xp.nan_to_num(table[:, self.varying])
        return xp.where(
            self.labels, table, (xp.arcsinh(table / self.knees) - self.centre) / self.spread
        )


def _lopsided(table: Float[np.ndarray, "samples dims"]) -> Float[np.ndarray, " dims"]:
    """How far the quartiles lie from those of an even spread over the same range."""
    low, *quartiles, high = np.quantile(table, np.linspace(0, 1, 5), axis=0)
    return np.abs((quartiles - low) / (high - low) - np.array([[0.25], [0.5], [0.75]])).max(axis=0)


def obstacle(
    points: Float[np.ndarray, "samples dims"], labels: np.ndarray, few: bool = False
) -> bool:
    """Whether the parameters are wide, or are seeds. With `few`, more samples are to come."""
    groups = len(distinct(points[:, labels])[0])
    seeds = labels.all() or groups > max(len(points) / (2 if few else _FEWEST_PER_LABEL), 1)
    return bool(seeds or (~labels).sum() > MOST_DIMENSIONS)


def traits(points: Float[np.ndarray, "samples dims"]) -> Float[np.ndarray, "samples few"]:
    """A few numbers of unit spread, in which unlike samples lie far apart."""
    points = (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-300)
    if points.shape[1] <= MOST_DIMENSIONS:
        return points
    mixing = np.random.default_rng(0).normal(size=(points.shape[1], MOST_DIMENSIONS))
    return points @ mixing / points.shape[1] ** 0.5
