"""`solve`: check the input once, make the start, and run."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import PyTree

from . import inputs, sharding
from .chunks import count_samples
from .evaluators import EvaluatorName
from .evolution import Run, Settings, evolve
from .inputs import Numbers
from .methods import Method
from .problem import Problem, System
from .schedule import Schedule
from .sharding import Devices, place
from .solution import Solution
from .start import begin, place_state, resume
from .state import State
from .status import Verdict, announce, announce_if_known


def solve(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    *,
    rank: int,
    dt: float,
    method: Method | None = None,
    evaluator: EvaluatorName | None = None,
    weights: Numbers | None = None,
    tol: float | None = None,
    start: State | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Solution:
    """Solve the whole ensemble on one moving orthosymplectic basis.

    Args:
        problem: The system, best after `balance`.
        params: Any pytree; the first axis of each leaf counts the samples.
        ts: The times to save, beginning with the start. Falling times run backward.
        rank: n, the number of canonical pairs; the basis has 2n columns. With `tol`, the ceiling.
        dt: The longest step. Each gap of `ts` is cut into equal steps. Like `ts`, it is concrete.
        method: The time integrator; by default `ProjectedRK()`.
        evaluator: `"lifted"` or `"polynomial"`; by default (`"auto"`) the cheaper that is exact.
        weights: Quadrature weights of the samples. One of weight zero does not steer the basis.
        tol: The root-mean-square error per entry that the reduction may add, in the user's
            units. `Solution.ranks` then gives the rank that this needs at each time.
        start: A `State` to go on from, of this rank and at `ts[0]`. It brings its own weights.
        mesh: Spread the samples over all the devices of this mesh. By default, the run
            stays on the devices that hold `params` or `start`.
        progress: Draw a progress bar.
        throw: Raise for a failure and warn for a warning. If False, see `Solution.status`.

    Raises:
        ValueError: Bad input; also `TypeError`.
        RuntimeError: The run blew up, or an implicit stage did not converge.
    """
    with sharding.working_on(mesh, (params, start, problem)) as where:
        job = prepare(problem, params, ts, rank, dt, method, evaluator, weights, tol, start, where)
        solution = finish(job, evolve(*job, progress=bool(progress) or None), throw)
    return sharding.hand_back(solution)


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
    schedule = inputs.check_times(ts, dt)
    settings = Settings(
        inputs.check_method(method),
        inputs.check_evaluator(evaluator),
        None if tol is None else jnp.asarray(inputs.check_positive(tol, "tol")),
    )
    if mesh is not None:
        problem, params = place(problem, mesh), place(inputs.check_params(params), mesh, 0)
    system, params = inputs.check_system(problem, params)
    count = count_samples(params)
    weights = place(inputs.check_weights(weights, count), mesh, 0)
    if start is None:
        rank = inputs.check_rank(rank, system.pairs, count)
        t = schedule.ts[0]
        state, verdict = begin(system, params, weights, t, rank, None, mesh, settings.tol)
    else:
        inputs.check_state(start, system, params, settings.method.moves_basis)
        if inputs.check_rank(rank, system.pairs, system.pairs) != len(start.modes):
            raise ValueError(f"`rank` is {rank}, but `start` has rank {len(start.modes)}.")
        state, verdict = resume(system, place_state(start, mesh), weights, schedule, mesh)
    announce_if_known(verdict.without_warning())
    return Job(system, params, state, verdict, schedule, settings, mesh)


def finish(job: Job, run: Run, throw: bool) -> Solution:
    results = (run.states, run.verdict.code)
    states, status = announce(run.verdict, results) if throw else results
    problem = job.system.problem
    return Solution(states, status, job.schedule.longest, problem.frame, problem, job.params)
