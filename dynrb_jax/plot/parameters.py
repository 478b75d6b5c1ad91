"""Pictures over the parameters."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ..core.values import is_integer
from ..results.solution import Solution
from .common import axes_or_new, checked, colour_map, dotted, failed_by, labelled, time_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Column = Float[np.ndarray, " samples"]

# Along each axis of a map of scattered samples: about as many as a figure has.
_PIXELS = 500
# How far a scattered sample's colour reaches, in mean spacings. Uniform samples then leave no gap.
_REACH = 3.0
_FAILED: dict[str, Any] = {"marker": "x", "color": "red", "ms": 4, "label": "failed"}
_SOLVED: dict[str, Any] = {"marker": "o", "mfc": "white", "mec": "black", "label": "solved in full"}


def sweep(
    solution: Solution,
    f: Callable,
    x: str,
    y: str | None = None,
    index: int = -1,
    *,
    mark_solved: bool = False,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """One number of each sample, as a curve over the parameter `x`, or a map over `x` and `y`.

    A curve is drawn as dots if another parameter varies too. A map gives each place the colour of
    the nearest sample, or the plain mean of several that coincide there. Failed samples are red
    crosses. For logarithmic axes, pass an `ax` that has them.

    Args:
        solution: The solution, with its parameters.
        f: As for `Solution.observe`. It must return one real number.
        x: A parameter's name, such as `"v"`, `"wall.height"` or `"omega[2]"`. If the parameters
            are one array or a tuple, it is `"params"` or `"params[2]"`.
        y: A second parameter, for a map.
        index: Which of the saved times.
        mark_solved: Whether to mark the samples that were solved in full.
        label: What to call the number; by default the name of `f`.
        ax: The axes to draw on; by default those of a new figure.
    """
    if checked(solution).params is None:
        raise ValueError("`sweep` needs the parameters. Use `load(path, problem, params)`.")
    places = [_parameter(solution.params, name) for name in ([x] if y is None else [x, y])]
    values, failed = _observed(solution, f, index), failed_by(solution, index)
    values[failed] = np.nan
    label = _name_of(f) if label is None else label
    ax, time = axes_or_new(ax), time_label(solution, index)
    if y is None:
        _curve(ax, places[0], values, time, joined=_count_varying(solution.params) == 1)
        labelled(ax, x, label)
        # A failed sample has no value, so its cross lies on the lower edge.
        _mark(ax, places[0][failed], 0, transform=ax.get_xaxis_transform(), **_FAILED)
        places.append(values)
    else:
        _map(ax, np.column_stack(places), values, f"{label}, {time}")
        labelled(ax, x, y)
        _mark(ax, places[0][failed], places[1][failed], **_FAILED)
    if mark_solved:
        solved = np.asarray(solution.solved) & ~failed
        size = _marker_size(solved.sum())
        _mark(ax, places[0][solved], places[1][solved], ms=size, mew=size / 6, **_SOLVED)
    if y is None:
        ax.legend(frameon=False, loc="best")
    elif ax.lines:
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
    return ax


def _observed(solution: Solution, f: Callable, index: int) -> Column:
    if not is_integer(index):
        raise TypeError(f"`index` must be one integer, since one time is drawn, not {index!r}.")
    values = solution.observe(f, index)
    if not isinstance(values, jax.Array) or values.ndim != 1 or jnp.iscomplexobj(values):
        found = jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape[1:])}", values)
        raise ValueError(f"`f` must return one real number for a sample, but returns {found}.")
    return np.array(values, float)


def _name_of(f: Callable) -> str:
    name = getattr(f, "__name__", "")
    return name.replace("_", " ").strip() if name.isidentifier() else "f"


def _parameter(params: PyTree, name: str) -> Column:
    """The values of a leaf, or of one entry of a leaf."""
    if not isinstance(name, str):
        raise TypeError(f"`x` and `y` must be names of parameters, not a {type(name).__name__}.")
    leaves = {_name_at(path): leaf for path, leaf in jax.tree.leaves_with_path(params)}
    for known, leaf in leaves.items():
        entries = np.ndindex(leaf.shape[1:]) if dotted(name).startswith(dotted(known)) else ()
        for entry in entries:
            if ".".join([dotted(known), *map(str, entry)]) == dotted(name):
                return _as_axis(leaf[:, *entry], name)
    names = [known + "[i]" * (leaf.ndim - 1) for known, leaf in leaves.items()]
    raise ValueError(f"There is no parameter {name!r} with one number a sample. There are {names}.")


def _name_at(path: tuple) -> str:
    if not path or isinstance(path[0], jax.tree_util.SequenceKey):
        return "params" + jax.tree_util.keystr(path)
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _as_axis(values: jax.Array, name: str) -> Column:
    if not jnp.isdtype(values.dtype, ("real floating", "integral", "bool")):
        raise ValueError(f"The parameter {name!r} is of type {values.dtype}, but an axis is real.")
    column = np.asarray(values, float)
    if not np.isfinite(column).all() or column.min() == column.max():
        raise ValueError(
            f"To be an axis, the parameter {name!r} must be finite and vary, but it runs from "
            f"{column.min():g} to {column.max():g}."
        )
    return column


def _count_varying(params: PyTree) -> int:
    return sum(int((leaf != leaf[0]).any(axis=0).sum()) for leaf in jax.tree.leaves(params))


def _curve(ax: "Axes", x: Column, values: Column, label: str, joined: bool) -> None:
    order = np.argsort(x)
    # The dots show a sample between two failed ones too, which a line would not.
    style: dict[str, Any] = {"ls": "-" if joined else "", "ms": _marker_size(len(x)), "mew": 0}
    ax.plot(x[order], values[order], marker="o", label=label, rasterized=True, **style)


def _map(ax: "Axes", places: Float[np.ndarray, "samples 2"], values: Column, label: str) -> None:
    places, owner, counts = np.unique(places, axis=0, return_inverse=True, return_counts=True)
    values = np.bincount(owner.ravel(), values) / counts
    x, y = map(np.unique, places.T)
    if len(x) * len(y) == len(places):
        image = values.reshape(len(x), len(y))
    else:
        x, y, image = _nearest(ax, places, values)
    colour_map(ax, x, y, image, f"mean of {label}" if counts.max() > 1 else label, "viridis")


def _nearest(
    ax: "Axes", places: Float[np.ndarray, "samples 2"], values: Column
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pixels, each with the value of the sample that looks nearest on these axes."""
    from scipy.spatial import KDTree

    scaled = ax.transScale.transform(places)
    low, width = scaled.min(axis=0), np.ptp(scaled, axis=0)
    steps = np.linspace(0, 1, _PIXELS)
    pixels = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1)
    reach = max(_REACH / len(places) ** 0.5, 2 / _PIXELS)
    # A pixel that no sample reaches gets the index past the last.
    _, nearest = KDTree((scaled - low) / width).query(pixels, distance_upper_bound=reach)
    x, y = ax.transScale.inverted().transform(low + width * steps[:, None]).T
    return x, y, np.append(values, np.nan)[nearest]


def _mark(ax: "Axes", x: np.ndarray, y: np.ndarray | float, **style: Any) -> None:
    if len(x):
        ax.plot(x, np.broadcast_to(y, x.shape), ls="", clip_on=False, rasterized=True, **style)


def _marker_size(count: int) -> float:
    """In points: smaller for more samples, so that they cover about the same area."""
    return float(np.clip(80 / max(count, 1) ** 0.5, 1, 4))
