"""The work of `tune`, and of `solve` and `fit` when they are given `rtol`."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Literal, get_args

import jax
import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ..core import devices
from ..core.chunks import take_samples
from ..core.compiling import jit_for
from ..core.status import Status, Verdict, announce_if_known, traced
from ..core.values import Numbers, check_choice, check_positive
from ..interpolation.interpolant import Interpolant
from ..problem.inputs import Inputs
from ..results.job import Options
from ..results.plan import as_rows
from ..results.solution import Solution
from ..solver.checks import check_saved_times
from ..surrogate.predictor import PlannedPredictor
from ..surrogate.surrogate import Surrogate
from .between import with_made_up
from .choice import Winner, choose
from .plans import in_modes, solution_from
from .reduced import Reduction
from .sweep import Sweep, Task
from .trials import FitTrial, Trial

RouteName = Literal["auto", "full", "interpolated", "reduced"]
MAX_RANK = 64


def solve_within(
    inputs: Inputs, ts: Numbers, options: Options, max_rank: int = MAX_RANK, unseen: bool = False
) -> Solution:
    route = _check_route(options.route, "auto")
    with _sweep(inputs, ts, options, route, in_fit=False) as sweep:
        winner = choose(route, Reduction(Trial(sweep, options), max_rank), unseen)
        if winner.reduced is not None:
            solution = winner.reduced[0].solution
        else:
            solution = solution_from(sweep, winner.interpolation, sweep.store.finish())
    is_full = winner.reduced is None and winner.interpolation is None
    speedup = 1 if is_full else sweep.cost_in_full / sweep.cost
    return _with_measured_error(solution, sweep, winner, speedup)


def fit_within(inputs: Inputs, ts: Numbers, options: Options) -> Surrogate:
    if (route := _check_route(options.route, "reduced")) == "full":
        raise ValueError(
            '`fit` has no route "full": there would be nothing to fit. Use `solve` for each set of '
            'samples, or route="auto".'
        )
    with _sweep(inputs, ts, options, route, in_fit=True) as sweep:
        trial = FitTrial(sweep, options)
        winner = choose(route, Reduction(trial, MAX_RANK), unseen=True)
        if winner.reduced is not None:
            surrogate, cost = trial.final(), winner.reduced[1].new_sample
        else:
            surrogate, cost = _interpolating(sweep, winner)
    announce_if_known(verdict := surrogate.verdict.without_warning())
    solution = _with_measured_error(surrogate.steering, sweep, winner, sweep.referee.cost / cost)
    return dataclasses.replace(surrogate, steering=solution, verdict=verdict)


def _interpolating(sweep: Sweep, winner: Winner) -> tuple[Surrogate, float]:
    """The surrogate, and what a new sample costs it."""
    interpolation, maps = winner.interpolation, sweep.store.finish()
    assert interpolation is not None
    solution = solution_from(sweep, interpolation, maps)
    plan = solution.plan
    assert plan is not None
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
    inputs: Inputs, ts: Numbers, options: Options, route: str, in_fit: bool
) -> Iterator[Sweep]:
    """Check the input, and solve the pilots."""
    if traced((inputs, options.rtol)):
        raise TypeError(
            "`rtol` needs concrete values, but these are traced by `jit`, `vmap` or `grad`. "
            "Call `plan = tune(problem, params, ts, rtol=...)` outside, and pass `plan=plan`."
        )
    rtol, ts = check_positive(options.rtol, "rtol"), check_saved_times(ts)
    params, given = devices.on_host((inputs.params, inputs.weights))
    weights = np.ones(inputs.count) if given is None else np.asarray(given, float)
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise ValueError(Status.BAD_WEIGHTS.message)
    if in_fit:
        params, weights = with_made_up(params, weights)
    # Only full solves can leave one sample NaN and the others whole.
    throw = options.throw or in_fit or route == "reduced"
    # Not even a disabled bar: its lock would fix the start method of `multiprocessing`.
    shown = tqdm(total=len(weights), unit="solve") if options.progress else contextlib.nullcontext()
    # The host's matrices are small, and idle BLAS threads would spin on the solver's cores.
    with threadpool_limits(1, "blas"), shown as bar:
        yield Sweep(Task(inputs, params, weights, ts, rtol, throw, bar))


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
    plan = dataclasses.replace(
        solution.plan,
        attempts=as_rows(sweep.history),
        reason=np.int32(winner.reason),
        error=np.float64(error),
        speedup=np.float64(speedup),
    )
    status, measured = jax.device_put((sweep.status, plan.layout.dtype.type(error)))
    return dataclasses.replace(solution, plan=plan, error=measured, status=status)
