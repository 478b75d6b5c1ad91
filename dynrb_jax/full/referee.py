"""Full solves of a stated accuracy.

Adaptive steps bound the error of each step, but not that of a run, and see only what they touch.
So a *referee* solves some samples again: to a far tighter tolerance, and in many short steps of no
round length. It sets the tolerance on the first few samples, the *pilots*, and goes on to check
others as they come.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, PyTree

from ..core.chunks import count_samples, join_samples, take_samples
from ..core.devices import Devices
from ..core.picking import draw
from ..problem.system import System
from ..solver import costs
from .norms import Scale, Sizes, along_row, distances, relative
from .selection import Selection
from .solver import FullSolver, Solves, first_control
from .splittings import Plain
from .stepping import Control

# At first, this part of a run's steps are taken to add up their errors; and at least so many.
_ADDING, _FEWEST_ADDING = 0.05, 10
# This much tighter takes 1.7 times the steps, and leaves a ninth of the error.
_TIGHTER = 16
# The referee's fewest steps. It takes up to the second number, where they cost next to nothing.
_REFEREE_STEPS, _MOST_REFEREE_STEPS = 207.7, 20_000
_NEXT_TO_NOTHING = 0.1 * costs.SECOND
# The pilots that are refereed, from the fewest to the most, as far as the third number pays.
_FEWEST_PILOTS, _MOST_PILOTS, _PILOT_COST = 6, 24, 1.0 * costs.SECOND
# What the referee may add to the cost of later solves.
_CHECKING = 0.1
# A sample is always checked if its steps' errors sum to this many times those of any checked one.
_OUTLIER = 4
# The tolerance aims at this part of the error allowed, so that chance seldom takes a check past it.
_AIM = 0.7
# Past the error allowed, later solves take shorter steps. Past this many times it, all are void.
_VOID = 1.6
_MOST_ROUNDS = 10
# The error of a run, and its number of steps, go as the tolerance to these powers.
_ERROR_POWER, _STEPS_POWER = 4 / 5, -1 / 5
# So many of a pilot's steps only grow from the short first one.
_GROWING = 4
# Steps are cut by powers of the golden ratio, so that no two lengths share their instants.
_SHORTER = 0.382
# A tolerance is loosened by at most this, with no new test; and a truth must be this much tighter.
_MOST_LOOSER, _CLOSE = 10, 4
# The pilots' distance from their start is taken at this many even times, and where it peaks.
_STOPS = 8
# Calibrating costs about as much as solving so many pairs of batches.
_OWN_RUNS = 8


class Referee:
    """Solves samples so that their root-mean-square error, in the norm of `rtol`, is `allowed`.

    Args:
        system: The system.
        pilots: The first samples, in order of importance.
        typical: Which of them were drawn at random.
        ts: The saved times.
        allowed: The error to stay within; and the one beyond which the accuracy cannot be had.
        count: The size of the ensemble, and the least number of solves to expect.
        mesh: The devices to solve on.
        refuse: Makes the error to raise, from the error reached and whether round-off is the cause.

    Attributes:
        pilots: The leading pilots, which the referee has solved; its solves are `first`.
        states: Their fields at `stops`, which are `ts` and times between.
        busiest: The steps of the sample that has taken the most.
    """

    def __init__(
        self,
        system: System,
        pilots: PyTree,
        typical: Bool[np.ndarray, " pilots"],
        ts: np.ndarray,
        allowed: tuple[float, float],
        count: tuple[int, int],
        mesh: Devices,
        refuse: Callable[[float, bool], Exception],
    ):
        self.system, self.ts, self.refuse = system, ts, refuse
        (self.allowed, self._limit), (self._count, self._expected) = allowed, count
        self.control = first_control(system, ts, self.allowed / _FEWEST_ADDING)
        self._selection = Selection(system, pilots, ts, self.control, self._count, mesh)
        self.pilots, self.gradient, self._solving = pilots, self._selection.gradient, 0.0
        self._most_spent: np.ndarray
        self._squares: list[np.ndarray]
        # The checks from this one on are of the present tolerance.
        self._recent = 0
        self.busiest: np.ndarray
        self._guess_tolerance()
        self._choose_splitting()
        self._random = np.random.default_rng(0)
        self._start(typical, self._selection.blur)

    @property
    def solver(self) -> FullSolver:
        return self._selection.solver

    @property
    def spent(self) -> float:
        return self._selection.spent + self._solving

    @property
    def cost(self) -> float:
        """Of one more solve."""
        return self.solver.solve_cost(self.gradient, self.steps, len(self.ts))

    @property
    def is_exponential(self) -> bool:
        return not isinstance(self.solver.splitting, Plain)

    @property
    def round_off(self) -> float:
        """What the steps' round-off adds up to, at random."""
        return relative(self.scale.round_off, self.scale.divisors()).max() * self.steps**0.5

    @property
    def error(self) -> Float[np.ndarray, "times leaves"]:
        """The root-mean-square error of the samples that were checked."""
        return np.sqrt(np.concatenate(self._squares).mean(axis=0) + self._outliers)

    def expect(self, count: int, allowed: float | None = None) -> None:
        """Get ready for so many more solves, which may be `allowed` a larger error."""
        self._expected = count
        changed = self._choose_splitting()
        if allowed is not None and allowed > self.allowed:
            looser, self.allowed = allowed / self.allowed, allowed
            self.control = self.control._replace(tolerance=looser * self.control.tolerance)
            # The checks so far must also stand for the looser solves to come.
            growth = 1 + (looser ** (2 * _ERROR_POWER) - 1) * min(count / self._count, 1)
            self._squares = [growth * squares for squares in self._squares]
        if changed:
            self._calibrate_on_pilots(self._rough())

    def solve(self, params: PyTree, shares: np.ndarray) -> Solves | None:
        """Solve samples that have these shares of the ensemble's weight, and check some.

        None means that the check failed. The steps are now shorter, and all solves so far are void.
        """
        before = self.spent
        solves = self._run(params, self.ts, self.control)
        self._note_steps(solves)
        self._credit += _CHECKING * (self.spent - before)
        drawn, outliers = self._pick(solves, shares)
        if not len(checked := np.concatenate([drawn, outliers])):
            return solves
        few, before = take_samples(params, checked), self.spent
        truth = self._run(few, self.ts, self._strict())
        self._credit -= (self.spent - before) * len(drawn) / len(checked)
        squares = self._compare(take_samples(solves, checked), truth)
        self._squares.append(squares[: len(drawn)])
        self._outliers += np.tensordot(shares[outliers], squares[len(drawn) :], 1)
        self._most_spent = np.maximum(self._most_spent, solves.spent[checked].max(axis=0))
        if self.error.max() > min(_VOID * self.allowed, self._limit):
            self._tighten(self.error.max())
            found = self._run(few, self.ts, self.control)
            counts = np.concatenate([np.full(len(drawn), 1 / max(len(drawn), 1)), shares[outliers]])
            self._calibrate(few, counts, found, truth, loosen=False)
            return None
        recent = np.concatenate([squares[:0], *self._squares[self._recent :]])
        if (
            len(recent) >= _FEWEST_PILOTS
            and (error := recent.mean(axis=0).max() ** 0.5) > self.allowed
        ):
            self._tighten(error)
            self._recent = len(self._squares)
        for mine, better in zip(solves[:4], truth[:4], strict=True):
            mine[checked] = better
        return solves

    def solve_strictly(self, params: PyTree) -> Solves:
        """The referee's own solves of samples that begin with the pilots."""
        if (known := len(self.first.fields)) == count_samples(params):
            return self.first
        others = self._run(take_samples(params, slice(known, None)), self.ts, self._strict())
        return join_samples(self.first, others)

    def _run(self, params: PyTree, ts: np.ndarray, control: Control) -> Solves:
        before = self.solver.work
        solves = self.solver(params, ts, control)
        steps = (self.solver.work - before) / len(solves.tries)
        self._solving += len(solves.tries) * self.solver.solve_cost(self.gradient, steps, len(ts))
        return solves

    def _note_steps(self, solves: Solves) -> None:
        self.steps = float(solves.tries.mean())
        self.busiest = max(self.busiest, self.solver.busiest, key=len)

    def _guess_tolerance(self) -> None:
        """For a new splitting, from the steps that its trial took."""
        self.steps = self._selection.steps
        tolerance = np.asarray(self.allowed / max(_ADDING * self.steps, _FEWEST_ADDING))
        self.control = self.control._replace(tolerance=tolerance, typical=np.zeros(1))

    def _choose_splitting(self) -> bool:
        solves = self._expected + _OWN_RUNS * self._fewest_checked()
        if changed := self._selection.improve(solves, self.steps):
            self._guess_tolerance()
        return changed

    def _start(self, typical: np.ndarray, blur: Sizes) -> None:
        """Solve the pilots with the referee, and learn from them the scale and the tolerance."""
        count = int(np.clip(_PILOT_COST // self._strict_cost(), _FEWEST_PILOTS, _MOST_PILOTS))
        self.pilots, typical = take_samples((self.pilots, typical), slice(count))
        rough = self._rough()
        between = [
            *np.linspace(self.ts[0], self.ts[-1], _STOPS + 1),
            *rough.peak[typical][:_STOPS].flat,
        ]
        stops = np.union1d(self.ts, np.clip(between, self.ts.min(), self.ts.max()))
        self.stops = stops if self.ts[-1] >= self.ts[0] else stops[::-1]
        truth = self._run(self.pilots, self.stops, self._strict())
        saved = np.abs(self.stops - self.ts[:, None]).argmin(axis=1)
        self.states = truth.fields
        self.first = truth._replace(fields=truth.fields[:, saved], angles=truth.angles[:, saved])

        layout, entries = self.system.layout, self.system.entries
        usable = truth.finished if truth.finished.any() else ~truth.finished
        # The steps' round-off adds up at random, over each leaf's entries.
        leaves = np.bincount(along_row(np.arange(len(blur)), layout, entries), minlength=len(blur))
        blur = blur * np.ptp(self.ts) * np.sqrt(leaves / max(self.steps, 1))
        self.scale = Scale(layout, np.nan_to_num(truth.fields[usable]), typical[usable], blur)
        self._calibrate_on_pilots(rough)
        # Enough to check the first fresh samples, whatever they cost.
        self._credit = max(_NEXT_TO_NOTHING, self._fewest_checked() * self._strict_cost())

    def _rough(self) -> Solves:
        """Solve the pilots in a new splitting, and learn how far they move in its coordinates."""
        rough = self._run(self.pilots, self.ts, self.control)
        self.steps, self.busiest = float(rough.tries.mean()), self.solver.busiest
        self.control = self.control._replace(typical=_typical(rough))
        return rough

    def _calibrate_on_pilots(self, rough: Solves) -> None:
        count = count_samples(self.pilots)
        self.first = self._calibrate(
            self.pilots, np.full(count, 1 / count), rough, self.first, True
        )

    def _calibrate(
        self, params: PyTree, shares: np.ndarray, found: Solves, truth: Solves, loosen: bool
    ) -> Solves:
        """Set the steps so that these samples err by less than is allowed, and not far less.

        Returns their `truth`, which is solved again whenever the steps come close to its own.
        """
        aim, previous, strict = _AIM * self.allowed, math.inf, self._strict()
        tolerance, hidden = self.control.tolerance, False
        for rounds in range(_MOST_ROUNDS + 1):
            squares = self._compare(found, truth)
            error = math.sqrt(np.tensordot(shares, squares, 1).max())
            stalled, blurred = error > previous / 2, error < _TIGHTER * self.round_off
            if error <= aim or rounds == _MOST_ROUNDS or (stalled and blurred):
                break
            if (stalled or hidden) and self._steps_over_something(found, truth):
                # The tolerance was not at fault.
                longest = min(_SHORTER * self.control.longest, np.ptp(self.ts) / _REFEREE_STEPS)
                hidden = bool(longest > strict.longest)
                longest = np.asarray(max(longest, strict.longest))
                self.control = self.control._replace(tolerance=tolerance, longest=longest)
            else:
                tolerance = self.control.tolerance
                self._tighten(error)
            previous = error
            if changed := self._choose_splitting():
                self._rough()
                previous = math.inf
            close = self.control.tolerance < _CLOSE * strict.tolerance
            if changed or close or self.control.longest < _CLOSE**0.5 * strict.longest:
                truth = self._run(params, self.ts, strict := self._strict())
            found = self._run(params, self.ts, self.control)
            self._note_steps(found)
        if error > self._limit:
            raise self.refuse(error, blurred)
        most = _MOST_LOOSER if loosen and not rounds else 1
        looser = np.clip((_AIM * aim / (error or aim)) ** (1 / _ERROR_POWER), 1, most)
        self.control = self.control._replace(
            tolerance=self.control.tolerance * looser,
            first=np.asarray(np.ptp(self.ts) / max((self.steps - _GROWING) / _AIM, 1)),
        )
        self.allowed = max(self.allowed, min(error / _AIM, self._limit))
        counted = squares * (len(shares) * shares)[:, None, None]
        self._squares, self._outliers = [counted * looser ** (2 * _ERROR_POWER)], 0 * squares[0]
        self._most_spent, self._recent = found.spent.max(axis=0) * looser, 1
        return truth

    def _tighten(self, error: float) -> None:
        factor = max((_AIM**2 * self.allowed / error) ** (1 / _ERROR_POWER), 1 / _TIGHTER)
        self.control = self.control._replace(tolerance=factor * self.control.tolerance)
        self.steps *= factor**_STEPS_POWER

    def _steps_over_something(self, found: Solves, truth: Solves) -> bool:
        """Whether the referee's steps are so much shorter that it may see what these do not."""
        return bool((truth.tries > _OUTLIER * found.tries).any())

    def _strict(self) -> Control:
        span, solver = np.ptp(self.ts), self.solver
        few = max(self._fewest_checked(), _MOST_PILOTS)
        free = _NEXT_TO_NOTHING / (solver.step_cost(self.gradient) * few)
        steps = max(_REFEREE_STEPS, min(free, _MOST_REFEREE_STEPS), self.steps / _SHORTER**0.5)
        longest = np.asarray(min(span / steps, self.control.longest * _SHORTER))
        tolerance = self.control.tolerance / _TIGHTER
        return self.control._replace(
            tolerance=tolerance, longest=longest, first=_SHORTER**0.5 * longest
        )

    def _strict_cost(self) -> float:
        steps = max(np.ptp(self.ts) / (self._strict().longest or 1), 2 * self.steps)
        return self.solver.solve_cost(self.gradient, steps, len(self.ts))

    def _fewest_checked(self) -> int:
        """Fewer would leave a batch, or one of two cores, idle."""
        return 2 * self.solver.batch

    def _pick(self, solves: Solves, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A draw of as many samples as the credit pays for; and the worst outliers of the rest."""
        count = int(self._credit / self._strict_cost() + 1e-9)
        count -= count % self._fewest_checked()
        drawn = draw(shares, max(count, 0), self._random)
        weight = np.sqrt(np.maximum(shares * self._count, 1))[:, None]
        usual = np.maximum(self._most_spent, self.control.tolerance * self.control.typical)
        excess = relative(solves.spent * weight, usual).max(axis=1) * solves.finished
        worst = np.argsort(-excess)[: self._fewest_checked()]
        return drawn, np.setdiff1d(worst[excess[worst] > _OUTLIER], drawn)

    def _compare(self, found: Solves, truth: Solves) -> Float[np.ndarray, "samples times leaves"]:
        """Squared errors. A sample that fails in both has none; in only one, it is all wrong."""
        apart = distances(found.fields, truth.fields, self.system.layout)
        errors = np.minimum(relative(apart, self.scale.divisors_of(truth.fields)), 1e3)
        both, one = found.finished & truth.finished, found.finished ^ truth.finished
        return np.where(both[:, None, None], errors**2, 1.0 * one[:, None, None])


def _typical(solves: Solves) -> np.ndarray:
    usable = solves.finished if solves.finished.any() else ~solves.finished
    return np.nan_to_num(np.median(solves.reach[usable], axis=0), posinf=0).astype(float)
