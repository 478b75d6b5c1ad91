"""Full solves of a stated accuracy.

Adaptive steps bound the error of each step, but not that of a run, and see only what they touch.
So a *referee* solves some samples again: to a far tighter tolerance, and in many short steps of no
round length. It sets the tolerance on the first few samples, the *pilots*, and goes on to check
others as they come.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Float, PyTree

from ..balancing import find_frame, suitable_kinds
from ..core.chunks import count_samples, take_samples
from ..core.devices import Devices
from ..core.status import Status
from ..problem.system import System
from . import costs
from .norms import Scale, Sizes, distances, per_entry, relative
from .solver import MOST_STEPS, TRIES, FullSolver, Solves, as_resumed, first_control
from .splittings import OwnFourier, Plain, Shared, Splitting
from .stepping import Control

# At first, this part of a run's steps are taken to add up their errors; and at least so many.
_ADDING, _FEWEST_ADDING = 0.1, 10
# This much tighter takes twice the steps, and leaves a sixteenth of the error.
_TIGHTER = 32
# The referee's fewest steps. It takes up to the second number, where they cost next to nothing.
_REFEREE_STEPS, _MOST_REFEREE_STEPS = 207.7, 20_000
_NEXT_TO_NOTHING = 0.15 * costs.SECOND
# The pilots that are refereed, from the fewest to the most, as far as the third number pays.
_FEWEST_PILOTS, _MOST_PILOTS, _PILOT_COST = 6, 24, 1.0 * costs.SECOND
# What the referee may add to the cost of later solves.
_CHECKING = 0.1
# A sample is always checked if its steps' errors sum to this many times those of any checked one.
_OUTLIER = 4
# The tolerance aims at this part of the error allowed, so that chance seldom takes a check past it.
_AIM = 0.6
_MOST_ROUNDS = 10
# Steps are cut by powers of the golden ratio, so that no two lengths share their instants.
_SHORTER = 0.382
# A tolerance is loosened by at most this, with no new test; and a truth must be this much tighter.
_MOST_LOOSER, _CLOSE = 10, 4
# The pilots' distance from their start is taken at this many even times, and where it peaks.
_STOPS = 8
# Stability limits the steps if a tolerance that is `_TIGHTER` times looser saves less than this.
_STIFF = 0.75
# Other steps are then likely to gain much. Otherwise they are tried only for this many times the
# cost of compiling them.
_LONG_SHOT = 3
# Calibrating costs about as much as solving so many pairs of batches.
_OWN_RUNS = 8
# Past this size, dense normal modes cost more than their longer steps save.
MOST_MODES = 1024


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
        self.solver = FullSolver(system, Plain(), self._count, mesh)
        self.gradient = costs.gradient_cost(system, params := as_resumed(pilots).params)
        self.spent = costs.COMPILING
        self.pilots, self._others = pilots, _other_splittings(system, params, ts)
        self.steps, blur = self._probe(self.solver, self.control)
        self._stiff: bool | None = None
        self._guess_tolerance()
        self._choose_splitting()
        self._most_spent: np.ndarray
        self._random = np.random.default_rng(0)
        self._start(typical, blur)

    @property
    def cost(self) -> float:
        """Of one more solve."""
        return costs.solve_cost(self.solver, self.gradient, self.steps, len(self.ts))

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
        if self._bound() > self.allowed:
            counts = np.concatenate([np.full(len(drawn), 1 / max(len(drawn), 1)), shares[outliers]])
            self._calibrate(few, counts, take_samples(solves, checked), truth)
            return None
        for mine, better in zip(solves[:4], truth[:4], strict=True):
            mine[checked] = better
        return solves

    def _run(self, params: PyTree, ts: np.ndarray, control: Control) -> Solves:
        before = self.solver.work
        solves = self.solver(params, ts, control)
        steps = (self.solver.work - before) / len(solves.tries)
        self.spent += len(solves.tries) * costs.solve_cost(
            self.solver, self.gradient, steps, len(ts)
        )
        return solves

    def _note_steps(self, solves: Solves) -> None:
        self.steps = float(solves.tries.mean())
        self.busiest = max(self.busiest, self.solver.busiest, key=len)

    def _probe(self, solver: FullSolver, control: Control) -> tuple[float, Sizes]:
        """The steps of a solve, foreseen from the first that two batches take; and the `blur`."""
        few = take_samples(self.pilots, slice(2 * solver.size))
        ends = self.ts[[0, -1]]
        found = solver(few, ends, control._replace(typical=np.zeros(1)), TRIES - 2)
        done = np.abs(found.reached - ends[0]) / (np.ptp(ends) or 1)
        steps = np.where(
            found.finished, found.tries, found.tries / np.maximum(done, 1 / MOST_STEPS)
        )
        self.spent += found.tries.sum() * costs.step_cost(solver, self.gradient)
        return min(float(np.median(steps)), MOST_STEPS) + len(self.ts) - 2, np.median(found.blur, 0)

    def _guess_tolerance(self) -> None:
        """From the steps that a probe took."""
        tolerance = np.asarray(self.allowed / max(_ADDING * self.steps, _FEWEST_ADDING))
        self.control = self.control._replace(tolerance=tolerance, typical=np.zeros(1))

    def _choose_splitting(self) -> bool:
        """Try other splittings while the solves to come cost enough to pay for compiling them."""
        changed = False
        while (
            work := (self._expected + _OWN_RUNS * self._fewest_checked()) * self.cost
        ) > costs.COMPILING or self.steps > MOST_STEPS / 4:
            if self._stiff is None:
                loose = self.control._replace(tolerance=_TIGHTER * self.control.tolerance)
                steps = [self._probe(self.solver, c)[0] for c in (loose, self.control)]
                capped = np.ptp(self.ts) > _STIFF * steps[1] * self.control.longest
                self.steps = max(self.steps, steps[1])
                self._stiff = bool(steps[0] > _STIFF * steps[1] and not capped)
            if not self._stiff and work < _LONG_SHOT * costs.COMPILING:
                break
            best = self.cost / costs.step_cost(self.solver, self.gradient)
            if best < len(self.ts) or (splitting := next(self._others, None)) is None:
                break
            other = FullSolver(self.system, splitting, self._count, self.solver.mesh)
            tries, _ = self._probe(other, self.control)
            self.spent += costs.COMPILING
            if costs.solve_cost(other, self.gradient, tries, len(self.ts)) < self.cost:
                self.solver, self.steps, self._stiff, changed = other, tries, None, True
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
        leaves = np.bincount(per_entry(np.arange(len(blur)), layout, entries), minlength=len(blur))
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
        self.first = self._calibrate(self.pilots, np.full(count, 1 / count), rough, self.first)

    def _calibrate(
        self, params: PyTree, shares: np.ndarray, found: Solves, truth: Solves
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
                # The error of a run goes as the tolerance to the power 4/5, and its steps as −1/5.
                factor, tolerance = (
                    max((_AIM * aim / error) ** 1.25, 1 / _TIGHTER),
                    self.control.tolerance,
                )
                self.control = self.control._replace(tolerance=factor * tolerance)
                self.steps *= factor**-0.2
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
        looser = 1.0 if rounds else np.clip(_AIM * (aim / (error or aim)) ** 1.25, 1, _MOST_LOOSER)
        self.control = self.control._replace(
            tolerance=self.control.tolerance * looser,
            first=np.asarray(_AIM * np.ptp(self.ts) / max(self.steps, 1)),
        )
        self.allowed = max(self.allowed, min(error / _AIM, self._limit))
        counted = squares * (len(shares) * shares)[:, None, None]
        self._squares, self._outliers = [counted * looser**1.6], 0 * squares[0]
        self._most_spent = found.spent.max(axis=0) * looser
        return truth

    def _steps_over_something(self, found: Solves, truth: Solves) -> bool:
        """Whether the referee's steps are so much shorter that it may see what these do not."""
        return bool((truth.tries > _OUTLIER * found.tries).any())

    def _strict(self) -> Control:
        span, solver = np.ptp(self.ts), self.solver
        free = _NEXT_TO_NOTHING / (costs.step_cost(solver, self.gradient) * self._fewest_checked())
        steps = max(_REFEREE_STEPS, min(free, _MOST_REFEREE_STEPS), self.steps / _SHORTER**0.5)
        longest = np.asarray(min(span / steps, self.control.longest * _SHORTER))
        tolerance = self.control.tolerance / _TIGHTER
        return self.control._replace(
            tolerance=tolerance, longest=longest, first=_SHORTER**0.5 * longest
        )

    def _strict_cost(self) -> float:
        steps = max(np.ptp(self.ts) / (self._strict().longest or 1), 2 * self.steps)
        return costs.solve_cost(self.solver, self.gradient, steps, len(self.ts))

    def _fewest_checked(self) -> int:
        """Fewer would leave a batch, or one of two cores, idle."""
        return 2 * self.solver.size

    def _pick(self, solves: Solves, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A draw of as many samples as the credit pays for; and the worst outliers of the rest."""
        count = int(self._credit / self._strict_cost() + 1e-9)
        count -= count % self._fewest_checked()
        keys = np.log(np.maximum(shares, 1e-300)) + self._random.gumbel(size=len(shares))
        drawn = np.argsort(-keys)[: max(count, 0)]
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

    def _bound(self) -> float:
        """The error, with two standard errors added to its square."""
        squares = np.concatenate(self._squares)
        chance = 2 * squares.std(axis=0) / len(squares) ** 0.5
        return math.sqrt((self.error**2 + chance).max())


def _typical(solves: Solves) -> np.ndarray:
    usable = solves.finished if solves.finished.any() else ~solves.finished
    return np.nan_to_num(np.median(solves.reach[usable], axis=0), posinf=0).astype(float)


def _other_splittings(system: System, pilots: PyTree, ts: np.ndarray) -> Iterator[Splitting]:
    kinds, own = suitable_kinds(system), system.problem.frame
    if "fourier" in kinds:
        yield OwnFourier()
    if own.frequencies is not None:
        yield Shared(own)
    elif "modes" in kinds and (system.layout.size <= MOST_MODES or len(kinds) == 1):
        frame, verdict = find_frame(system, pilots, "modes", ts[[0, -1]].mean())
        if int(verdict.code) == Status.OK:
            yield Shared(frame)
