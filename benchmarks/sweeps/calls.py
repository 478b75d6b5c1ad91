"""Whole calls of `solve(rtol=)`, as a user gets them. Each needs a new process."""

import concurrent.futures
import multiprocessing
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import dynrb_jax as drb
from dynrb_jax.cli.timing import Timed, timed

from .. import measure
from . import judge
from .others import ALL

# The full route is timed on so many samples, and then on four times as many, until the difference
# is at least so many seconds.
FEWEST, ENOUGH = 48, 3.0


class Call(NamedTuple):
    route: str
    solves: int
    seconds: float
    compiling: float
    stated: float
    error: float
    speedup: float
    megabytes: float
    plan: str


def in_a_new_process(function: Callable, *arguments: Any) -> Any:
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def call(name: str, route: str, count: int, device: str) -> Call:
    _as_a_user(device)
    run = _solve(name, route, count)
    # Before the judge adds to it.
    solution, megabytes = run.result, measure.peak_megabytes()
    return Call(
        solution.route,
        int(np.sum(solution.solved)),
        run.first_call,
        run.compiling,
        float(solution.error),
        judge.true_error(name, ALL[name].params(count), solution),
        float(solution.plan.speedup),
        megabytes,
        str(solution.plan),
    )


def full_route(name: str, count: int, device: str) -> Timed:
    """Its time, along the line through two smaller counts."""
    _as_a_user(device)
    few = min(FEWEST, count)
    # The first call also does what Python does only once.
    first, base = (_solve(name, "full", few) for _ in range(2))
    more, run = few, base
    while more < count and run.seconds - base.seconds < ENOUGH:
        more = min(4 * more, count)
        run = _solve(name, "full", more)
    each = (run.seconds - base.seconds) / max(more - few, 1)
    return Timed(None, first.seconds + each * (count - few), first.compiling)


def _as_a_user(device: str) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_platforms", ",".join(dict.fromkeys([device, "cpu"])))


def _solve(name: str, route: str, count: int) -> Timed:
    sweep = ALL[name]
    params, options = sweep.params(count), {"rtol": sweep.rtol, "route": route}
    return timed(lambda: drb.solve(sweep.problem(), params, sweep.ts, **options), budget=0)
