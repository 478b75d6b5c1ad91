"""`tune`, and the work of `solve` and `fit` when they are given `rtol`."""

import dataclasses

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree
from tqdm import tqdm

from ..core.status import Status, announce_if_known
from ..core.values import Numbers, check_count, check_positive
from ..problem.problem import Problem
from ..results.job import Options, solve_ensemble
from ..results.plan import Plan
from ..results.solution import Solution
from ..surrogate.surrogate import Surrogate, fit_ensemble
from .search import Outcome, Search

MAX_RANK = 64
# A surrogate is tested on a fifth of its samples, and at most this many.
_MOST_HELD = 24


def tune(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    *,
    rtol: float,
    max_rank: int = MAX_RANK,
    weights: Numbers | None = None,
    progress: bool = False,
) -> Plan:
    """Choose coordinates, a rank, steps and an evaluator that reach an accuracy.

    It solves a few dozen samples at full order, and tests its choices on them in a run of the
    whole ensemble. So it costs as much as `solve(rtol=)`, and needs concrete values.

    Args:
        problem: The system. If it is balanced, its coordinates are kept.
        params: As for `solve`.
        ts: As for `solve`.
        rtol: A bound on the root-mean-square error over entries and samples, for each saved time
            and each field: each leaf of q and of p, or of ψ, or u. It is relative to the farthest
            that this field gets from its own start, or to a thousandth of its size if that is more.
        max_rank: The largest rank to try.
        weights: As for `solve`. They weigh the samples' errors too.
        progress: Show the stages of the search.

    Raises:
        RuntimeError: The accuracy cannot be had. The message says why.
    """
    options = Options(weights=weights, progress=progress, rtol=check_positive(rtol, "rtol"))
    plan = solve_within(problem, params, ts, options, None, check_count(max_rank, "max_rank")).plan
    assert plan is not None
    return plan


def solve_within(
    problem: Problem,
    params: PyTree,
    ts: Numbers,
    options: Options,
    mesh: Mesh | None,
    max_rank: int = MAX_RANK,
) -> Solution:
    with _bar(options) as bar:
        search = Search(problem, params, ts, options, max_rank, False, bar)

        def attempt(plan: Plan, throw: bool) -> Outcome:
            solution = solve_ensemble(problem, params, ts, _following(plan, options, throw), mesh)
            return search.measure(solution, solution, search.study.pilots.strata.samples)

        plan, solution = search.run(attempt)
    return _signed(solution, plan)


def fit_within(
    problem: Problem, params: PyTree, ts: Numbers, options: Options, mesh: Mesh | None
) -> Surrogate:
    """The plan is tested on a surrogate that some pilots did not steer, and then fitted to all."""
    with _bar(options) as bar:
        search = Search(problem, params, ts, options, MAX_RANK, True, bar)
        census = search.study.census
        held = census.rest[: min(len(census) // 5, _MOST_HELD)]
        search.most_rank = min(search.most_rank, len(census) - len(held))
        weights = np.where(np.isin(np.arange(len(census.weights)), held), 0, census.weights)

        def attempt(plan: Plan, throw: bool) -> Outcome:
            trial = dataclasses.replace(_following(plan, options, throw), weights=weights)
            surrogate, pilots = fit_ensemble(problem, params, ts, trial, mesh), search.study.pilots
            solution = surrogate(pilots.params, throw=False)
            only = np.isin(pilots.strata.samples, held) if len(held) else None
            return search.measure(
                surrogate.solution, solution, np.arange(len(pilots.strata.samples)), only
            )

        plan, _ = search.run(attempt)
        bar.set_description("tune: fit")
        final = _following(plan, options, False)
        surrogate = fit_ensemble(problem, params, ts, final, mesh)
    verdict = surrogate.verdict.without_warning()
    announce_if_known(verdict)
    return dataclasses.replace(
        surrogate, solution=_signed(surrogate.solution, plan), verdict=verdict
    )


def _bar(options: Options) -> tqdm:
    return tqdm(desc="tune: pilots", unit=" pilot steps", disable=not options.progress)


def _following(plan: Plan, options: Options, throw: bool) -> Options:
    return Options(weights=options.weights, progress=options.progress, throw=throw, plan=plan)


def _signed(solution: Solution, plan: Plan) -> Solution:
    """The measured error answers for whatever the run warned of."""
    status, error = jax.device_put(
        (np.int32(Status.OK), solution.states.layout.dtype.type(plan.error))
    )
    return dataclasses.replace(solution, plan=plan, error=error, status=status)
