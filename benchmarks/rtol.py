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


def first_call(name: str, quick: bool, tuned: bool) -> dict:
    """The seconds of one whole call. It needs a new process, in which nothing is compiled."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    case = CASES[name].small() if quick else CASES[name]
    problem, params, steering = case.problem(), case.params(), case.steering_params()
    ts, (rank, steps), begun = [0, case.end], case.fit[0][:2], time.perf_counter()
    if tuned:
        solution = drb.solve(problem, params, ts, rtol=case.accuracy)
    else:
        balanced, options = drb.balance(problem, steering), {"rank": rank, "dt": case.end / steps}
        if case.solve:
            solution = drb.solve(balanced, params, ts, **options)
        else:
            solution = drb.fit(balanced, steering, ts, **options)(params)
    jax.block_until_ready(solution)
    plan = solution.plan
    setting = plan and f"rank {plan.rank}, {len(plan.times) - 1} steps, {plan.evaluator}"
    return {"seconds": time.perf_counter() - begun, "setting": setting}


def cost(name: str, quick: bool) -> dict:
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        by_hand, tuned = (pool.submit(first_call, name, quick, x).result() for x in (False, True))
    return {
        "case": name,
        "by_hand_seconds": by_hand["seconds"],
        "rtol_seconds": tuned["seconds"],
        "ratio": tuned["seconds"] / by_hand["seconds"],
        "plan": tuned["setting"],
    }


def read_options() -> argparse.Namespace:
    parser = measure.make_parser(__doc__)
    parser.add_argument("--problems", nargs="*", choices=examples(), default=list(examples()))
    parser.add_argument("--tolerances", nargs="+", type=float, default=TOLERANCES)
    parser.add_argument("--cases", nargs="*", choices=CASES, default=("many", "basin", "pulses"))
    return measure.start(parser)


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
