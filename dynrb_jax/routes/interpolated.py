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

# The part of `rtol` that the fit may spend, and that it and the solves together may.
_FIT_SHARE, _WHOLE_SHARE = 0.85, 0.95
# A test draws this part of the solved samples, and from `PILOTS` up to the second number.
_TESTED, _MOST_TESTED = 0.2, 200
# In each round the solved samples grow by this part, or by half of it after a test. They are picked
# from this many times as many. The solver gets ready for so many times as many more.
_GROWTH, _CANDIDATES, _AHEAD = 0.4, 6, 4
# The doubt overstates the error by up to about this. A test shows by how much, and so when the next
# can pass.
_NEAR = 3
# A sample is always solved if its doubt alone could use this part of the goal's square.
_LONE_SHARE = 1 / 4
# So is one within this many nodes of a node whose error could: a fractal hides more nearby.
_SURROUNDINGS = 10
# The kernel's variance costs M² for each sample, so it is found for no more than this many.
_MOST_FORETOLD = 20_000
# A test whose largest term is over this part of it rests on too few samples, unless it is far below
# the goal. The fit must then pass again.
_CONCENTRATED, _FAR_BELOW = 0.3, 0.3
# A cell may hold √(a solve's cost / this) nodes, so that its search costs a third of its solves.
_SEARCH_COST, _FEWEST_NODES, _MOST_NODES = 40, 300, 1500
# The trend is that of so many rounds. Before there are two, the doubt falls as this power.
_TREND, _FIRST_POWER = 4, 2


class Interpolation:
    """With `unseen`, the fit must serve new samples, so a solved one counts as if it were not."""

    def __init__(self, sweep: Sweep, unseen: bool):
        self.sweep, self.unseen, self.goal = sweep, unseen, _FIT_SHARE * sweep.rtol
        most = np.clip((sweep.referee.cost / _SEARCH_COST) ** 0.5, _FEWEST_NODES, _MOST_NODES)
        eps = float(np.finfo(sweep.system.layout.dtype).eps)
        self.cells = Cells(sweep.points, sweep.standardiser.labels, self.goal, int(most), eps)
        self.screen: Screen | None = None
        # The error over the doubt, as of the last test.
        self._ratio = 1 / _NEAR
        self._trend: list[tuple[int, float]] = []
        self.passed, self.error = False, math.inf

    def rounds(self) -> Iterator[None]:
        """Yield after each round that fails. It ends when the fit has `passed`, or cannot."""
        sweep, cells = self.sweep, self.cells
        sweep.solve(np.concatenate([self._first_nodes(cell.members) for cell in cells.cells]))
        while not sweep.failures and (waiting := ~sweep.solved & (sweep.shares > 0)).any():
            left = (_WHOLE_SHARE * sweep.rtol) ** 2 - sweep.solve_error.max() ** 2
            self.goal = math.sqrt(
                np.clip(left, (sweep.rtol / 4) ** 2, (_FIT_SHARE * sweep.rtol) ** 2)
            )
            self._refit(seek=True)
            doubt = math.sqrt(sweep.shares @ (self.doubt * (waiting | self.unseen)))
            self._trend.append((int(sweep.solved.sum()), doubt + 1e-300))
            # A test's samples are drawn, and so tell the fit less than picked ones would.
            tested = self._ratio * doubt <= self.goal
            found = self._test() if tested else Estimate(doubt, math.inf, 1)
            sweep.note("interpolated", sweep.store.rank, sweep.referee.steps, found.error)
            if found.bound <= self.goal and not sweep.failures:
                self.passed, self.error = True, found.error
                return
            if tested:
                self._ratio = float(np.clip(found.error / (doubt or 1), 1 / _NEAR, 1))
            yield
            if not sweep.failures:
                if tested:
                    self._refit(seek=False)
                count = max(math.ceil(_GROWTH * sweep.solved.sum()) // (1 + tested), PILOTS)
                sweep.referee.expect(min(_AHEAD * count, (~sweep.solved).sum()))
                sweep.solve(self._most_needed(count))

    def cost_to_finish(self) -> float:
        """If the doubt goes on falling as a power of the solves, as in the last few rounds."""
        solves, doubts = np.log(self._trend[-_TREND:]).T
        power = -np.polyfit(solves, doubts, 1)[0] if len(solves) > 1 else _FIRST_POWER
        growth = (
            np.exp(min(max(doubts[-1] - np.log(self.goal / self._ratio), 0) / max(power, 1e-3), 50))
            - 1
        )
        more = (growth + _TESTED) * self._trend[-1][0]
        return min(more * self.sweep.referee.cost, self.sweep.cost_of_rest)

    def predict(self, samples: np.ndarray) -> Inexact[np.ndarray, "samples times rank"]:
        return self.cells.predict(self.sweep.rows, self.sweep.values, samples)

    def interpolant(self) -> tuple[Interpolant, np.ndarray]:
        """The fit that was tested, and its nodes.

        The last test's samples are left out: an unusual one would spoil the fit around it.
        """
        sweep, nodes = self.sweep, self.cells.nodes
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
        unit = relative(sweep.store.units, sweep.divisors()).max()
        self.cells.refit(sweep.rows, values._replace(coefficients=unit * values.coefficients), seek)
        sweep.spent += self.cells.spent - before
        self.errors = self.cells.errors()
        self.doubt = (self.errors[self.cells.neighbours(NEIGHBOURS)[1]] ** 2).mean(axis=1)

    def _test(self) -> Estimate:
        """Solve a fresh draw, and compare. The fit stays as it is, so the test is fair to it."""
        sweep = self.sweep
        risk = self._risk()
        found = self._compare(hints := (risk, self._screened()))
        if found.bound > self.goal:
            return found
        lone = sweep.shares * risk > _LONE_SHARE * self.goal**2
        lone &= ~sweep.solved & (not self.unseen)
        surprised = self._surprises(np.flatnonzero(lone))
        if surprised > self.goal:
            return Estimate(math.hypot(found.error, surprised), math.inf, 1)
        if found.concentration > _CONCENTRATED and found.bound > _FAR_BELOW * self.goal:
            return self._compare(hints)
        return found

    def _risk(self) -> Float[np.ndarray, " samples"]:
        """The square error that each sample may have: its doubt, or more where that can mislead."""
        # A ridge may clip the corner of a cell, whose own nodes then show nothing of it.
        around = self.cells.neighbours(_SURROUNDINGS, across=True)[1]
        # Beyond its last nodes, a fit may err far more than they do.
        some = self.sweep.random.permutation(np.flatnonzero(~self.sweep.solved))[:_MOST_FORETOLD]
        worst = self.errors[around].max(axis=1) ** 2 / NEIGHBOURS
        return np.max([self.doubt, worst, self.cells.foretold(some)], axis=0)

    def _surprises(self, samples: np.ndarray) -> float:
        """Solve these samples. Returns what they would have added to the error."""
        errors = self._errors_of(samples)
        return math.sqrt(np.tensordot(self.sweep.shares[samples], errors**2, 1).max())

    def _compare(self, hints: tuple[np.ndarray, ...]) -> Estimate:
        sweep = self.sweep
        count = int(np.clip(_TESTED * sweep.solved.sum(), PILOTS, _MOST_TESTED))
        # A new sample near a solved one would fare as that does when it is left out.
        left_out = np.where(self.errors > 0, self.errors**2, self.doubt) * sweep.solved
        drawn = sweep.draw(count, ~sweep.solved, *hints)
        errors = self._errors_of(drawn.samples)
        return estimate(sweep, drawn, errors, self.unseen * sweep.shares @ left_out)

    def _errors_of(self, samples: np.ndarray) -> Float[np.ndarray, "samples times leaves"]:
        sweep = self.sweep
        sweep.solve(samples)
        values = sweep.values
        misses = (
            self.cells.predict(sweep.rows, values, samples)
            - values.coefficients[sweep.rows[samples]]
        )
        return relative(sweep.store.norms(misses), sweep.divisors())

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
        candidates = draw(np.sqrt(needs), size, seed, among=open_)
        picked = [candidates[:0]]
        for cell, places in self.cells.sorted(candidates):
            mine, share = candidates[places], math.ceil(count * len(places) / len(candidates))
            picked.append(mine[cell.fit.most_telling(sweep.points[mine], needs[mine], share)])
        return np.unique(np.concatenate(picked))
