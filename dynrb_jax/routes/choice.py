"""Find the cheapest route, by counted operations. All routes share the same full solves."""

import math
from typing import NamedTuple

import numpy as np

from ..results.plan import Reason
from ..solver.costs import SECOND, Cost
from .interpolated import Interpolation
from .reduced import Reduction
from .sweep import FULL_STEPS_SHARE, Sweep, log
from .trials import Outcome

# Solves that cost less than this are simply made: a search for a fit would cost about as much.
_FEW = 0.5 * SECOND
# The reduced route is tried once interpolation has cost this part of it, and would cost as much
# again. Or, if the trend foretells this many times its cost, once it has cost the third part.
_PATIENCE, _HOPELESS, _LEAST_PATIENCE = 1 / 2, 3, 1 / 6
# Interpolation stops once its searches have cost this part of solving all the other samples; or the
# second, if its trend foretells that it will need them all.
_MOST_SEARCHING, _HOPELESS_SEARCHING = 0.3, 0.05

_NO_FIT = "New samples cannot be interpolated well enough. Narrow the ranges, or raise `rtol`."
_UNFITTABLE = (
    'Seeds and wide parameters cannot be interpolated over. Use route="reduced" or "auto" in `fit`.'
)


class Winner(NamedTuple):
    """With neither an interpolation nor a reduced run, every sample has been solved."""

    reason: Reason
    interpolation: Interpolation | None = None
    reduced: tuple[Outcome, Cost] | None = None


def choose(route: str, reduction: Reduction, unseen: bool) -> Winner:
    """With `unseen`, an interpolation must also serve samples that are not among these."""
    sweep, auto, in_fit = reduction.sweep, route == "auto", reduction.trial.for_new_samples
    if route == "reduced":
        return _reduced_or_error(reduction, Reason.ASKED)
    if route == "full":
        return _solve_all(sweep, Reason.ASKED)
    if auto and not in_fit and sweep.cost_of_rest < _FEW:
        return _solve_all(sweep, Reason.FEW)

    if not sweep.obstacle and not sweep.failures:
        interpolation, start = Interpolation(sweep, unseen), sweep.cost
        for _ in interpolation.rounds():
            needed, rest = interpolation.cost_to_finish(), sweep.cost_of_rest
            budget = math.inf if in_fit else rest
            gives_way = auto and _gives_way(reduction, sweep.cost - start, needed)
            if gives_way and (run := reduction.search(budget)):
                return Winner(Reason.SLOW_FIT, reduced=run)
            share = _MOST_SEARCHING if needed < rest else _HOPELESS_SEARCHING
            if auto and not in_fit and interpolation.cells.spent > share * rest:
                log.info("The search for a fit costs too much beside the solves.")
                break
        if interpolation.passed:
            return Winner(Reason.PASSED, interpolation)

    why = Reason.UNFITTABLE_BUT_LOW_RANK if sweep.obstacle else Reason.SLOW_FIT
    if in_fit and not auto:
        error = sweep.history[-1].error if sweep.history else math.inf
        raise ValueError(_UNFITTABLE) if sweep.obstacle else sweep.refusal(error, _NO_FIT)
    if in_fit:
        return _reduced_or_error(reduction, why)
    if auto and _is_cheaper(reduction, sweep.cost_of_rest):
        sweep.referee.expect(int((~sweep.solved).sum()))  # The solves may have a cheaper splitting.
        if run := reduction.search(sweep.cost_of_rest):
            return Winner(why, reduced=run)
    return _solve_all(sweep, Reason.UNFITTABLE if sweep.obstacle else Reason.NO_FIT)


def _gives_way(reduction: Reduction, spent: float, needed: float) -> bool:
    """Whether an interpolation that has cost so much, and needs so much more, should wait."""
    bound = min(spent, needed) / _PATIENCE
    bound = max(bound, min(spent / _LEAST_PATIENCE, needed / _HOPELESS))
    return _is_cheaper(reduction, min(bound, reduction.sweep.cost_of_rest))


def _is_cheaper(reduction: Reduction, cost: float) -> bool:
    possible = reduction.miss is None and not reduction.sweep.failures
    return possible and reduction.costs_less_than(cost)


def _reduced_or_error(reduction: Reduction, reason: Reason) -> Winner:
    if reduction.miss is None and (run := reduction.search()):
        return Winner(reason, reduced=run)
    assert reduction.miss is not None
    raise reduction.miss


def _solve_all(sweep: Sweep, reason: Reason) -> Winner:
    sweep.show("route full")
    sweep.referee.expect(int((~sweep.solved).sum()), FULL_STEPS_SHARE * sweep.rtol)
    sweep.solve(np.arange(sweep.count))
    sweep.note("full", sweep.store.rank, sweep.referee.steps, sweep.solve_error.max())
    return Winner(Reason.FAILURES if sweep.failures and reason != Reason.ASKED else reason)
