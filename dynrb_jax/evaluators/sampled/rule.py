"""The rule: matrices that join the islands at their sites, fitted to the probes."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...core.chunks import chunk_size
from ...core.linalg import dot
from ...methods.evaluator import Ride
from ...tracing.graph import Value, ancestors, evaluate
from ...tracing.islands import Chart, Island
from .readings import Rows, Sites, at_sites, count_tap_rows, flatten, real_rows, restore_taps
from .regression import regress
from .survey import Probes, Survey, variables


class Stop(NamedTuple):
    """An island's part of a rule."""

    sites: Sites
    matrix: Float[Array, "taps columns"]
    shared: list[Array]


class Stage(NamedTuple):
    """One evaluation of all the islands."""

    t: Float[Array, ""]
    stops: list[Stop]


class Rule(NamedTuple):
    """All that a sample needs to get a result, in arrays that are free of N.

    The columns of each matrix are the sample's coordinates, its constant inputs, and as many of
    the features as are known by then.
    """

    stages: list[Stage]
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
    weights = regress(seen.targets.remainders, seen.features.remainders, seen.noise, allowed)
    folded = jnp.hstack([seen.targets.affine - dot(weights, seen.features.affine), weights])
    blocks = jnp.split(folded, np.cumsum(heights)[:-1])
    last, *matrices = (x[:, : inputs + width] for x, width in zip(blocks, widths, strict=True))
    known = chart.at(probes.t)
    stops = [
        Stop(s, matrix, [at_sites(x, evaluate([x], known)[0], island, s) for x in _taped(island)])
        for (island, s), matrix in zip(pairs, matrices, strict=True)
    ]
    return Rule([Stage(probes.t, stops)], last)


def _taped(island: Island) -> list[Value]:
    """The shared inputs that a rule holds. A sample computes scalars and tables itself."""
    return [x for x in island.shared if x.name != "table" and any(y.shape for y in ancestors([x]))]


def constants_of(chart: Chart, params: PyTree, dtype: np.dtype) -> Constants:
    def lasting(leaves: list[Array]) -> list[Array]:
        return evaluate(chart.lasting, chart.arrays | dict(zip(chart.leaves, leaves, strict=True)))

    values = jax.vmap(lasting, out_axes=-1)(jax.tree.leaves(params))
    return Constants(variables(chart, params, dtype), values)


def apply_rule(
    chart: Chart, rule: Rule, x: Float[Array, "directions samples"], constants: Constants
) -> Float[Array, "dual samples"]:
    """A matrix, the user's pointwise code at the sites, and a matrix again."""
    rows = [x, constants.inputs]
    for stage in rule.stages:
        _add_features(chart, stage, rows, constants.lasting)
    return _combine(rule.matrix, rows)


def _add_features(chart: Chart, stage: Stage, rows: list[Rows], lasting: list[Array]) -> None:
    def own_values(lasting: list[Array]) -> list[Array]:
        known = dict(zip(chart.lasting, lasting, strict=True))
        return evaluate(chart.own, known | chart.at(stage.t))

    count, dtype = rows[0].shape[1], rows[0].dtype
    own = dict(zip(chart.own, jax.vmap(own_values, -1, -1, axis_size=count)(lasting), strict=True))
    rows += real_rows([flatten(x, own[x]) for x in chart.loose], dtype)
    for island, (sites, matrix, shared) in zip(chart.islands, stage.stops, strict=True):
        taps = restore_taps(island, _combine(matrix, rows), len(sites))
        rest = [x for x in island.shared if x not in _taped(island)]
        local = dict(zip(island.taps + rest, taps + evaluate(rest, chart.at(stage.t)), strict=True))
        local |= {x: at_sites(x, own[x], island, sites) for x in island.own}
        local |= {x: array[:, None] for x, array in zip(_taped(island), shared, strict=True)}
        outputs = evaluate(island.outputs, local)
        rows += real_rows([jnp.broadcast_to(x, (len(sites), count)) for x in outputs], dtype)


def join_rules(ride: Ride, record: PyTree, features: int) -> Rule:
    """One rule for a whole step, from a record that has one for each stage.

    A step is linear in z, the constant inputs and the `features` of its stages. So it is taken
    once, with the columns of the identity in place of samples.
    """
    nodes = jax.tree.leaves(record, lambda node: isinstance(node, Rule))
    rules = [node for node in nodes if isinstance(node, Rule)]
    (height, width), dtype = rules[0].matrix.shape, rules[0].matrix.dtype
    inputs = width - features
    total, stages = inputs + len(rules) * features, list[Stage]()

    def velocity(rule: Rule, z: Array) -> Array:
        earlier = len(stages) * features

        def substitute(matrix: Array) -> Array:
            on_z, on_inputs, on_features = jnp.split(matrix, [height, inputs], axis=1)
            gaps = (jnp.zeros((len(matrix), gap), dtype) for gap in (height, earlier))
            direct = jnp.hstack([next(gaps), on_inputs, next(gaps), on_features])
            return direct + dot(on_z, z[:, : direct.shape[1]])

        ((t, stops),) = rule.stages
        stages.append(Stage(t, [stop._replace(matrix=substitute(stop.matrix)) for stop in stops]))
        result = substitute(rule.matrix)
        return jnp.pad(result, ((0, 0), (0, total - result.shape[1])))

    matrix, _ = ride(velocity, record, jnp.eye(height, total, dtype=dtype))
    return Rule(stages, matrix)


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
