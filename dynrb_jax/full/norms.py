"""The norm of `rtol`, on the host: one number for each leaf of q and of p, or of ψ or u."""

import math

import numpy as np
from jaxtyping import Float, Inexact

from ..coordinates.layout import Layout
from .stepping import LEAST_MOTION

Sizes = Float[np.ndarray, "*rows leaves"]

# A leaf that moves less than this many times its round-off counts as staying zero.
_NOISE = 10


def leaf_ends(layout: Layout, entries: int) -> np.ndarray:
    """Where each leaf of each field ends in a row."""
    return np.cumsum([math.prod(shape) for shape in layout.shapes] * (entries // layout.size))


def leaf_norms(rows: Inexact[np.ndarray, "*rows entries"], layout: Layout) -> Sizes:
    """Of rows of real fields, or of ψ."""
    pieces = np.split(rows, leaf_ends(layout, rows.shape[-1])[:-1], axis=-1)
    norms = np.stack([norm(piece) for piece in pieces], axis=-1)
    if layout.is_complex and not np.iscomplexobj(rows):
        return np.hypot(*np.split(norms, 2, axis=-1))
    return norms


def along_row(sizes: Float[np.ndarray, " leaves"], layout: Layout, entries: int) -> np.ndarray:
    """One number for each leaf, repeated for each of its entries in a row."""
    lengths = np.diff(leaf_ends(layout, entries), prepend=0)
    return np.repeat(np.resize(sizes, len(lengths)), lengths)


def norm(x: Inexact[np.ndarray, "*rows entries"]) -> Float[np.ndarray, " *rows"]:
    """Along the last axis, with squares that neither overflow nor vanish."""
    if np.iscomplexobj(x):
        return np.hypot(norm(x.real), norm(x.imag))
    with np.errstate(all="ignore"):
        result = np.sqrt(np.einsum("...i,...i", x, x, dtype=float))
        if 1e-140 < np.nanmax(result, initial=0) < 1e140 or not x.any():
            return result
        unit = np.abs(x).max(axis=-1, initial=np.finfo(x.dtype).tiny).astype(float)
        return unit * np.linalg.norm(x / unit[..., None], axis=-1)


def distances(a: np.ndarray, b: np.ndarray, layout: Layout) -> Sizes:
    with np.errstate(all="ignore"):
        return leaf_norms(a - b, layout)


def mean_norm(norms: Float[np.ndarray, "samples *rest"], shares: np.ndarray) -> np.ndarray:
    """The root of the weighted sum of squares over the samples."""
    return norm(np.moveaxis(norms, 0, -1) * np.sqrt(shares))


def relative(errors: Sizes, divisors: Sizes) -> Sizes:
    """A leaf whose divisor is zero is left out."""
    return errors / np.where(divisors > 0, divisors, np.inf)


class Scale:
    """What the errors of each leaf are relative to: the farthest that it gets from its start.

    That is a mean over all samples and a maximum over all times, so it is known only roughly.
    Every estimate here errs low, which makes the solver stricter.

    Args:
        fields: A few samples, at times all along the run.
        typical: Which of those were drawn at random.
        blur: The round-off that a run adds to each leaf.
    """

    def __init__(self, layout: Layout, fields: np.ndarray, typical: np.ndarray, blur: Sizes):
        self.layout, moved = layout, distances(fields, fields[:, :1], layout)
        sizes, some = leaf_norms(fields[:, 0], layout), typical if typical.any() else ~typical
        # The median misses a brief event whose time differs by sample, and the mean overstates it.
        brief = mean_norm(moved[some], np.full(some.sum(), 1 / some.sum())) / 4
        self._reach = np.maximum(np.median(moved[some], axis=0), brief).max(axis=0)
        self._size = np.median(sizes[some], axis=0)
        self.round_off = blur + np.finfo(layout.dtype).eps * np.maximum(self._size, self._reach)
        self.forget()

    def forget(self) -> None:
        self._summed: np.ndarray = np.zeros(())

    def add(self, fields: Float[np.ndarray, "samples times entries"], shares: np.ndarray) -> None:
        """Count these samples, with their own shares of the whole ensemble."""
        self._summed = np.hypot(self._summed, mean_norm(self.motion(fields), shares))

    def motion(self, fields: Float[np.ndarray, "samples times entries"]) -> Sizes:
        """Each sample's distance from its start; at the start, what its size counts for."""
        moved = distances(fields, fields[:, :1], self.layout)
        moved[:, 0] = LEAST_MOTION * leaf_norms(fields[:, 0], self.layout)
        return moved

    def divisors(self, estimate: Sizes | None = None) -> Float[np.ndarray, " leaves"]:
        """Zero for a leaf that stays zero. `estimate` is a mean `motion` over the ensemble."""
        sums = np.atleast_2d(np.maximum(self._summed, 0 if estimate is None else estimate))
        found = np.maximum(np.maximum(self._reach, LEAST_MOTION * self._size), sums.max(axis=0))
        return np.where(found + self._size > _NOISE * self.round_off, found, 0)

    def divisors_of(self, fields: Float[np.ndarray, "samples times entries"]) -> Sizes:
        """A sample that moves farther than most may err by more: it adds as much to `divisors`."""
        motion, common = np.nan_to_num(self.motion(fields)), self.divisors()
        own = np.maximum(motion, motion[:, :1])
        return np.maximum(common, np.where(own > _NOISE * self.round_off, own, 0))
