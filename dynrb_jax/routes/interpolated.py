"""The interpolated route: fit the solved samples, test the fit on fresh ones, and solve more."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Inexact

from ..core.picking import draw
from ..full.norms import relative
from ..interpolation.cells import NEIGHBOURS, Cells
from ..interpolation.interpolant import Interpolant
from ..interpolation.kernels import Values
from .estimates import Estimate, estimate
from .screen import Screen
from .sweep import PILOTS, Sweep

# The part of `rtol` that the fit may spend. With the solves' own error, that comes to 0.8.
FIT_SHARE = 0.7
# A test draws this part of the solved samples, and from `PILOTS` up to the second number.
_TESTED, _MOST_TESTED = 0.2, 200
# After a failed test, the solved samples grow by this part, picked from this many times as many.
_GROWTH, _CANDIDATES = 0.3, 6
# The fit is screened, and so can pass, once its doubt is within this many times the goal.
_NEAR = 30
# A sample is always solved if its doubt alone could use this part of the goal's square.
_LONE_SHARE = 1 / 4
# So is one within this many nodes of a node whose error could: a fractal hides more nearby.
_SURROUNDINGS = 10
# A test whose largest term is over this part of it rests on too few samples, unless it is far below
# the goal. The fit must then pass again.
_CONCENTRATED, _FAR_BELOW = 0.3, 0.3
# A cell may hold √(a solve's cost / this) nodes, so that its search costs a third of its solves.
_SEARCH_COST, _FEWEST_NODES, _MOST_NODES = 40, 300, 1500
# The trend is that of so many tests. Before there are two, the error falls as this power.
_TREND, _FIRST_POWER = 4, 2


class Interpolation:
    """With `unseen`, the fit must serve new samples, so a solved one counts as if it were not."""

    def __init__(self, sweep: Sweep, unseen: bool):
        self.sweep, self.unseen, self.goal = sweep, unseen, FIT_SHARE * sweep.rtol
        most = np.clip((sweep.referee.cost / _SEARCH_COST) ** 0.5, _FEWEST_NODES, _MOST_NODES)
        eps = float(np.finfo(sweep.system.layout.dtype).eps)
        self.cells = Cells(sweep.points, sweep.standardiser.labels, self.goal, int(most), eps)
        self.screen: Screen | None = None
        self.passed, self.error = False, math.inf

    def rounds(self) -> Iterator[Estimate]:
        """Yield each failed test. It ends when the fit has `passed`, or can do no more."""
        sweep, cells = self.sweep, self.cells
        sweep.solve(np.concatenate([self._first_nodes(cell.members) for cell in cells.cells]))
        while not sweep.failures and (~sweep.solved & (sweep.shares > 0)).any():
            self._refit(seek=True)
            found = self._test()
            sweep.note("interpolated", sweep.factors.rank, sweep.referee.steps, found.error)
            if found.bound <= self.goal and not sweep.failures:
                self.passed, self.error = True, found.error
                return
            yield found
            if not sweep.failures:
                self._refit(seek=False)
                count = math.ceil(_GROWTH * sweep.solved.sum())
                sweep.referee.expect(min(4 * count + sweep.solved.sum(), (~sweep.solved).sum()))
                sweep.solve(self._most_needed(count))

    @property
    def nodes(self) -> np.ndarray:
        return np.concatenate([cell.nodes for cell in self.cells.cells])

    def cost_to_finish(self) -> float:
        """If the error goes on falling as a power of the solves, as in the last few tests."""
        tests = [x for x in self.sweep.history if x.route == "interpolated"][-_TREND:]
        solves, errors = np.log([(x.solves, np.clip(x.error, self.goal, 1e3)) for x in tests]).T
        power = -np.polyfit(solves, errors, 1)[0] if len(set(solves)) > 1 else _FIRST_POWER
        growth = np.exp(min((errors[-1] - np.log(self.goal)) / max(power, 1e-3), 50)) - 1
        more = (growth + _GROWTH + _TESTED) * tests[-1].solves
        return min(more * self.sweep.referee.cost, self.sweep.cost_of_rest)

    def predict(self, samples: np.ndarray) -> Inexact[np.ndarray, "samples times rank"]:
        return self.cells.predict(self.sweep.rows, self.sweep.values, samples)

    def interpolant(self) -> tuple[Interpolant, np.ndarray]:
        """The fit, and its nodes. A plan for the given samples has every solved one as a node."""
        sweep = self.sweep
        if not self.unseen:
            self._refit(seek=False)
        nodes = self.nodes
        rows = np.full(sweep.count, -1)
        rows[nodes] = np.arange(len(nodes))
        return Interpolant.of(self.cells, sweep.standardiser, sweep.table, rows), nodes

    def _first_nodes(self, members: np.ndarray) -> np.ndarray:
        missing = max(NEIGHBOURS + 1 - self.sweep.solved[members].sum(), 0)
        return self.sweep.random.permutation(members[~self.sweep.solved[members]])[:missing]

    def _refit(self, seek: bool) -> None:
        sweep, before = self.sweep, self.cells.spent
        values = sweep.values
        # From the factors' units to those of `rtol`.
        unit = relative(sweep.factors.units, sweep.divisors()).max()
        self.cells.refit(sweep.rows, values._replace(coefficients=unit * values.coefficients), seek)
        sweep.spent += self.cells.spent - before
        self.nearest = self.cells.neighbours(_SURROUNDINGS)[1]
        near = self.nearest[:, :NEIGHBOURS]
        self.errors = self.cells.errors()
        self.doubt = (self.errors[near] ** 2).mean(axis=1)

    def _test(self) -> Estimate:
        """Solve a fresh draw, and compare. The fit stays as it is, so the test is fair to it."""
        sweep = self.sweep
        near = sweep.shares @ (self.doubt * ~sweep.solved) <= (_NEAR * self.goal) ** 2
        hints = (self.doubt, self._screened()) if near else (self.doubt,)
        found = self._compare(hints)
        if found.bound <= self.goal and not near:
            found = self._compare(hints := (self.doubt, self._screened()))
        if found.bound > self.goal:
            return found
        worst = (self.errors[self.nearest] ** 2).max(axis=1) / NEIGHBOURS
        lone = sweep.shares * np.maximum(self.doubt, worst) > _LONE_SHARE * self.goal**2
        lone &= ~sweep.solved & (not self.unseen)
        surprised = self._surprises(np.flatnonzero(lone))
        if surprised > self.goal:
            return Estimate(math.hypot(found.error, surprised), math.inf, 1)
        if found.concentration > _CONCENTRATED and found.bound > _FAR_BELOW * self.goal:
            return self._compare(hints)
        return found

    def _surprises(self, samples: np.ndarray) -> float:
        """Solve these samples. Returns what they would have added to the error."""
        errors = self._errors_of(samples)
        return math.sqrt(np.tensordot(self.sweep.shares[samples], errors**2, 1).max())

    def _compare(self, hints: tuple[np.ndarray, ...]) -> Estimate:
        sweep = self.sweep
        count = int(np.clip(_TESTED * sweep.solved.sum(), PILOTS, _MOST_TESTED))
        # A new sample near a solved one would fare as that does when it is left out.
        known = (
            self.unseen
            * sweep.shares
            @ (np.where(self.errors > 0, self.errors**2, self.doubt) * sweep.solved)
        )
        drawn = sweep.draw(count, ~sweep.solved, *hints)
        errors = self._errors_of(drawn.samples)
        if not self.unseen:  # Those drawn now have their own solves.
            known -= np.tensordot(sweep.shares[drawn.samples], errors**2, 1) * (1 - 1e-9)
        return estimate(sweep, drawn, errors, known)

    def _errors_of(self, samples: np.ndarray) -> Float[np.ndarray, "samples times leaves"]:
        sweep = self.sweep
        sweep.solve(samples)
        values = sweep.values
        misses = (
            self.cells.predict(sweep.rows, values, samples)
            - values.coefficients[sweep.rows[samples]]
        )
        return relative(sweep.factors.norms(misses), sweep.divisors())

    def _screened(self) -> Float[np.ndarray, " samples"]:
        """How badly the fit misses each sample's screen, with every sum counting alike."""
        sweep = self.sweep
        if self.screen is None:
            self.screen = Screen(sweep)
        seen = np.flatnonzero(self.screen.widen() & ~sweep.solved)
        sums, hints = self.screen.sums, np.zeros(sweep.count)
        fitted = self.cells.predict(sweep.rows, Values(sums[sweep.order, None]), seen)[:, 0]
        squares, floor = (fitted - sums[seen]) ** 2, np.finfo(sweep.system.layout.dtype).eps
        hints[seen] = (squares / (sweep.shares[seen] @ squares + floor)).sum(axis=1)
        return hints

    def _most_needed(self, count: int) -> np.ndarray:
        """Unsolved samples, shared among the cells by their need, and far from the nodes."""
        sweep = self.sweep
        needs = sweep.shares * (self.doubt + 1e-6 * self.goal**2) * ~sweep.solved
        open_ = needs > 0
        # By the root of the need, so that no cell with a jump takes all.
        seed, size = int(sweep.random.integers(2**31)), min(_CANDIDATES * count, open_.sum())
        candidates = draw(np.sqrt(needs), size, np.zeros(sweep.count, bool), open_, seed)[0]
        picked = [candidates[:0]]
        for cell, places in self.cells.sorted(candidates):
            mine, share = candidates[places], math.ceil(count * len(places) / len(candidates))
            picked.append(mine[cell.fit.most_telling(sweep.points[mine], needs[mine], share)])
        return np.unique(np.concatenate(picked))
