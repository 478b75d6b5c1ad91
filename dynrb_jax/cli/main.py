"""Solve a ready model on a moving basis, and measure it against the full model."""

import argparse
import dataclasses
import importlib.util
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import jax
import numpy as np
from jaxtyping import Float

import dynrb_jax as drb

from .cases import CASES, Case, FullMethod, FullModel, Params, Timed, distance, snapshot, timed

_METHODS = {
    "projected": drb.ProjectedRK,
    "partitioned": drb.PartitionedRK,
    "conserving": drb.EnergyConserving,
}
_FULL_METHODS: dict[FullMethod, str] = {"rk4": "RK4", "exponential": "exponential RK4"}
_SAVED_GAPS = 20
# A full model counts as comparable if its error is at most this multiple of the reduced one's.
_COMPARABLE = 1.5


def main(arguments: Sequence[str] | None = None) -> int:
    options, case = _parse(arguments)
    jax.config.update("jax_enable_x64", True)
    try:
        _run(options, case)
    except (ValueError, RuntimeError, OSError, MemoryError) as error:
        print("error:", *(str(error).splitlines() or [type(error).__name__])[:1], file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\n")


def _parse(arguments: Sequence[str] | None) -> tuple[argparse.Namespace, Case]:
    parser = _Parser(
        prog="python -m dynrb_jax",
        description=__doc__,
        epilog="Where no default is given, each model has its own, and prints it.",
    )
    add = parser.add_argument
    add("model", choices=CASES, help="shallow-water is the paper's test")
    add("--points", type=_count, help="grid points along each axis")
    add("--dims", type=int, choices=(1, 2), default=1, help="space dimensions (default: 1)")
    add("--samples", type=_count, default=100, help="parameter samples (default: 100)")
    add("--rank", type=_count, help="canonical pairs; the basis has twice as many columns")
    add("--dt", type=_positive, help="the longest step; small unless projected and balanced")
    add("--final-time", type=_positive, metavar="T", help="the time to stop at")
    add(
        "--method",
        choices=_METHODS,
        default="projected",
        help="the time integrator; partitioned is the paper's (default: projected)",
    )
    add(
        "--balance",
        choices=("fourier", "modes", "scale", "none"),
        help="the coordinates; the paper has none",
    )
    add("--plot", type=Path, metavar="FILE", help="draw the waves, the basis and the error")
    options = parser.parse_args(arguments)

    if (case := CASES[options.model].get(options.dims)) is None:
        parser.error(f"{options.model} has only one dimension.")
    if options.plot is not None and (obstacle := _plot_obstacle(options.plot)):
        parser.error(obstacle)
    options.balance = options.balance or case.balance
    if options.method != "projected" or options.balance in ("scale", "none"):
        options.dt = options.dt or case.small_dt
    given = {name: getattr(options, name) for name in ("points", "rank", "final_time")}
    options.dt = options.dt or case.dt
    return options, dataclasses.replace(case, **{k: v for k, v in given.items() if v})


def _count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) < 2**31:
        raise argparse.ArgumentTypeError(f"must be a positive integer below 2^31, not {text!r}")
    return int(text)


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive, finite number, not {text!r}")


def _plot_obstacle(path: Path) -> str | None:
    if importlib.util.find_spec("matplotlib") is None:
        return "--plot needs matplotlib: pip install matplotlib"
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        return f"--plot needs a file name that ends in .png, .pdf, .svg or the like, not {path}"
    try:
        existed = os.path.lexists(path)
        path.open("ab").close()
        if not existed:
            path.unlink()
    except OSError as error:
        return f"cannot write {path}: {error.strerror}"
    return None


def _run(options: argparse.Namespace, case: Case) -> None:
    raw, params = case.model(case.points), case.sample(options.samples)
    problem = raw if options.balance == "none" else drb.balance(raw, params, by=options.balance)
    if (ratio := case.final_time / options.dt) > 1e8:
        raise ValueError(f"--final-time and --dt ask for {ratio:.3g} steps; the limit is 1e8.")
    steps = max(math.ceil(ratio - 1e-6), 1)
    dt = case.final_time / steps
    # Saving only at the ends of steps leaves the steps as they are.
    ts = dt * np.unique(np.linspace(0, steps, _SAVED_GAPS + 1).round())
    grid = " x ".join([str(case.points)] * options.dims)
    title = f"{options.model}: {grid} points, {options.samples} samples, rank {case.rank}"
    print(title)
    _show("method", f"{options.method}, balance {options.balance}, float64")
    _show("steps", f"{steps} of {dt:.4g}, to t = {case.final_time:g}")

    reduced = _solve(problem, params, ts, case.rank, dt, options.method)
    solution = reduced.result
    energy = np.asarray(solution.energy())
    drift = np.abs((energy - energy[0]).sum(axis=1)).max() / np.abs(energy[0]).sum()
    _show("energy drift", f"{drift:.2e} (relative, of the sum over the samples)")
    _show("distance from manifold", f"{drb.geometry.manifold_distance(solution.basis[-1]):.2e}")

    checked = np.sort(np.random.default_rng(0).permutation(options.samples)[: case.checked])
    some = {name: np.asarray(values)[checked] for name, values in params.items()}
    same = options.balance == case.balance
    full = FullModel(problem if same else drb.balance(raw, params, by=case.balance), some, ts[-1])
    final = snapshot(solution.lift(samples=checked))
    guess = math.ceil(case.final_time / case.dt)
    reference, fine_steps = full.reference(final, guess)
    error = distance(final, reference)
    rest = np.reshape(case.rest(ts[-1]), (-1,) + (1,) * (final.ndim - 1))
    motion = distance(reference, rest)
    subset = "" if len(checked) == options.samples else f", on {len(checked)} of the samples"
    _show("error", f"{error:.3g} (Frobenius, against a converged full model{subset})")
    _show("relative error", f"{error / motion:.2e} (of the distance from rest)")

    _show("reduced model", _seconds(reduced))
    for method, name in _FULL_METHODS.items():
        goal, most = max(_COMPARABLE * error, 1e-9 * motion), 4 * fine_steps
        if (fewest := full.fewest_steps(method, reference, goal, guess, most)) is None:
            _show(f"full, {name}", f"needs more than {most} steps; not timed")
            continue
        time = _seconds(full.time(method, fewest), options.samples / len(checked))
        reached = distance(full.final(method, fewest), reference)
        _show(f"full, {name}", f"{time}; {fewest} steps, error {reached:.3g}")
    if subset:
        _show("", f"The full times are scaled up from {len(checked)} samples.")

    if options.plot is not None:
        errors = [
            distance(snapshot(solution.lift(index, checked)), state)
            for index, state in enumerate(full.history(ts, fine_steps))
        ]
        _draw(options.plot, title, case, options.dims, solution, errors)
        _show("picture", str(options.plot))


def _solve(
    problem: drb.Problem,
    params: Params,
    ts: Float[np.ndarray, " times"],
    rank: int,
    dt: float,
    method: str,
) -> Timed:
    def solve(problem: drb.Problem, params: Params) -> drb.Solution:
        stepper = _METHODS[method]()
        return drb.solve(problem, params, ts, rank=rank, dt=dt, method=stepper, throw=False)

    run = timed(solve, problem, params)
    if (status := drb.Status(int(run.result.status))) != drb.Status.OK:
        raise RuntimeError(status.message.replace("`dt`", "--dt").replace("`balance`", "--balance"))
    return run


def _show(label: str, text: str) -> None:
    print(f"  {label:<24}{text}", flush=True)


def _seconds(run: Timed, scale: float = 1) -> str:
    return f"{scale * run.seconds:.3g} s (and {run.compiling:.1f} s to compile)"


def _draw(
    path: Path, title: str, case: Case, dims: int, solution: drb.Solution, errors: list[float]
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 8), layout="constrained")
    figure.suptitle(title)
    (waves, basis), (other, error) = figure.subplots(2, 2)
    width = case.half_width
    x = None if width is None else np.linspace(-width, width, case.points, endpoint=False)
    if dims == 1:
        last = len(solution.ts) - 1
        for index in sorted({0, last // 3, last}):
            drb.plot.mean(solution, index, x=x, ax=waves)
        drb.plot.singular_values(solution, ax=other).set_title("What each pair carries")
    else:
        drb.plot.mean(solution, x=x, ax=waves)
        drb.plot.spread(solution, x=x, ax=other).set_title("Their spread")
    waves.set_title("The waves")
    drb.plot.basis(solution, x=x, ax=basis).set_title("The moving basis")
    error.plot(solution.ts, errors, ".-")
    error.set(title="The error", xlabel="t", ylabel="distance from the full model", ylim=(0, None))
    figure.savefig(path, dpi=110)
