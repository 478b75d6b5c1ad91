"""`tune`: make a plan from the pilots, run it, measure its error, and mend what is short."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int, PyTree
from tqdm import tqdm

from ..core import devices
from ..core.chunks import count_samples
from ..core.compiling import jit_for
from ..core.rows import Fields, lift_rows
from ..core.status import Status, announce_if_known, traced
from ..core.values import Numbers, check_count, check_positive
from ..evaluators.sampled.options import Sampled
from ..solver.checks import check_saved_times
from ..solver.job import Options
from ..solver.plan import Plan
from ..solver.solution import Solution
from ..solver.state import State, at_index, shown_coordinates
from ..surrogate.probing import solve_ensemble
from ..surrogate.surrogate import Surrogate, fit_ensemble
from ..system.checks import check_system
from ..system.degree import read_degree
from ..system.frames import Frame
from ..system.problem import Problem, replaced
from ..system.samples import check_weights
from .costs import choose_by_cost
from .norms import ratio
from .steps import rescale
from .study import EXCESS, Study

MAX_RANK = 64
_MOST_RUNS = 8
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
        search = _Search(problem, params, ts, options, max_rank, False, bar)

        def attempt(plan: Plan, throw: bool) -> _Outcome:
            solution = solve_ensemble(problem, params, ts, _following(plan, options, throw), mesh)
            return search.measure(solution, solution, search.study.pilots.strata.samples)

        plan, solution = search.run(attempt)
    return _signed(solution, plan)


def fit_within(
    problem: Problem, params: PyTree, ts: Numbers, options: Options, mesh: Mesh | None
) -> Surrogate:
    """The plan is tested on a surrogate that some pilots did not steer, and then fitted to all."""
    with _bar(options) as bar:
        search = _Search(problem, params, ts, options, MAX_RANK, True, bar)
        census = search.study.census
        held = census.rest[: min(len(census) // 5, _MOST_HELD)]
        search.most_rank = min(search.most_rank, len(census) - len(held))
        weights = np.where(np.isin(np.arange(len(census.weights)), held), 0, census.weights)

        def attempt(plan: Plan, throw: bool) -> _Outcome:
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


class _Outcome(NamedTuple):
    solution: Solution
    error: float
    # What the error may be, given that the pilots are a draw.
    bound: float


class _Search:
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
        self.max_rank, self.most_rank = (
            max_rank,
            min(max_rank, system.pairs, len(self.study.census)),
        )
        system = self.study.pilots.system
        degree = read_degree(system, self.params) if system.degree is None else system.degree
        self.system = replaced(system, problem=replaced(system.problem, degree=degree))

    def run(self, attempt: Callable[[Plan, bool], _Outcome]) -> tuple[Plan, Solution]:
        """Try plans until one is accurate."""
        study, rtol = self.study, self.rtol
        rank, errors = study.rank_for(0.8 * rtol / EXCESS, self.most_rank)
        if errors[rank] > 1.5 * rtol:
            raise self._failure(errors[rank], rank)
        sampled: Sampled | None = Sampled()
        times, least, coarser = study.times, math.inf, None
        for _ in range(_MOST_RUNS):
            plan = self._plan(rank, times, sampled)
            study.bar.set_description(
                f"tune: rank {rank}, {len(times) - 1} steps, {plan.evaluator}"
            )
            solution, error, bound = attempt(plan, False)
            if Status.NOT_CONVERGED < int(solution.status) < Status.RANK_CEILING:
                attempt(plan, True)  # The input is at fault: let the run say how.
            if bound <= rtol:
                return dataclasses.replace(plan, error=error), solution
            least = min(least, error)
            if plan.evaluator == "sampled" and self._undersampled(solution, error):
                more = Sampled(4 * max(rank, 4), 24 * max(rank, 8))
                sampled = more if sampled == Sampled() else None
                continue
            # The steps' part of the error falls as dt⁴, so two runs tell it from the rank's.
            by_steps = study.step_error * (len(study.times) / len(times)) ** 4
            if coarser is not None and coarser[1] < math.inf:
                fall = (len(times) / coarser[0]) ** 8
                by_steps = math.sqrt(min(max(coarser[1] ** 2 - error**2, 0) / (fall - 1), error**2))
            by_rank = math.sqrt(max(bound**2 - by_steps**2, 0))
            # New steps are free to try, unless a tape makes them part of the program.
            free = not self.surrogate and plan.evaluator != "sampled"
            untested = coarser is None or coarser[1] == math.inf
            if (
                error < math.inf
                and by_rank > 0.7 * rtol
                and not (free and untested)
                and rank < self.most_rank
            ):
                goal = errors[rank] * 0.6 * rtol / by_rank
                higher, errors = study.rank_for(goal, self.most_rank)
                rank, coarser = min(max(higher, rank + 1), 2 * rank, self.most_rank), None
                if not untested and by_steps < 0.5 * rtol:
                    continue
            elif not untested and by_rank > rtol and by_steps < by_rank / 3:
                break
            else:
                coarser = (len(times), error)
            factor = 1.5 if untested else np.clip((by_steps / (0.4 * rtol)) ** 0.25, 1.2, 3)
            times = rescale(times, study.ts, factor)
        raise self._failure(least, rank)

    def measure(
        self, run: Solution, solution: Solution, samples: np.ndarray, only: np.ndarray | None = None
    ) -> _Outcome:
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
        return _Outcome(run, error, bound)

    def _plan(self, rank: int, times: np.ndarray, sampled: Sampled | None) -> Plan:
        system, steps = self.system, len(times) - 1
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
        """Whether the riders stray from the probes by a fair part of the error."""
        study, pilots = self.study, self.study.pilots
        shares = pilots.strata.shares
        spreads = [
            pilots.mean_distance(state, tuple(shares @ x for x in state)) for state in study.truth
        ]
        stray = float(np.asarray(solution.sampling_error)) * ratio(
            np.stack(spreads), study.divisors
        )
        return not stray < min(error / 2, 1)

    def _failure(self, error: float, rank: int) -> RuntimeError:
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
