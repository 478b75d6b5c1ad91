"""The error of the best basis of each rank, from the pilots' singular values."""

import numpy as np
from jaxtyping import Float

from .norms import Rows, Sizes, leaves_of
from .pilots import Pilots


def best_errors(pilots: Pilots, states: list[Rows], divisors: Sizes) -> Float[np.ndarray, " ranks"]:
    """For each rank from zero, the least error of a basis at the worst of these times."""
    return np.max([_best_errors_at(pilots, state, divisors) for state in states], axis=0)


def _best_errors_at(pilots: Pilots, state: Rows, divisors: Sizes) -> Float[np.ndarray, " ranks"]:
    c, rows = pilots.coordinates(state)
    count, roots = len(c), np.sqrt(pilots.strata.shares)
    c = c.astype(complex) * (roots[:, None] / (np.abs(c).max() or 1))
    vectors = np.linalg.svd(np.transpose(np.linalg.qr(c.T, mode="r")))[0]
    # The j-th principal part of the weighted pilots is vectors[:, j] times the j-th of these rows.
    mixing = vectors.conj().T * roots
    # The fields of the rows, above those of i times the rows.
    mixing = np.block([[mixing.real, mixing.imag], [-mixing.imag, mixing.real]])
    # The sums over the pilots of Re², Re·Im and Im² of the vectors' entries.
    parts = np.hstack([vectors.real, vectors.imag])
    overlaps, errors = parts.T @ parts, np.zeros(count + 1)
    for leaf, divisor in zip(leaves_of(rows, pilots.layout), divisors, strict=True):
        if divisor > 0:
            fields = mixing @ (leaf.astype(float) / divisor)
            # The parts are not orthogonal within one leaf, so every pair of them counts.
            pairs = (overlaps * (fields @ fields.T)).reshape(2, count, 2, count).sum(axis=(0, 2))
            tails = np.diagonal(pairs[::-1, ::-1].cumsum(axis=0).cumsum(axis=1))[::-1]
            errors[:-1] = np.maximum(errors[:-1], np.sqrt(np.abs(tails)))
    return errors
