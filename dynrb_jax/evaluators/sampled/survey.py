"""Evaluate the probes in full, read them at the sites, and take off what is affine."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...core.chunks import chunk_size, count_samples, map_chunks
from ...core.linalg import dot, finite_part
from ...core.rows import Fields, combine_rows, lift_rows, project_rows
from ...tracing.derivatives import apply_for_linearizing
from ...tracing.graph import evaluate
from ...tracing.islands import Chart
from .readings import Rows, Sites, at_sites, flatten, real_rows

# If a feature at the mean is this much larger than at any probe, the mean is near a singularity
# of H, and the linearisation is about a probe.
_MOST_FEATURE_RATIO = 10
# The round-off in a feature, in units of its last digit.
_NOISE = 8


class Probes(NamedTuple):
    """Samples at one time. Their fields are `x` times the rows of `basis`."""

    basis: Fields
    x: Float[Array, "directions probes"]
    params: PyTree
    t: Float[Array, ""]
    # False for those that the fit must not see.
    fitted: Bool[Array, " probes"]


class Table(NamedTuple):
    """Numbers that each probe has: `affine` times its `inputs`, plus a remainder."""

    affine: Float[Array, "rows inputs"]
    remainders: Float[Array, "rows probes"]


class Survey(NamedTuple):
    """The probes' results, and their readings at the sites."""

    projected: Float[Array, "dual probes"]
    combined: Fields
    # The projected results, then the taps of each island.
    targets: Table
    # The loose values, then the outputs of each island; and the round-off in each.
    features: Table
    noise: Float[Array, " features"]


def variables(chart: Chart, params: PyTree, dtype: np.dtype) -> Rows:
    """The entries of the small parameters, and a row of ones. With x, these are the `inputs`."""
    leaves = dict(zip(chart.leaves, jax.tree.leaves(params), strict=True))
    count = count_samples(params)
    rows = [leaves[x].reshape(count, x.size).T.astype(dtype) for x in chart.variables]
    # A parameter may be infinite on purpose.
    return finite_part(jnp.concatenate([*rows, jnp.ones((1, count), dtype)]))


def survey(
    chart: Chart,
    sites: Sequence[Sites],
    probes: Probes,
    dual: Fields,
    v: Float[Array, "k probes"] | None = None,
) -> Survey:
    """The probes' results, projected on the rows of `dual` and combined by the rows of `v`."""
    dtype, count = probes.x.dtype, len(probes.fitted)
    # The mean is evaluated as one more probe.
    x, params = _with_mean(probes, chart.is_unsafe)
    read = functools.partial(_read, chart, sites, probes.t, dtype)

    def on_chunk(chunk: tuple, genuine: Array) -> tuple:
        x, v, params = chunk
        results, rows = jax.vmap(read)(lift_rows(x, probes.basis), params)
        sums = () if v is None else combine_rows(v, genuine, results)
        return jnp.hstack([project_rows(results, dual), rows]), sums

    samples = (x.T, None if v is None else jnp.pad(v.T, ((0, 1), (0, 0))), params)
    size = chunk_size(sum(field.shape[1] for field in dual) * dtype.itemsize, fewest=8)
    values, combined = map_chunks(on_chunk, samples, size)
    values, inputs = values.T, jnp.concatenate([x, variables(chart, params, dtype)])

    # Round-off is relative to the whole of an output, not to its value at one site.
    blocks = _feature_blocks(chart, sites)
    first, seen = len(values) - len(blocks), jnp.pad(probes.fitted, (0, 1))
    sizes = jnp.abs(jax.lax.stop_gradient(values[first:])).max(axis=1, where=seen, initial=0)
    sizes = jnp.where(blocks[:, None] == blocks, sizes, 0).max(axis=1, initial=0)
    regular = (jnp.abs(values[first:, -1]) <= _MOST_FEATURE_RATIO * sizes).all() & jnp.isfinite(
        values[:, -1]
    ).all()
    centre = jnp.where(regular, count, jnp.argmax(probes.fitted))

    sample = jax.tree.map(lambda leaf: leaf[centre], params)
    slopes = _linearize(chart, sites, probes, dual, x[:, centre], sample)
    offsets = (inputs - inputs[:, centre, None])[:-1]
    remainders = values - values[:, centre, None] - dot(slopes, offsets)
    remainders = jnp.where(seen, remainders, 0)[:, :count]
    affine = jnp.column_stack([slopes, values[:, centre] - dot(slopes, inputs[:-1, centre])])
    return Survey(
        projected=values[: len(dual[0]), :count],
        combined=combined,
        targets=Table(affine[:first], remainders[:first]),
        features=Table(affine[first:], remainders[first:]),
        noise=_NOISE * jnp.finfo(dtype).eps * sizes,
    )


def _with_mean(probes: Probes, unsafe: bool) -> tuple[Array, PyTree]:
    """If H is `unsafe` at parameters that no sample has, the mean takes those of a probe."""

    def extend(rows: Array, copy: bool) -> Array:
        if copy or not jnp.issubdtype(rows.dtype, jnp.inexact):
            return jnp.concatenate([rows, rows[jnp.argmax(probes.fitted)][None]])
        chosen = jnp.expand_dims(probes.fitted, range(1, rows.ndim))
        return jnp.concatenate([rows, rows.mean(axis=0, where=chosen, keepdims=True)])

    return extend(probes.x.T, False).T, jax.tree.map(lambda x: extend(x, unsafe), probes.params)


def _read(
    chart: Chart,
    sites: Sequence[Sites],
    t: Array,
    dtype: np.dtype,
    fields: Fields,
    sample: PyTree,
    apply: Callable | None = None,
) -> tuple[Fields, Float[Array, " rows"]]:
    """One sample's results; and at the sites its taps, followed by its features."""
    known = chart.inputs(fields, sample, t)
    results = evaluate(chart.results, known, apply)
    loose = evaluate(chart.loose, known, apply)
    taps, features = [], list(map(flatten, chart.loose, loose))
    for island, where in zip(chart.islands, sites, strict=True):
        edge = [*island.taps, *island.own, *island.shared]
        whole = zip(edge, evaluate(edge, known, apply), strict=True)
        local = {value: at_sites(value, array, island, where) for value, array in whole}
        taps += [local[tap] for tap in island.taps]
        outputs = evaluate(island.outputs, local, apply)
        features += [jnp.broadcast_to(output, where.shape) for output in outputs]
    rows = jnp.concatenate([jnp.zeros(0, dtype), *real_rows(taps + features, dtype)])
    return tuple(map(jnp.asarray, results)), rows


def _feature_blocks(chart: Chart, sites: Sequence[Sites]) -> np.ndarray:
    """For each feature, the number of the value that it is an entry of."""
    lengths = [x.size * x.parts for x in chart.loose]
    for island, where in zip(chart.islands, sites, strict=True):
        lengths += [len(where) * x.parts for x in island.outputs]
    return np.repeat(np.arange(len(lengths)), lengths)


def _linearize(
    chart: Chart, sites: Sequence[Sites], probes: Probes, dual: Fields, x: Array, sample: PyTree
) -> Float[Array, "rows inputs-1"]:
    """The derivative of all that `survey` reads, along each direction and each small parameter."""
    leaves, tree = jax.tree.flatten(sample)
    known = dict(zip(chart.leaves, leaves, strict=True))
    sizes = [len(x), *(leaf.size for leaf in chart.variables)]

    def read(fields: Fields, varied: list[Array]) -> tuple[Fields, Array]:
        leaves = known | dict(zip(chart.variables, varied, strict=True))
        sample = jax.tree.unflatten(tree, leaves.values())
        return _read(chart, sites, probes.t, x.dtype, fields, sample, apply_for_linearizing)

    point = (lift_rows(x, probes.basis), [known[leaf] for leaf in chart.variables])
    units = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1], axis=1)[1:]
    tangents = (
        tuple(jnp.pad(field, ((0, sum(sizes[1:])), (0, 0))) for field in probes.basis),
        [
            unit.reshape(len(unit), *leaf.shape).astype(leaf.dtype)
            for unit, leaf in zip(units, chart.variables, strict=True)
        ],
    )
    along = jax.vmap(lambda tangent: jax.jvp(read, point, tangent)[1], axis_size=sum(sizes))
    results, rows = along(tangents)
    return finite_part(jnp.hstack([project_rows(results, dual), rows]).T)
