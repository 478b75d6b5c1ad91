"""Pictures over the grid, at one saved time."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from ..core.values import check_count, check_index
from ..results import queries
from ..results.solution import Solution
from ..tracing.programs import Program
from .common import (
    axes_or_new,
    checked,
    colour_map,
    dotted,
    failed_by,
    labelled,
    time_label,
    weighted_coefficients,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Values = Float[np.ndarray, "*grid"]
Coordinates = ArrayLike | tuple[ArrayLike, ArrayLike] | None


def mean(
    solution: Solution,
    index: int = -1,
    *,
    field: str | None = None,
    x: Coordinates = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The ensemble's mean: in 1D within a band of two standard deviations, in 2D as an image."""
    name, values, variance = _moments(checked(solution), index, field)
    axes, ax = _coordinates(x, values.shape), axes_or_new(ax)
    time = _time_and_failures(solution, index)
    if values.ndim == 2:
        return _image(ax, axes, values, f"mean of {name}, {time}", "viridis")
    band = 2 * np.sqrt(variance)
    (line,) = ax.plot(*axes, values, label=time)
    ax.fill_between(axes[0], values - band, values + band, color=line.get_color(), alpha=0.25, lw=0)
    return labelled(ax, _abscissa(x), f"{name}: mean ± 2 standard deviations", legend=True)


def spread(
    solution: Solution,
    index: int = -1,
    *,
    field: str | None = None,
    x: Coordinates = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The ensemble's standard deviation: in 1D as a curve, in 2D as an image."""
    name, _, variance = _moments(checked(solution), index, field)
    axes, ax = _coordinates(x, variance.shape), axes_or_new(ax)
    label, time = f"standard deviation of {name}", _time_and_failures(solution, index)
    if variance.ndim == 2:
        return _image(ax, axes, np.sqrt(variance), f"{label}, {time}", "magma")
    ax.plot(*axes, np.sqrt(variance), label=time)
    return labelled(ax, _abscissa(x), label, legend=True)


def basis(
    solution: Solution,
    index: int = -1,
    *,
    count: int = 4,
    field: str | None = None,
    x: Coordinates = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The leading `count` basis vectors at one time, beside those at the start.

    The basis is defined only up to a rotation, so it is turned to the ensemble's principal
    directions. Each is scaled to a peak of one, or is zero if no sample uses it. In 2D they are
    tiles, and `x` is not shown.
    """
    count = check_count(count, "count")
    name, now = _principal_vectors(checked(solution), index, count, field)
    _, start = _principal_vectors(solution, 0, count, field)
    axes, ax = _coordinates(x, now.shape[1:]), axes_or_new(ax)
    times = [time_label(solution, 0), time_label(solution, index)]
    places, label = np.arange(1, len(now) + 1), f"basis vector, {name} part"
    if len(axes) == 2:
        tiles = np.block([[v.T for v in start], [v.T for v in now]])
        extent = (0.5, len(now) + 0.5, -0.5, 1.5)
        ax.imshow(tiles, origin="lower", extent=extent, cmap="RdBu_r", vmin=-1, vmax=1)
        ax.vlines(places[1:] - 0.5, -0.5, 1.5, color="black", lw=0.8)
        ax.axhline(0.5, color="black", lw=0.8)
        ax.set(xticks=places, xlabel=label, yticks=[0, 1], yticklabels=times)
        return ax
    curves = {times[0]: (start, "0.7")} | {times[1]: (now, "C0")}
    for time, (vectors, colour) in curves.items():
        # The axis points down, so that the leading vector is on top.
        ax.plot(*axes, places - 0.45 * vectors.T, color=colour)[0].set_label(time)
    ax.set(yticks=places, ylim=(len(now) + 0.55, 0.5 - 0.12 * len(now)))
    ax.legend(loc="upper right", ncols=2, frameon=False)
    return labelled(ax, _abscissa(x), label)


def _principal_vectors(
    solution: Solution, index: int, count: int, field: str | None
) -> tuple[str, Float[np.ndarray, "count *grid"]]:
    chosen = _choose(solution, field)
    vectors = np.asarray(chosen.leaf_of(solution.lift_basis(index)))
    z = weighted_coefficients(solution, index)
    _, values, rotation = np.linalg.svd(z, full_matrices=False)
    eps = np.finfo(vectors.dtype).eps
    # A direction that no sample uses is arbitrary.
    rotation[values <= 100 * eps * values[0]] = 0
    flat = chosen.view(rotation[:count] @ vectors.reshape(len(vectors), -1))
    peaks = np.take_along_axis(flat, np.abs(flat).argmax(axis=1, keepdims=True), axis=1)
    # A part that is only round-off, such as p at rest, must not be magnified.
    floor = eps**0.5 * np.abs(vectors).max() ** (2 if chosen.view is _density else 1)
    flat = flat / np.where(np.abs(peaks) > floor, peaks, np.inf)
    return chosen.label, flat.reshape(len(flat), *vectors.shape[1:])


class _Field(NamedTuple):
    """One leaf of the state, and the real array that is drawn of it."""

    label: str
    position: int
    view: Callable

    def leaf_of(self, state: Any) -> Any:
        return jax.tree.leaves(state)[self.position]


def _density(psi: Any) -> Any:
    return psi.real**2 + psi.imag**2


def _fields(solution: Solution) -> dict[str, _Field]:
    layout = solution.states.layout
    part, *others = layout.part_types(solution.frame.field_count)
    paths = [
        "".join(f".{jax.tree_util.keystr((key,), simple=True)}" for key in path)
        for path, _ in jax.tree.leaves_with_path(part)
    ]
    if not layout.is_complex:
        names = [name + path for name in ("qp" if others else "u") for path in paths]
        return {name: _Field(name, i, np.asarray) for i, name in enumerate(names)}
    views: dict[str, tuple[str, Callable]] = {
        "density": ("|ψ{}|²", _density),
        "real": ("Re ψ{}", lambda psi: psi.real),
        "imag": ("Im ψ{}", lambda psi: psi.imag),
    }
    return {
        name + path: _Field(label.format(path), i, view)
        for name, (label, view) in views.items()
        for i, path in enumerate(paths)
    }


def _choose(solution: Solution, field: str | None) -> _Field:
    fields = _fields(solution)
    name = dotted(str(field))
    for known, chosen in fields.items():
        if field is None or f"{known}.".startswith(f"{name}."):
            return chosen
    raise ValueError(f"`field` must be one of {list(fields)} for this problem, not {field!r}.")


def _moments(solution: Solution, index: int, field: str | None) -> tuple[str, Values, Values]:
    """The label, the mean and the variance of a field."""
    chosen, layout = _choose(solution, field), solution.states.layout
    if layout.is_complex:
        # The spread of |ψ|² does not follow from the moments of ψ, so go through the samples.
        f = Program(lambda psi: chosen.view(chosen.leaf_of(psi)), *layout.part_types(2))
        index = check_index(index, len(solution.ts), "index")
        mean, variance = queries.moments(solution.states, solution.frame, index, f)
    else:
        mean, variance = map(chosen.leaf_of, (solution.mean(index), solution.variance(index)))
    return chosen.label, np.asarray(mean), np.asarray(variance)


def _coordinates(x: Coordinates, shape: tuple[int, ...]) -> list[np.ndarray]:
    if len(shape) not in (1, 2):
        raise ValueError(
            f"Only fields in 1D and 2D can be drawn, but these have shape {shape}. Draw a slice "
            "of `solution.mean()` yourself."
        )
    if x is None:
        return [np.arange(size) for size in shape]
    pair = isinstance(x, tuple | list) and all(np.ndim(axis) == 1 for axis in x)
    axes = [np.asarray(axis) for axis in x] if pair else [np.asarray(x)] * len(shape)  # type: ignore[union-attr]
    if (shapes := [axis.shape for axis in axes]) != [(size,) for size in shape]:
        raise ValueError(f"`x` must match the grid, of shape {shape}, but has shapes {shapes}.")
    return axes


def _image(ax: "Axes", axes: list[np.ndarray], values: Values, label: str, colours: str) -> "Axes":
    colour_map(ax, axes[0], axes[1], values, label, colours)
    ax.set(aspect="equal", xlabel="x", ylabel="y")
    return ax


def _time_and_failures(solution: Solution, index: int) -> str:
    """Failed samples make the moments NaN, so say why the picture is empty."""
    count = failed_by(solution, index).sum()
    return time_label(solution, index) + (f" ({count} failed)" if count else "")


def _abscissa(x: Coordinates) -> str:
    return "grid point" if x is None else "x"
