"""The start of a rider from a few sites, at a cost that is free of N."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..coordinates import Modes
from ..core import devices
from ..core.chunks import (
    count_samples,
    fill_chunks,
    finite_samples,
    pad_samples,
    samples_first,
    samples_last,
    take_samples,
)
from ..core.compiling import jit_for
from ..core.devices import EVERYWHERE, Devices, samples_along
from ..core.linalg import cutoff, dot, inner, join, noise
from ..core.status import Verdict, traced
from ..evaluators.sampled.probes import Picks, pick_probes
from ..evaluators.sampled.rule import Rule, apply_rule, constants_of, fit_rule, rule_chunk_size
from ..evaluators.sampled.sites import choose_sites
from ..evaluators.sampled.survey import Probes, survey
from ..problem.graphs import chart_start
from ..problem.system import System
from ..solver.start import Projection, begin, dual_directions, judge_setting, project, store_weights
from ..solver.state import State, field_scales
from ..tracing.graph import Kind, ancestors
from ..tracing.islands import Chart, Unreadable

_SITES = 16
# The random combinations of a field's entries from which its norm is estimated, to about 20%.
SKETCH = 12
# The fit may err by this part of the ensemble's spread, or by as much as the basis does.
_ALLOWED = 1e-4
# The pool has this many samples for each probe. Their start costs as much as six of the steps.
_POOL = 8
# The pool's basis serves all samples if their mean square error is within this factor of its own.
_WORSE = 4


class SampledStart(eqx.Module):
    """The rule of the sampled evaluator, fitted to `initial` in place of ∇H."""

    # It gives a sample's coordinates, then the sketch of what the basis misses of each field.
    rule: Rule
    # The sketch of each direction of the basis.
    sketches: Float[Array, "fields sketch directions"]
    # Whether the rule passed its test. None if it is known to have, so no other route is compiled.
    passed: Bool[Array, ""] | None = None

    def project(
        self, system: System, params: PyTree, modes: Modes, scales: Float[Array, " fields"]
    ) -> Projection:
        """As `solver.start.project`, but the norms are estimates."""
        if self.passed is None:
            return self._estimate(system, params, len(modes), scales)
        return jax.lax.cond(
            self.passed,
            lambda: self._estimate(system, params, len(modes), scales),
            lambda: project(system, params, modes, scales),
        )

    def settled(self) -> "SampledStart | None":
        """Outside a trace, keep only the route that will be taken."""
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


def begin_from_pool(
    system: System,
    params: PyTree,
    weights: Float[Array, " samples"] | None,
    t: Float[Array, ""],
    rank: int,
    probes: int,
    mesh: Devices,
    tol: Float[Array, ""] | None,
) -> tuple[State, Verdict]:
    """`begin`, with the basis from a pool of the samples, and every sample's start from sites.

    If that basis suits the other samples less well, or any input is bad, `begin` takes them all.
    """

    def from_all() -> tuple[State, Verdict]:
        return begin(system, params, weights, t, rank, None, mesh, tol)

    if count_samples(params) <= _POOL * probes:
        return from_all()
    fit_pool = jit_for(4 * system.entries * _POOL * probes, _fit_pool)
    pool, verdict, picks, starter = fit_pool(
        system, params, weights, t, rank, _POOL * probes, mesh, tol
    )
    starter = starter and starter.settled()
    state, usable = _start_like_pool(system, params, weights, pool, verdict, picks, starter, mesh)
    if traced(usable):
        return jax.lax.cond(usable, lambda: (state, verdict), from_all)
    return (state, verdict) if usable else from_all()


def _fit_pool(
    system: System,
    params: PyTree,
    weights: Array | None,
    t: Array,
    rank: int,
    size: int,
    mesh: Devices,
    tol: Array | None,
) -> tuple[State, Verdict, Picks, SampledStart | None]:
    count = count_samples(params)
    weights = store_weights(system, weights, count, None)
    # What `initial` computes from the parameters, such as a switch, shows the samples that differ.
    traits = [jnp.zeros((0, count), weights.dtype)]
    if (chart := _worth_sampling(system, params)) is not None:
        values = constants_of(chart, params, weights.dtype).lasting
        traits += [
            x.real.reshape(-1, count).astype(weights.dtype) for x in values if _is_numeric(x)
        ]
    picks = pick_probes(params, jnp.concatenate(traits), 0, weights, size, jnp.ones(count, bool))
    few = take_samples(params, picks.samples)
    pool, verdict = begin(system, few, picks.weights, t, rank, None, mesh, tol)
    scales = jnp.multiply(*field_scales(pool, system.frame.field_count))
    return pool, verdict, picks, fit_start(system, params, pool.modes, scales, picks)


@eqx.filter_jit
def _start_like_pool(
    system: System,
    params: PyTree,
    weights: Array | None,
    pool: State,
    verdict: Verdict,
    picks: Picks,
    starter: SampledStart | None,
    mesh: Devices,
) -> tuple[State, Bool[Array, ""]]:
    """All the samples on the pool's basis, and whether that state may be used."""

    def on_device(_: str | None, shared: tuple, params: PyTree) -> tuple:
        start = project_riders(params, *shared)
        return start[:2], start[2:]

    count, scales = (
        count_samples(params),
        jnp.multiply(*field_scales(pool, system.frame.field_count)),
    )
    weights = store_weights(system, weights, count, mesh)
    run = devices.on_each_device(
        on_device, mesh, (EVERYWHERE, samples_along(0)), (samples_along(1), samples_along(0))
    )
    shared = (system, pool.modes, scales, starter)
    (z, casimirs), (finite, missed, whole) = run(shared, pad_samples(params, len(weights)))
    missed, whole = jax.lax.stop_gradient((missed.sum(axis=1), whole.sum(axis=1)))
    allowed = _WORSE * missed + cutoff(missed.dtype) ** 2 * whole
    suits = jnp.average(missed, weights=weights) <= jnp.average(
        allowed[picks.samples], weights=picks.weights
    )
    usable = suits & finite.all() & ~judge_setting(system, weights).then(verdict).failed
    state = dataclasses.replace(
        pool, amplitudes=z, casimirs=casimirs, stored_weights=weights, count=count
    )
    return state, usable


def project_riders(
    params: PyTree, system: System, modes: Modes, scales: Array, starter: SampledStart | None
) -> Projection:
    """The samples' start, from sites if there is a `starter`, and else on the whole grid."""
    return (project if starter is None else starter.project)(system, params, modes, scales)


def fit_start(
    system: System, params: PyTree, modes: Modes, scales: Float[Array, " fields"], picks: Picks
) -> SampledStart | None:
    """Fit the start to the probes, and test it on the held ones. None if it cannot pay."""
    if (chart := _worth_sampling(system, params)) is None:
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


def _is_numeric(x: Array) -> bool:
    return not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _apply(chart: Chart, rule: Rule, params: PyTree, dtype: np.dtype) -> Array:
    nothing = jnp.zeros((0, count_samples(params)), dtype)
    return apply_rule(chart, rule, nothing, constants_of(chart, params, dtype))


def _squares(sketch: Array, scales: Array) -> Float[Array, "fields samples"]:
    return ((sketch / scales[:, None, None]) ** 2).sum(axis=1)


def _worth_sampling(system: System, params: PyTree) -> Chart | None:
    """The chart of `initial`, unless a new sample would compute a whole field even so."""
    try:
        chart = chart_start(system, params)
    except Unreadable:
        return None
    values = ancestors(chart.results)
    whole = any(x.is_large_own for x in values) or any(x.kind is Kind.OWN for x in chart.results)
    return None if whole else chart
