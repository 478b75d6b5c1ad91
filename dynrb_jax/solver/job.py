"""Check what `solve` and `fit` are given, make the start, and wrap up the result."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..core.chunks import count_samples
from ..core.devices import Devices, place
from ..core.status import announce, announce_if_known, traced
from ..core.values import Numbers, check_positive
from ..evaluators.sampled.options import Sampled
from ..methods.base import Method
from ..system.checks import check_system
from ..system.problem import Problem
from ..system.samples import check_params, check_weights
from .checks import (
    check_evaluator,
    check_method,
    check_rank,
    check_saved_times,
    check_state,
    check_times,
)
from .monitors import explain
from .run import Settings, vetted
from .solution import Solution
from .spread import Job, Run
from .start import begin, place_state, resume
from .state import State


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `solve` and `fit`, as the user gave them."""

    rank: Any = None
    dt: Any = None
    method: Method | None = None
    evaluator: Any = None
    weights: Numbers | None = None
    tol: float | None = None
    start: State | None = None
    progress: bool = False
    throw: bool = True


def prepare(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    options: Options,
    mesh: Devices,
    record: bool = False,
) -> Job:
    """Check the input, and make the state to run from. With `record`, the run keeps a tape."""
    start, tol = options.start, options.tol
    settings = Settings(
        check_method(options.method),
        check_evaluator(options.evaluator, options.method),
        None if tol is None else jax.device_put(np.float64(check_positive(tol, "tol"))),
        record,
        bool(options.progress),
    )
    if mesh is not None:
        problem, params = place(problem, mesh), place(check_params(params), mesh, 0)
    system, params = check_system(problem, params)
    settings.method.check(system)
    count = count_samples(params)
    weights = place(check_weights(options.weights, count), mesh, 0)
    # Only a derivative, a tape or a bar needs the number of steps to be part of the program.
    taped = record or isinstance(settings.evaluator, Sampled)
    bounded = taped or settings.progress or traced((system, params, weights, start))
    schedule = check_times(ts, options.dt, bounded=bounded)
    if start is None:
        rank, t = (
            check_rank(options.rank, system.pairs, count),
            jax.device_put(check_saved_times(ts)[0]),
        )
        state, verdict = begin(system, params, weights, t, rank, None, mesh, settings.tol)
    else:
        check_state(start, system, params, settings.method.moves_basis)
        if check_rank(options.rank, system.pairs, system.pairs) != len(start.modes):
            raise ValueError(f"`rank` is {options.rank}, but `start` has rank {len(start.modes)}.")
        # A state from a file has stand-ins for the classes of its containers.
        start = dataclasses.replace(start, layout=system.layout)
        state, verdict = resume(system, place_state(start, mesh), weights, schedule, mesh)
    announce_if_known(verdict, warn=False)
    settings = vetted(settings, system, params, 2 * len(state.modes) + len(state.casimirs))
    return Job(system, params, state, verdict, schedule, settings, mesh)


def finish(job: Job, run: Run, options: Options) -> Solution:
    verdict = explain(run.report.verdict, job.system, job.params, job.state.t, job.state)
    states, status = (
        announce(verdict, (run.states, verdict.code))
        if options.throw
        else (run.states, verdict.code)
    )
    problem = job.system.problem
    return Solution(
        states,
        status,
        job.schedule.longest,
        problem.frame,
        problem,
        job.params,
        evaluator=run.report.evaluator,
        sampling_error=run.report.sampling_error,
        duration=run.duration,
        resumed=options.start is not None,
    )
