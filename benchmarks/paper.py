"""The paper's experiment: its table of errors and its two figures, with the default beside them."""

import dataclasses
import functools

import jax
import matplotlib.pyplot as plt
import numpy as np

import dynrb_jax as drb
from dynrb_jax.cli.timing import timed

from . import measure
from .cases import HUMPS, distance


@dataclasses.dataclass(frozen=True)
class Setup:
    points: int = 1000
    end: float = 7.0
    dt: float = 1e-3
    ranks: tuple[int, ...] = (3, 4, 5, 6, 7, 8)
    global_ranks: tuple[int, ...] = (8, 16, 24, 32, 48)


QUICK = Setup(points=64, end=0.1, dt=5e-3, ranks=(3,), global_ranks=(4,))


def run(setup: Setup) -> tuple[list[dict], dict]:
    """A row for each model and rank, and the summed error in the energies over time."""
    raw, params = drb.models.shallow_water(setup.points), drb.models.parameter_grid(10, **HUMPS)
    balanced, span, ts = drb.balance(raw, params), [0, setup.end], np.linspace(0, setup.end, 36)
    reference = [x[-1] for x in drb.baselines.full_model(raw, params, span, dt=2 * setup.dt)]
    rows, energies = [], {}

    def clock(function: functools.partial, *args: object) -> tuple:
        return timed(jax.jit(function), *args)[:2]

    def add(model: str, rank: int | None, seconds: float, result: drb.Solution | list) -> None:
        reduced = isinstance(result, drb.Solution)
        row = {"model": model, "2n": rank and 2 * rank, "seconds": seconds}
        row["error"] = distance(result.lift() if reduced else result, reference)
        row["off_manifold"] = (
            float(drb.geometry.manifold_distance(result.basis[-1])) if reduced else None
        )
        rows.append(row)
        print(row, flush=True)

    for model, problem, options in [
        ("dynamical, the paper's method", raw, {"dt": setup.dt, "method": drb.PartitionedRK()}),
        ("dynamical, balanced default", balanced, {"dt": setup.end / 35}),
    ]:
        for rank in setup.ranks:
            solution, seconds = clock(
                functools.partial(drb.solve, problem, ts=ts, rank=rank, **options), params
            )
            add(model, rank, seconds, solution)
            energy = np.asarray(solution.energy())
            energies.setdefault(model, {})[2 * rank] = (
                np.abs(energy - energy[0]).sum(axis=1).tolist()
            )

    full = functools.partial(drb.baselines.full_model, raw, ts=span, dt=setup.dt, method="midpoint")
    fields, seconds = clock(full, params)
    add("full, implicit midpoint", None, seconds, [field[-1] for field in fields])

    # Snapshots every 10 steps, of 4 × 4 samples. A smaller basis is the start of the largest.
    largest, every = (
        setup.global_ranks[-1],
        np.linspace(0, setup.end, round(setup.end / setup.dt / 10) + 1),
    )
    offline = functools.partial(
        drb.baselines.global_basis, raw, ts=every, rank=largest, dt=setup.dt
    )
    basis, offline_seconds = clock(offline, drb.models.parameter_grid(4, **HUMPS))
    for rank in setup.global_ranks:
        columns = basis[:, np.r_[:rank, largest : largest + rank]]
        online = functools.partial(
            drb.baselines.global_model, raw, ts=span, basis=columns, dt=setup.dt
        )
        solution, seconds = clock(online, params)
        add("global, offline time included", rank, offline_seconds + seconds, solution)
    return rows, {"ts": ts.tolist(), "errors": energies}


def draw(rows: list[dict], energies: dict) -> plt.Figure:
    figure, axes = plt.subplots(1, 3, figsize=(14, 4.4), layout="constrained")
    for model in dict.fromkeys(row["model"] for row in rows):
        chosen = [row for row in rows if row["model"] == model]
        axes[0].loglog(
            [r["seconds"] for r in chosen], [r["error"] for r in chosen], "o-", label=model
        )
        for row in chosen:
            place = (row["seconds"], row["error"])
            shift = (5, 2) if model.startswith("global") else (-14, -8)
            axes[0].annotate(row["2n"] or "", place, shift, textcoords="offset points", fontsize=8)
    axes[0].set(xlabel="run time (s)", ylabel="error at the end", title="Error against time, by 2n")
    axes[0].legend(loc="lower left", fontsize=9)
    for ax, (model, curves) in zip(axes[1:], energies["errors"].items(), strict=True):
        for columns, errors in curves.items():
            ax.semilogy(energies["ts"][1:], errors[1:], label=f"2n = {columns}")
        ax.set(xlabel="t", ylabel="Σ |H(t) − H(0)|", title=f"Energy error: {model}")
    axes[2].sharey(axes[1])
    axes[2].autoscale()
    axes[1].legend(ncols=2, fontsize=9)
    return figure


def main() -> None:
    options = measure.start(measure.make_parser(__doc__))
    rows, energies = run(QUICK if options.quick else Setup())
    measure.print_table(rows)
    measure.write(options, "paper", {"rows": rows, "energies": energies})
    draw(rows, energies).savefig(options.out / "paper.png", dpi=100)


if __name__ == "__main__":
    main()
