"""Weighted quantiles over the samples, a few grid points at a time.

Lay the n samples that have weight end to end in order of value, each as long as its weight, on
[0, n]. The quantile at a level is their mean over [h, h + 1], for h = level · (n − 1). With equal
weights that window covers two neighbours, and gives NumPy's linear interpolation between them.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.chunks import chunk_size, map_chunks, working_device
from ..core.devices import Devices, mesh_of, on_each_device, on_host
from ..core.linalg import full_precision
from ..core.status import traced
from ..core.values import Numbers, concrete

# At each point, the basis of one real field, or of Re ψ and Im ψ.
Points = Float[Array, "points parts directions"]
# Each point needs several arrays as long as the samples, but each block reads all coordinates.
_FEWEST_POINTS = 4


def check_levels(level: Numbers) -> Any:
    """One level or a list. A traced one outside [0, 1] becomes NaN."""
    levels = jnp.asarray(level, float) if traced(level) else concrete(level, "level").astype(float)
    if levels.ndim > 1 or levels.size == 0:
        raise ValueError(
            f"`level` must be a number or a list of some, not of shape {levels.shape}."
        )
    valid = (levels >= 0) & (levels <= 1)
    if traced(level):
        return jnp.where(valid, levels, jnp.nan)
    if not valid.all():
        raise ValueError(f"`level` must lie in [0, 1], as 0.5 for the median, but is {level}.")
    return levels


def quantiles(
    x: Float[Array, "samples directions"],
    weights: Float[Array, " samples"],
    points: Points,
    levels: Float[Array, " levels"],
) -> Float[Array, "levels points"]:
    """The quantiles of each point's field, or of its |ψ|², given the samples' coordinates `x`."""
    size = chunk_size(len(x) * x.dtype.itemsize, _FEWEST_POINTS)
    arrays: tuple = x, weights, points, levels
    # On a CPU, NumPy sorts ten times as fast as XLA.
    if working_device().platform == "cpu" and not traced(arrays):
        return _with_numpy(size, *on_host(arrays))
    return _with_jax(size, mesh_of(x), *arrays)


@np.errstate(invalid="ignore", over="ignore")
def _with_numpy(size: int, x: Any, weights: Any, points: Any, levels: Any) -> Any:
    found = np.empty((len(levels), len(points)), x.dtype)
    for start in range(0, len(points), size):
        values, edges = _in_order(x, weights, points[start : start + size])
        found[:, start : start + size] = [_window_mean(values, edges, level) for level in levels]
    return found


@eqx.filter_jit
@full_precision
def _with_jax(size: int, mesh: Devices, *arrays: Array) -> Array:
    def run(_: str | None, x: Array, weights: Array, points: Points, levels: Array) -> Array:
        def on_chunk(chunk: Points, _: Array) -> tuple:
            values, edges = _in_order(x, weights, chunk)
            at_level = jax.checkpoint(lambda level: _window_mean(values, edges, level))
            return jax.lax.map(at_level, levels).T, None

        return map_chunks(on_chunk, points, size)[0].T.astype(x.dtype)

    # Every device gets all samples: XLA takes quadratic time for a running sum that is split.
    return on_each_device(run, mesh, (None,) * len(arrays), None)(*arrays)


def _in_order(x: Any, weights: Any, points: Any) -> tuple[Any, Any]:
    """Each point's sorted values, and the places in [0, n] at which they begin and end."""
    xp = x.__array_namespace__()
    first, *others = (points[:, part] @ x.T for part in range(points.shape[1]))
    values = first**2 + others[0] ** 2 if others else first
    order = xp.argsort(values, axis=1, stable=False)
    # Equal weights become ones, whose sums are exact.
    lengths = (weights / weights.max()).astype(float)[order]
    edges = xp.cumulative_sum(lengths, axis=1, include_initial=True)
    return xp.take_along_axis(values, order, axis=1), edges * ((weights > 0).sum() / edges[:, -1:])


def _window_mean(values: Any, edges: Any, level: Any) -> Any:
    """A NaN spreads from any sample, since all are multiplied, if only by zero."""
    covered = (edges - level * (edges[:, -1:] - 1)).clip(0, 1)
    shares = covered[:, 1:] - covered[:, :-1]
    return (shares * values).sum(axis=1) / shares.sum(axis=1)
