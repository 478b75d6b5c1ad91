"""Run a job on the devices of a mesh, gather its states, and check them."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, PyTree

from ..core import devices
from ..core.chunks import pad_samples
from ..core.devices import Devices
from ..core.status import Verdict, may_hold
from ..methods.ensemble import Ensemble, Factors, Measure
from ..methods.evaluator import Builder
from ..problem.system import System
from .digits import judge_digits, may_lose_digits
from .instability import any_has_grown
from .monitors import cut_at_instability, judge_clock
from .run import Report, Settings, run_steps
from .schedule import Schedule
from .state import State, sizes_of


class Job(NamedTuple):
    """All that a run needs but its evaluator. It takes no step if the `verdict` is a failure."""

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
    # From an approximate evaluator: its check of itself, and the samples that it picked to steer.
    sampling_error: Float[Array, ""] | None = None
    picks: PyTree = None


def evolve(job: Job, builder: Builder) -> Run:
    """Take the steps. Outside `jit`, the checks that follow compile only if they are needed."""
    run, grown = _take_steps(job, builder)
    states, verdict = run.states, run.report.verdict
    if may_hold(grown):
        states, verdict = cut_at_instability(
            job.system, job.params, states, job.schedule, run.report.gained, verdict
        )
    if may_lose_digits(job.system, states, job.schedule):
        verdict = judge_digits(job.system, job.params, states, job.schedule, verdict)
    return run._replace(states=states, report=dataclasses.replace(run.report, verdict=verdict))


@eqx.filter_jit
def _take_steps(job: Job, builder: Builder) -> tuple[Run, Bool[Array, ""]]:
    system, params, state, verdict, schedule, settings, mesh = job
    can_grow = len(state.modes) < min(system.pairs, state.count)
    verdict = verdict.then(judge_clock(system, schedule))
    if settings.method.cuts_first_step:
        schedule = schedule.cut_first_step(state.fresh, system.layout.dtype)

    def on_device(axis: str | None, shared: tuple, rows: tuple, columns: tuple) -> tuple:
        system, modes, verdict, schedule, settings, builder = shared
        (params, weights), (z, casimirs) = rows, columns
        evaluator = builder.build(system, params)
        ensemble = Ensemble(system, evaluator, Measure(weights, axis), casimirs)
        saved, report = run_steps(
            ensemble, params, Factors(modes, z), verdict, schedule, settings, can_grow
        )
        return *saved, report

    modes, z, report = devices.on_each_device(on_device, mesh, (None, 0, 1), (None, 2, None))(
        (system, state.modes, verdict, schedule, settings, builder),
        (pad_samples(params, len(state.stored_weights)), state.stored_weights),
        (state.amplitudes, state.casimirs),
    )
    fresh = state.fresh & (schedule.slots == 0)
    states = dataclasses.replace(
        state, t=schedule.ts, modes=modes, amplitudes=z, active=report.ranks, fresh=fresh
    )
    return Run(states, report, schedule, schedule.duration), any_has_grown(sizes_of(states))
