"""What a gradient costs: against a solve, in memory, and against the full model's gradient."""

import argparse
import functools
import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

import dynrb_jax as drb
from dynrb_jax.cli.timing import fewest_steps, timed

from . import measure, peers
from .cases import CASES, EXPONENTIAL, RK4, Case, first
from .entries import Full

GAUGES = 8
# The full model's time is scaled up from this many samples.
TIMED = 200
CHUNKS = (1, 2, 4, 10, 25)
# The most that a gradient may differ from a converged one, relative to its norm.
AGREEMENT = 0.05


def gauges(case: Case) -> np.ndarray:
    """Grid points from the centre outward; the waves are symmetric."""
    points = case.equation.points
    return np.linspace(points // 2, points, GAUGES, endpoint=False).astype(int)


def misfit(heights: Float[Array, "samples gauges"]) -> Float[Array, ""]:
    """The squared distance of the gauges' readings from still water."""
    return jnp.sum((heights - 1) ** 2)


def reduced_misfit(case: Case, solution: drb.Solution) -> Float[Array, ""]:
    return misfit(solution.coefficients[-1] @ solution.lift_basis()[0][:, gauges(case)])


def relative_error(gradient: PyTree, reference: PyTree) -> float:
    """The worst over the parameters, on the samples of the `reference`."""
    return max(
        float(jnp.linalg.norm(gradient[name][: len(exact)] - exact) / jnp.linalg.norm(exact))
        for name, exact in reference.items()
    )


def converged(case: Case, problem: drb.Problem, params: PyTree) -> tuple[tuple, PyTree]:
    """The fields at the end, and the misfit's gradient, from the full model with short steps."""

    def run(params: PyTree) -> tuple:
        dt = case.end / case.reference.effort
        q, p = drb.baselines.full_model(problem, params, [0, case.end], dt=dt, method="exponential")
        return misfit(q[-1][:, gauges(case)]), (q[-1], p[-1])

    gradient, fields = jax.jit(jax.grad(run, has_aux=True))(params)
    return fields, gradient


def against_a_solve(case: Case, budget: float) -> dict:
    params, (_, rank, steps, *_) = case.params(), case.given.ours[-1]
    problem = drb.balance(case.problem(), params)

    def loss(params: PyTree) -> Array:
        options: dict = {"rank": rank, "dt": case.end / steps, "throw": False}
        return reduced_misfit(case, drb.solve(problem, params, [0, case.end], **options))

    forward, reverse = (
        timed(jax.jit(f), params, budget=budget) for f in (loss, jax.value_and_grad(loss))
    )
    return {
        "setting": f"rank {rank}, {steps} steps",
        "solve_seconds": forward.seconds,
        "gradient_seconds": reverse.seconds,
        "solves_per_gradient": reverse.seconds / forward.seconds,
        "target": "at most 6",
        "gradient_error": relative_error(reverse.result[1], converged(case, problem, params)[1]),
        "compile_seconds": reverse.compiling,
    }


def long_run(case: Case, quick: bool) -> dict:
    """The paper's method and step. It needs a process of its own, whose peak is the measure."""
    params, rank, dt = case.params(), 4 if quick else 8, 1e-3
    problem = drb.balance(case.problem(), params)

    def loss(params: PyTree) -> Array:
        options: dict = {"rank": rank, "dt": dt, "method": drb.PartitionedRK(), "throw": False}
        return reduced_misfit(case, drb.solve(problem, params, [0, case.end], **options))

    program = jax.jit(jax.grad(loss))
    gradient, seconds, _ = timed(program, params, budget=0)
    peak = measure.peak_megabytes()
    return {
        "setting": f"2n = {2 * rank}, {round(case.end / dt):,} steps",
        "gradient_seconds": seconds,
        "array_megabytes": measure.array_megabytes(program, params),
        "peak_megabytes": peak,
        "target": "at most 1,000",
        "gradient_error": relative_error(gradient, converged(case, problem, params)[1]),
    }


def long_run_in_a_child(options: argparse.Namespace) -> dict:
    command = [sys.executable, "-m", "benchmarks.gradients", "--child", "--device", options.device]
    command += ["--out", str(options.out.resolve()), *["--quick"] * options.quick]
    root = Path(__file__).parents[1]
    output = subprocess.run(command, cwd=root, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(output.splitlines()[-1])


def full_gradient(case: Case, solver: peers.Solver, steps: int, size: int) -> Callable:
    """Samples are independent, so each chunk is differentiated while it is still in the cache."""

    def loss(chunk: PyTree) -> Array:
        return misfit(solver(chunk, steps)[0][:, gauges(case)])

    def run(params: PyTree) -> tuple:
        chunks = jax.tree.map(lambda x: x.reshape(-1, size), params)
        values, gradients = jax.lax.map(jax.value_and_grad(loss), chunks)
        return values.sum(), jax.tree.map(jnp.ravel, gradients)

    return run


def checkpointed(problem: drb.Problem) -> drb.Problem:
    """Keep only each stage's state. All but H is linear, so no transform is computed twice."""
    energy = jax.checkpoint(lambda *args: problem.hamiltonian(*args))
    return eqx.tree_at(lambda p: p.hamiltonian, problem, jax.tree_util.Partial(energy))


def reaches(case: Case, solver: peers.Solver, params: PyTree, exact: tuple, steps: int) -> bool:
    return case.error(solver(params, steps), exact) <= case.accuracy


def against_the_full_model(case: Case, budget: float, quick: bool) -> Iterator[dict]:
    params, steering = case.params(), case.steering_params()
    problem, few = drb.balance(case.problem(), steering), first(params, TIMED)
    checked = first(params, 100)
    exact, reference = converged(case, problem, checked)

    def row(name: str, setting: str, program: Callable, *args: PyTree) -> dict:
        (_, gradient), seconds, compiling = timed(jax.jit(program), *args, budget=budget)
        return {
            "contender": name,
            "setting": setting,
            "seconds": seconds * case.count / len(args[0]["alpha"]),
            "samples_timed": len(args[0]["alpha"]),
            "gradient_error": relative_error(gradient, reference),
            "compile_seconds": compiling,
        }

    def predict(params: PyTree, steering: PyTree, rank: int, steps: int) -> drb.Solution:
        options: dict = {"rank": rank, "dt": case.end / steps, "throw": False}
        return drb.fit(problem, steering, [0, case.end], **options)(params, throw=False)

    rank, steps = next(
        (entry.rank, entry.steps)
        for entry in case.given.ours
        if case.error(predict(checked, steering, entry.rank, entry.steps).lift(), exact)
        <= case.accuracy
    )
    loss = jax.value_and_grad(lambda *args: reduced_misfit(case, predict(*args, rank, steps)))
    yield row("fit and surrogate", f"rank {rank}, {steps} steps", loss, params, steering)

    builders = {
        EXPONENTIAL: functools.partial(peers.exponential_rk4, case.equation),
        RK4: peers.rk4,
    }
    efforts = {e.name: e.effort for e in case.given.fast + case.given.slow if isinstance(e, Full)}
    for name, build in builders.items():
        forward = jax.jit(peers.in_chunks(build(problem, case.end), 4))
        enough = functools.partial(reaches, case, forward, checked, exact)
        steps = fewest_steps(enough, efforts[name], 20 * efforts[name], within=0)
        for checkpoint in (True,) if quick else (False, True):
            solver, rows = build(checkpointed(problem) if checkpoint else problem, case.end), []
            for size in CHUNKS[:1] if quick else CHUNKS:
                setting = f"{steps} steps, chunk {size}" + ", checkpointed" * checkpoint
                program = full_gradient(case, solver, steps, size)
                rows.append(row(name, setting, program, few))
                # Past the cache's size, larger chunks only lose.
                if rows[-1]["seconds"] > 1.25 * min(r["seconds"] for r in rows):
                    break
            yield min(rows, key=lambda r: r["seconds"])


def main() -> None:
    parser = measure.make_parser(__doc__)
    parts = ("cost", "memory", "many")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = measure.start(parser)
    paper, many = (CASES[n].small() if options.quick else CASES[n] for n in ("paper", "many"))
    if options.child:
        print(json.dumps(long_run(paper, options.quick)))
        return
    budget, results = 1e-3 if options.quick else 1.0, {}

    def report(part: str, title: str, rows: list[dict]) -> None:
        print(f"### {title}\n")
        measure.print_table(rows)
        results[part] = rows
        measure.write(options, "gradients", results)

    # First, before this process takes a GPU's memory.
    if "memory" in options.parts:
        report("memory", "paper: the memory of PartitionedRK", [long_run_in_a_child(options)])
    if "cost" in options.parts:
        report("cost", "paper: a gradient against a solve", [against_a_solve(paper, 3 * budget)])
    if "many" in options.parts:
        rows = list(against_the_full_model(many, budget, options.quick))
        fastest = min(row["seconds"] for row in rows[1:])
        rows = [row | {"speed_over_fastest_full": fastest / row["seconds"]} for row in rows]
        report("many", f"many: the gradient for {many.count:,} samples; the target is 15", rows)
    errors = [row["gradient_error"] for rows in results.values() for row in rows]
    if not all(error <= AGREEMENT for error in errors):
        sys.exit(f"A gradient is further than {AGREEMENT} from the converged full model's.")


if __name__ == "__main__":
    main()
