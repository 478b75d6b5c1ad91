"""The settings of a finished fit, as arrays; and its prediction in JAX."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PyTree

from ..core.chunks import chunk_size, map_chunks, take_samples
from ..core.linalg import dot, full_precision
from ..solver.costs import KERNEL_COST
from .cells import Cells
from .kernels import Values, as_columns, from_columns, kernel
from .points import Standardiser, columns

# A new sample is too far from the nodes at this many times the farthest of the given samples, if
# that is also this part of its cell's extent. Samples from the same ranges then pass.
_FARTHER, _MARGIN = 3, 0.05
# Or its nearest node errs by this many times the goal, and more than that of any given sample.
_DOUBTFUL = 10
# It is beyond the given samples if it is this part of their range outside it.
_BEYOND = 0.25
# Values within this ratio count as the same.
_SAME = 1e-6


class Interpolant(eqx.Module):
    """The nodes are stored cell by cell, each cell filled up to one length."""

    standardiser: Standardiser
    # Over all columns: the least and the greatest values that a new sample may have.
    limits: Float[Any, "2 columns"]
    boxes: Float[ArrayLike, "cells 2 dims"]
    metrics: Float[ArrayLike, "cells dims dims"]
    gaussian: Bool[ArrayLike, " cells"]
    unwound: Bool[ArrayLike, " cells"]
    jitters: Float[ArrayLike, " cells"]
    radii: Float[ArrayLike, " cells"]
    # Which of the solved samples each node is; −1 where there is none.
    rows: Int[ArrayLike, "cells nodes"]
    nodes: Float[ArrayLike, "cells nodes dims"]
    # Whether the fit is in doubt around each node.
    doubtful: Bool[ArrayLike, "cells nodes"]

    @classmethod
    def of(
        cls, cells: Cells, standardiser: Standardiser, table: np.ndarray, rows: np.ndarray
    ) -> "Interpolant":
        """For samples with these `columns`, whose nodes are these `rows` of the solved samples."""
        (distances, nearest), errors = cells.neighbours(1), cells.errors()
        limit = errors[nearest[distances > 0]].max(initial=_DOUBTFUL * cells.goal)
        length = max(len(cell.nodes) for cell in cells.cells)

        def filled(x: np.ndarray, value: int = 0) -> np.ndarray:
            return np.pad(
                x, [(0, length - len(x))] + [(0, 0)] * (x.ndim - 1), constant_values=value
            )

        each = [
            (
                np.stack([cell.lower, cell.upper]),
                *cell.setting[:2],
                cell.setting.unwound,
                cell.fit.jitter,
                max(
                    _FARTHER * distances[cell.members].max(),
                    _MARGIN * np.linalg.norm(np.ptp(cell.fit.nodes, axis=0)),
                ),
                filled(rows[cell.nodes], -1),
                filled(cell.fit.nodes),
                filled(errors[cell.nodes] > limit),
            )
            for cell in cells.cells
        ]
        low, high = table.min(axis=0), table.max(axis=0)
        with np.errstate(invalid="ignore"):
            margin = np.nan_to_num(_BEYOND * (high - low) + _SAME * np.abs(high), posinf=0)
        limits = np.stack([low - margin, high + margin])
        return cls(standardiser, limits, *map(np.array, zip(*each, strict=True)))

    @full_precision
    def fit(self, values: Values, params: PyTree) -> "Fitted":
        """Through these `values` of the solved samples, which have these `params`."""
        me = jax.lax.stop_gradient(jax.tree.map(jnp.asarray, self))

        def in_cell(cell: tuple) -> tuple:
            rows, nodes, gaussian, unwound, jitter = cell
            real = rows >= 0
            y = as_columns(take_samples(values, rows), unwound, jnp).astype(nodes.dtype)
            mean = y.mean(axis=0, where=real[:, None])
            matrix = kernel(_squares(nodes, nodes), gaussian, jnp) * (real[:, None] & real)
            factor = jnp.linalg.cholesky(matrix + jnp.diag(jnp.where(real, jitter, 1)))
            return cho_solve((factor, True), jnp.where(real[:, None], y - mean, 0)), mean

        weights, means = jax.lax.map(
            in_cell, (me.rows, me.nodes, me.gaussian, me.unwound, me.jitters)
        )
        # A column that never varied may have a new value, which all the nodes then share.
        first = jax.lax.stop_gradient(columns(params, jnp)[0][0])
        around = first + _SAME * jnp.nan_to_num(jnp.abs(first), posinf=0) * jnp.array([[-1], [1]])
        varies = jnp.zeros(len(first), bool).at[me.standardiser.varying].set(True)
        me = dataclasses.replace(me, limits=jnp.where(varies, me.limits, around))
        return Fitted(me, weights, means, take_samples(values, slice(1)))


class Fitted(eqx.Module):
    """An interpolant with its weights. `like` is one sample's values, for their shape and type."""

    interpolant: Interpolant
    weights: Float[Array, "cells nodes k"]
    means: Float[Array, "cells k"]
    like: Values

    @property
    def cost(self) -> float:
        """Of one sample, in multiply-adds."""
        return self.weights.size + KERNEL_COST * math.prod(self.weights.shape[:2])

    @full_precision
    def __call__(
        self, params: PyTree
    ) -> tuple[Complex[Array, "samples times rank"], Bool[Array, " samples"]]:
        """The samples' coefficients, and which samples are too far from the nodes to trust."""
        me = jax.lax.stop_gradient(self.interpolant)
        cells = (me.boxes, me.metrics, me.gaussian, me.radii, me.rows, me.nodes, me.doubtful)

        def on_chunk(params: PyTree, _: Array) -> tuple:
            table = columns(params, jnp)[0]
            points = me.standardiser(table, jnp)

            def add_cell(found: tuple, cell: tuple) -> tuple:
                box, metric, gaussian, radius, rows, nodes, doubtful, weights, mean = cell
                inside = ((box[0] <= points) & (points < box[1])).all(axis=1)
                squares = _squares(dot(points, metric), nodes)
                here = dot(kernel(squares, gaussian, jnp), weights) + mean
                squares = jnp.where(rows >= 0, squares, jnp.inf)
                nearest = squares.min(axis=1)
                on_node = nearest <= jnp.finfo(nearest.dtype).eps * radius**2
                near = (nearest <= radius**2) & (on_node | ~doubtful[squares.argmin(axis=1)])
                return (
                    jnp.where(inside[:, None], here.astype(mean.dtype), found[0]),
                    found[1] | (inside & near),
                ), None

            # A sample whose label no cell has stays NaN.
            nothing = jnp.full((len(table), self.means.shape[1]), jnp.nan, self.means.dtype)
            start = (nothing, jnp.zeros(len(table), bool))
            (rows, trusted), _ = jax.lax.scan(add_cell, start, (*cells, self.weights, self.means))
            trusted &= ((me.limits[0] <= table) & (table <= me.limits[1])).all(axis=1)
            values = from_columns(rows, self.like, jnp).astype(self.like.coefficients.dtype)
            return (values, ~trusted), None

        size = chunk_size(self.weights.dtype.itemsize * sum(self.weights.shape[1:]), fewest=64)
        return map_chunks(on_chunk, params, size)[0]


def _squares(a: Float[Array, "m dims"], b: Float[Array, "n dims"]) -> Float[Array, "m n"]:
    return ((a[:, None] - b) ** 2).sum(axis=2)
