"""`solve`, `fit`, `tune` and `step`, which join several layers of the package."""

from typing import Any

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PyTree

from .core import devices
from .core.status import announce, traced
from .core.values import Numbers, check_count, check_positive, check_time
from .evaluators.base import Choice
from .evaluators.choice import EvaluatorName, check_request, choose_evaluator
from .evaluators.sampled.options import Sampled
from .methods.base import Method
from .problem.checks import check_system
from .problem.inputs import Inputs, check_inputs
from .problem.problem import Problem
from .results.accuracy import distance_from_full
from .results.following import follow_plan
from .results.job import Options, run_reduced
from .results.plan import Plan
from .results.solution import Solution
from .routes.tune import MAX_RANK, RouteName, fit_within, solve_within
from .solver.checks import check_method, check_state, check_times
from .solver.evolve import Job
from .solver.run import Settings
from .solver.schedule import Schedule
from .solver.start import judge_state
from .solver.state import State, at_index
from .solver.stepping import Info, describe_step
from .surrogate.surrogate import Surrogate, fit_ensemble


def solve(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    *,
    rtol: float | None = None,
    route: RouteName | None = None,
    plan: Plan | None = None,
    rank: int | None = None,
    dt: float | None = None,
    method: Method | None = None,
    evaluator: EvaluatorName | Sampled | None = None,
    weights: Numbers | None = None,
    tol: float | None = None,
    start: State | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Solution:
    """Solve every sample, and return them on one orthosymplectic basis for each saved time.

    Give an accuracy as `rtol`, which takes the cheapest route to it; or a `plan` from `tune`; or
    run the reduced model by hand, with `rank` and `dt`. Only the last goes with `method`,
    `evaluator`, `tol` and `start`.

    Args:
        problem: The system. With `rank` and `dt`, it is best after `balance`.
        params: Any pytree; the first axis of each leaf counts the samples.
        ts: The times to save, beginning with the start. Falling times run backward.
        rtol: The accuracy, as `tune` defines it. It needs concrete values. `Solution.error` then
            has the measured error, and `Solution.plan` the choices.
        route: With `rtol`: `"full"`, `"interpolated"` or `"reduced"`. By default (`"auto"`), the
            cheapest. `"interpolated"` ends as `"full"` if no fit passes its test.
        plan: The choices of an earlier `tune`. Unlike `rtol`, it works under `jit` and `grad`.
        rank: n, the number of canonical pairs; the basis has 2n columns. With `tol`, the ceiling.
        dt: The longest step. Each gap of `ts` is cut into equal steps. Like `ts`, it is concrete.
        method: The time integrator; by default `ProjectedRK()`.
        evaluator: `"lifted"` or `"polynomial"`; by default (`"auto"`) the cheaper that is exact.
            `"sampled"`, or a `Sampled`, costs N + P for any H, and is approximate.
        weights: Quadrature weights of the samples. One of weight zero does not steer the basis.
        tol: The root-mean-square error per entry that the reduction may add, in the user's
            units. `Solution.ranks` then gives the rank that this needs at each time.
        start: A `State` to go on from, of this rank and at `ts[0]`. It brings its own weights.
        mesh: Spread the samples over all the devices of this mesh. By default, the run
            stays on the devices that hold `params` or `start`.
        progress: Draw a progress bar.
        throw: Raise for a failure and warn for a warning. If False, see `Solution.status`
            and `Solution.failed`.

    Raises:
        ValueError: Bad input; also `TypeError`.
        RuntimeError: The run blew up, an implicit stage did not converge, or `rtol` cannot be had.
    """
    options = Options(rank, dt, method, evaluator, tol, start, progress, throw, rtol, plan, route)
    with devices.working_on(mesh, (params, start, problem)) as where:
        inputs = check_inputs(problem, params, weights, where)
        if rtol is not None:
            solution = solve_within(inputs, ts, options)
        elif plan is not None and plan.route != "reduced":
            solution = follow_plan(inputs, ts, plan, throw)[0]
        else:
            solution = run_reduced(inputs, ts, options)[0]
    return devices.hand_back(solution)


def fit(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    *,
    rtol: float | None = None,
    route: RouteName | None = None,
    plan: Plan | None = None,
    rank: int | None = None,
    dt: float | None = None,
    method: Method | None = None,
    evaluator: EvaluatorName | Sampled | None = None,
    weights: Numbers | None = None,
    tol: float | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    throw: bool = True,
) -> Surrogate:
    """Solve a few samples, and return a `Surrogate` that solves new ones on their basis.

    One or two hundred samples that span the parameters' range are enough. With `rtol`, the error
    of a new sample is measured on samples that it makes up between them. Its `route` is
    `"reduced"` by default; or `"interpolated"`, or `"auto"` for the cheaper of those two.

    Under the polynomial evaluator a new sample's step costs nothing that grows with N, and under
    the sampled one neither does its start. Under the lifted one, each call solves the steering
    samples again, with the new ones beside them.

    The arguments are those of `solve`.
    """
    options = Options(rank, dt, method, evaluator, tol, None, progress, throw, rtol, plan, route)
    with devices.working_on(mesh, (params, problem)) as where:
        inputs = check_inputs(problem, params, weights, where)
        surrogate = (fit_ensemble if rtol is None else fit_within)(inputs, ts, options)
    return devices.hand_back(surrogate)


def tune(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    *,
    rtol: float,
    route: RouteName = "reduced",
    max_rank: int = MAX_RANK,
    weights: Numbers | None = None,
    progress: bool = False,
) -> Plan:
    """Find the settings of a route that reach an accuracy, for use under `jit`, `vmap` and `grad`.

    It solves the whole ensemble, and tests the result against full solves. So it costs as much as
    `solve(rtol=)`, and needs concrete values.

    Args:
        problem: The system. If it is balanced, its coordinates are kept.
        params: As for `solve`.
        ts: As for `solve`.
        rtol: A bound on the root-mean-square error over entries and samples, for each saved time
            and each field: each leaf of q and of p, or of ψ, or u. It is relative to the farthest
            that this field gets from its own start, or to a thousandth of its size if that is more.
        route: As for `solve`, but by default the reduced one.
        max_rank: The largest rank to try on the reduced route.
        weights: As for `solve`. They weigh the samples' errors too.
        progress: Show the stages of the search.

    Raises:
        RuntimeError: The accuracy cannot be had. The message says why.
    """
    rtol, max_rank = check_positive(rtol, "rtol"), check_count(max_rank, "max_rank")
    options = Options(progress=progress, rtol=rtol, route=route)
    with devices.working_on(None, (params, problem)) as where:
        inputs = check_inputs(problem, params, weights, where)
        plan = solve_within(inputs, ts, options, max_rank, unseen=True).plan
    assert plan is not None
    return devices.hand_back(plan)


def step(
    problem: Problem,
    params: PyTree,
    state: State,
    dt: ArrayLike,
    method: Method | None = None,
    evaluator: EvaluatorName | Sampled | None = None,
) -> tuple[State, Info]:
    """Take one step, the same that `solve` takes. It is pure, and never raises for a failed step.

    Args:
        problem: The system that the state was made from.
        params: The parameters that the state was made from.
        state: Where to start.
        dt: The step. It may be traced, and is negative to go backward.
        method: As for `solve`.
        evaluator: As for `solve`. The sampled one chooses its probes and sites afresh, and
            tests this one step.

    Returns:
        The new state, which is NaN if the step failed, and an `Info`.
    """
    inputs = check_inputs(problem, params, None)
    request, method = check_request(evaluator), check_method(method)
    method.check(inputs.system)
    check_state(state, inputs.system, inputs.params, method.moves_basis)
    choice = choose_evaluator(request, inputs, method, len(state.modes))
    return _step(inputs, state, check_time(dt, "dt", nonzero=True), method, choice)


@eqx.filter_jit
def _step(
    inputs: Inputs, state: State, dt: Array, method: Method, choice: Choice
) -> tuple[State, Info]:
    # A state that is spread evenly over a mesh stays there.
    mesh, stored = devices.mesh_of(state.amplitudes), len(state.stored_weights)
    mesh = mesh if devices.padded_count(stored, mesh) == stored else None
    (system, params, *_), schedule = inputs, Schedule.single(state.t, dt)
    verdict = judge_state(system, state)
    run = choice.run(Job(system, params, state, verdict, schedule, Settings(method), mesh))
    state = at_index(run.states, 1)
    return state, describe_step(system, run, *choice.steering(params, state, run))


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
