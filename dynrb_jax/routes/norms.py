"""The norm of `rtol`, on the host: one number for each leaf of q and of p, or of ψ or u."""

import itertools
import math

import numpy as np
from jaxtyping import Float

from ..coordinates.layout import Layout

Rows = tuple[Float[np.ndarray, "samples size"], ...]
Sizes = Float[np.ndarray, "*times leaves"]


def leaves_of(fields: Rows, layout: Layout) -> list[Float[np.ndarray, "samples entries"]]:
    ends = np.cumsum([math.prod(shape) for shape in layout.shapes])[:-1]
    pieces = [np.split(np.asarray(field), ends, axis=1) for field in fields]
    if layout.is_complex:
        return [np.hstack(pair) for pair in zip(*pieces, strict=True)]
    return list(itertools.chain(*pieces))


def leaf_norms(fields: Rows, layout: Layout) -> Float[np.ndarray, "samples leaves"]:
    """Infinite for a sample that is not finite."""
    return np.stack([norm(leaf) for leaf in leaves_of(fields, layout)], axis=1)


def distances(a: Rows, b: Rows, layout: Layout) -> Float[np.ndarray, "samples leaves"]:
    with np.errstate(all="ignore"):
        return leaf_norms(tuple(map(np.subtract, a, b)), layout)


def norm(x: Float[np.ndarray, "*rows entries"]) -> Float[np.ndarray, " *rows"]:
    """Along the last axis, with squares that neither overflow nor vanish."""
    with np.errstate(all="ignore"):
        result = np.sqrt(np.einsum("...i,...i", x, x, dtype=float))
        if not 1e-140 < result.max() < 1e140:
            unit = np.abs(x).max(axis=-1, initial=np.finfo(x.dtype).tiny).astype(float)
            result = unit * np.linalg.norm(x / unit[..., None], axis=-1)
    return np.nan_to_num(result, nan=np.inf, posinf=np.inf)


def mean_norm(norms: Float[np.ndarray, "*times samples leaves"], shares: np.ndarray) -> Sizes:
    """The root of the mean square over the samples."""
    with np.errstate(all="ignore"):
        return norm(norms.swapaxes(-1, -2) * np.sqrt(shares))


def ratio(errors: Sizes, divisors: Sizes) -> float:
    """The largest relative error. A leaf whose divisor is zero is left out, if it is finite."""
    if not np.isfinite(errors).all():
        return math.inf
    return float((errors / np.where(divisors > 0, divisors, np.inf)).max())
