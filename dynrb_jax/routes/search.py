"""Make a plan from the pilots, run it, measure its error, and mend what is short."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int, PyTree
from tqdm import tqdm

from ..coordinates import Frame
from ..core import devices
from ..core.chunks import count_samples
from ..core.compiling import jit_for
from ..core.rows import Fields, lift_rows
from ..core.status import Status, traced
from ..core.values import Numbers, check_positive
from ..evaluators.sampled.options import Sampled
from ..problem.checks import check_system
from ..problem.degree import read_degree
from ..problem.problem import Problem, replaced
from ..problem.samples import check_weights
from ..results.job import Options
from ..results.plan import Plan
from ..results.solution import Solution
from ..solver.checks import check_saved_times
from ..solver.state import State, at_index, shown_coordinates
from .costs import choose_by_cost
from .norms import ratio
from .steps import rescale
from .study import EXCESS, Study

_MOST_RUNS = 8
# Of a surrogate's samples, no more than this many need to be evaluated in full.
_MOST_PROBES = 400


class Outcome(NamedTuple):
    solution: Solution
    error: float
    # What the error may be, given that the pilots are a draw.
    bound: float


class Search:
    """The present choices, and how to improve them."""

    def __init__(
        self,
        problem: Problem,
        params: PyTree,
        ts: Numbers,
        options: Options,
        max_rank: int,
        surrogate: bool,
        bar: tqdm,
    ):
        system, self.params = check_system(problem, devices.without_explicit_axes(params))
        if traced((system, self.params, options.weights, options.rtol)):
            raise TypeError(
                "`rtol` needs concrete values, but these are traced by `jit`, `vmap` or `grad`. "
                "Call `plan = tune(problem, params, ts, rtol=...)` outside, and pass `plan=plan`."
            )
        self.rtol, self.surrogate = check_positive(options.rtol, "rtol"), surrogate
        count = count_samples(self.params)
        given = devices.on_host(check_weights(options.weights, count))
        self.weights = np.ones(count) if given is None else np.asarray(given, float)
        usable = np.isfinite(self.weights).all() and self.weights.min() >= 0 and self.weights.any()
        if not usable:
            raise ValueError(Status.BAD_WEIGHTS.message)
        self.study = Study(system, self.params, self.weights, check_saved_times(ts), self.rtol, bar)
        self.max_rank = max_rank
        self.most_rank = min(max_rank, system.pairs, len(self.study.census))
        system = self.study.pilots.system
        degree = read_degree(system, self.params) if system.degree is None else system.degree
        self.system = replaced(system, problem=replaced(system.problem, degree=degree))
        self.times = self.study.times
        # None once the sampled evaluator has failed.
        self.sampled: Sampled | None = Sampled(
            probes=_MOST_PROBES if surrogate and count > _MOST_PROBES else None
        )
        # The steps and the error of the run before, if it had this rank.
        self.coarser: tuple[int, float] | None = None

    def run(self, attempt: Callable[[Plan, bool], Outcome]) -> tuple[Plan, Solution]:
        """Try plans until one is accurate. `attempt(plan, throw)` runs one and measures it."""
        self.rank, self.best = self.study.rank_for(0.8 * self.rtol / EXCESS, self.most_rank)
        if self.best[self.rank] > 1.5 * self.rtol:
            raise self._failure(self.best[self.rank])
        least = math.inf
        for _ in range(_MOST_RUNS):
            plan = self._plan()
            self.study.bar.set_description(f"tune: rank {plan.rank}, {len(plan.edges) - 1} steps")
            outcome = attempt(plan, False)
            if Status.NOT_CONVERGED < int(outcome.solution.status) < Status.RANK_CEILING:
                attempt(plan, True)  # The input is at fault: let the run say how.
            if outcome.bound <= self.rtol:
                return dataclasses.replace(plan, error=outcome.error), outcome.solution
            least = min(least, outcome.error)
            if not (self._mend_evaluator(outcome) or self._mend_steps_or_rank(plan, outcome)):
                break
        raise self._failure(least)

    def _mend_evaluator(self, outcome: Outcome) -> bool:
        """Whether the evaluator was at fault. If so, the next plan has a better one."""
        solution = outcome.solution
        if solution.evaluator == "polynomial" and int(solution.status) == Status.ROUND_OFF:
            self.system = replaced(self.system, problem=replaced(self.system.problem, degree=None))
            return True
        if solution.evaluator == "sampled" and self._undersampled(solution, outcome.error):
            first = self.sampled is not None and self.sampled.sites is None
            more = Sampled(4 * max(self.rank, 4), max(24 * self.rank, _MOST_PROBES))
            self.sampled = more if first else None
            return True
        return False

    def _mend_steps_or_rank(self, plan: Plan, outcome: Outcome) -> bool:
        """Raise whichever is short. False if nothing is left to raise."""
        (_, error, bound), rtol, steps = outcome, self.rtol, len(self.times)
        coarser, self.coarser = self.coarser, (steps, error)
        if error == math.inf:
            # Twice unstable: the rank may be the cause too.
            if coarser is not None and coarser[1] == math.inf:
                self.rank = min(self.rank + 2, self.most_rank)
            self.times = rescale(self.times, self.study.ts, 1.5)
            return True
        # The steps' part of the error falls as dt⁴, so two runs tell it from the rank's.
        known = coarser is not None and coarser[1] < math.inf and coarser[0] < steps
        by_steps = self.study.step_error * (len(self.study.times) / steps) ** 4
        if coarser is not None and known:
            gain = max(coarser[1] ** 2 - error**2, 0) / ((steps / coarser[0]) ** 8 - 1)
            by_steps = min(math.sqrt(gain), error)
        by_rank = math.sqrt(max(bound**2 - by_steps**2, 0))
        # A new rank must be compiled. New steps need not, unless the run keeps a tape.
        steps_first = not known and not self.surrogate and plan.evaluator != "sampled"
        if by_rank > 0.7 * rtol and not steps_first and self.rank < self.most_rank:
            self._raise_rank(0.6 * rtol / by_rank)
            if known and by_steps < rtol / 2:
                return True
        elif known and by_rank > max(rtol, 3 * by_steps):
            return False
        factor = np.clip((by_steps / (0.4 * rtol)) ** 0.25, 1.2, 3) if known else 1.5
        self.times = rescale(self.times, self.study.ts, factor)
        return True

    def _raise_rank(self, fall: float) -> None:
        """To the rank at which the best basis's error is `fall` times what it is now."""
        now = self.best[min(self.rank, len(self.best) - 1)]
        higher, self.best = self.study.rank_for(fall * now, self.most_rank)
        self.rank = min(max(higher, self.rank + 1), 2 * self.rank, self.most_rank)
        self.coarser = None

    def measure(
        self, run: Solution, solution: Solution, samples: np.ndarray, only: np.ndarray | None = None
    ) -> Outcome:
        """The error of the pilots, which are these `samples` of the `solution`."""
        system, study = self.system, self.study
        lift = jit_for(len(samples) * system.entries, _lift)
        states = [
            devices.on_host(lift(solution.states, solution.frame, index, samples))
            for index in map(np.asarray, study.indices)
        ]
        error, bound = study.error_of(states)
        if only is not None:
            error, bound = map(max, (error, bound), study.error_of(states, only))
        return Outcome(run, error, bound)

    def _plan(self) -> Plan:
        system, rank, times, sampled = self.system, self.rank, self.times, self.sampled
        steps = len(times) - 1
        name, speedup = choose_by_cost(system, self.params, rank, steps, sampled, self.surrogate)
        return Plan(
            frame=system.problem.frame,
            rank=rank,
            evaluator=name,
            error=math.nan,
            speedup=speedup,
            saved=tuple(self.study.ts.tolist()),
            edges=tuple(times.tolist()),
            layout=system.layout,
            degree=system.degree if name == "polynomial" else None,
            sampled=sampled or Sampled(),
        )

    def _undersampled(self, solution: Solution, error: float) -> bool:
        """Whether the riders stray from the probes by a fair part of the error.

        An error that is far above what the pilots foretold is laid to the evaluator too.
        """
        if int(solution.status) == Status.BLOW_UP:
            return False
        study, pilots = self.study, self.study.pilots
        shares = pilots.strata.shares
        spreads = [
            pilots.mean_distance(state, tuple(shares @ x for x in state)) for state in study.truth
        ]
        stray = float(np.asarray(solution.sampling_error)) * ratio(
            np.stack(spreads), study.divisors
        )
        return not stray < error / 2 < 2 * self.rtol

    def _failure(self, error: float) -> RuntimeError:
        rank = self.rank
        advice = f"More steps and a higher rank than {rank} did not help. Raise `rtol`."
        if rank == self.max_rank:
            advice = (
                f"It takes a rank above {rank}. Raise `rtol`, or `max_rank` in `tune`; or "
                "narrow the parameters' ranges, or shorten the run."
            )
        elif self.surrogate and rank < self.system.pairs:
            advice = "New samples are too unlike these. Fit on more samples, or raise `rtol`."
        return self.study.failure(error, advice)


def _lift(
    states: State, frame: Frame, index: Int[Array, ""], samples: Int[Array, " few"]
) -> Fields:
    state = at_index(states, index)
    basis = frame.frozen(state.layout.dtype).directions(state.modes)
    return lift_rows(shown_coordinates(state)[:, samples].T, basis)
