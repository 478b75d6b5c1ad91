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
from ..problem.checks import check_system
from ..problem.problem import Problem
from ..problem.samples import check_params, check_weights
from ..solver.checks import (
    check_evaluator,
    check_method,
    check_rank,
    check_saved_times,
    check_state,
    check_times,
)
from ..solver.monitors import explain
from ..solver.run import Settings, vetted
from ..solver.spread import Job, Run
from ..solver.start import begin, place_state, resume
from ..solver.state import State
from .plan import Plan, apply_plan, plan_schedule
from .solution import Solution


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
    rtol: Any = None
    plan: Plan | None = None

    def __post_init__(self) -> None:
        """There are three ways to choose how to solve, and exactly one must be taken."""
        by_hand = ("rank", "dt", "tol", "method", "evaluator", "start")
        given = [name for name in ("rtol", "plan", *by_hand) if getattr(self, name) is not None]
        if len(given) > 1 and given[0] not in by_hand:
            raise TypeError(
                f"`{given[0]}` makes the choice that `{given[1]}` would. Give only one."
            )
        if given[:1] not in (["rtol"], ["plan"]) and (self.rank is None or self.dt is None):
            raise TypeError("Give an accuracy as `rtol`, or a `plan`, or both `rank` and `dt`.")
        if self.plan is not None and not isinstance(self.plan, Plan):
            raise TypeError(f"`plan` must come from `tune`, but is a {type(self.plan).__name__}.")


def prepare(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    options: Options,
    mesh: Devices,
    record: bool = False,
) -> Job:
    """Check the input, and make the state to run from. With `record`, the run keeps a tape."""
    start, tol, plan = options.start, options.tol, options.plan
    rank, evaluator = options.rank, options.evaluator
    if plan is not None:
        rank, evaluator = plan.rank, plan.sampled if plan.evaluator == "sampled" else plan.evaluator
    settings = Settings(
        check_method(options.method),
        check_evaluator(evaluator, options.method),
        None if tol is None else jax.device_put(np.float64(check_positive(tol, "tol"))),
        record,
        bool(options.progress),
    )
    if mesh is not None:
        problem, params = place(problem, mesh), place(check_params(params), mesh, 0)
    system, params = check_system(problem, params)
    if plan is not None:
        system = apply_plan(place(plan, mesh), system)
    settings.method.check(system)
    count = count_samples(params)
    weights = place(check_weights(options.weights, count), mesh, 0)
    # Only a derivative, a tape or a bar needs the number of steps to be part of the program.
    taped = record or isinstance(settings.evaluator, Sampled)
    bounded = taped or settings.progress or traced((system, params, weights, start))
    if plan is None:
        schedule = check_times(ts, options.dt, bounded=bounded)
    else:
        schedule = plan_schedule(plan, ts, bounded)
    if start is None:
        rank = check_rank(rank, system.pairs, count)
        t = jax.device_put(check_saved_times(ts)[0])
        state, verdict = begin(system, params, weights, t, rank, None, mesh, settings.tol)
    else:
        check_state(start, system, params, settings.method.moves_basis)
        if check_rank(rank, system.pairs, system.pairs) != len(start.modes):
            raise ValueError(f"`rank` is {rank}, but `start` has rank {len(start.modes)}.")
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
        plan=options.plan,
        resumed=options.start is not None,
    )
