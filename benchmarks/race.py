"""Time to a stated accuracy: the reduced models against their peers, on five cases.

Each case runs on its given grid, and on the coarsest that reaches the accuracy.
"""

import dataclasses
import functools
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from . import measure
from .cases import CASES, Case
from .entries import Heat, Reduced
from .peers import Pair
from .trials import Track, Trial, solve_exactly

GRIDS = ("given", "coarsest")
# For each case and grid, every trial.
Results = dict[str, dict[str, list[Trial]]]


def run_heat(
    case: Case, heat: Heat, reference: Pair, peers: str, dtype: str, budget: float
) -> list[Trial]:
    entries = heat.ours + {"none": (), "fast": heat.fast, "all": heat.fast + heat.slow}[peers]
    track = functools.cache(lambda points: Track(case, points, dtype, budget))
    ours = [entry for entry in entries if isinstance(entry, Reduced)]
    theirs = [entry for entry in entries if not isinstance(entry, Reduced)]
    return [
        *track(heat.points).run(ours, reference),
        *track(heat.peer_points or heat.points).run(theirs, reference),
    ]


def fastest(case: Case, trials: list[Trial], *kinds: str, by: str = "seconds") -> Trial | None:
    accurate = (t for t in trials if t.kind in kinds and t.error <= case.accuracy)
    return min(accurate, key=lambda trial: getattr(trial, by), default=None)


def speed(ours: Trial | None, theirs: Trial | None, by: str = "seconds") -> float | None:
    return getattr(theirs, by) / getattr(ours, by) if ours and theirs else None


def standings(case: Case, trials: list[Trial]) -> list[dict]:
    """For each contender, its fastest accurate trial, or else its most accurate."""

    def merit(trial: Trial) -> tuple:
        reached = trial.error <= case.accuracy
        return (not reached, trial.seconds if reached else trial.error)

    names = dict.fromkeys(trial.contender for trial in trials)
    best = [min((t for t in trials if t.contender == name), key=merit) for name in names]
    return [
        dataclasses.asdict(trial)
        | {
            "accurate": trial.error <= case.accuracy,
            "speed_over_fastest_full": speed(trial, fastest(case, trials, "full")),
        }
        for trial in best
    ]


def summary(name: str, case: Case, grids: dict[str, list[Trial]]) -> list[dict]:
    """Our fastest accurate run over theirs, on each grid, and with each side on its better one."""
    either = {"either": sum(grids.values(), [])} if len(grids) > 1 else {}
    rows = []
    for grid, trials in (grids | either).items():
        ours, full = (fastest(case, trials, kind) for kind in ("ours", "full"))
        peer = fastest(case, trials, "full", "other")
        soonest = [fastest(case, trials, kind, by="first_call") for kind in ("ours", "full")]
        rows.append(
            {
                "case": name,
                "grid": grid,
                "ours": ours and ours.contender,
                "seconds": ours and ours.seconds,
                "fastest_full": full and full.contender,
                "speed_over_it": speed(ours, full),
                "at_the_first_call": speed(*soonest, by="first_call"),
                "fastest_peer": peer and peer.contender,
                "speed_over_that": speed(ours, peer),
            }
        )
    return rows


def draw(cases: dict[str, Case], results: Results, path: Path) -> None:
    rows = -(-(len(results) + 1) // 3)
    figure = Figure(figsize=(12, 3.4 * rows), layout="constrained")
    axes, handles = list(np.ravel(figure.subplots(rows, 3))), {}
    for name, grids in results.items():
        ax = axes.pop(0)
        for grid, trial in ((g, t) for g in grids for t in grids[g] if t.error < 1):
            index = [*handles, trial.contender].index(trial.contender)
            style = {"marker": "o", "ms": 9} if trial.kind == "ours" else {"marker": "s", "ms": 5}
            fill = "full" if grid == "given" else "none"
            (point,) = ax.plot(
                trial.seconds, trial.error, ls="", color=f"C{index}", fillstyle=fill, **style
            )
            handles.setdefault(trial.contender, point)
        ax.axhline(cases[name].accuracy, color="gray", lw=1, ls="--")
        ax.set(xscale="log", yscale="log", xlabel="time (s)", ylabel="relative error")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.set_title(f"{name}: {cases[name].count:,} samples")
    axes[0].legend(handles.values(), handles, loc="center", title="Hollow: on the coarsest grid")
    for ax in axes:
        ax.set_axis_off()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = measure.make_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--grids", nargs="+", choices=GRIDS, default=GRIDS)
    parser.add_argument("--dtype", choices=("float64", "float32"), default="float64")
    parser.add_argument(
        "--peers",
        choices=("fast", "all", "none"),
        default="fast",
        help="those that can win (default), or also the slow ones, which add about half an hour",
    )
    options = measure.start(parser)
    # These two have every kind of peer between them.
    names = options.cases or (["paper", "pulses"] if options.quick else CASES)
    cases = {name: CASES[name].small() if options.quick else CASES[name] for name in names}
    results: Results = {}
    record, summaries, missed, budget = {}, [], [], 0 if options.quick else 1
    for name, case in cases.items():
        reference, results[name] = solve_exactly(case), {}
        for grid in options.grids:
            heat, peers = getattr(case, grid), options.peers
            if options.quick and len(options.grids) > 1:
                # One case shows that the given grid and the slow peers run.
                if (grid == "given") != (name == "paper"):
                    continue
                peers = "all" if peers == "fast" and name == "paper" else peers
            trials = run_heat(case, heat, reference, peers, options.dtype, budget)
            results[name][grid], rows = trials, standings(case, trials)
            print(f"### {name}, on the {grid} grid, in {options.dtype}\n")
            measure.print_table(rows)
            missed += [
                (name, grid, row["contender"])
                for row in rows
                if row["kind"] == "ours" and not row["accurate"]
            ]
            record[f"{name}, {grid}"] = list(map(dataclasses.asdict, trials))
            measure.write(options, f"race-{options.dtype}", record)
        summaries += summary(name, case, results[name])
    print("### Summary\n")
    measure.print_table(summaries)
    measure.write(options, f"race-{options.dtype}", record | {"summary": summaries})
    draw(cases, results, options.out / f"race-{options.dtype}.png")
    if missed:
        sys.exit(f"These did not reach their accuracy: {missed}")


if __name__ == "__main__":
    main()
