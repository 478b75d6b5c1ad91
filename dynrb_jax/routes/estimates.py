"""The error of an ensemble, from that of a draw of its samples."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .sweep import Draw, Sweep


class Estimate(NamedTuple):
    """At the worst time and leaf. `bound` has two standard errors added to the error's square."""

    error: float
    bound: float
    # The part of the estimate's square that its largest term makes up.
    concentration: float


def estimate(
    sweep: Sweep,
    drawn: Draw,
    errors: Float[np.ndarray, "drawn times leaves"],
    known: Float[np.ndarray, "times leaves"] | float,
) -> Estimate:
    """For relative `errors` of the draw, and the `known` square of the other samples' error."""
    with np.errstate(over="ignore", invalid="ignore"):
        terms = drawn.shares[:, None, None] * errors**2
        total = terms.sum(axis=0) + known
    if not np.isfinite(total).all() or total.max() > 1e100:
        return Estimate(math.inf, math.inf, 1)
    # A sample that was sure to be drawn adds no chance.
    chance = np.maximum(1 - sweep.shares[drawn.samples] / drawn.shares, 0)
    mean = np.tensordot(chance, terms, 1) / (chance.sum() or 1)
    bounds = total + 2 * np.sqrt(np.tensordot(chance, (terms - mean) ** 2, 1))
    worst = np.unravel_index(bounds.argmax(), bounds.shape)
    largest = (chance * terms[:, *worst]).max(initial=0) / (total[worst] or 1)
    return Estimate(math.sqrt(total.max()), math.sqrt(bounds.max()), largest)
