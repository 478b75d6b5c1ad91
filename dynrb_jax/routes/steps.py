"""Find steps whose error, summed over the run, is within a budget.

Step doubling finds where the steps must be short. Their number is then set by the error of the
whole run, against the same run with every step halved.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .norms import Sizes, ratio
from .pilots import Pilots

MOST_STEPS = 200_000
# The error of a first, rough flight's steps, relative to each leaf's reach so far.
ROUGH = 1e-4


def adapt(
    pilots: Pilots,
    ts: np.ndarray,
    tolerance: float,
    reach: Sizes | None,
    most: int,
    tick: Callable[[], Any],
) -> np.ndarray | None:
    """Times through all of `ts`, each step of which errs by `tolerance` times the `reach`.

    Without a `reach`, the distance so far stands in. None if it takes over `most` steps.
    """
    span, (size, blur) = abs(ts[-1] - ts[0]), pilots.sizes()
    # A longer step could pass over a short pulse.
    longest = span / 100 if pilots.system.time_dependent else span
    times, states, so_far, dt = [float(ts[0])], pilots.starts, size / 20, longest / 16
    if reach is None and pilots.system.time_dependent:
        so_far = np.maximum(so_far, _largest_push(pilots, ts))
    for end in ts:
        while times[-1] != end:
            t, left = times[-1], abs(end - times[-1])
            # Equal steps to the saved time, so that no sliver is left.
            pieces = math.ceil(left / min(dt, longest) - 1e-9)
            h = (end - t) / pieces
            if len(times) > most or t + h / 64 == t or abs(h) < 1e-13 * span:
                return None
            coarse = pilots.step(states, t, h)
            fine = pilots.join(pilots.step(pilots.step(states, t, h / 2), t + h / 2, h / 2))
            moved = np.maximum(so_far, pilots.mean_distance(fine, pilots.start))
            allowed = tolerance * (moved if reach is None else reach) + 10 * blur
            error = ratio(pilots.mean_distance(pilots.join(coarse), fine), allowed)
            # A state that starts from nothing has no size to measure the first step by.
            if error <= 1 or (len(times) == 1 and abs(h) < 1e-6 * span and error < math.inf):
                times.append(end if pieces == 1 else t + h)
                states, so_far = coarse, moved
                tick()
            change = np.clip(0.9 * max(error, 1e-9) ** -0.2, 0.2, 3)
            # A step that a saved time cut short says nothing against a longer one.
            dt = max(abs(h) * change, dt * (change >= 1))
    return np.array(times)


def _largest_push(pilots: Pilots, ts: np.ndarray) -> Sizes:
    """How far one short step moves the start at any time, so that a pulse's tail is small."""
    h = (ts[-1] - ts[0]) / 1e4
    pushed = (pilots.step(pilots.starts, t, h) for t in np.linspace(ts[0], ts[-1] - h, 200))
    moves = [pilots.mean_distance(pilots.join(states), pilots.start) for states in pushed]
    return np.nan_to_num(moves, posinf=0).max(axis=0)


def rescale(
    times: np.ndarray, ts: np.ndarray, factor: float, longest: float = math.inf
) -> np.ndarray:
    """About `factor` times as many steps, short in the same places, and none over `longest`."""
    direction = np.sign(times[-1] - times[0])
    places = np.searchsorted(direction * times, direction * ts)
    # How many new steps lie before each of the old times.
    clock = np.cumsum([0, *np.maximum(factor, np.abs(np.diff(times)) / longest)])
    pieces = [ts[:1]]
    for (first, last), end in zip(itertools.pairwise(clock[places]), ts[1:], strict=True):
        if last > first:
            marks = np.linspace(first, last, math.ceil(last - first - 1e-6) + 1)[1:-1]
            pieces += [np.interp(marks, clock, times), np.array([end])]
    return np.concatenate(pieces)


def halve(times: np.ndarray) -> np.ndarray:
    return np.interp(np.arange(2 * len(times) - 1) / 2, np.arange(len(times)), times)


def spread_over(values: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the values, evenly spread, with both ends."""
    return values[np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))]
