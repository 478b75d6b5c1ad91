"""The reduced route: choose steps and a rank, run, test on fresh samples, and mend."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.status import Cause, Status, announce_if_known
from ..evaluators.base import Cost
from ..evaluators.choice import EvaluatorName, evaluator_costs
from ..evaluators.sampled.options import Sampled
from ..full.costs import SECOND
from ..full.norms import relative
from ..problem.degree import read_degree
from ..problem.problem import replaced
from ..problem.system import System
from ..results.plan import Plan, Reason
from .plans import new_plan
from .ranks import EXCESS, rank_for
from .steps import Steps, choose_steps, rescale
from .sweep import log
from .trials import Outcome, Trial

_MOST_RUNS = 8
# No reduced run is compiled for less than this.
_LEAST_COST = 6 * SECOND
# The parts of `rtol`: that a run may err by, against solves that have a small error of their own;
# and that a rank, or a mended number of steps, aims at.
_PASS, _RANK_AIM, _STEPS_AIM = 0.9, 0.6, 0.4
# No run is tried if even the best basis of the largest rank errs by this many times `rtol`.
_HOPELESS = 1.5
# The steps grow by a ratio between the first two; by the third, if their error is not known.
_LEAST_GROWTH, _MOST_GROWTH, _USUAL_GROWTH = 1.2, 3, 1.5
# The classical scheme takes about this many times the steps of Merson's.
_MORE_STEPS = 1.3
# The sampled evaluator may need a second try, so it must be this much cheaper than an exact one.
_SAMPLED_HANDICAP = 2
# Of a surrogate's samples, no more than this many need to be evaluated in full. A second try of
# the sampled evaluator has at least as many probes; and for each rank, so many sites and probes.
_MOST_PROBES, _MORE_SITES, _MORE_PROBES = 400, 4, 24
# It also gets that try if the error is this many times `rtol`, which nothing else foretold.
_UNFORESEEN = 4

_NO_STEPS = (
    "The reduced route takes the same steps for all samples, and no such steps follow them all: "
    'they may have sharp events at times that differ. Use route="full" or "auto" in `solve`, or '
    'route="interpolated".'
)


class Settings(NamedTuple):
    system: System
    rank: int
    times: Float[np.ndarray, " steps+1"]
    # None once the sampled evaluator has failed.
    sampled: Sampled | None


class Reduction:
    """The search for a plan. If it ends with none, `miss` is the error that says why."""

    def __init__(self, trial: Trial, max_rank: int):
        self.trial, self.sweep, self.max_rank = trial, trial.sweep, max_rank
        self.most_rank = min(max_rank, self.sweep.system.pairs, trial.most_rank)
        many = trial.for_new_samples and self.sweep.request.given > _MOST_PROBES
        self._sampled = Sampled(probes=_MOST_PROBES if many else None)
        self._forecast = _LEAST_COST
        self.miss: RuntimeError | None = None

    def costs_less_than(self, limit: float) -> bool:
        """By the samples that are solved so far. More of them can only show a higher rank."""
        if self._forecast < limit:
            sweep, self._forecast = self.sweep, math.inf
            rank, best = rank_for(sweep, sweep.system, self._aim, self.most_rank, solve=False)
            if best[rank] <= _HOPELESS * sweep.rtol:
                times = rescale(sweep.referee.busiest, sweep.ts, _MORE_STEPS)
                settings = Settings(self._with_degree(sweep.system), rank, times, self._sampled)
                cost = self._cheapest(settings)[1]
                self._forecast = cost.ensemble + cost.compiling
            log.info("The reduced route would cost %.2g, against %.2g.", self._forecast, limit)
        return self._forecast < limit

    def search(self, budget: float = math.inf) -> tuple[Outcome, Cost] | None:
        """A run that is accurate. None if there is none, or if it would cost over the `budget`."""
        sweep = self.sweep
        sweep.show("tune: steps")
        if (steps := choose_steps(sweep)) is None:
            return self._give_up(math.inf, _NO_STEPS)
        sweep.show("tune: rank")
        rank, best = rank_for(sweep, steps.system, self._aim, self.most_rank)
        if best[rank] > _HOPELESS * sweep.rtol:
            return self._give_up(best[rank], self._advice(rank))
        settings: Settings | None = Settings(
            self._with_degree(steps.system), rank, steps.times, self._sampled
        )
        runs: list[tuple[Settings, float]] = []
        while settings is not None and len(runs) < _MOST_RUNS and not sweep.failures:
            name, cost = self._cheapest(settings)
            if (budget := budget - cost.ensemble - cost.compiling) < 0:
                break
            rank, count = settings.rank, len(settings.times) - 1
            sweep.show("route reduced", f"rank {rank}, {count} steps, {name}")
            log.info("Trying rank %d, %d steps and the %s evaluator.", rank, count, name)
            outcome = self.trial(self._plan(settings, name))
            sweep.spent += cost.ensemble + cost.compiling
            sweep.note("reduced", rank, count, outcome.found.error)
            if Status.NOT_CONVERGED < int(outcome.solution.status) < Status.RANK_CEILING:
                announce_if_known(outcome.verdict._replace(code=outcome.solution.status))
            if outcome.found.bound <= _PASS * sweep.rtol and not sweep.failures:
                return outcome, cost
            runs.append((settings, outcome.found.error))
            settings = self._other_evaluator(settings, outcome) or self._raised(
                runs, outcome, steps
            )
        return self._give_up(
            min((error for _, error in runs), default=math.inf), self._advice(rank)
        )

    @property
    def _aim(self) -> float:
        """For the best basis."""
        return _RANK_AIM * self.sweep.rtol / EXCESS

    def _other_evaluator(self, now: Settings, outcome: Outcome) -> Settings | None:
        """Better settings, if the evaluator was at fault."""
        name = outcome.solution.evaluator
        if name == "polynomial" and outcome.verdict.cause == Cause.CANCELLED_TERMS:
            log.info("The polynomial evaluator lost its digits, and is dropped.")
            return now._replace(system=_of_degree(now.system, None))
        if name == "sampled" and self._undersampled(outcome):
            log.info("The sampled evaluator was at fault.")
            more = Sampled(
                _MORE_SITES * max(now.rank, 4), max(_MORE_PROBES * now.rank, _MOST_PROBES)
            )
            return now._replace(sampled=more if now.sampled == self._sampled else None)
        return None

    def _undersampled(self, outcome: Outcome) -> bool:
        """Whether the riders stray from the probes by half of the error, or it is unforeseen."""
        sweep, (solution, _, found) = self.sweep, outcome
        if int(solution.status) == Status.BLOW_UP:
            return False
        c = sweep.values.coefficients[:_MOST_PROBES]
        spread = np.sqrt(
            (relative(sweep.factors.norms(c - c.mean(axis=0)), sweep.divisors()) ** 2).mean(0)
        )
        stray = float(np.asarray(solution.sampling_error)) * spread.max()
        return not 2 * stray < found.error < _UNFORESEEN * sweep.rtol

    def _raised(
        self, runs: list[tuple[Settings, float]], outcome: Outcome, first: Steps
    ) -> Settings | None:
        """With more steps or a higher rank, whichever is short. None if neither can help."""
        sweep, (now, error), rtol = self.sweep, runs[-1], self.sweep.rtol
        earlier = [
            (len(x.times), e)
            for x, e in runs[:-1]
            if x.rank == now.rank and len(x.times) < len(now.times)
        ]
        if error == math.inf:
            twice = bool(earlier) and earlier[-1][1] == math.inf
            log.info("The run was unstable.")
            rank = min(now.rank + 2 * twice, self.most_rank)
            return now._replace(rank=rank, times=rescale(now.times, sweep.ts, _USUAL_GROWTH))
        # The steps' part of the error falls as dt⁴, so two runs tell it from the rank's.
        by_steps, growth = first.error * (len(first.times) / len(now.times)) ** 4, _USUAL_GROWTH
        if known := bool(earlier) and earlier[-1][1] < math.inf:
            gain = max(earlier[-1][1] ** 2 - error**2, 0) / (
                (len(now.times) / earlier[-1][0]) ** 8 - 1
            )
            by_steps = min(math.sqrt(gain), error)
            growth = np.clip((by_steps / (_STEPS_AIM * rtol)) ** 0.25, _LEAST_GROWTH, _MOST_GROWTH)
        by_rank = math.sqrt(max(outcome.found.bound**2 - by_steps**2, 0))
        log.info("The steps seem to err by %.2g, and the rank by %.2g.", by_steps, by_rank)
        # A new rank must be compiled. New steps need not, unless the run keeps a tape.
        steps_first = not (
            known or self.trial.for_new_samples or outcome.solution.evaluator == "sampled"
        )
        if by_rank > _RANK_AIM * rtol and not steps_first and now.rank < self.most_rank:
            now = now._replace(rank=self._higher_rank(now, _RANK_AIM * rtol / by_rank))
            if known and by_steps < _STEPS_AIM * rtol:
                return now
        elif known and by_rank > max(rtol, _MOST_GROWTH * by_steps):
            return None
        return now._replace(times=rescale(now.times, sweep.ts, growth))

    def _higher_rank(self, now: Settings, fall: float) -> int:
        """Where the best basis errs `fall` times as much as now; but at most twice this rank."""
        best = rank_for(self.sweep, now.system, 0, now.rank)[1]
        wanted = rank_for(
            self.sweep, now.system, fall * best[min(now.rank, len(best) - 1)], self.most_rank
        )[0]
        return min(max(wanted, now.rank + 1), 2 * now.rank, self.most_rank)

    def _cheapest(self, settings: Settings) -> tuple[EvaluatorName, Cost]:
        """The evaluator for the whole ensemble; or for a surrogate, for one new sample."""
        system, rank, times, sampled = settings
        costs = evaluator_costs(system, self.trial.params, rank, len(times) - 1, sampled)
        if self.trial.for_new_samples and len(costs) > 1:
            del costs["lifted"]  # The others can be saved.

        def price(name: EvaluatorName) -> float:
            cost = costs[name]
            total = (
                cost.new_sample if self.trial.for_new_samples else cost.ensemble + cost.compiling
            )
            return total * (_SAMPLED_HANDICAP if name == "sampled" else 1)

        return (name := min(costs, key=price)), costs[name]

    def _plan(self, settings: Settings, name: EvaluatorName) -> Plan:
        system = settings.system if name == "polynomial" else _of_degree(settings.system, None)
        chosen = {
            "evaluator": name,
            "degree": system.degree,
            "sampled": settings.sampled or Sampled(),
        }
        return new_plan(
            self.sweep, system, "reduced", Reason.ASKED, settings.rank, settings.times, **chosen
        )

    def _with_degree(self, system: System) -> System:
        known = system.degree is not None
        return system if known else _of_degree(system, read_degree(system, self.trial.params))

    def _advice(self, rank: int) -> str:
        if self.trial.for_new_samples and rank < min(self.max_rank, self.sweep.system.pairs):
            return "New samples are too unlike these. Fit on more samples, or raise `rtol`."
        if rank == self.max_rank:
            return (
                f"It takes a rank above {rank}. Raise `rtol`, or `max_rank` in `tune`; narrow the "
                "parameters' ranges, or shorten the run; or take another `route`."
            )
        return f"More steps and a higher rank than {rank} did not help. {_NO_STEPS}"

    def _give_up(self, error: float, advice: str) -> tuple[Outcome, Cost] | None:
        log.info("The reduced route is given up.")
        self.miss = self.sweep.refusal(error, advice)
        return None


def _of_degree(system: System, degree: int | None) -> System:
    return replaced(system, problem=replaced(system.problem, degree=degree))
