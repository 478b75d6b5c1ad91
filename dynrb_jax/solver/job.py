"""Check what `solve` and `fit` are given, make the start, and wrap up the result."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from ..core.chunks import count_samples
from ..core.devices import Devices, place
from ..core.status import Verdict, announce, announce_if_known
from ..core.values import Numbers, check_positive
from ..evaluators.choice import EvaluatorName
from ..methods.base import Method
from ..system.checks import check_system
from ..system.problem import Problem
from ..system.samples import check_params, check_weights
from ..system.system import System
from .checks import check_evaluator, check_method, check_rank, check_state, check_times
from .run import Run, Settings
from .schedule import Schedule
from .solution import Solution
from .start import begin, place_state, resume
from .state import State


class Job(NamedTuple):
    """The arguments of `evolve`."""

    system: System
    params: PyTree
    state: State
    verdict: Verdict
    schedule: Schedule
    settings: Settings
    mesh: Devices


def prepare(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    rank: int,
    dt: float,
    method: Method | None,
    evaluator: EvaluatorName | None,
    weights: Numbers | None,
    tol: float | None,
    start: State | None,
    mesh: Devices,
) -> Job:
    """Check what `solve` and `fit` are given, and make the state to run from."""
    schedule = check_times(ts, dt)
    settings = Settings(
        check_method(method),
        check_evaluator(evaluator),
        None if tol is None else jnp.asarray(check_positive(tol, "tol")),
    )
    if mesh is not None:
        problem, params = place(problem, mesh), place(check_params(params), mesh, 0)
    system, params = check_system(problem, params)
    count = count_samples(params)
    weights = place(check_weights(weights, count), mesh, 0)
    if start is None:
        rank = check_rank(rank, system.pairs, count)
        t = schedule.ts[0]
        state, verdict = begin(system, params, weights, t, rank, None, mesh, settings.tol)
    else:
        check_state(start, system, params, settings.method.moves_basis)
        if check_rank(rank, system.pairs, system.pairs) != len(start.modes):
            raise ValueError(f"`rank` is {rank}, but `start` has rank {len(start.modes)}.")
        state, verdict = resume(system, place_state(start, mesh), weights, schedule, mesh)
    announce_if_known(verdict.without_warning())
    return Job(system, params, state, verdict, schedule, settings, mesh)


def finish(job: Job, run: Run, throw: bool) -> Solution:
    results = (run.states, run.verdict.code)
    states, status = announce(run.verdict, results) if throw else results
    problem = job.system.problem
    return Solution(states, status, job.schedule.longest, problem.frame, problem, job.params)
