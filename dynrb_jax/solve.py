"""`solve`: check the input once, make the start, and run."""

from typing import Any

from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from .core import devices
from .core.status import announce, traced
from .core.values import Numbers, check_positive
from .evaluators.choice import EvaluatorName
from .methods.base import Method
from .solver.accuracy import distance_from_full
from .solver.checks import check_times
from .solver.job import Options, finish, prepare
from .solver.solution import Solution
from .solver.spread import evolve
from .solver.state import State
from .system.checks import check_system
from .system.problem import Problem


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
    options = Options(rank, dt, method, evaluator, weights, tol, start, progress, throw)
    with devices.working_on(mesh, (params, start, problem)) as where:
        job = prepare(problem, params, ts, options, where)
        solution = finish(job, evolve(job), throw)
    return devices.hand_back(solution)


def reduced_error(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    *,
    rank: int,
    dt: float,
    full_dt: float | None = None,
    throw: bool = True,
    **options: Any,
) -> Float[Array, ""]:
    """The Frobenius distance from the full model at the last time, as a differentiable scalar.

    It solves every sample at full order, by RK4: exponential where the problem has frequencies.

    Args:
        problem: As for `solve`.
        params: As for `solve`.
        ts: As for `solve`.
        rank: As for `solve`.
        dt: As for `solve`.
        full_dt: The full model's step; by default a quarter of `dt`.
        throw: Raise if either model fails. If False, the result is then NaN.
        **options: Passed to `solve`, except that there can be no `start`.
    """
    if options.get("start") is not None:
        raise TypeError("`reduced_error` takes no `start`: both models begin at `initial`.")
    full_dt = check_positive(dt, "dt") / 4 if full_dt is None else full_dt
    check_times(ts, full_dt, "full_dt")
    solution = solve(problem, params, ts, rank=rank, dt=dt, throw=throw, **options)
    system, params = check_system(problem, solution.params)
    schedule = check_times(
        ts, full_dt, "full_dt", bounded=traced((system, params, solution.states))
    )
    distance, verdict = distance_from_full(system, params, solution.states, schedule)
    return announce(verdict, distance) if throw else distance
