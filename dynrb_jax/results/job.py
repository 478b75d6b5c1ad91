"""A run of the reduced model: check what it is given, start, evolve, and wrap up the result."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from ..core.status import announce, announce_if_known, traced
from ..core.values import Numbers, check_positive
from ..evaluators.base import Choice
from ..evaluators.choice import check_request, choose_evaluator
from ..methods.base import Method
from ..problem.inputs import Inputs
from ..solver.checks import (
    check_method,
    check_rank,
    check_saved_times,
    check_state,
    check_times,
)
from ..solver.evolve import Job, Run
from ..solver.monitors import explain
from ..solver.run import Settings
from ..solver.start import place_state, resume
from ..solver.state import State
from .plan import Plan, apply_plan, plan_schedule
from .solution import Solution


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords of `solve` and `fit`, as the user gave them; but for those in `Inputs`."""

    rank: Any = None
    dt: Any = None
    method: Method | None = None
    evaluator: Any = None
    tol: float | None = None
    start: State | None = None
    progress: bool = False
    throw: bool = True
    rtol: Any = None
    plan: Plan | None = None
    route: Any = None

    def __post_init__(self) -> None:
        """There are three ways to choose how to solve, and exactly one must be taken."""
        by_hand = ("rank", "dt", "tol", "method", "evaluator", "start")
        given = [name for name in ("rtol", "plan", *by_hand) if getattr(self, name) is not None]
        if len(given) > 1 and given[0] not in by_hand:
            raise TypeError(
                f"`{given[0]}` makes the choice that `{given[1]}` would. Give only one."
            )
        if self.route is not None and self.rtol is None:
            raise TypeError(
                "`route` needs `rtol`. A `plan` has its own route, and `rank` is the reduced one."
            )
        if given[:1] not in (["rtol"], ["plan"]) and (self.rank is None or self.dt is None):
            raise TypeError("Give an accuracy as `rtol`, or a `plan`, or both `rank` and `dt`.")
        if self.plan is not None and not isinstance(self.plan, Plan):
            raise TypeError(f"`plan` must come from `tune`, but is a {type(self.plan).__name__}.")


def run_reduced(
    inputs: Inputs, ts: Numbers, options: Options, record: bool = False
) -> tuple[Solution, Job, Choice, Run]:
    """The solution, and what made it. With `record`, the run keeps a tape for new samples."""
    job, choice = prepare(inputs, ts, options, record)
    run = choice.run(job)
    verdict = explain(run.report.verdict, job.system, job.params, job.state.t, job.state)
    results = run.states, verdict.code
    states, status = announce(verdict, results) if options.throw else results
    solution = Solution(
        states,
        status,
        job.schedule.longest,
        job.system.problem.frame,
        job.system.problem,
        job.params,
        evaluator=choice.name,
        sampling_error=run.sampling_error,
        duration=run.duration,
        plan=options.plan,
        resumed=options.start is not None,
    )
    return solution, job, choice, run._replace(states=states)


def prepare(inputs: Inputs, ts: Numbers, options: Options, record: bool) -> tuple[Job, Choice]:
    """Check the options, choose the evaluator, and make the state to run from."""
    start, plan, progress, tol = options.start, options.plan, bool(options.progress), None
    if plan is None:
        rank, request = options.rank, check_request(options.evaluator)
        schedule_of = functools.partial(check_times, ts, options.dt)
    else:
        rank, request = plan.rank, check_request(plan.evaluator, plan.sampling)
        inputs, schedule_of = apply_plan(plan, inputs), functools.partial(plan_schedule, plan, ts)
    (system, params, _, mesh), method = inputs, check_method(options.method)
    method.check(system)
    if options.tol is not None:
        tol = jax.device_put(np.float64(check_positive(options.tol, "tol")))
    if start is None:
        rank = check_rank(rank, system.pairs, inputs.count)
    else:
        check_state(start, system, params, method.moves_basis)
        if (rank := check_rank(rank, system.pairs, system.pairs)) != len(start.modes):
            raise ValueError(f"`rank` is {rank}, but `start` has rank {len(start.modes)}.")
    if record:
        schedule = schedule_of(bounded=True)
        steps = len(schedule.dts) * (schedule.length or 1)
        choice = choose_evaluator(request, inputs, method, rank, steps)
    else:
        choice = choose_evaluator(request, inputs, method, rank)
        # Only a tape, a bar or a derivative needs the number of steps to be part of the program.
        schedule = schedule_of(bounded=not choice.exact or progress or traced((inputs, start)))
    if start is None:
        state, verdict = choice.begin(inputs, jax.device_put(check_saved_times(ts)[0]), rank, tol)
    else:
        # A state from a file has stand-ins for the classes of its containers.
        start = dataclasses.replace(start, layout=system.layout)
        state, verdict = resume(inputs, place_state(start, mesh), schedule)
    announce_if_known(verdict, warn=False)
    settings = Settings(method, tol, record, progress)
    return Job(system, params, state, verdict, schedule, settings, mesh), choice
