"""Spread a run over the devices of a mesh, and gather its states."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..core import devices
from ..core.chunks import pad_samples
from ..core.devices import EVERYWHERE, Devices, along
from ..core.status import Verdict
from ..methods.ensemble import Factors, Measure
from ..system.system import System
from .monitors import judge_clock, judge_units
from .run import Report, Settings, build_ensemble, run_steps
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


def mesh_for(job: Job) -> Devices:
    """Without a mesh, a state that is spread evenly over one stays there."""
    if job.mesh is not None:
        return job.mesh
    held, stored = devices.mesh_of(job.state.amplitudes), len(job.state.stored_weights)
    return held if devices.padded_count(stored, held) == stored else None


@eqx.filter_jit
def evolve(job: Job) -> Run:
    """Take the steps of the job, with an evaluator that sees every sample."""
    system, params, state, verdict, schedule, settings, _ = job
    rank, stored, mesh = len(state.modes), len(state.stored_weights), mesh_for(job)
    first, span = jax.tree.map(lambda x: x[0], params), jnp.abs(schedule.duration)
    verdict = verdict.then(judge_clock(system, schedule)).then(
        judge_units(system, first, state.origin, span)
    )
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
        ensemble = build_ensemble(system, params, rank, settings, casimirs, Measure(weights, axis))
        can_grow = rank < min(system.pairs, state.count)
        return run_steps(ensemble, params, factors, verdict, schedule, settings, can_grow)

    inputs = (EVERYWHERE, along(0), factor_layout(1), along(1), along(0))
    factors, report = devices.on_each_device(
        on_device, mesh, inputs, (factor_layout(2), EVERYWHERE)
    )(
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
