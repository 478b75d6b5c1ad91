"""How time and memory grow with N, P and the steps; the break-even P; a new sample's cost."""

import concurrent.futures
import functools
import multiprocessing
from argparse import Namespace

import jax
import numpy as np
from jaxtyping import PyTree

import dynrb_jax as drb
from dynrb_jax.cli.timing import timed

from . import measure
from .cases import CASES, HUMPS
from .entries import Full
from .trials import Track


def measure_run(
    device: str, way: str, points: int, dims: int, count: int, rank: int, steps: int
) -> dict:
    """One run in a process of its own, so that the peak memory is its own too."""
    measure.configure(device)
    params, steering = (
        drb.models.random_parameters(n, seed, **HUMPS) for seed, n in enumerate([count, 100])
    )
    problem = drb.balance(drb.models.shallow_water(points, dims), steering)
    # In 1D the span is short, so that the same steps are stable on the finest grid.
    end = CASES["basin"].end if dims == 2 else 0.5
    options: dict = {"ts": [0, end], "rank": rank, "dt": end / steps, "throw": False}

    @jax.jit
    def program(params: dict, steering: dict) -> drb.Solution:
        if way == "solve":
            return drb.solve(problem, params, **options)
        return drb.fit(problem, steering, **options)(params, throw=False)

    run = timed(program, params, steering, budget=8)
    return {
        "way": way,
        "N": points**dims,
        "P": count,
        "rank": rank,
        "steps": steps,
        "seconds": run.seconds,
        "compile_seconds": run.compiling,
        "array_megabytes": measure.array_megabytes(program, params, steering),
        "peak_megabytes": measure.peak_megabytes(),
        "status": drb.Status(int(run.result.status)).name,
    }


def growth(options: Namespace) -> list[dict]:
    """Shallow water by the polynomial evaluator. In 2D it is `basin`, at the race's settings."""
    basin = next(entry for entry in CASES["basin"].given.ours if entry.sites is None)
    runs = [
        ("solve", 1000, 1, 10_000, 7, 14),
        ("solve", 10_000, 1, 10_000, 7, 14),
        ("solve", 1000, 1, 100_000, 7, 14),
        ("solve", 1000, 1, 10_000, 7, 140),
        ("fit", 1000, 1, 10_000, 7, 14),
        ("fit", 10_000, 1, 10_000, 7, 14),
        ("fit", 1000, 1, 100_000, 7, 14),
        ("fit", 128, 2, 10_000, basin.rank, basin.steps),
        ("fit", 128, 2, 100_000, basin.rank, basin.steps),
        ("solve", 128, 2, 100_000, basin.rank, basin.steps),
    ]
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        runs = [("solve", 64, 1, 200, 3, 2)] if options.quick else runs
        return [pool.submit(measure_run, options.device, *run).result() for run in runs]


def break_even(options: Namespace) -> list[dict]:
    """`solve` against the two fastest full models on the paper's problem, at its accuracy."""
    case = CASES["paper"].small() if options.quick else CASES["paper"]
    track, ours = Track(case, case.given.points, "float64", budget=0), case.given.ours[0]
    choices: dict = {"ts": [0, case.end], "rank": ours.rank, "dt": case.end / ours.steps}
    solve, rows = functools.partial(drb.solve, track.balancing.result, **choices), []
    for count in (20,) if options.quick else (20, 50, 100, 200, 1000):
        params = case.params(count)
        seconds = timed(solve, params).seconds
        rows.append({"P": count, "solve_seconds": seconds})
        for full in (entry for entry in case.given.fast if isinstance(entry, Full)):
            programs = (track.program(full, size) for size in full.chunks)
            best = min(timed(f, params, full.effort, budget=0.5).seconds for f in programs)
            rows[-1][f"speed_over_{full.name}"] = best / seconds
    return rows


def new_samples(options: Namespace) -> list[dict]:
    """A new sample's cost under the sampled evaluator, its start included, as the grid grows."""
    # Two sizes in each dimension, since a site reads more numbers in more dimensions.
    grids = [(1000, 1), (4000, 1), (32, 2), (128, 2), (16, 3), (48, 3)]
    count, rank, steps = (100, 3, 2) if options.quick else (100_000, 6, 16)
    params, steering = (
        drb.models.random_parameters(n, seed, **HUMPS) for seed, n in enumerate([count, 40])
    )
    choices: dict = {"rank": rank, "dt": 1 / steps, "evaluator": drb.Sampled(sites=8)}
    rows = []
    for points, dims in [(64, 1)] if options.quick else grids:
        problem = drb.balance(drb.models.shallow_water(points, dims), steering)
        fit = timed(functools.partial(drb.fit, problem, steering, [0, 1], **choices), budget=0)
        run = timed(functools.partial(fit.result, throw=False), params, budget=2)
        rows.append(
            {
                "grid": " x ".join([str(points)] * dims),
                "N": points**dims,
                "fit_seconds": fit.seconds,
                "microseconds_a_new_sample": 1e6 * run.seconds / count,
                "sampling_error": float(fit.result.solution.sampling_error),
            }
        )
    return rows


def memory(options: Namespace) -> list[dict]:
    """XLA's arrays for a million new samples of `lattice`, at the race's settings. Nothing runs."""
    case = CASES["lattice"].small() if options.quick else CASES["lattice"]
    entry, count = case.given.ours[0], 1_000_000
    steering = case.steering_params(entry.steering)
    problem = drb.balance(case.problem(), steering)
    choices: dict = {"rank": entry.rank, "dt": case.end / entry.steps, "evaluator": entry.evaluator}
    surrogate = jax.eval_shape(
        lambda params: drb.fit(problem, params, [0, case.end], **choices, throw=False), steering
    )
    params = {name: jax.ShapeDtypeStruct((count,), float) for name in case.ranges}
    call = jax.jit(lambda surrogate, params: surrogate(params, throw=False))
    return [
        {
            "new_samples": count,
            "saved_times": 2,
            "setting": f"rank {entry.rank}, {entry.steps} steps, {entry.sites} sites",
            "surrogate_megabytes": _megabytes(surrogate),
            "parameter_megabytes": _megabytes(params),
            "array_megabytes": measure.array_megabytes(call, surrogate, params),
            "lifted_megabytes": 2 * count * np.prod(case.equation.shape) * 16 / 1e6,
        }
    ]


def _megabytes(tree: PyTree) -> float:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree)) / 1e6


PARTS = {"growth": growth, "break-even": break_even, "new-samples": new_samples, "memory": memory}


def main() -> None:
    parser = measure.make_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options, results = measure.start(parser), {}
    for part in options.parts:
        results[part] = PARTS[part](options)
        print(f"### {PARTS[part].__doc__}\n")
        measure.print_table(results[part])
        measure.write(options, "scaling", results)


if __name__ == "__main__":
    main()
