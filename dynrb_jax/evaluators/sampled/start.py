"""The start of a rider from a few sites, at a cost that is free of N."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...coordinates import Modes
from ...core.chunks import (
    count_samples,
    fill_chunks,
    finite_samples,
    samples_first,
    samples_last,
    take_samples,
)
from ...core.linalg import cutoff, dot, inner, join, noise
from ...problem.graphs import chart_start
from ...problem.system import System
from ...solver.start import Projection, Starter, dual_directions, project
from ...tracing.graph import Kind, ancestors
from ...tracing.islands import Chart, Unreadable
from .probes import Picks
from .rule import Rule, apply_rule, constants_of, fit_rule, rule_chunk_size
from .sites import choose_sites
from .survey import Probes, survey

_SITES = 16
# The random combinations of a field's entries from which its norm is estimated, to about 20%.
SKETCH = 12
# The fit may err by this part of the ensemble's spread, or by as much as the basis does.
_ALLOWED = 1e-4


class SampledStart(Starter):
    """The rule of the sampled evaluator, fitted to `initial` in place of ∇H."""

    # It gives a sample's coordinates, then the sketch of what the basis misses of each field.
    rule: Rule
    # The sketch of each direction of the basis.
    sketches: Float[Array, "fields sketch directions"]
    # Whether the rule passed its test. None if it is known to have, so no other way is compiled.
    passed: Bool[Array, ""] | None = None

    def __call__(self, system: System, params: PyTree, modes: Modes, scales: Array) -> Projection:
        if self.passed is None:
            return self._estimate(system, params, len(modes), scales)
        return jax.lax.cond(
            self.passed,
            lambda: self._estimate(system, params, len(modes), scales),
            lambda: project(system, params, modes, scales),
        )

    def settled(self) -> "SampledStart | None":
        if self.passed is None or isinstance(self.passed, jax.core.Tracer):
            return self
        return SampledStart(self.rule, self.sketches) if self.passed else None

    def _estimate(self, system: System, params: PyTree, rank: int, scales: Array) -> Projection:
        chart, dtype = chart_start(system, params), system.layout.dtype

        def on_chunk(params: PyTree) -> tuple:
            params = samples_first(params)
            x, missed = self.unpack(_apply(chart, self.rule, params, dtype))
            norms = (_squares(y, scales) for y in (missed, missed + dot(self.sketches, x)))
            amplitudes, finite = join(x[: 2 * rank]), finite_samples(x.T, params)
            return (amplitudes, x[2 * rank :], finite, *norms), None

        size = rule_chunk_size(sum(self.rule.matrix.shape), dtype)
        each, _ = fill_chunks(on_chunk, samples_last(params), size)
        amplitudes, casimirs, finite, missed, whole = each
        return Projection(amplitudes, casimirs, finite, missed.T, whole.T)

    def unpack(self, rows: Array) -> tuple[Array, Float[Array, "fields sketch samples"]]:
        fields, _, directions = self.sketches.shape
        return rows[:directions], rows[directions:].reshape(fields, SKETCH, -1)


def fit_start(
    system: System, params: PyTree, modes: Modes, scales: Float[Array, " fields"], picks: Picks
) -> SampledStart | None:
    """Fit the start to the probes, and test it on the held ones. None if it cannot pay."""
    if (chart := chart_if_cheap(system, params)) is None:
        return None
    params, dtype = take_samples(params, picks.samples), system.layout.dtype
    random = noise((SKETCH, system.layout.size), dtype) * (3 / SKETCH) ** 0.5
    sketches = jnp.stack([inner(random, field) for field in system.frame.directions(modes)])
    held = sketches.reshape(-1, sketches.shape[-1])

    def rows_for(field: int, dual: Array) -> Array:
        place = ((field * SKETCH, len(held) - (field + 1) * SKETCH), (0, 0))
        return jnp.concatenate([dual, jnp.pad(random, place) - dot(held, dual)])

    rows = tuple(rows_for(*pair) for pair in enumerate(dual_directions(system, modes)))
    probes = Probes(
        (), jnp.zeros((0, len(picks.fitted)), dtype), params, jnp.zeros(()), picks.fitted
    )
    sites = choose_sites(chart, max(_SITES, len(modes)), probes, 0)
    seen = survey(chart, sites, probes, rows)
    start = SampledStart(fit_rule(chart, sites, probes, seen), sketches)

    (x, missed), (found, _) = map(
        start.unpack, (seen.projected, _apply(chart, start.rule, params, dtype))
    )
    mean = x.mean(axis=1, where=picks.fitted, keepdims=True)
    error, spread, size = (_squares(dot(sketches, y), scales) for y in (found - x, x - mean, x))
    allowed = _squares(missed, scales) + _ALLOWED**2 * spread + cutoff(dtype) ** 2 * size
    passed = error[:, picks.held].mean() <= allowed.mean(where=picks.fitted)
    return SampledStart(start.rule, sketches, passed)


def _apply(chart: Chart, rule: Rule, params: PyTree, dtype: np.dtype) -> Array:
    nothing = jnp.zeros((0, count_samples(params)), dtype)
    return apply_rule(chart, rule, nothing, constants_of(chart, params, dtype))


def _squares(sketch: Array, scales: Array) -> Float[Array, "fields samples"]:
    return ((sketch / scales[:, None, None]) ** 2).sum(axis=1)


def chart_if_cheap(system: System, params: PyTree) -> Chart | None:
    """The chart of `initial`, unless a new sample would compute a whole field even so."""
    try:
        chart = chart_start(system, params)
    except Unreadable:
        return None
    values = ancestors(chart.results)
    whole = any(x.is_large_own for x in values) or any(x.kind is Kind.OWN for x in chart.results)
    return None if whole else chart
