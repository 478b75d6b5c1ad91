"""The rule: matrices that join the islands at their sites, fitted to the probes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...core.chunks import chunk_size
from ...core.linalg import dot
from ...system.graph import Value, ancestors, evaluate
from ...system.islands import Chart, Island
from .readings import Rows, Sites, at_sites, count_tap_rows, flatten, real_rows, restore_taps
from .survey import Probes, Survey, variables

# The weight of the rows that keep the fit regular, beside features of unit length.
_RIDGE = 1e-5


class Stop(NamedTuple):
    """An island's part of a rule."""

    sites: Sites
    # Gives the taps from the inputs and the features of lower levels.
    matrix: Float[Array, "taps columns"]
    shared: list[Array]


class Rule(NamedTuple):
    """All that a sample needs to get its projected result, in arrays that are free of N."""

    t: Float[Array, ""]
    stops: list[Stop]
    matrix: Float[Array, "dual columns"]


class Constants(NamedTuple):
    """What is known of a sample for all time. The samples are the last axis."""

    inputs: Rows
    lasting: list[Array]


def fit_rule(chart: Chart, sites: Sequence[Sites], probes: Probes, seen: Survey) -> Rule:
    """Fit the remainders of each island's taps, and of the result, to the features below them.

    Only remainders are fitted. The probes lie near a surface of few dimensions, on which the
    coordinates and the features are collinear: a fit to both is unstable for any other sample.
    """
    pairs = list(zip(chart.islands, sites, strict=True))
    count, inputs = seen.features.affine.shape
    heights = [len(seen.projected), *(sum(count_tap_rows(i, len(s))) for i, s in pairs)]
    widths = [count] + [
        count - sum(other.width * len(s) for other, s in pairs if other.level >= island.level)
        for island in chart.islands
    ]
    allowed = np.arange(count) < np.repeat(widths, heights)[:, None]
    weights = _regress(seen.targets.remainders, seen.features.remainders, seen.noise, allowed)
    folded = jnp.hstack([seen.targets.affine - dot(weights, seen.features.affine), weights])
    blocks = jnp.split(folded, np.cumsum(heights)[:-1])
    last, *matrices = (x[:, : inputs + width] for x, width in zip(blocks, widths, strict=True))
    known = {chart.time: probes.t}
    stops = [
        Stop(s, matrix, [at_sites(x, evaluate([x], known)[0], island, s) for x in _taped(island)])
        for (island, s), matrix in zip(pairs, matrices, strict=True)
    ]
    return Rule(probes.t, stops, last)


def _taped(island: Island) -> list[Value]:
    """The shared inputs that a rule holds. A sample computes the others, mere scalars, itself."""
    return [x for x in island.shared if any(y.shape for y in ancestors([x]))]


def _regress(
    targets: Float[Array, "targets probes"],
    features: Float[Array, "features probes"],
    noise: Float[Array, " features"],
    allowed: Bool[np.ndarray, "targets features"],
) -> Float[Array, "targets features"]:
    """Ridge regression of each target on its leading, `allowed` features, by one factorisation.

    A feature's ridge is at least its round-off, so one that is nothing else gets no weight.
    """
    if not len(features):
        return jnp.zeros(allowed.shape, targets.dtype)
    limits, fixed = jnp.finfo(features.dtype), jax.lax.stop_gradient(features)
    size = jnp.maximum(jnp.abs(fixed).max(axis=1), noise)
    usable = size > limits.tiny / limits.eps
    unit = jnp.where(usable, 1 / size, 0)
    squares = ((fixed * unit[:, None]) ** 2).sum(axis=1)
    ridge = _RIDGE**2 * squares + features.shape[1] * (noise * unit) ** 2 + ~usable
    scaled = features * unit[:, None]
    if limits.eps < _RIDGE**2 / 1e4:
        # The ridge bounds the condition number, so the normal equations have digits to spare.
        factor = jnp.linalg.cholesky(
            dot(scaled, scaled.T) + jnp.diag(ridge), symmetrize_input=False
        )
    else:
        factor = jnp.linalg.qr(jnp.hstack([scaled, jnp.diag(jnp.sqrt(ridge))]).T, mode="r").T
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    inverse = jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    return dot(dot(targets, dot(inverse, scaled).T) * allowed, inverse) * unit


def constants_of(chart: Chart, params: PyTree, dtype: np.dtype) -> Constants:
    def lasting(leaves: list[Array]) -> list[Array]:
        return evaluate(chart.lasting, dict(zip(chart.leaves, leaves, strict=True)))

    values = jax.vmap(lasting, out_axes=-1)(jax.tree.leaves(params))
    return Constants(variables(chart, params, dtype), values)


def apply_rule(
    chart: Chart, rule: Rule, x: Float[Array, "directions samples"], constants: Constants
) -> Float[Array, "dual samples"]:
    """A matrix, the user's pointwise code at the sites, and a matrix again."""

    def own_values(lasting: list[Array]) -> list[Array]:
        known = dict(zip(chart.lasting, lasting, strict=True))
        return evaluate(chart.own, known | {chart.time: rule.t})

    count = x.shape[1]
    values = jax.vmap(own_values, -1, -1, axis_size=count)(constants.lasting)
    own = dict(zip(chart.own, values, strict=True))
    rows = [x, constants.inputs, *real_rows([flatten(y, own[y]) for y in chart.loose], x.dtype)]
    for island, (sites, matrix, shared) in zip(chart.islands, rule.stops, strict=True):
        taps = restore_taps(island, _combine(matrix, rows), len(sites))
        local = {chart.time: rule.t} | dict(zip(island.taps, taps, strict=True))
        local |= {y: at_sites(y, own[y], island, sites) for y in island.own}
        local |= {y: array[:, None] for y, array in zip(_taped(island), shared, strict=True)}
        outputs = (
            jnp.broadcast_to(y, (len(sites), count)) for y in evaluate(island.outputs, local)
        )
        rows += real_rows(list(outputs), x.dtype)
    return _combine(rule.matrix, rows)


def _combine(matrix: Array, rows: list[Rows]) -> Rows:
    """The matrix times as many of the rows as it has columns."""
    ends = np.cumsum([len(block) for block in rows])
    return dot(matrix, jnp.concatenate(rows[: np.searchsorted(ends, matrix.shape[1], "right")]))


def own_entries(chart: Chart) -> int:
    """The size of the largest value that a sample computes in full."""
    return max((x.size for x in ancestors(chart.own) if x.varies), default=0)


def rule_chunk_size(entries: int, dtype: np.dtype) -> int:
    """How many samples to take at once, if each has this many numbers in use."""
    return chunk_size(entries * dtype.itemsize, fewest=64)
