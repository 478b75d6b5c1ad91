"""Whether `rtol` keeps its word, and what it costs beside a first call with the best settings."""

import argparse
import concurrent.futures
import multiprocessing
import sys
import time

import jax
import numpy as np

import dynrb_jax as drb

from . import measure
from .cases import CASES
from .energies import Example, examples
from .entries import Reduced

SAMPLES, SAVED, WATCHED = 300, 5, 41
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5)


def rms(x: np.ndarray) -> np.ndarray:
    """Over all but the first axis."""
    return np.sqrt((np.abs(x) ** 2).reshape(len(x), -1).mean(axis=1))


def true_error(solution: drb.Solution, truth: list[np.ndarray]) -> float:
    """The error as `rtol` defines it. Each leaf of `truth` has the `WATCHED` times on axis 0."""
    lifted = zip(*(jax.tree.leaves(solution.lift(i)) for i in range(SAVED)), strict=True)
    return max(
        rms(np.stack(leaf) - exact[:: WATCHED // (SAVED - 1)]).max()
        / max(rms(exact - exact[0]).max(), rms(exact[:1])[0] / 1000)
        for leaf, exact in zip(lifted, truth, strict=True)
    )


def examine(name: str, example: Example, tolerances: list[float]) -> list[dict]:
    params = drb.models.random_parameters(SAMPLES, **example.ranges)
    truth = drb.baselines.full_model(
        drb.balance(example.problem, params, example.by),
        params,
        np.linspace(0, example.end, WATCHED),
        dt=example.end / example.steps,
        method="rk4" if example.by == "scale" else "exponential",
    )
    rows = []
    for rtol in tolerances:
        solution = drb.solve(example.problem, params, np.linspace(0, example.end, SAVED), rtol=rtol)
        error, plan = true_error(solution, jax.device_get(jax.tree.leaves(truth))), solution.plan
        rows.append(
            {
                "problem": name,
                "rtol": rtol,
                "rank": plan.rank,
                "steps": len(plan.times) - 1,
                "evaluator": plan.evaluator,
                "error_over_rtol": float(error / rtol),
                "reported_over_true": float(solution.error / error),
            }
        )
        print(rows[-1], file=sys.stderr, flush=True)
    jax.clear_caches()
    return rows


def first_call(name: str, quick: bool, entry: Reduced | None) -> tuple[float, str]:
    """The seconds of one whole call, by `rtol` or as the `entry` says, in a new process."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    case = CASES[name].small() if quick else CASES[name]
    problem, params, ts, begun = case.problem(), case.params(), [0, case.end], time.perf_counter()
    if entry is None:
        solution = drb.solve(problem, params, ts, rtol=case.accuracy)
        rank, steps = solution.plan.rank, len(solution.plan.times) - 1
    else:
        steering, rank, steps = case.steering_params(entry.steering), entry.rank, entry.steps
        problem = drb.balance(problem, steering)
        options = {"rank": rank, "dt": case.end / steps, "evaluator": entry.evaluator}
        if entry.way == "solve":
            solution = drb.solve(problem, params, ts, **options, throw=False)
        else:
            solution = drb.fit(problem, steering, ts, **options, throw=False)(params, throw=False)
    jax.block_until_ready(solution)
    return time.perf_counter() - begun, f"rank {rank}, {steps} steps, {solution.evaluator}"


def cost(name: str, quick: bool) -> dict:
    """Against the quickest first call among the ways that the race has for this case."""
    ladders = (CASES[name].small() if quick else CASES[name]).given.ours
    ways = {entry.name: entry for entry in reversed(ladders)}.values()
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        tuned, *others = (pool.submit(first_call, name, quick, x).result() for x in (None, *ways))
    return {
        "case": name,
        "by_hand": min(others)[1],
        "by_hand_seconds": min(others)[0],
        "plan": tuned[1],
        "rtol_seconds": tuned[0],
        "ratio": tuned[0] / min(others)[0],
    }


def read_options() -> argparse.Namespace:
    parser = measure.make_parser(__doc__)
    parser.add_argument("--problems", nargs="*", help="names from the table; by default, all")
    parser.add_argument("--tolerances", nargs="+", type=float, default=TOLERANCES)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=("many", "basin", "pulses"))
    options = measure.start(parser)
    # Only now: making the examples starts JAX, which can then no longer be set up.
    names = list(examples())
    options.problems = names if options.problems is None else options.problems
    if unknown := set(options.problems) - set(names):
        parser.error(f"--problems takes {names}, but got {sorted(unknown)}")
    return options


def main() -> None:
    options, results = read_options(), {"accuracy": [], "cost": []}
    few = slice(1 if options.quick else None)
    for name in options.problems[few]:
        results["accuracy"] += examine(name, examples()[name], options.tolerances[few])
    results["cost"] = [cost(name, options.quick) for name in options.cases[few]]
    for rows in filter(None, results.values()):
        measure.print_table(rows)
    measure.write(options, "rtol", results)
    if any(row["error_over_rtol"] > 1.5 for row in results["accuracy"]):
        sys.exit("An error is over 1.5 times its `rtol`.")


if __name__ == "__main__":
    main()
