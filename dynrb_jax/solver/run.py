"""One run of the samples on one device: the steps of a method, watched by the monitors."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from ..core.linalg import length
from ..core.status import Verdict
from ..geometry.derivatives import Convergence, no_iteration
from ..methods.base import Method
from ..methods.ensemble import Ensemble, Factors
from ..methods.evaluator import Rider, Time
from .instability import Gains, has_gained, lift_one, start_watch, watch_energy
from .loop import march
from .monitors import blank, judge_evaluator, judge_rank, judge_step
from .schedule import Schedule
from .truncation import sort_directions


class Settings(eqx.Module):
    """How to take the steps."""

    method: Method
    tol: Float[Array, ""] | None = None
    # Whether to keep each step's record, for new samples to ride on.
    record: bool = eqx.field(static=True, default=False)
    progress: bool = eqx.field(static=True, default=False)


class Report(eqx.Module):
    """All that a run gives beside its factors. It is the same on every device."""

    ranks: Int[Array, " times"]
    verdict: Verdict
    convergence: Convergence
    # From `has_gained`.
    gained: Bool[Array, " times"] | None
    # Under `tol`, the rotation that was applied to each saved state.
    axes: Complex[Array, "times rank rank"] | None
    tape: PyTree
    rider: Rider | None


class _Carry(NamedTuple):
    factors: Factors
    steps: Int[Array, ""]
    evaluator_state: PyTree
    verdict: Verdict
    convergence: Convergence
    gains: Gains | None


def run_steps(
    ensemble: Ensemble,
    params: PyTree,
    factors: Factors,
    verdict: Verdict,
    schedule: Schedule,
    settings: Settings,
    can_grow: bool,
) -> tuple[Factors, Report]:
    """The factors at each saved time, unless the `verdict` on the start is a failure.

    Unless the rank `can_grow`, nothing is lost at its ceiling, which then needs no warning.
    """
    system, measure, method = ensemble.system, ensemble.measure, settings.method
    constants = method.init(ensemble, factors, schedule.ts[0])
    tol = settings.tol if can_grow else None

    def advance(now: _Carry, t: Time, dt: Time, _: None) -> tuple[_Carry, PyTree]:
        current = _with_state(ensemble, now.evaluator_state)
        evaluator = current.evaluator.refresh(*current.real_factors(now.factors), t, now.steps)
        current = _with_state(ensemble, evaluator.state)
        step = dt.astype(system.layout.dtype)
        factors, convergence, entry = method.step(current, constants, now.factors, t, step)
        # Every method mixes all the entries of the modes, so one of them shows a NaN in any.
        verdict = judge_step(
            jnp.append(factors.amplitudes, factors.modes[0, 0]), convergence, t + dt, measure.total
        )
        verdict = now.verdict.then(verdict).then(judge_rank(current, factors, tol, t + dt))
        both = jax.tree.map(lambda *x: jnp.stack(x), now.factors, factors)
        step_of = functools.partial(lift_one, system, ensemble.casimirs, both)
        sizes = length(factors.amplitudes, axis=0)
        gains = watch_energy(system, params, now.gains, sizes, step_of, t, dt)
        convergence = now.convergence.then(convergence)
        now = _Carry(factors, now.steps + 1, evaluator.state, verdict, convergence, gains)
        rider = evaluator.rider() if settings.record else None
        return now, rider and rider.condense(functools.partial(method.ride, dt=step), entry)

    start = _Carry(
        factors,
        jnp.int32(0),
        ensemble.evaluator.state,
        verdict.then(judge_rank(ensemble, factors, tol, schedule.ts[0])),
        no_iteration(measure.weights),
        start_watch(system),
    )
    shown = jnp.asarray(measure.device == 0) if settings.progress else None
    saved, tape = march(
        advance, start, schedule, running=lambda now: ~now.verdict.failed, progress=shown
    )
    return _conclude(ensemble, saved, schedule, settings.tol, tape)


def _with_state(ensemble: Ensemble, state: PyTree) -> Ensemble:
    evaluator = dataclasses.replace(ensemble.evaluator, state=state)
    return dataclasses.replace(ensemble, evaluator=evaluator)


def _conclude(
    ensemble: Ensemble,
    saved: _Carry,
    schedule: Schedule,
    tol: Array | None,
    tape: PyTree,
) -> tuple[Factors, Report]:
    factors, last = saved.factors, jax.tree.map(lambda x: x[-1], saved)
    ensemble = _with_state(ensemble, last.evaluator_state)
    rounding = judge_evaluator(ensemble, last.factors, schedule.ts[-1], jnp.abs(schedule.duration))
    ranks, axes = jnp.full(len(schedule.ts), len(last.factors.modes), jnp.int32), None
    if tol is not None:
        factors, ranks, axes = jax.lax.map(lambda f: sort_directions(ensemble, f, tol), factors)
    gains = None if saved.gains is None else ensemble.measure.gather(saved.gains).max(axis=0)
    factors = jax.tree.map(lambda x: blank(x, saved.verdict.failed), factors)
    verdict = rounding.then(last.verdict)
    rider = ensemble.evaluator.rider()
    return factors, Report(ranks, verdict, last.convergence, has_gained(gains), axes, tape, rider)
