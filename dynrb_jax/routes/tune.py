"""`tune`, and the work of `solve` and `fit` when they are given `rtol`."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Literal, get_args

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ..core import devices
from ..core.chunks import count_samples, take_samples
from ..core.compiling import jit_for
from ..core.status import Status, Verdict, announce_if_known, traced
from ..core.values import Numbers, check_choice, check_count, check_positive
from ..interpolation.interpolant import Interpolant
from ..problem.checks import check_system
from ..problem.problem import Problem
from ..problem.samples import check_weights
from ..results.job import Options
from ..results.plan import Plan
from ..results.solution import Solution
from ..solver.checks import check_saved_times
from ..surrogate.planned import PlannedPredictor
from ..surrogate.surrogate import Surrogate
from .between import with_made_up
from .choice import Winner, choose
from .plans import in_modes, solution_from, solving_plan, with_findings
from .reduced import Reduction
from .sweep import Request, Sweep
from .trials import FitTrial, SolveTrial

RouteName = Literal["auto", "full", "interpolated", "reduced"]
MAX_RANK = 64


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
    options = Options(weights=weights, progress=progress, rtol=rtol, route=route)
    plan = solve_within(problem, params, ts, options, None, max_rank, unseen=True).plan
    assert plan is not None
    return plan


def solve_within(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    options: Options,
    mesh: Mesh | None,
    max_rank: int = MAX_RANK,
    unseen: bool = False,
) -> Solution:
    route = _check_route(options.route, "auto")
    with _sweep(problem, params, ts, options, mesh, route, False) as (sweep, checked):
        winner = choose(
            route, Reduction(SolveTrial(sweep, problem, checked, options), max_rank), unseen
        )
        if winner.reduced is not None:
            solution = winner.reduced[0].solution
        else:
            plan = solving_plan(sweep, winner.interpolation)
            solution = solution_from(
                sweep, plan, winner.interpolation, checked, sweep.factors.finish()
            )
    is_full = winner.reduced is None and winner.interpolation is None
    speedup = 1 if is_full else sweep.cost_in_full / sweep.cost
    return devices.hand_back(_with_measured_error(solution, sweep, winner, speedup))


def fit_within(
    problem: Problem, params: PyTree, ts: Numbers, options: Options, mesh: Mesh | None
) -> Surrogate:
    if (route := _check_route(options.route, "reduced")) == "full":
        raise ValueError(
            '`fit` has no route "full": there would be nothing to fit. Use `solve` for each set of '
            'samples, or route="auto".'
        )
    with _sweep(problem, params, ts, options, mesh, route, True) as (sweep, checked):
        trial = FitTrial(sweep, problem, checked, options)
        winner = choose(route, Reduction(trial, MAX_RANK), unseen=True)
        if winner.reduced is not None:
            surrogate, cost = trial.final(), winner.reduced[1].new_sample
        else:
            surrogate, cost = _interpolating(sweep, winner, checked)
    announce_if_known(verdict := surrogate.verdict.without_warning())
    solution = _with_measured_error(surrogate.steering, sweep, winner, sweep.referee.cost / cost)
    return devices.hand_back(dataclasses.replace(surrogate, steering=solution, verdict=verdict))


def _interpolating(sweep: Sweep, winner: Winner, params: PyTree) -> tuple[Surrogate, float]:
    """The surrogate, and what a new sample costs it."""
    interpolation, maps = winner.interpolation, sweep.factors.finish()
    assert interpolation is not None
    plan = solving_plan(sweep, interpolation)
    solution = solution_from(sweep, plan, interpolation, params, maps)
    values = take_samples(sweep.values, sweep.rows[interpolation.cells.nodes])
    values = values._replace(
        coefficients=in_modes(values.coefficients, maps[1]).astype(maps[0].dtype)
    )
    fitted = jit_for(0, Interpolant.fit)(plan.interpolant, values, plan.samples)
    verdict = Verdict(solution.status, jax.device_put(np.float64(0)))
    return Surrogate(solution, verdict, PlannedPredictor(fitted)), fitted.cost


def _check_route(route: RouteName | None, usual: RouteName) -> str:
    check_choice(route := usual if route is None else route, "route", get_args(RouteName))
    return route


@contextlib.contextmanager
def _sweep(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    options: Options,
    mesh: Mesh | None,
    route: str,
    in_fit: bool,
) -> Iterator[tuple[Sweep, PyTree]]:
    """Check the input, and solve the pilots. Also gives the checked parameters."""
    with contextlib.ExitStack() as stack:
        # The host's matrices are small, and idle BLAS threads would spin on the solver's cores.
        stack.enter_context(threadpool_limits(1, "blas"))
        where = stack.enter_context(devices.working_on(mesh, (params, problem)))
        system, params = check_system(problem, devices.without_explicit_axes(params))
        if traced((system, params, options.weights, options.rtol)):
            raise TypeError(
                "`rtol` needs concrete values, but these are traced by `jit`, `vmap` or `grad`. "
                "Call `plan = tune(problem, params, ts, rtol=...)` outside, and pass `plan=plan`."
            )
        rtol, ts, given = (
            check_positive(options.rtol, "rtol"),
            check_saved_times(ts),
            count_samples(params),
        )
        samples, checked = devices.on_host((params, check_weights(options.weights, given)))
        weights = np.ones(given) if checked is None else np.asarray(checked, float)
        if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
            raise ValueError(Status.BAD_WEIGHTS.message)
        if in_fit:
            samples, weights = with_made_up(samples, weights)
        # Not even a disabled bar: its lock would fix the start method of `multiprocessing`.
        bar = (
            stack.enter_context(tqdm(total=len(weights), unit="solve"))
            if options.progress
            else None
        )
        # Only full solves can leave one sample NaN and the others whole.
        throw = options.throw or in_fit or route == "reduced"
        request = Request(
            devices.place(system, where), samples, weights, ts, rtol, where, throw, bar, given
        )
        yield Sweep(request), params


def _with_measured_error(
    solution: Solution, sweep: Sweep, winner: Winner, speedup: float
) -> Solution:
    """Drop any warning of the run, since the error was measured directly."""
    error = float(sweep.solve_error.max())
    if winner.reduced is not None:
        error = winner.reduced[0].found.error
    elif winner.interpolation is not None:
        error = math.hypot(error, winner.interpolation.error)
    assert solution.plan is not None
    plan = with_findings(solution.plan, sweep, winner.reason, error, speedup)
    code = np.int32(Status.BLOW_UP if sweep.failures else Status.OK)
    status, measured = jax.device_put((code, plan.layout.dtype.type(error)))
    return dataclasses.replace(solution, plan=plan, error=measured, status=status)
