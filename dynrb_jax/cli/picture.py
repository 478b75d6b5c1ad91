"""The picture of `--plot`: the waves, the basis and the error."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import Solution, plot
from .cases import Case


def draw(path: Path, title: str, case: Case, solution: Solution, errors: list[float]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 8), layout="constrained")
    figure.suptitle(title)
    (waves, basis), (other, error) = figure.subplots(2, 2)
    width = case.half_width
    x = None if width is None else np.linspace(-width, width, case.points, endpoint=False)
    if case.dims == 1:
        last = len(solution.ts) - 1
        for index in sorted({0, last // 3, last}):
            plot.mean(solution, index, x=x, ax=waves)
        plot.singular_values(solution, ax=other).set_title("What each pair carries")
    elif case.dims == 2:
        plot.mean(solution, x=x, ax=waves)
        plot.spread(solution, x=x, ax=other).set_title("Their spread")
    else:
        _draw_middle_plane(solution, x, waves, other)
        other.set_title("Their spread")
    waves.set_title("The waves")
    if case.dims <= 2:
        name = "The moving basis" if solution.route == "reduced" else "The basis at each time"
        plot.basis(solution, x=x, ax=basis).set_title(name)
    else:
        plot.singular_values(solution, ax=basis).set_title("What each pair carries")
    error.plot(solution.ts, errors, ".-")
    error.set(title="The error", xlabel="t", ylabel="distance from the full model", ylim=(0, None))
    figure.savefig(path, dpi=110)


def _draw_middle_plane(solution: Solution, x: Any, mean_ax: Any, spread_ax: Any) -> None:
    def density(psi: jax.Array, _: Any) -> jax.Array:
        return jnp.abs(psi[(..., *(size // 2 for size in psi.shape[2:]))]) ** 2

    planes = np.asarray(solution.observe(density))
    for ax, values, name, colours in (
        (mean_ax, planes.mean(axis=0), "mean", "viridis"),
        (spread_ax, planes.std(axis=0), "standard deviation", "magma"),
    ):
        mesh = ax.pcolormesh(x, x, values.T, cmap=colours, shading="nearest", rasterized=True)
        label = f"{name} of |ψ|² in the middle plane"
        ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
        ax.set(aspect="equal", xlabel="x", ylabel="y")
