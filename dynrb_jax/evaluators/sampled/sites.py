"""Choose the sites: where an island's outputs differ most from probe to probe."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ...core.linalg import dot, finite_part, noise
from ...core.rows import Fields, lift_rows
from ...tracing.graph import evaluate
from ...tracing.islands import Chart
from .readings import Sites, real_rows
from .survey import Probes, survey

# The sites are picked among so many grid points, so that the pivoting costs the same on any grid.
_CANDIDATES = 256
# So many probes are evaluated once more, since their variance gives the density of the candidates.
_DENSITY_PROBES = 6
# Added to that density, whose peak is about one, so that it is nowhere zero.
_LEAST_DENSITY = 1e-6
# An output counts as round-off unless it is this many times its last digit.
_SIGNIFICANT = 1e3


def first_sites(chart: Chart, count: int) -> list[Sites]:
    """Sites of the right number, which are final for an island that has no more entries."""
    return [jnp.arange(min(count, island.size), dtype=jnp.int32) for island in chart.islands]


def choose_sites(chart: Chart, count: int, probes: Probes, seed: Int[Array, ""] | int) -> list:
    """For each island, draw candidates, and take those with the largest remainders."""
    probes, sites = jax.lax.stop_gradient(probes), first_sites(chart, count)
    if all(island.size <= count for island in chart.islands):
        return sites
    candidates = _draw(chart, max(_CANDIDATES, 4 * count), probes, seed)
    nothing = tuple(jnp.zeros((0, x.size), x.dtype) for x in chart.results)
    seen = jax.lax.stop_gradient(survey(chart, candidates, probes, nothing))
    remainders, floors = seen.features.remainders, seen.noise
    end = len(floors)
    for i, island in reversed(list(enumerate(chart.islands))):
        shape = (island.width, len(candidates[i]), -1)
        rows = slice(end - island.width * len(candidates[i]), end)
        if island.size > count:
            table = _comparable(remainders[rows].reshape(shape), floors[rows].reshape(shape))
            sites[i] = candidates[i][_pivots(table, count)]
        end = rows.start
    return sites


def _draw(chart: Chart, count: int, probes: Probes, seed: Int[Array, ""] | int) -> list[Sites]:
    """Candidates, with a density of the fourth root of the outputs' variance."""
    dtype = probes.x.dtype

    def outputs(fields: Fields, sample: PyTree) -> list[Array]:
        known = chart.inputs(fields, sample, probes.t)
        whole = (real_rows(evaluate(island.outputs, known), dtype) for island in chart.islands)
        return [jnp.stack([x.ravel() for x in parts]) for parts in whole]

    scores = noise(probes.fitted.shape, jnp.float32, seed)
    few = jax.lax.top_k(jnp.where(probes.fitted, scores, -2), min(_DENSITY_PROBES, len(scores)))[1]
    params = jax.tree.map(lambda x: x[few], probes.params)
    tables = jax.vmap(outputs, out_axes=-1)(lift_rows(probes.x.T[few], probes.basis), params)
    candidates = first_sites(chart, count)
    for i, table in enumerate(jax.lax.stop_gradient(tables)):
        if table.shape[1] > count:
            floor = jnp.finfo(dtype).eps * jnp.abs(table).max(axis=(1, 2), keepdims=True)
            variance = (_comparable(table - table[..., :1], floor) ** 2).sum(axis=(0, 2))
            mass = jnp.cumsum(jnp.sqrt(jnp.sqrt(variance)) + _LEAST_DENSITY)
            # One draw from each of `count` equal shares of the mass.
            shares = (
                np.arange(count, dtype=dtype) + (1 + noise((count,), dtype, seed)) / 2
            ) / count
            drawn = jnp.searchsorted(mass, shares * mass[-1]).astype(jnp.int32)
            candidates[i] = jnp.minimum(drawn, len(mass) - 1)
    return candidates


def _comparable(table: Float[Array, "outputs sites probes"], floor: Array) -> Array:
    """Each output in units of its largest entry; but one that is only round-off stays small."""
    table = finite_part(table)
    size = jnp.maximum(jnp.abs(table), _SIGNIFICANT * finite_part(floor)).max(
        axis=(1, 2), keepdims=True
    )
    return table / jnp.where(size > 0, size, 1)


def _pivots(table: Float[Array, "outputs sites probes"], count: int) -> Int[Array, " count"]:
    """Take the site with the largest rows, project those out of all others, and repeat."""

    def take(carry: tuple, _: None) -> tuple:
        table, free = carry
        best = jnp.argmax(jnp.where(free, (table**2).sum(axis=(0, 2)), -1))

        def project_out(output: Array, table: Array) -> Array:
            row = table[output, best]
            square = dot(row, row)
            return table - dot(table, row)[..., None] * (row / jnp.where(square > 0, square, 1))

        table = jax.lax.fori_loop(0, len(table), project_out, table)
        return (table, free.at[best].set(False)), best

    return jax.lax.scan(take, (table, jnp.ones(table.shape[1], bool)), length=count)[1]
