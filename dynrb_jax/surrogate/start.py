"""The start of a new sample from a few sites, at a cost that is free of N."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..core.chunks import count_samples, finite_samples, map_chunks
from ..core.linalg import cutoff, dot, inner, join, noise
from ..core.rows import project_rows
from ..evaluators.sampled.probes import Picks
from ..evaluators.sampled.rule import Rule, apply_rule, constants_of, fit_rule, rule_chunk_size
from ..evaluators.sampled.sites import choose_sites
from ..evaluators.sampled.survey import Probes, survey
from ..solver.start import Projection, dual_directions, project
from ..system.frames import Modes
from ..system.graph import Kind, Unreadable, ancestors
from ..system.islands import Chart, chart_start
from ..system.system import System

_SITES = 16
# Random rows for each field, along which what the basis misses is measured.
_SKETCH = 12
# The fit may err by this part of the ensemble's spread, or by as much as the basis does.
_ALLOWED = 1e-4


class SampledStart(eqx.Module):
    """The rule of the sampled evaluator, fitted to `initial` in place of ∇H."""

    # It gives a sample's coordinates, then a sketch of what the basis misses of each field.
    rule: Rule
    grams: Float[Array, "fields directions directions"]
    # Whether the rule passed its test. None if that is known, so that no other route is compiled.
    passed: Bool[Array, ""] | None

    def project(self, system: System, params: PyTree, modes: Modes) -> Projection:
        """As `solver.start.project`, but what is missed is an estimate."""
        if self.passed is None:
            return self.estimate(system, params, len(modes))
        return jax.lax.cond(
            self.passed,
            lambda: self.estimate(system, params, len(modes)),
            lambda: project(system, params, modes),
        )

    def estimate(self, system: System, params: PyTree, rank: int) -> Projection:
        chart, dtype = chart_start(system, params), system.layout.dtype
        fields, directions, _ = self.grams.shape

        def on_chunk(params: PyTree, _: Array) -> tuple:
            nothing = jnp.zeros((0, count_samples(params)), dtype)
            rows = apply_rule(chart, self.rule, nothing, constants_of(chart, params, dtype))
            x, sketch = rows[:directions], rows[directions:].reshape(fields, _SKETCH, -1)
            missed = (sketch**2).sum(axis=1)
            return (x.T, missed.T, (missed + (dot(self.grams, x) * x).sum(axis=1)).T), None

        size = rule_chunk_size(sum(self.rule.matrix.shape), dtype)
        (x, missed, whole), _ = map_chunks(on_chunk, params, size)
        finite = finite_samples(x, params)
        return Projection(join(x.T[: 2 * rank]), x.T[2 * rank :], finite, missed, whole)

    def settled(self) -> "SampledStart | None":
        """Outside a trace, keep only the route that will be taken."""
        if isinstance(self.passed, jax.core.Tracer):
            return self
        return SampledStart(self.rule, self.grams, None) if self.passed else None


def fit_start(system: System, params: PyTree, modes: Modes, picks: Picks) -> SampledStart | None:
    """Fit the start to the probes, and test it on the held ones. None if it cannot pay."""
    params, fitted = jax.tree.map(lambda x: x[picks.samples], params), picks.fitted
    if (chart := _worth_sampling(system, params)) is None:
        return None
    dtype, basis = system.layout.dtype, system.frame.directions(modes)
    dual, directions = dual_directions(system, modes), len(basis[0])
    random = noise((_SKETCH, system.layout.size), dtype) * np.sqrt(3 / _SKETCH).astype(dtype)
    # Row j of field i's sketch is random[j] · (uᵢ − what the basis holds of uᵢ).
    held = jnp.concatenate([inner(random, field) for field in basis])
    rows = tuple(
        jnp.concatenate([field, jnp.pad(random, _block(i, len(basis))) - dot(held, field)])
        for i, field in enumerate(dual)
    )
    probes = Probes((), jnp.zeros((0, len(fitted)), dtype), params, jnp.zeros(()), fitted)
    sites = choose_sites(chart, max(_SITES, len(modes)), probes, 0)
    seen = survey(chart, sites, probes, rows)
    rule = fit_rule(chart, sites, probes, seen)

    found = apply_rule(chart, rule, probes.x, constants_of(chart, params, dtype))
    grams = jnp.stack([project_rows((field,), (field,)) for field in basis])
    true, found = jax.lax.stop_gradient((seen.projected, found))
    unit = jnp.abs(true[:directions]).max()
    true, found = (x / jnp.where(unit > 0, unit, 1) for x in (true, found))

    def squares(x: Array, where: Array | None) -> Array:
        return (dot(grams, x) * x).sum(axis=1).mean(axis=1, where=where)

    x, sketch = true[:directions], true[directions:].reshape(len(basis), _SKETCH, -1)
    spread = squares(x - x.mean(axis=1, where=fitted, keepdims=True), fitted)
    missed = (sketch**2).sum(axis=1).mean(axis=1, where=fitted)
    allowed = missed + _ALLOWED**2 * spread + cutoff(dtype) ** 2 * squares(x, fitted)
    # Each field counts in the units of the basis.
    units = 1 / jnp.trace(grams, axis1=1, axis2=2)
    error = squares((found[:directions] - x)[:, picks.held], None)
    return SampledStart(rule, grams, dot(units, error) <= dot(units, allowed))


def _block(index: int, count: int) -> tuple[tuple[int, int], ...]:
    return (index * _SKETCH, (count - 1 - index) * _SKETCH), (0, 0)


def _worth_sampling(system: System, params: PyTree) -> Chart | None:
    """The chart of `initial`, unless a new sample would compute a whole field even so."""
    try:
        chart = chart_start(system, params)
    except Unreadable:
        return None
    values = ancestors(chart.results)
    whole = any(x.is_large_own for x in values) or any(x.kind is Kind.OWN for x in chart.results)
    return None if whole else chart
