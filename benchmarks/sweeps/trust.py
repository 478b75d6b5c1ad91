"""Whether `rtol` keeps its word: many runs of each case, each on other random samples."""

import argparse
import sys
from typing import NamedTuple

import jax
import numpy as np

import dynrb_jax as drb

from .. import measure
from . import judge
from .cases import SWEEPS, Params, size, take
from .forms import FORMS
from .others import ALL, TRAPS

# `solution.error` is compared with the truth only above this share of `rtol`.
MATTERS = 0.1


class Trial(NamedTuple):
    count: int
    seeds: int
    routes: tuple[str, ...] = ("interpolated",)


# The four with few seeds are dear, since most of so few samples must be solved.
TRIALS = {
    "soliton": Trial(2000, 20),
    "strings": Trial(1000, 5),
    "barrier": Trial(2000, 20),
    "vapour": Trial(1000, 2),
    "kinks": Trial(2000, 20),
    "pool": Trial(2000, 20),
    "plasma": Trial(2000, 20),
    "drum": Trial(2000, 2),
    "lattice": Trial(400, 2),
    **{name: Trial(sweep.count, 20) for name, sweep in TRAPS.items()},
    **{name: Trial(300, 2, ("full", "interpolated", "reduced")) for name in FORMS},
}
GROUPS = {"nine": SWEEPS, "traps": TRAPS, "forms": FORMS}


def draw(name: str, count: int, seed: int) -> tuple[Params, np.ndarray]:
    """A run's samples, and the places of those that are judged.

    Those of the nine are drawn from the sweep's own judged ones, whose dear truths all runs share.
    If these are too few, new samples are mixed in. Elsewhere all are new, and all are judged.
    """
    sweep, generator = ALL[name], np.random.default_rng(seed)
    params = sweep.params(count, seed + 1)
    if name not in SWEEPS:
        return params, np.arange(count)
    known = take(sweep.params(), generator.permutation(sweep.judged)[:count])
    places = generator.permutation(count)[: size(known)]
    for key, values in params.items():
        values[places] = known[key]
    return params, places


def examine(name: str, route: str, rtol: float, count: int, seeds: int) -> list[dict]:
    sweep, problem, runs = ALL[name], ALL[name].problem(), []
    for seed in range(seeds):
        params, judged = draw(name, count, seed)
        run = {"case": name, "asked": route, "rtol": rtol, "samples": count, "seed": seed}
        try:
            solution = drb.solve(problem, params, sweep.ts, rtol=rtol, route=route)
        except RuntimeError as refusal:
            run["refused"] = str(refusal)
        else:
            run["solves"] = int(np.sum(solution.solved))
            run["stated"] = float(solution.error) / rtol
            run["true"] = judge.true_error(name, params, solution, judged, rtol) / rtol
        print(run, file=sys.stderr, flush=True)
        runs.append(run)
    return runs


def summary(runs: list[dict]) -> dict:
    answered = [run for run in runs if "true" in run]
    errors = [run["true"] for run in answered]
    ratios = [run["stated"] / run["true"] for run in answered if run["true"] > MATTERS]
    solves = [run["solves"] for run in answered]

    def shared(key: str) -> object:
        return runs[0][key] if all(run[key] == runs[0][key] for run in runs) else None

    return {
        **{key: shared(key) for key in ("case", "asked", "rtol", "samples")},
        "full_solves": f"{min(solves)} to {max(solves)}" if solves else None,
        "within_rtol": f"{sum(error <= 1 for error in errors)} of {len(errors)}",
        "worst": max(errors, default=None),
        "stated_over_true": f"{min(ratios):.2f} to {max(ratios):.2f}" if ratios else None,
        "refused": len(runs) - len(answered),
    }


def read_options() -> argparse.Namespace:
    parser = measure.make_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=[*GROUPS, *TRIALS], default=list(GROUPS))
    parser.add_argument("--routes", nargs="+", choices=("auto", "full", "interpolated", "reduced"))
    parser.add_argument("--tolerances", nargs="+", type=float, help="in place of each case's")
    parser.add_argument("--seeds", type=int, help="runs of each case")
    parser.add_argument("--count", type=int, help="samples in each run")
    options = measure.start(parser)
    if options.quick:
        options.cases, options.seeds, options.count = ["strays"], 1, 400
    return options


def main() -> None:
    options, groups = read_options(), []
    for name in (name for case in options.cases for name in GROUPS.get(case, [case])):
        count, seeds = options.count or TRIALS[name].count, options.seeds or TRIALS[name].seeds
        for route in options.routes or TRIALS[name].routes:
            for rtol in options.tolerances or [ALL[name].rtol]:
                groups.append(examine(name, route, rtol, count, seeds))
                measure.write(options, "trust", groups)
        jax.clear_caches()
    total = summary(sum(groups, [])) | {"case": "all"}
    measure.print_table([*map(summary, groups), total])
    if total["worst"] is None or total["worst"] > judge.ALLOWED:
        sys.exit(f"An error is over {judge.ALLOWED} times its `rtol`, or every run was refused.")


if __name__ == "__main__":
    main()
