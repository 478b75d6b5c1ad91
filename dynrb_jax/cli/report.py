"""Solve a case, measure it against the full model, and print each figure as it is found."""

import argparse
import math
import re
import sys
import textwrap

import numpy as np

import dynrb_jax as drb

from .cases import Case, Params
from .full import FullMethod, distance, race, snapshot, solve_reference
from .options import METHODS
from .picture import draw
from .timing import Timed, timed

_FULL_METHODS: dict[FullMethod, str] = {"rk4": "RK4", "exponential": "exponential RK4"}
_SAVED_GAPS = 20
_FIRST_WARNING = drb.Status.RANK_CEILING
# A full model counts as comparable if its error is at most this multiple of the solution's.
_COMPARABLE = 1.5
# A low guess at a case's relative error, so that the reference is seldom solved twice.
_USUAL_ERROR = 2e-4
# A run in equal steps is given up at this multiple of the case's steps, or of the reference's.
_MOST_STEPS = 8


def report(options: argparse.Namespace, case: Case) -> None:
    raw, params = case.model(case.points), case.sample(options.samples)
    grid = " x ".join([str(case.points)] * case.dims)
    title = f"{options.model}: {grid} points, {options.samples} samples, "
    title += f"rank {case.rank}" if options.rtol is None else f"rtol {options.rtol:g}"
    print(title, flush=True)
    if case.points < case.resolved_from:
        _show("grid", f"coarse: the model needs {case.resolved_from} points along each axis")
    solve = _solve_by_hand if options.rtol is None else _solve_to_accuracy
    run = solve(raw, params, options, case)
    solution = run.result
    _show_health(solution, raw.time_dependent)

    checked = np.sort(np.random.default_rng(0).permutation(options.samples)[: case.checked])
    some = {name: np.asarray(values)[checked] for name, values in params.items()}
    balanced, final = (
        _balance(raw, params, case.balance, case),
        snapshot(solution.lift(-1, checked)),
    )
    rest = np.reshape(case.rest(case.final_time), (-1,) + (1,) * (final.ndim - 1))
    expected = min(options.rtol or 1, _USUAL_ERROR) * distance(final, rest)
    reference = solve_reference(balanced, some, solution, checked, expected)
    error, motion = distance(final, reference.final), distance(reference.final, rest)
    subset = "" if len(checked) == options.samples else f", on {len(checked)} of the samples"
    against = f"against full solves good to {reference.error:.1g}{subset}"
    _show("error", f"{error:.3g} (Frobenius, {against})")
    _show("relative error", f"{error / motion:.2e} (of the distance from rest)")

    _show("reduced model" if solution.route == "reduced" else "following the plan", _seconds(run))
    scale = options.samples / len(checked)
    # No run can be shown to be closer to the truth than the reference is.
    goal, guess = _COMPARABLE * max(error, reference.error), math.ceil(case.final_time / case.dt)
    assert reference.solution.plan is not None
    most = _MOST_STEPS * max(guess, len(reference.solution.plan.times))
    for method, name in _FULL_METHODS.items():
        text = f"needs more than {most} steps; not timed"
        found = race(balanced, some, case.final_time, method, reference.final, goal, (guess, most))
        if found is not None:
            steps, reached, full = found
            text = f"{_seconds(full, scale)}; {steps} steps, error {reached:.3g}"
        _show(f"full, {name}", text)
    if subset:
        _show("", f"The times of RK4 are scaled up from {len(checked)} samples.")

    if options.plot is not None:
        errors = [
            distance(snapshot(solution.lift(i, checked)), snapshot(reference.solution.lift(i)))
            for i in range(len(solution.ts))
        ]
        draw(options.plot, title, case, solution, errors)
        _show("picture", str(options.plot))


def in_flags(message: str) -> str:
    """A message of the library, with its arguments named as on the command line."""
    return re.sub(r"`(dt|balance|rtol|route)`", r"--\1", message)


def _balance(raw: drb.Problem, params: Params, by: str, case: Case) -> drb.Problem:
    if by == "none":
        return raw
    return drb.balance(raw, params, by=by, t=case.final_time / 2)  # type: ignore[arg-type]


def _solve_by_hand(
    raw: drb.Problem, params: Params, options: argparse.Namespace, case: Case
) -> Timed:
    if (ratio := case.final_time / options.dt) > 1e8:
        raise ValueError(f"--final-time and --dt ask for {ratio:.3g} steps; the limit is 1e8.")
    steps = max(math.ceil(ratio - 1e-6), 1)
    dt = case.final_time / steps
    # Saving only at the ends of steps leaves the steps as they are.
    ts = dt * np.unique(np.linspace(0, steps, _SAVED_GAPS + 1).round())
    _show("method", f"{options.method}, balance {options.balance}, float64")
    _show("steps", f"{steps} of {dt:.4g}, to t = {case.final_time:g}")
    problem, method = _balance(raw, params, options.balance, case), METHODS[options.method]()
    choices = {"rank": case.rank, "dt": dt, "method": method, "evaluator": options.evaluator}
    return timed(lambda: drb.solve(problem, params, ts, **choices, throw=False))


def _solve_to_accuracy(
    raw: drb.Problem, params: Params, options: argparse.Namespace, case: Case
) -> Timed:
    ts = np.linspace(0, case.final_time, _SAVED_GAPS + 1)
    choices = {"rtol": options.rtol, "route": options.route}
    whole = timed(lambda: drb.solve(raw, params, ts, **choices), budget=0)
    plan = whole.result.plan
    print(textwrap.indent(str(plan), "  "))
    _show("measured error", f"{float(whole.result.error):.2e} (in the sense of --rtol)")
    _show("tuning and solving", _seconds(whole))
    again = timed(lambda: drb.solve(raw, params, ts, plan=plan, throw=False))
    # Off the reduced route a plan factors its solves anew, so its result is not the measured one.
    return again if plan.route == "reduced" else again._replace(result=whole.result)


def _show_health(solution: drb.Solution, driven: bool) -> None:
    status = drb.Status(int(solution.status))
    if 0 < status < _FIRST_WARNING:
        raise RuntimeError(status.message)
    if status != drb.Status.OK:
        print("warning:", in_flags(status.message), file=sys.stderr)
    check = solution.sampling_error
    detail = "" if check is None else f", with a sampling error of {float(check):.2e}"
    if solution.route == "reduced":
        _show("evaluator", f"{solution.evaluator}{detail}")
    energy = np.asarray(solution.energy())
    change = np.abs((energy - energy[0]).sum(axis=1)).max() / np.abs(energy[0]).sum()
    label = "work of the drive" if driven else "energy drift"
    _show(label, f"{change:.2e} (relative, of the sum over the samples)")
    _show("distance from manifold", f"{drb.geometry.manifold_distance(solution.basis[-1]):.2e}")


def _show(label: str, text: str) -> None:
    print(f"  {label:<24}{text}", flush=True)


def _seconds(run: Timed, scale: float = 1) -> str:
    return f"{scale * run.seconds:.3g} s (and {run.compiling:.1f} s to compile)"
