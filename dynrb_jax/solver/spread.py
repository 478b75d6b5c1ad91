"""Spread a run over the devices of a mesh, and gather its states."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, PyTree

from ..core import devices
from ..core.chunks import pad_samples
from ..core.devices import EVERYWHERE, Devices, samples_along
from ..core.status import Verdict, all_clear, may_hold
from ..evaluators.sampled.probes import Picks
from ..methods.ensemble import Ensemble, Factors, Measure
from ..problem.system import System
from .digits import judge_digits, may_lose_digits
from .instability import factors_ran_away
from .monitors import conclude, judge_clock
from .run import Report, Settings, run_steps
from .schedule import Schedule
from .state import State, factor_layout, factors_of


class Job(NamedTuple):
    """All that a run needs. It takes no step if the `verdict` on its state is a failure."""

    system: System
    params: PyTree
    state: State
    verdict: Verdict
    schedule: Schedule
    settings: Settings
    mesh: Devices = None


class Run(NamedTuple):
    """The states at the saved times, and the steps that were taken, whose first may be cut."""

    states: State
    report: Report
    schedule: Schedule
    duration: Float[Array, ""]
    # If only probes steered: which they were, and how far riders erred from them.
    picks: Picks | None = None
    sampling_error: Float[Array, ""] | None = None


def evolve(job: Job) -> Run:
    """Take the steps. Outside `jit`, the checks that follow compile only if they are needed."""
    run = _take_steps(job)
    states, verdict = run.states, run.report.verdict
    if may_hold(run.report.grown):
        factors, verdict = _cut_at_instability(job, factors_of(states), run.report.gains, verdict)
        states = dataclasses.replace(states, **factors._asdict())
    if may_lose_digits(job.system, states, job.schedule):
        verdict = judge_digits(job.system, job.params, states, job.schedule, verdict)
    return run._replace(states=states, report=dataclasses.replace(run.report, verdict=verdict))


@eqx.filter_jit
def _take_steps(job: Job) -> Run:
    system, params, state, verdict, schedule, settings, mesh = job
    rank, stored = len(state.modes), len(state.stored_weights)
    verdict = verdict.then(judge_clock(system, schedule))
    if settings.method.cuts_first_step:
        schedule = schedule.cut_first_step(state.fresh, system.layout.dtype)

    def on_device(
        axis: str | None,
        shared: tuple,
        params: PyTree,
        factors: Factors,
        casimirs: Array,
        weights: Array,
    ) -> tuple[Factors, Report]:
        system, verdict, schedule, settings = shared
        evaluator = settings.evaluator.build(system, params)
        ensemble = Ensemble(system, evaluator, Measure(weights, axis), casimirs)
        can_grow = rank < min(system.pairs, state.count)
        return run_steps(ensemble, params, factors, verdict, schedule, settings, can_grow)

    inputs = (EVERYWHERE, samples_along(0), factor_layout(1), samples_along(1), samples_along(0))
    run = devices.on_each_device(on_device, mesh, inputs, (factor_layout(2), EVERYWHERE))
    factors, report = run(
        (system, verdict, schedule, settings),
        pad_samples(params, stored),
        factors_of(state),
        state.casimirs,
        state.stored_weights,
    )
    states = dataclasses.replace(
        state,
        t=schedule.ts,
        modes=factors.modes,
        amplitudes=factors.amplitudes,
        active=report.ranks,
        fresh=state.fresh & (schedule.slots == 0),
    )
    return Run(states, report, schedule, schedule.duration)


@eqx.filter_jit
def _cut_at_instability(
    job: Job, saved: Factors, gains: Array | None, verdict: Verdict
) -> tuple[Factors, Verdict]:
    unstable = find_instability(
        job.system, job.params, job.state.casimirs, saved, job.schedule, gains, job.mesh
    )
    # After any other failure the factors are NaN, so an instability that shows came before it.
    saved, found = conclude(saved, all_clear(), unstable, job.schedule)
    return saved, found.then(verdict)


def find_instability(
    system: System,
    params: PyTree,
    casimirs: Array,
    saved: Factors,
    schedule: Schedule,
    gains: Array | None,
    mesh: Devices,
) -> Bool[Array, " times"]:
    """At each saved time, whether the samples on any device have gone unstable."""

    def on_device(
        axis: str | None, shared: tuple, params: PyTree, saved: Factors, casimirs: Array
    ) -> Array:
        system, schedule, gains = shared
        gather = functools.partial(devices.gather, axis=axis)
        return factors_ran_away(system, params, casimirs, saved, schedule, gains, gather)

    inputs = (EVERYWHERE, samples_along(0), factor_layout(2), samples_along(1))
    search = devices.on_each_device(on_device, mesh, inputs, EVERYWHERE)
    params = pad_samples(params, saved.amplitudes.shape[-1])
    return search((system, schedule, gains), params, saved, casimirs)
