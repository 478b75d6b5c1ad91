"""The rank that a reduced run needs, from the singular values of the solved samples."""

import numpy as np
from jaxtyping import Float

from ..core.picking import spread_out
from ..full.norms import Sizes, leaf_ends
from ..problem.system import System
from .store import encode
from .sweep import Sweep

# The reduced model's error is about this many times that of the best basis.
EXCESS = 2.5
# A rank can be told from this many times as many samples.
SAMPLES_PER_RANK = 2.5
_MOST_SAMPLES, _MOST_TIMES = 192, 6


def best_errors(sweep: Sweep, system: System) -> Float[np.ndarray, " ranks"]:
    """For each rank from zero, the least error of a basis in this frame, at the worst time."""
    c = sweep.values.coefficients[:_MOST_SAMPLES]
    shares = np.maximum(sweep.shares[sweep.order[: len(c)]], 1e-300)
    times = spread_out(len(sweep.ts), _MOST_TIMES)
    # The solved samples may move farther than most, and count as a whole ensemble here.
    motion = np.sqrt(
        np.tensordot(shares / shares.sum(), (sweep.motions[: len(c)] / sweep.store.units) ** 2, 1)
    )
    divisors = sweep.referee.scale.divisors(motion * sweep.store.units)
    each = (
        _at_one_time(system, sweep.store.lift(c[:, i], i), shares / shares.sum(), divisors)
        for i in times
    )
    errors = np.max(list(each), axis=0)
    if len(c) == sweep.count:
        return errors
    # A basis fits the samples that it was made from better than it fits the others.
    return errors * len(c) / np.maximum(len(c) - np.arange(len(c) + 1), 1)


def _at_one_time(
    system: System, fields: np.ndarray, shares: np.ndarray, divisors: Sizes
) -> np.ndarray:
    c, plain, turned, *_ = encode(system, fields)
    count, roots, layout = len(c), np.sqrt(shares), system.layout
    c = c.astype(complex) * (roots[:, None] / (np.abs(c).max() or 1))
    vectors = np.linalg.svd(np.transpose(np.linalg.qr(c.T, mode="r")))[0]
    # The j-th principal part of the weighted samples is vectors[:, j] times the j-th of these rows.
    mixing = vectors.conj().T * roots
    # The fields of the rows, above those of i times the rows.
    mixing = np.block([[mixing.real, mixing.imag], [-mixing.imag, mixing.real]])
    # The sums over the samples of Re², Re·Im and Im² of the vectors' entries.
    parts = np.hstack([vectors.real, vectors.imag])
    overlaps, errors = parts.T @ parts, np.zeros(count + 1)
    pieces = np.split(np.vstack([plain, turned]), leaf_ends(layout, system.entries)[:-1], axis=1)
    for leaf, divisor in enumerate(divisors):
        if divisor > 0:
            rows = mixing @ (np.hstack(pieces[leaf :: len(divisors)]).astype(float) / divisor)
            # The parts are not orthogonal within one leaf, so every pair of them counts.
            pairs = (overlaps * (rows @ rows.T)).reshape(2, count, 2, count).sum(axis=(0, 2))
            tails = np.diagonal(pairs[::-1, ::-1].cumsum(axis=0).cumsum(axis=1))[::-1]
            errors[:-1] = np.maximum(errors[:-1], np.sqrt(np.abs(tails)))
    return errors


def rank_for(
    sweep: Sweep, system: System, error: float, most: int, solve: bool = True
) -> tuple[int, np.ndarray]:
    """The least rank, up to `most`, whose best basis errs by `error`; and each rank's error.

    Unless too few samples are solved to tell, and it may not `solve` more: then the rank is higher.
    """
    while True:
        errors = best_errors(sweep, system)
        rank, count = min(max(int(np.argmax(errors <= error)), 1), most), len(errors) - 1
        enough = count >= min(SAMPLES_PER_RANK * rank, _MOST_SAMPLES)
        if enough or not solve or not len(more := sweep.draw(count, ~sweep.solved).samples):
            return rank, errors
        sweep.solve(more)
        if sweep.failures:
            return rank, errors
