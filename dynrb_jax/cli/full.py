"""The full-order runs that a solution is measured against: for its error, and for its time."""

import functools
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Inexact, Int

from .. import Problem, Solution, baselines, solve
from .cases import Params
from .timing import Timed, timed

FullMethod = Literal["rk4", "exponential"]
# The fields of some samples at one time: q and p, or u or ψ alone.
Snapshot = Inexact[np.ndarray, "fields samples *grid"]

# The reference may err by this part of the error that it measures. It aims at half of that.
_SHARE = 0.2
# Below this `rtol`, the round-off of a long run in float64 may stop the full solver.
_TIGHTEST = 1e-10


def snapshot(fields: Any) -> Snapshot:
    return np.stack(jax.tree.leaves(fields))


def distance(a: Snapshot, b: Snapshot) -> float:
    """The Frobenius distance; infinite after a blow-up."""
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.nan_to_num(np.linalg.norm(a - b), nan=np.inf, posinf=np.inf))


class Reference(NamedTuple):
    solution: Solution
    final: Snapshot
    # An estimate of the Frobenius distance of `final` from the truth.
    error: float


def solve_reference(
    problem: Problem,
    params: Params,
    solution: Solution,
    samples: Int[np.ndarray, " some"],
    expected: float,
) -> Reference:
    """Solve some `samples` of a solution in full, far more exactly than it has them.

    `params` are those of these samples. `expected` is a guess at the solution's Frobenius error:
    if it is too high, they are solved again.
    """
    final, reach = snapshot(solution.lift(samples=samples)), _reach(solution, samples)
    while True:
        rtol = max(_SHARE / 2 * expected / reach, _TIGHTEST)
        try:
            full = solve(problem, params, np.asarray(solution.ts), rtol=rtol, route="full")
        except RuntimeError as error:
            raise RuntimeError(f"The full solves that measure the error failed. {error}") from error
        assert full.error is not None
        found = Reference(full, snapshot(full.lift()), min(float(full.error), rtol) * reach)
        expected = distance(final, found.final)
        if found.error <= _SHARE * expected or rtol == _TIGHTEST:
            return found


def _reach(solution: Solution, samples: Int[np.ndarray, " some"]) -> float:
    """What turns an `rtol` into a Frobenius distance: how far the fields get from their start."""
    start = snapshot(solution.lift(0, samples))
    moves = [
        list(map(distance, snapshot(solution.lift(index, samples)), start))
        for index in range(len(solution.ts))
    ]
    # As in `rtol`, a field that hardly moves counts by a thousandth of its size.
    least = [1e-3 * np.linalg.norm(field) for field in start]
    return float(np.linalg.norm(np.max([*moves, least], axis=0)))


class FullModel:
    """Runs of a balanced problem in equal steps. A new number of steps compiles nothing."""

    def __init__(self, problem: Problem, params: Params, final_time: float):
        self.problem, self.params, self.final_time = problem, params, final_time
        self.final = functools.cache(self._final)
        self._compiling: dict[FullMethod, float] = {}

    def reaches(self, method: FullMethod, reference: Snapshot, error: float, steps: int) -> bool:
        return distance(self.final(method, steps), reference) <= error

    def time(self, method: FullMethod, steps: int, budget: float = 1.0) -> Timed:
        """One whole run, and what the method's first took to compile."""
        run = timed(self._solve, method, steps, budget=budget)
        return run._replace(compiling=self._compiling.setdefault(method, run.compiling))

    def _final(self, method: FullMethod, steps: int) -> Snapshot:
        return snapshot(self.time(method, steps, budget=0).result)[:, -1]

    def _solve(self, method: FullMethod, steps: int) -> Any:
        ts, dt = np.array([0, self.final_time]), self.final_time / steps
        return baselines.full_model(
            self.problem, self.params, ts, dt=dt, method=method, throw=False
        )
