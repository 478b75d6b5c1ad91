"""Time one basis step against the grid size and the stage count, for all three schemes.

The field is a diagonal matrix, so nearly all the time is the scheme's own.
"""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex, Float
from matplotlib.figure import Figure

from dynrb_jax.cli.timing import timed
from dynrb_jax.geometry import MIDPOINT, MuntheKaas, Tableau, Tangent
from dynrb_jax.geometry.schemes import BasisScheme

from . import measure

RANK = 2
SCHEMES: dict[str, BasisScheme] = {
    "Tangent": Tangent(),
    "MuntheKaas(cayley)": MuntheKaas("cayley"),
    "MuntheKaas(exp)": MuntheKaas("exp"),
}


def chain(stages: int) -> Tableau:
    """A second-order tableau in which each stage uses the one before, and the result uses all.

    RK4 has this pattern. Holding the order fixed leaves the stage count as the only variable.
    """
    a = np.eye(stages, k=-1) * stages / (2 * (stages - 1))
    return Tableau(tuple(map(tuple, a)), (1 / stages,) * stages, order=2)


def time_step(scheme: BasisScheme, tableau: Tableau, points: int) -> float:
    """The shortest time of a compiled step, in seconds."""

    def step(Q: Complex[Array, "N n"], frequencies: Float[Array, "N 1"]) -> Complex[Array, "N n"]:
        return scheme.step(lambda U: -1j * frequencies * U, Q, 0.01, tableau)

    rng = np.random.default_rng(0)
    Q, _ = np.linalg.qr(rng.normal(size=(points, RANK)) + 1j * rng.normal(size=(points, RANK)))
    arguments = jax.device_put((Q, rng.uniform(size=(points, 1))))
    return timed(jax.jit(step), *arguments, budget=2).seconds


def sweep(title: str, variable: str, cases: dict[int, tuple[Tableau, int]]) -> dict[str, Any]:
    """Time every scheme on each case, fit time ∝ variableᵉ, and print the table."""
    schemes, rows = {}, []
    for name, scheme in SCHEMES.items():
        seconds = [time_step(scheme, *case) for case in cases.values()]
        exponent = float(np.polyfit(np.log(list(cases)), np.log(seconds), 1)[0])
        schemes[name] = {"seconds": seconds, "exponent": exponent}
        cells = {f"{value:,}": 1e3 * time for value, time in zip(cases, seconds, strict=True)}
        rows.append({variable: name, **cells, "exponent": exponent})
    print(f"### {title}: milliseconds a step\n")
    measure.print_table(rows)
    return {"title": title, "variable": variable, "values": list(cases), "schemes": schemes}


def plot(sweeps: list[dict[str, Any]], path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, result in zip(figure.subplots(1, len(sweeps)), sweeps, strict=True):
        values = np.array(result["values"])
        for name, fit in result["schemes"].items():
            label = f"{name}, exponent {fit['exponent']:.2f}"
            axes.loglog(values, 1e3 * np.array(fit["seconds"]), "o-", label=label)
        first = 1e3 * result["schemes"]["Tangent"]["seconds"][0]
        axes.loglog(values, first * values / values[0], ":", color="gray", label="linear")
        axes.set_xticks(values, [f"{value:,}" for value in values])
        axes.set_xticks([], minor=True)
        axes.set(title=result["title"], xlabel=result["variable"], ylabel="milliseconds a step")
        axes.legend()
    figure.savefig(path, dpi=150)


def main() -> None:
    options = measure.start(measure.make_parser(__doc__))
    quick = options.quick
    sizes = [10_000, 30_000] if quick else [10_000, 30_000, 100_000, 300_000, 1_000_000]
    stages = [2, 4] if quick else [2, 3, 4, 6, 8, 12]
    points = 10_000 if quick else 100_000
    by_size = {size: (MIDPOINT, size) for size in sizes}
    by_stages = {count: (chain(count), points) for count in stages}
    sweeps = [
        sweep(f"Explicit midpoint, n = {RANK}", "grid points N", by_size),
        sweep(f"Order 2, N = {points:,}, n = {RANK}", "stages", by_stages),
    ]
    measure.write(options, "basis_step", sweeps)
    plot(sweeps, options.out / "basis_step.png")


if __name__ == "__main__":
    main()
