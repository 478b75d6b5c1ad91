"""Pictures over the saved times."""

from typing import TYPE_CHECKING

import numpy as np

from ..results.solution import Solution
from .common import axes_or_new, checked, labelled, weighted_coefficients

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def singular_values(solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """The n singular values of the weighted ensemble over time, in the problem's coordinates.

    They are those of the complex form q + ip. If the smallest grows large, raise the rank.
    Samples that have failed are left out.
    """
    real, imaginary = np.split(weighted_coefficients(checked(solution)), 2, axis=-1)
    values = np.linalg.svd(real + 1j * imaginary, compute_uv=False)
    used = np.arange(values.shape[1]) < np.asarray(solution.ranks)[:, None]
    # Values below round-off would stretch the axis.
    used &= values > np.finfo(solution.weights.dtype).eps * values[:, :1]
    ax = axes_or_new(ax)
    ax.semilogy(solution.ts, np.where(used, values, np.nan), ".-", color="C0", ms=4)
    return labelled(ax, "t", "singular values")


def rank(solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """The rank in use over time, and its ceiling."""
    ceiling, ax = checked(solution).coefficients.shape[-1] // 2, axes_or_new(ax)
    ax.plot(solution.ts, solution.ranks, ".-", drawstyle="steps-mid", label="in use")
    ax.axhline(ceiling, color="0.5", linestyle=":", label="ceiling")
    ax.set_ylim(0, ceiling + 1)
    ax.locator_params(axis="y", integer=True)
    return labelled(ax, "t", "rank", legend=True)


def energy_drift(solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """The change in energy since the start, relative to the mean of |H| there.

    The reduced flow conserves the weighted mean, so its drift comes from the step and `tol`. Each
    sample's own energy drifts with the error of the reduction too. A drive or a force changes the
    energy in truth, so the picture then shows its work.
    """
    energy, weights = np.asarray(checked(solution).energy(), float), np.asarray(solution.weights)
    change = (energy[1:] - energy[0]) / (np.average(np.abs(energy[0]), weights=weights) or 1)
    drifts = {
        "weighted mean": np.abs(change @ weights / weights.sum()),
        "worst sample": np.abs(change).max(axis=1),
    }
    ax = axes_or_new(ax)
    for label, drift in drifts.items():
        ax.plot(solution.ts[1:], drift, ".-", label=label)
    if (drifts["worst sample"] > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    return labelled(ax, "t", "relative energy drift", legend=True)
