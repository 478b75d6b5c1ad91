"""The full-order runs that a solution is measured against: for its error, and for its time."""

import functools
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Inexact, Int

from .. import Problem, Solution, baselines, solve
from .cases import Params
from .timing import Timed, fewest_steps, timed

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


def race(
    problem: Problem,
    params: Params,
    end: float,
    method: FullMethod,
    reference: Snapshot,
    goal: float,
    steps: tuple[int, int],
) -> tuple[int, float, Timed] | None:
    """The fewest equal steps that come within `goal` of the reference, their error and their time.

    `steps` has a guess, and the most to try. A new number of steps compiles nothing.
    """

    def run(steps: int) -> Any:
        ts, dt = np.array([0, end]), end / steps
        return baselines.full_model(problem, params, ts, dt=dt, method=method, throw=False)

    @functools.cache
    def once(steps: int) -> tuple[float, float]:
        found = timed(run, steps, budget=0)
        return distance(snapshot(found.result)[:, -1], reference), found.compiling

    if (fewest := fewest_steps(lambda n: once(n)[0] <= goal, *steps, within=0.1)) is None:
        return None
    return fewest, once(fewest)[0], timed(run, fewest)._replace(compiling=once(min(steps))[1])
