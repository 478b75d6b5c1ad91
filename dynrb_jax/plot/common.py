"""What the pictures share: checks, axes and labels."""

import re
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from ..results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def weighted_coefficients(
    solution: Solution, index: int | None = None
) -> Float[np.ndarray, "*times samples columns"]:
    """With zeros for the samples that have failed, on which an SVD would not converge."""
    source = solution if index is None else solution.state(index)
    z = np.nan_to_num(np.asarray(source.coefficients, float), posinf=0, neginf=0)
    return z * np.sqrt(np.asarray(solution.weights))[:, None]


def failed_by(solution: Solution, index: int) -> Bool[np.ndarray, " samples"]:
    """Which samples have failed by this saved time."""
    states = solution.states
    return np.isnan(np.asarray(states.amplitudes)[index, 0, : states.count])


def checked(solution: Solution) -> Solution:
    if not isinstance(solution, Solution):
        raise TypeError(f"Expected a `Solution`, but got a {type(solution).__name__}.")
    if solution.ts.ndim != 1:
        raise ValueError(
            "This is a batch of solutions from `vmap`. Draw one member: "
            "`jax.tree.map(lambda x: x[i], batch)`."
        )
    return solution


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: `pip install matplotlib`.") from error
    return pyplot.subplots(layout="constrained")[1]


def labelled(ax: "Axes", across: str, up: str, legend: bool = False) -> "Axes":
    ax.set(xlabel=across, ylabel=up)
    if legend:
        ax.legend(frameon=False)
    return ax


def time_label(solution: Solution, index: int) -> str:
    return f"t = {np.asarray(solution.ts)[index]:.4g}"


def colour_map(
    ax: "Axes", x: np.ndarray, y: np.ndarray, values: np.ndarray, label: str, colours: str
) -> None:
    """Draw `values[i, j]` around the point (x[i], y[j]), beside a colour bar."""
    mesh = ax.pcolormesh(x, y, values.T, cmap=colours, shading="nearest", rasterized=True)
    # An inset keeps the bar as tall as the image.
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)


def dotted(name: str) -> str:
    """A path in a pytree with only dots: `q['u'][0]` becomes `q.u.0`."""
    return re.sub(r"""\[['"]?(.*?)['"]?\]""", r".\1", name)
