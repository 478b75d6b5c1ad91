"""How time, memory and compile time grow with N, P and the steps; and the break-even P."""

import concurrent.futures
import functools
import multiprocessing

import jax

import dynrb_jax as drb

from . import measure, peers
from .cases import CASES, HUMPS
from .measure import Program


def measure_run(device: str, way: str, points: int, dims: int, count: int, steps: int) -> dict:
    """One run in a process of its own, so that the peak memory is its own too."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", ",".join(dict.fromkeys([device, "cpu"])))
    params, steering = (
        drb.models.random_parameters(n, seed, **HUMPS) for seed, n in enumerate([count, 100])
    )
    problem = drb.balance(drb.models.shallow_water(points, dims), steering)
    # In 1D the span is short, so that the same steps are stable on the finest grid.
    end = CASES["basin"].end if dims == 2 else 0.5
    options: dict = {"ts": [0, end], "rank": 7, "dt": end / steps, "throw": False}

    def run(params: dict, steering: dict) -> drb.Solution:
        if way == "solve":
            return drb.solve(problem, params, **options)
        return drb.fit(problem, steering, **options)(params, throw=False)

    program = Program.of(run, params, steering)
    solution, seconds = program.time(params, steering)
    return {
        "way": way,
        "N": points**dims,
        "P": count,
        "steps": steps,
        "seconds": seconds,
        "compile_seconds": program.compile_seconds,
        "array_megabytes": program.megabytes,
        "peak_megabytes": measure.peak_megabytes(),
        "status": drb.Status(int(solution.status)).name,
    }


def break_even(counts: tuple[int, ...], quick: bool) -> list[dict]:
    """`solve` against the two fastest full models on the paper's problem, at its accuracy."""
    case = CASES["many"].small() if quick else CASES["many"]
    (rank, steps), rows = case.solve[0], []
    problem = drb.balance(case.problem(), case.steering_params())
    solve = functools.partial(
        drb.solve, problem, ts=[0, case.end], rank=rank, dt=case.end / steps, throw=False
    )
    full = {
        "exponential_RK4": (peers.exponential_rk4(problem, case.end), case.exponential_steps),
        "RK4": (peers.rk4(problem, case.end), case.rk4_steps),
    }
    for count in counts:
        params = case.params(count)
        seconds = Program.of(solve, params).time(params)[1]
        rows.append({"P": count, "solve_seconds": seconds})
        for name, (solver, effort) in full.items():
            programs = (
                Program.of(peers.in_chunks(solver, size), params, effort) for size in (5, 25)
            )
            best = min(program.time(params, effort, budget=0.5)[1] for program in programs)
            rows[-1][f"speed_over_{name}"] = best / seconds
    return rows


def first_calls(quick: bool) -> dict:
    """Seconds to trace and compile the paper's case, as a user would call each library."""
    case = CASES["paper"].small() if quick else CASES["paper"]
    params, (rank, steps) = case.params(), case.solve[0]
    problem = drb.balance(case.problem(), params)
    solve = functools.partial(
        drb.solve, problem, params, [0, case.end], rank=rank, dt=case.end / steps
    )
    by_diffrax = functools.partial(jax.jit(peers.tsit5(case.problem(), case.end)), params, 26)

    def compiling(call: functools.partial) -> float:
        jax.clear_caches()
        return measure.clock(call)[1] - measure.clock(call)[1]

    ours, theirs = (
        min(compiling(call) for _ in range(1 if quick else 3)) for call in (solve, by_diffrax)
    )
    return {"solve": ours, "diffrax": theirs, "ratio": ours / theirs}


def main() -> None:
    options = measure.start(measure.make_parser(__doc__))
    runs = [
        ("solve", 1000, 1, 10_000, 14),
        ("solve", 10_000, 1, 10_000, 14),
        ("solve", 1000, 1, 100_000, 14),
        ("solve", 1000, 1, 10_000, 140),
        ("fit", 1000, 1, 10_000, 14),
        ("fit", 10_000, 1, 10_000, 14),
        ("fit", 1000, 1, 100_000, 14),
        ("fit", 128, 2, 10_000, 14),
        ("fit", 128, 2, 100_000, 14),
        ("solve", 128, 2, 100_000, 14),
    ]
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        runs = [("fit", 64, 1, 200, 14)] if options.quick else runs
        growth = [pool.submit(measure_run, options.device, *run).result() for run in runs]
    results = {
        "growth": growth,
        "break_even": break_even(
            (25,) if options.quick else (25, 50, 100, 200, 1000), options.quick
        ),
        "compile": [first_calls(options.quick)],
    }
    for rows in results.values():
        measure.print_table(rows)
    measure.write(options, "scaling", results)


if __name__ == "__main__":
    main()
