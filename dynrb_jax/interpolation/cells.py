"""Boxes of the parameters, each with a fit of its own. They deal with jumps, labels and size."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int
from scipy.spatial import KDTree

from ..core.chunks import take_samples
from ..core.picking import spread_out
from ..core.threads import map_threads
from ..solver.costs import fit_cost
from .kernels import Fit, Points, Setting, Values, first_setting, search
from .points import distinct

# A cell is halved only from this many solved samples on. Each half keeps the second or more.
_FEWEST_TO_HALVE, _FEWEST_IN_HALF = 48, 8
# The halves must lower the mean logarithm of the errors by this much.
_HALVING_GAIN = 0.2
# A parameter with no more values than this may be a category, and is always tried for halving.
_FEW_VALUES = 8
# Settings are sought again once a cell has grown by this factor; and thoroughly up to this size.
_GROWN, _THOROUGH = 1.15, 150
# They are sought at up to this many of the saved times.
_MOST_TIMES = 6
# A sample's doubt comes from this many solved neighbours.
NEIGHBOURS = 3
# The entries of the kernel that are held at once.
_BLOCK = 2**18


@dataclasses.dataclass
class Cell:
    """The samples with `lower` ≤ point < `upper`. Of them, `nodes` are solved and in the `fit`."""

    lower: Float[np.ndarray, " dims"]
    upper: Float[np.ndarray, " dims"]
    members: Int[np.ndarray, " members"]
    setting: Setting
    nodes: Int[np.ndarray, " nodes"] = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    fit: Fit = dataclasses.field(init=False)
    # How many nodes it had when its settings were last sought.
    sought: int = 0


class Cells:
    """A fit over all the `points`, which grows with the samples that are solved.

    Args:
        points: Every sample.
        labels: The dimensions along which nothing is interpolated.
        goal: The error to reach.
        most: The most nodes of one cell.
        eps: The precision in which the fit must be usable.

    Attributes:
        spent: The cost of the searches so far, in multiply-adds.
    """

    def __init__(self, points: Points, labels: np.ndarray, goal: float, most: int, eps: float):
        self.points, self.labels, self.goal, self.most = points, labels, goal, most
        self.least_jitter, self.spent = 10 * eps, 0.0
        first, group = distinct(points[:, labels])
        groups = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
        margin = np.where(labels, 0.5, np.inf)
        self.cells = [
            Cell(points[i] * labels - margin, points[i] * labels + margin, members, Setting(margin))
            for i, members in zip(first, groups, strict=True)
        ]

    @property
    def nodes(self) -> Int[np.ndarray, " nodes"]:
        return np.concatenate([cell.nodes for cell in self.cells])

    def refit(self, rows: Int[np.ndarray, " samples"], values: Values, seek: bool = True) -> None:
        """Fit the solved samples, which have these rows of the `values`. The others have −1."""
        times = spread_out(values.coefficients.shape[1], _MOST_TIMES)
        values = Values(*(x if x is None else x[:, times] for x in values))
        self._rows, self._values = rows, values
        self.cells = [part for cell in self.cells for part in self._refit(cell, seek)]

    def predict(
        self, rows: np.ndarray, values: Values, samples: np.ndarray
    ) -> Inexact[np.ndarray, "new times rank"]:
        """For `samples`, from any `values` of the same nodes, with the same settings."""
        result = np.empty((len(samples), *values.coefficients.shape[1:]), values.coefficients.dtype)
        for cell, places in self.sorted(samples):
            fit = Fit(
                self.points[cell.nodes],
                take_samples(values, rows[cell.nodes]),
                cell.setting,
                self.least_jitter,
            )
            result[places] = self._in_blocks(fit, cell, samples[places])
        return result

    def foretold(self, samples: Int[np.ndarray, " some"]) -> Float[np.ndarray, " samples"]:
        """The square errors to expect of these samples, and zero for the others."""
        squares = np.zeros(len(self.points))
        for cell, places in self.sorted(samples):
            each = functools.partial(cell.fit.foretold, count=NEIGHBOURS)
            squares[samples[places]] = self._in_blocks(each, cell, samples[places])
        return squares

    def sorted(self, samples: Int[np.ndarray, " some"]) -> Iterator[tuple[Cell, np.ndarray]]:
        """Each cell that has any of these samples, and their places among them."""
        place = np.full(len(self.points), -1)
        place[samples] = np.arange(len(samples))
        for cell in self.cells:
            if len(places := place[cell.members][place[cell.members] >= 0]):
                yield cell, places

    def neighbours(self, count: int, across: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """For every sample, the distances of the nearest nodes, and which they are.

        They are of its own cell, unless it may look `across` the walls.
        """
        distances = np.empty((len(self.points), count))
        nearest = np.empty(distances.shape, int)
        for cell in self.cells:
            nodes, metric = self.nodes if across else cell.nodes, cell.setting.metric
            orders = np.minimum(np.arange(count), len(nodes) - 1) + 1
            distances[cell.members], found = KDTree(self.points[nodes] @ metric).query(
                self.points[cell.members] @ metric, orders, workers=-1
            )
            nearest[cell.members] = nodes[found]
        return distances, nearest

    def errors(self) -> Float[np.ndarray, " samples"]:
        """The leave-one-out error of each node, and zero for the other samples."""
        errors = np.zeros(len(self.points))
        for cell in self.cells:
            errors[cell.nodes] = cell.fit.errors if len(cell.nodes) >= NEIGHBOURS else 1
        return errors

    def _in_blocks(self, function: Callable, cell: Cell, samples: np.ndarray) -> np.ndarray:
        count = min(-(-len(samples) * len(cell.nodes) // _BLOCK), len(samples))
        return np.concatenate(map_threads(function, np.array_split(self.points[samples], count)))

    def _refit(self, cell: Cell, seek: bool) -> list[Cell]:
        cell.nodes = cell.members[self._rows[cell.members] >= 0]
        if not cell.sought:
            cell.setting = first_setting(self.points[cell.nodes], ~self.labels)
        elif not seek or len(cell.nodes) < _GROWN * cell.sought:
            cell.fit = Fit(*self._data(cell), cell.setting, self.least_jitter)
            return [cell]
        if len(cell.nodes) > self.most and cell.sought:
            for dim in self._dimensions(cell):
                if halves := self._halves(cell, dim):
                    return [part for half in halves for part in self._refit(half, seek)]
        self._seek(cell, thorough=len(cell.nodes) <= _THOROUGH or not cell.sought)
        if len(cell.nodes) < _FEWEST_TO_HALVE or np.mean(cell.fit.errors**2) < self.goal**2:
            return [cell]
        options = [[cell]]
        for place, dim in enumerate(self._dimensions(cell)):
            if place == 0 or len(np.unique(self.points[cell.nodes, dim])) <= _FEW_VALUES:
                options.append([self._seek(half, False) for half in self._halves(cell, dim)])
        return min(filter(None, options), key=self._score)

    def _seek(self, cell: Cell, thorough: bool) -> Cell:
        count = len(cell.nodes)
        cell.fit, tried = search(
            *self._data(cell), cell.setting, self.least_jitter, self.goal, thorough
        )
        cell.setting, cell.sought = cell.fit.setting, count
        self.spent += tried * fit_cost(count)
        return cell

    def _data(self, cell: Cell) -> tuple[Points, Values]:
        return self.points[cell.nodes], take_samples(self._values, self._rows[cell.nodes])

    def _score(self, cells: list[Cell]) -> float:
        errors = np.concatenate([cell.fit.errors for cell in cells])
        return np.log(np.hypot(errors, self.goal / 10)).mean() + _HALVING_GAIN * (len(cells) - 1)

    def _dimensions(self, cell: Cell) -> Int[np.ndarray, " dims"]:
        """Those along which the cell is longest in its metric come first."""
        lengths = self.points[cell.nodes].std(axis=0) * np.linalg.norm(cell.setting.metric, axis=1)
        return np.argsort(-lengths)[: np.count_nonzero(lengths)]

    def _halves(self, cell: Cell, dim: int) -> list[Cell]:
        """Cut between the two distinct values that are nearest to the nodes' median."""
        values, counts = np.unique(self.points[cell.nodes, dim], return_counts=True)
        below = np.cumsum(counts)[:-1]
        if not len(below):
            return []
        best = np.abs(below - len(cell.nodes) / 2).argmin()
        if min(below[best], len(cell.nodes) - below[best]) < _FEWEST_IN_HALF:
            return []
        cut = np.where(np.arange(len(cell.lower)) == dim, values[best : best + 2].mean(), np.nan)
        low: Bool[np.ndarray, " members"] = self.points[cell.members, dim] < cut[dim]
        halves = [
            Cell(cell.lower, np.fmin(cell.upper, cut), cell.members[low], cell.setting, sought=1),
            Cell(np.fmax(cell.lower, cut), cell.upper, cell.members[~low], cell.setting, sought=1),
        ]
        for half in halves:
            half.nodes = half.members[self._rows[half.members] >= 0]
        return halves
