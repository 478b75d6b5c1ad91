"""The full-order runs that a reduced solution is measured against."""

import functools
import math
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float, Inexact

from .. import Problem, baselines
from .cases import Params
from .timing import Timed, timed

FullMethod = Literal["rk4", "exponential"]
# The fields of some samples at one time: q and p, or u or ψ alone.
Snapshot = Inexact[np.ndarray, "fields samples *grid"]


def snapshot(fields: Any) -> Snapshot:
    return np.stack(jax.tree.leaves(fields))


def distance(a: Snapshot, b: Snapshot) -> float:
    """The Frobenius distance; infinite after a blow-up."""
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.nan_to_num(np.linalg.norm(a - b), nan=np.inf, posinf=np.inf))


class FullModel:
    """Runs of a balanced problem from time zero. A new number of steps compiles nothing."""

    def __init__(self, problem: Problem, params: Params, final_time: float):
        self.problem, self.params, self.final_time = problem, params, final_time
        self.final = functools.cache(self._final)
        self._compiling: dict[FullMethod, float] = {}

    def reference(self, reduced: Snapshot, steps: int) -> tuple[Snapshot, int]:
        """Double the steps until that changes the result far less than `reduced` differs."""
        for _ in range(8):
            coarse, fine = (self.final("exponential", n) for n in (steps, 2 * steps))
            steps *= 2
            error = max(distance(reduced, fine), 1e-10 * distance(reduced, 0 * reduced))
            if distance(coarse, fine) <= error / 4 < math.inf:
                return fine, steps
        raise RuntimeError(f"The full model has not converged at {steps} steps. Try a shorter run.")

    def reaches(self, method: FullMethod, reference: Snapshot, error: float, steps: int) -> bool:
        return distance(self.final(method, steps), reference) <= error

    def time(self, method: FullMethod, steps: int, budget: float = 1.0) -> Timed:
        """One whole run, and what the method's first took to compile."""
        run = timed(self._solve, method, np.array([0, self.final_time]), steps, budget=budget)
        return run._replace(compiling=self._compiling.setdefault(method, run.compiling))

    def history(self, ts: Float[np.ndarray, " times"], steps: int) -> list[Snapshot]:
        """The exponential method's states at `ts`, at steps no longer than those of `final`."""
        return list(snapshot(self._solve("exponential", ts, steps)).swapaxes(0, 1))

    def _final(self, method: FullMethod, steps: int) -> Snapshot:
        return snapshot(self.time(method, steps, budget=0).result)[:, -1]

    def _solve(self, method: FullMethod, ts: Float[np.ndarray, " times"], steps: int) -> Any:
        dt = self.final_time / steps
        return baselines.full_model(
            self.problem, self.params, ts, dt=dt, method=method, throw=False
        )
