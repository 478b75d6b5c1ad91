"""The reduced route: choose steps and a rank, run, test on fresh samples, and mend."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.status import Cause, Status, announce_if_known
from ..evaluators.base import Choice
from ..evaluators.choice import Request, applicable, every_request, plan_settings
from ..full.norms import relative
from ..problem.degree import read_degree
from ..problem.system import System
from ..results.plan import Plan
from ..solver.costs import SECOND, Cost, Size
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
# An approximate evaluator may need a second try, so it must be this much cheaper than an exact one.
_HANDICAP = 2
# It also gets that try if the error is this many times `rtol`, which nothing else foretold.
_UNFORESEEN = 4
# The spread of the ensemble is taken from so many solved samples.
_SPREAD_SAMPLES = 400

_NO_STEPS = (
    "The reduced route takes the same steps for all samples, and no such steps follow them all: "
    'they may have sharp events at times that differ. Use route="full" or "auto" in `solve`, or '
    'route="interpolated".'
)


class Guess(NamedTuple):
    """What a run is tried with."""

    system: System
    rank: int
    times: Float[np.ndarray, " steps+1"]
    # The evaluators that have not yet failed.
    requests: tuple[Request, ...]


class Offer(NamedTuple):
    request: Request
    choice: Choice
    cost: Cost


class Reduction:
    """The search for a plan. If it ends with none, `miss` is the error that says why."""

    def __init__(self, trial: Trial, max_rank: int):
        self.trial, self.sweep, self.max_rank = trial, trial.sweep, max_rank
        self.most_rank = min(max_rank, self.sweep.system.pairs, trial.most_rank)
        self._requests = every_request(trial.inputs.count * trial.for_new_samples)
        self._forecast = _LEAST_COST
        self.miss: RuntimeError | None = None

    def costs_less_than(self, limit: float) -> bool:
        """By the samples that are solved so far. More of them can only show a higher rank."""
        if self._forecast < limit:
            sweep, self._forecast = self.sweep, math.inf
            rank, best = rank_for(sweep, sweep.system, self._aim, self.most_rank, solve=False)
            if best[rank] <= _HOPELESS * sweep.rtol:
                times = rescale(sweep.referee.busiest, sweep.ts, _MORE_STEPS)
                guess = Guess(self._with_degree(sweep.system), rank, times, self._requests)
                cost = self._cheapest(guess).cost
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
        guess: Guess | None = Guess(
            self._with_degree(steps.system), rank, steps.times, self._requests
        )
        runs: list[tuple[Guess, float]] = []
        while guess is not None and len(runs) < _MOST_RUNS and not sweep.failures:
            request, choice, cost = offer = self._cheapest(guess)
            if (budget := budget - cost.ensemble - cost.compiling) < 0:
                break
            rank, count, name = guess.rank, len(guess.times) - 1, choice.name
            sweep.show("route reduced", f"rank {rank}, {count} steps, {name}")
            log.info("Trying rank %d, %d steps and the %s evaluator.", rank, count, name)
            outcome = self.trial(self._plan(guess, request))
            sweep.spent += cost.ensemble + cost.compiling
            sweep.note("reduced", rank, count, outcome.found.error)
            if Status.NOT_CONVERGED < int(outcome.solution.status) < Status.RANK_CEILING:
                announce_if_known(outcome.verdict._replace(code=outcome.solution.status))
            if outcome.found.bound <= _PASS * sweep.rtol and not sweep.failures:
                return outcome, cost
            runs.append((guess, outcome.found.error))
            guess = self._other_evaluator(guess, offer, outcome) or self._raised(
                runs, outcome, steps, taped=self.trial.for_new_samples or not choice.exact
            )
        return self._give_up(
            min((error for _, error in runs), default=math.inf), self._advice(rank)
        )

    @property
    def _aim(self) -> float:
        """For the best basis."""
        return _RANK_AIM * self.sweep.rtol / EXCESS

    def _other_evaluator(self, now: Guess, offer: Offer, outcome: Outcome) -> Guess | None:
        """If the evaluator was at fault: with its second try in its place, or without it."""
        lost_digits = outcome.verdict.cause == Cause.CANCELLED_TERMS
        if not lost_digits and (offer.choice.exact or not self._undersampled(outcome)):
            return None
        log.info("The %s evaluator was at fault.", offer.choice.name)
        requests = (offer.choice.second_try(x) if x == offer.request else x for x in now.requests)
        return now._replace(requests=tuple(filter(None, requests)))

    def _undersampled(self, outcome: Outcome) -> bool:
        """Whether the riders stray from the probes by half of the error, or it is unforeseen."""
        sweep, (solution, _, found) = self.sweep, outcome
        if int(solution.status) == Status.BLOW_UP:
            return False
        c = sweep.values.coefficients[:_SPREAD_SAMPLES]
        spread = np.sqrt(
            (relative(sweep.store.norms(c - c.mean(axis=0)), sweep.divisors()) ** 2).mean(0)
        )
        stray = float(np.asarray(solution.sampling_error)) * spread.max()
        return not 2 * stray < found.error < _UNFORESEEN * sweep.rtol

    def _raised(
        self, runs: list[tuple[Guess, float]], outcome: Outcome, first: Steps, taped: bool
    ) -> Guess | None:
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
        steps_first = not (known or taped)
        if by_rank > _RANK_AIM * rtol and not steps_first and now.rank < self.most_rank:
            now = now._replace(rank=self._higher_rank(now, _RANK_AIM * rtol / by_rank))
            if known and by_steps < _STEPS_AIM * rtol:
                return now
        elif known and by_rank > max(rtol, _MOST_GROWTH * by_steps):
            return None
        return now._replace(times=rescale(now.times, sweep.ts, growth))

    def _higher_rank(self, now: Guess, fall: float) -> int:
        """Where the best basis errs `fall` times as much as now; but at most twice this rank."""
        best = rank_for(self.sweep, now.system, 0, now.rank)[1]
        wanted = rank_for(
            self.sweep, now.system, fall * best[min(now.rank, len(best) - 1)], self.most_rank
        )[0]
        return min(max(wanted, now.rank + 1), 2 * now.rank, self.most_rank)

    def _cheapest(self, guess: Guess) -> Offer:
        """The evaluator for the whole ensemble; or for a surrogate, for one new sample."""
        (system, rank, times, requests), inputs = guess, self.trial.inputs
        size, offers = Size(inputs.count, rank, len(times) - 1), []
        for request in requests:
            if isinstance(choice := applicable(request, system, inputs.params, rank), Choice):
                offers.append(Offer(request, choice, choice.cost(system, size)))

        def price(offer: Offer) -> tuple[bool, float]:
            (_, choice, cost), handicap = offer, 1 if offer.choice.exact else _HANDICAP
            if self.trial.for_new_samples:  # One that can be saved comes first.
                return not choice.has_rules, handicap * cost.new_sample
            return False, handicap * (cost.ensemble + cost.compiling)

        return min(offers, key=price)

    def _plan(self, guess: Guess, request: Request) -> Plan:
        system, rank, times, _ = guess
        degree = system.degree if request == "polynomial" else None
        chosen = plan_settings(request) | {"degree": degree}
        return new_plan(self.sweep, system, "reduced", rank, times, **chosen)

    def _with_degree(self, system: System) -> System:
        return system.but(degree=system.degree or read_degree(system, self.trial.inputs.params))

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
