"""The flags of the command line, and their checks."""

import argparse
import dataclasses
import importlib.util
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from .. import EnergyConserving, PartitionedRK, ProjectedRK
from .cases import MODELS, Case, find_case

METHODS = {"projected": ProjectedRK, "partitioned": PartitionedRK, "conserving": EnergyConserving}
# What --rtol chooses.
_BY_HAND = ("rank", "dt", "method", "balance", "evaluator")
_MOST_POINTS = 1e8


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\n")


def parse(arguments: Sequence[str] | None) -> tuple[argparse.Namespace, Case]:
    """The options, with the model's defaults filled in, and the case that they ask for."""
    parser = _make_parser()
    options = parser.parse_args(arguments)
    try:
        case = find_case(options.model, options.dims)
    except ValueError as error:
        parser.error(str(error))
    given = {name: getattr(options, name) for name in ("points", "rank", "final_time")}
    case = dataclasses.replace(case, **{k: v for k, v in given.items() if v})
    if case.dims * math.log(max(case.points, 2)) > math.log(_MOST_POINTS):
        parser.error(f"{case.points}^{case.dims} grid points are too many; the limit is 1e8.")
    if options.plot is not None and (obstacle := _plot_obstacle(options.plot)):
        parser.error(obstacle)
    if options.rtol is not None:
        if chosen := [f"--{name}" for name in _BY_HAND if getattr(options, name) is not None]:
            parser.error(f"--rtol makes its own choices. Leave out either it or {chosen[0]}.")
        return options, case
    if options.route is not None:
        parser.error("--route needs --rtol. Choices by hand always run the reduced model.")
    options.method = options.method or "projected"
    options.balance = options.balance or case.balance
    exponential = options.method == "projected" and options.balance in ("fourier", "modes")
    options.dt = options.dt or (case.dt if exponential else case.small_dt)
    return options, case


def _make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="python -m dynrb_jax",
        description="Solve a sweep of a ready model, and measure it against the full model.",
        epilog="Where no default is given, each model has its own, and prints it.",
    )
    add = parser.add_argument
    add("model", choices=MODELS, help="shallow-water is the paper's test")
    add("--points", type=_count, help="grid points along each axis")
    add("--dims", type=_count, help="space dimensions: 1 (default) or 2; any for lattice (2)")
    add("--samples", type=_count, default=100, help="parameter samples (default: 100)")
    add("--final-time", type=_positive, metavar="T", help="the time to stop at")
    add("--plot", type=Path, metavar="FILE", help="draw the waves, the basis and the error")
    add("--rtol", type=_positive, help="the accuracy to reach, in place of the choices by hand")
    add(
        "--route",
        choices=("auto", "full", "interpolated", "reduced"),
        help="how to reach --rtol (default: auto, the cheapest)",
    )

    add = parser.add_argument_group("choices by hand, for the reduced model").add_argument
    add("--rank", type=_count, help="canonical pairs; the basis has twice as many columns")
    add("--dt", type=_positive, help="the longest step; small unless projected and balanced")
    add(
        "--method",
        choices=METHODS,
        help="the time integrator; partitioned is the paper's (default: projected)",
    )
    add(
        "--balance",
        choices=("fourier", "modes", "scale", "none"),
        help="the coordinates; the paper has none",
    )
    add(
        "--evaluator",
        choices=("auto", "lifted", "polynomial", "sampled"),
        help="how the samples' velocities are found (default: auto, the cheaper exact one)",
    )
    return parser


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
