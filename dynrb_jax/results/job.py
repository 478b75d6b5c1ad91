"""A run of the reduced model: check what it is given, start, evolve, and wrap up the result."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from ..core import devices
from ..core.chunks import count_samples
from ..core.devices import Devices, place
from ..core.status import announce, announce_if_known, traced
from ..core.values import Numbers, check_positive
from ..evaluators.choice import check_request, choose_evaluator, is_exact
from ..methods.base import Method
from ..problem.checks import check_system
from ..problem.problem import Problem
from ..problem.samples import check_weights
from ..riders.pool import begin_from_pool
from ..riders.probes import evolve_by_probes
from ..solver.checks import (
    check_method,
    check_rank,
    check_saved_times,
    check_state,
    check_times,
)
from ..solver.evolve import Job, Run, evolve
from ..solver.monitors import explain
from ..solver.run import Settings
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


def solve_ensemble(
    problem: Problem, params: PyTree, ts: Numbers, options: Options, mesh: Mesh | None
) -> Solution:
    """`solve` by the reduced model, once every choice is made."""
    with devices.working_on(mesh, (params, options.start, problem)) as where:
        job = prepare(problem, params, ts, options, where)
        solution = finish(job, run_job(job), options)
    return devices.hand_back(solution)


def prepare(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    options: Options,
    mesh: Devices,
    record: bool = False,
) -> Job:
    """Check the input, and make the state to run from. With `record`, the run keeps a tape."""
    start, plan, progress = options.start, options.plan, bool(options.progress)
    if plan is None:
        rank, request = options.rank, check_request(options.evaluator)
    else:
        rank, request = plan.rank, check_request(plan.evaluator, plan.sampled)
    method, tol = check_method(options.method, request), None
    if options.tol is not None:
        tol = jax.device_put(np.float64(check_positive(options.tol, "tol")))
    system, params = check_system(problem, params)
    system, params = place(system, mesh), place(params, mesh, 0)
    if plan is not None:
        system = apply_plan(place(plan, mesh), system)
    method.check(system)
    count = count_samples(params)
    weights = place(check_weights(options.weights, count), mesh, 0)
    # Only a derivative, a tape or a bar needs the number of steps to be part of the program.
    taped = record or not is_exact(request)
    bounded = taped or progress or traced((system, params, weights, start))
    if plan is None:
        schedule = check_times(ts, options.dt, bounded=bounded)
    else:
        schedule = plan_schedule(plan, ts, bounded)
    if start is None:
        rank = check_rank(rank, system.pairs, count)
    else:
        check_state(start, system, params, method.moves_basis)
        if (rank := check_rank(rank, system.pairs, system.pairs)) != len(start.modes):
            raise ValueError(f"`rank` is {rank}, but `start` has rank {len(start.modes)}.")
    evaluator = choose_evaluator(
        request,
        system,
        params,
        rank,
        moving=method.moves_basis or system.time_dependent,
        devices=1 if mesh is None else mesh.size,
        recorded_steps=len(schedule.dts) * (schedule.length or 1) if record else None,
    )
    t = jax.device_put(check_saved_times(ts)[0])
    if start is not None:
        # A state from a file has stand-ins for the classes of its containers.
        start = dataclasses.replace(start, layout=system.layout)
        state, verdict = resume(system, place_state(start, mesh), weights, schedule, mesh)
    elif evaluator.probes is None:
        state, verdict = begin(system, params, weights, t, rank, mesh, tol)
    else:
        state, verdict = begin_from_pool(
            system, params, weights, t, rank, evaluator.probes, mesh, tol
        )
    announce_if_known(verdict, warn=False)
    settings = Settings(method, evaluator, tol, record, progress)
    return Job(system, params, state, verdict, schedule, settings, mesh)


def run_job(job: Job) -> Run:
    return evolve(job) if job.settings.evaluator.probes is None else evolve_by_probes(job)


def finish(job: Job, run: Run, options: Options) -> Solution:
    verdict = explain(run.report.verdict, job.system, job.params, job.state.t, job.state)
    states, status = (
        announce(verdict, (run.states, verdict.code))
        if options.throw
        else (run.states, verdict.code)
    )
    problem, sampling_error = job.system.problem, run.sampling_error
    if (known := job.settings.evaluator.sampling_error) is not None:
        sampling_error = jax.device_put(job.system.layout.dtype.type(known))
    return Solution(
        states,
        status,
        job.schedule.longest,
        problem.frame,
        problem,
        job.params,
        evaluator=run.report.evaluator,
        sampling_error=sampling_error,
        duration=run.duration,
        plan=options.plan,
        resumed=options.start is not None,
    )
