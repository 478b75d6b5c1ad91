"""One kernel fit, its leave-one-out errors, and the search for its best settings."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from scipy.linalg import blas, cho_solve, lapack, solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

Points = Float[np.ndarray, "samples dims"]

# Added to the diagonal, times √M for M samples. The larger ones smooth the solves' noise.
_JITTERS = (1e-12, 1e-9, 1e-6)
# The bandwidth is sought in these factors, the coarse one first.
_COARSE, _FINE = 2.2, 1.3
_MOST_MOVES = 6
# A change of settings must lower the mean error by this factor to be worth going on with.
_GAIN = 0.98
# The metric is learned from the slopes at this many samples, as these powers of Σ JᵀJ.
_SLOPES, _POWERS = 128, (1 / 2, 1 / 4)
# No direction shrinks below this part of the longest, lest a slow change along it go unseen.
_THINNEST = 1e-3


class Setting(NamedTuple):
    """Distances are those of `points @ metric`. With `unwound`, ψ is fitted without its turn."""

    metric: Float[np.ndarray, "dims dims"]
    gaussian: bool = True
    jitter: float = _JITTERS[1]
    unwound: bool = False


class Values(NamedTuple):
    """What is fitted: coefficients; and for ψ, the angle by which each sample has turned."""

    coefficients: Inexact[Any, "samples times rank"]
    angles: Float[Any, "samples times"] | None = None


def kernel(squares: Any, gaussian: Any, xp: ModuleType = np) -> Any:
    """The Gaussian, or else Matérn 5/2, of squared distances."""
    if xp is np and gaussian:
        return np.exp(-0.5 * squares)
    # Its derivative is finite at zero, but that of the root is not.
    r = xp.sqrt(5 * squares + (0 if xp is np else 1e-30))
    matern = (1 + r * (1 + r / 3)) * xp.exp(-r)
    return matern if xp is np else xp.where(gaussian, xp.exp(-0.5 * squares), matern)


def as_columns(values: Values, unwound: Any, xp: ModuleType = np) -> Any:
    """Real columns, of which `from_columns` makes the coefficients again."""
    c, angles = values
    if angles is None:
        return xp.concatenate([c.real, c.imag] if xp.iscomplexobj(c) else [c], -1).reshape(
            len(c), -1
        )
    angles = (angles * unwound)[..., None]
    c = c * xp.exp(1j * angles)
    return xp.concatenate([c.real, c.imag, angles], axis=-1).reshape(len(c), -1)


def from_columns(rows: Any, like: Values, xp: ModuleType = np) -> Any:
    _, times, rank = like.coefficients.shape
    rows = rows.reshape(len(rows), times, -1)
    if not xp.iscomplexobj(like.coefficients):
        return rows
    c = rows[..., :rank] + 1j * rows[..., rank : 2 * rank]
    return c if like.angles is None else c * xp.exp(-1j * rows[..., -1:])


class Fit:
    """The interpolant of one setting.

    Attributes:
        errors: For each sample, the error of the fit to all others, at the worst time.
        precisions: One over the kernel's variance at each sample, given all others.
    """

    def __init__(self, points: Points, values: Values, setting: Setting, least_jitter: float):
        self.setting, self.values, self.nodes = setting, values, points @ setting.metric
        matrix, count = self.against(self.nodes), len(points)
        self.jitter = max(setting.jitter, least_jitter) * count**0.5
        while True:
            self.factor, failed = lapack.dpotrf(matrix + self.jitter * np.eye(count), lower=True)
            if not failed:
                break
            self.jitter *= 10
        columns = as_columns(values, setting.unwound)
        self.mean = columns.mean(axis=0)
        self.weights = cho_solve((self.factor, True), columns - self.mean, check_finite=False)
        # The closed form of Rippa (1999), from the diagonal of the inverse.
        inverse = lapack.dtrtri(self.factor, lower=True)[0]
        self.precisions = np.einsum("ij,ij->j", inverse, inverse)
        left_out = columns - self.weights / self.precisions[:, None]
        misses = np.abs(from_columns(left_out, values) - values.coefficients)
        self.errors = np.sqrt((misses**2).sum(axis=2).max(axis=1))

    def against(self, nodes: Points) -> Float[np.ndarray, "new samples"]:
        return kernel(cdist(nodes, self.nodes, "sqeuclidean"), self.setting.gaussian)

    def __call__(self, points: Points) -> Inexact[np.ndarray, "new times rank"]:
        rows = self.against(points @ self.setting.metric) @ self.weights + self.mean
        return from_columns(rows, self.values)

    def slopes(self) -> Float[np.ndarray, "dims dims"]:
        """Σ JᵀJ over some of the samples, for the fit's Jacobian J by the points."""
        some = self.nodes[:: -(-len(self.nodes) // _SLOPES)]
        squares = cdist(some, self.nodes, "sqeuclidean")
        r = np.sqrt(5 * squares)
        rates = np.exp(-0.5 * squares) if self.setting.gaussian else 5 / 3 * (1 + r) * np.exp(-r)
        offsets = some.T[:, :, None] - self.nodes.T[:, None]
        jacobian = (rates * offsets).reshape(-1, len(self.nodes)) @ self.weights
        jacobian = self.setting.metric @ jacobian.reshape(len(offsets), -1)
        return jacobian @ jacobian.T

    def foretold(self, points: Points, count: int) -> Float[np.ndarray, " new"]:
        """Square errors: those of the `count` nearest nodes, scaled by the kernel's variance."""
        nodes = points @ self.setting.metric
        near = KDTree(self.nodes).query(nodes, np.arange(min(count, len(self.nodes))) + 1)[1]
        return self._variance(nodes)[0] * (self.errors**2 * self.precisions)[near].mean(axis=1)

    def most_telling(self, points: Points, needs: np.ndarray, count: int) -> list[int]:
        """In turn, the point of the largest variance times need, by pivoted Cholesky."""
        nodes = points @ self.setting.metric
        (variance, known), found = self._variance(nodes), list[int]()
        rows = np.vstack([known, np.zeros((count, len(nodes)))])
        for row in range(len(known), len(known) + min(count, len(nodes))):
            found.append(best := int(np.argmax(variance * needs)))
            column = kernel(((nodes - nodes[best]) ** 2).sum(axis=1), self.setting.gaussian)
            column -= blas.dgemv(1.0, rows[:row].T, rows[:row, best])
            rows[row] = column / np.sqrt(variance[best])
            variance = np.maximum(variance - rows[row] ** 2, self.jitter * (variance > 0))
            variance[best] = 0
            needs = np.where(variance > 0, needs, -1)
        return found

    def _variance(self, nodes: Points) -> tuple[np.ndarray, Float[np.ndarray, "samples new"]]:
        """What the samples leave of the kernel's variance; and the factor of what they explain."""
        known = solve_triangular(self.factor, self.against(nodes).T, lower=True, check_finite=False)
        return np.maximum(1 - (known**2).sum(axis=0), 0) + self.jitter, known


def first_setting(points: Points, used: np.ndarray) -> Setting:
    """A bandwidth of a few times the distance between neighbours, along the dimensions `used`."""
    extent = np.maximum(np.ptp(points, axis=0), 1e-3)
    return Setting(np.diag(used / extent) * len(points) ** (1 / max(used.sum(), 1)) / 2)


def search(
    points: Points, values: Values, start: Setting, least_jitter: float, goal: float, thorough: bool
) -> tuple[Fit, int]:
    """The best fit near `start`, by its mean error, which the rim spoils less than its square.

    Errors far below the `goal` count as equal. Also returns how many fits were tried.
    """
    tried = []

    def attempt(setting: Setting) -> Fit:
        tried.append(setting)
        return Fit(points, values, setting, least_jitter)

    def score(fit: Fit) -> float:
        return float(np.hypot(fit.errors, goal / 100).mean())

    def widen(best: Fit, factor: float) -> Fit:
        for change in (factor, 1 / factor):
            before = best
            for _ in range(_MOST_MOVES):
                other = attempt(best.setting._replace(metric=change * best.setting.metric))
                if not score(other) < _GAIN * score(best):
                    break
                best = other
            if best is not before:
                break
        return min(best, other, key=score)

    def or_else(best: Fit, factor: float | None, **changes: Any) -> Fit:
        other = attempt(best.setting._replace(**changes))
        return min(best, other if factor is None else widen(other, factor), key=score)

    best = attempt(start)
    if values.angles is not None:
        best = or_else(best, _COARSE if thorough else None, unwound=not start.unwound)
    best = widen(widen(best, _COARSE) if thorough else best, _FINE)
    # Matérn's kernel does best at about half the Gaussian's metric.
    ratio = 1 / 2 if best.setting.gaussian else 2
    best = or_else(
        best, _COARSE, gaussian=not best.setting.gaussian, metric=ratio * best.setting.metric
    )
    for _ in range((3 if thorough else 1) * (np.count_nonzero(start.metric.any(axis=1)) > 1)):
        before, slopes = best, best.slopes()
        others = [
            attempt(best.setting._replace(metric=_stretched(best, points, slopes, p)))
            for p in _POWERS
        ]
        best = min(best, widen(min(others, key=score), _FINE), key=score)
        if not score(best) < _GAIN * score(before):
            break
    for jitter in _JITTERS:
        if best.setting.gaussian and jitter != best.setting.jitter and jitter >= least_jitter:
            best = or_else(best, None, jitter=jitter)
    return best, len(tried)


def _stretched(fit: Fit, points: Points, slopes: np.ndarray, power: float) -> np.ndarray:
    """A power of the `slopes`, at the size that keeps the fit's nodes as far apart as they are."""
    strengths, axes = np.linalg.eigh(slopes)
    if not strengths[-1] > 0:
        return fit.setting.metric
    lengths = np.maximum(np.maximum(strengths / strengths[-1], 0) ** power, _THINNEST)
    metric = axes * lengths * np.any(fit.setting.metric, axis=1, keepdims=True)
    return metric * np.sqrt(
        fit.nodes.var(axis=0).sum() / ((points @ metric).var(axis=0).sum() or 1)
    )
