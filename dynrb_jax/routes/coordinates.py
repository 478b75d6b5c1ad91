"""Choose the coordinates in which the pilots take the longest steps."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..balancing.balance import find_frame, refit_frame, suitable_kinds
from ..coordinates import Frame, Scaled
from ..core.status import Status
from .pilots import Pilots
from .steps import MOST_STEPS, ROUGH, adapt, spread_over

# Past this size, the dense matrices of "modes" cost more than their longer steps save.
_MOST_MODES = 1024
# So few steps leave other coordinates too little to gain for their compiling.
_FEW_STEPS = 30
_SNAPSHOTS = 8


def choose_coordinates(
    pilots: Pilots, ts: np.ndarray, tick: Callable[[], Any]
) -> tuple[Frame, np.ndarray]:
    """A frame, and rough steps in it. A problem that is balanced keeps its own frame."""
    own, most = pilots.system.problem.frame, 2_000
    balanced = own.frequencies is not None or (
        isinstance(own, Scaled) and (np.asarray(own.stretch) != 1).any()
    )
    frames = iter([own]) if balanced else _candidates(pilots, (ts[0] + ts[-1]) / 2)
    tried: list[Frame] = []
    best: tuple[Frame, np.ndarray] | None = None
    while best is None and most <= 10 * MOST_STEPS:
        limit = min(most, MOST_STEPS) + len(ts)
        for frame in itertools.chain(list(tried), _noting(frames, tried)):
            times = adapt(pilots.in_frame(frame), ts, ROUGH, None, limit, tick)
            if times is not None:
                # The later kinds must win clearly: they cost more, or have no frequencies.
                best, limit = (frame, times), int(0.8 * len(times))
                if limit < _FEW_STEPS + len(ts) + 100 * pilots.system.time_dependent:
                    break
        most *= 10
    if best is None:
        raise RuntimeError(
            f"The full model cannot be followed to t = {ts[-1]:g} in {MOST_STEPS:,} steps. The "
            "solution may blow up or become singular. Try a shorter run."
        )
    frame, times = best
    if not balanced and frame.frequencies is not None:
        frame = _refit(pilots.in_frame(frame), times, tick)
    return frame, times


def _candidates(pilots: Pilots, t: float) -> Iterator[Frame]:
    system, kinds = pilots.system, suitable_kinds(pilots.system)
    found = False
    for kind in kinds:
        if kind != "modes" or system.layout.size <= _MOST_MODES or len(kinds) == 1:
            frame, verdict = find_frame(system, pilots.params, kind, t)
            if int(verdict.code) == Status.OK:
                found = True
                yield frame
    if not found:
        yield system.problem.frame


def _noting(frames: Iterator[Frame], tried: list[Frame]) -> Iterator[Frame]:
    for frame in frames:
        tried.append(frame)
        yield frame


def _refit(pilots: Pilots, times: np.ndarray, tick: Callable[[], Any]) -> Frame:
    """Fit the frame to the whole run, if H changes along it."""
    system = pilots.system
    if not system.time_dependent:
        return system.problem.frame
    kept, few = spread_over(times, _SNAPSHOTS), slice(4)
    states = pilots.fly(times, kept, tick).states
    fields = tuple(np.concatenate([x[few] for x in field]) for field in zip(*states, strict=True))
    rows = np.tile(np.arange(len(pilots.strata.samples))[few], len(kept))
    params = jax.tree.map(lambda x: x[rows], pilots.params)
    moments = np.repeat(kept, len(rows) // len(kept))
    return refit_frame(system, system.problem.frame, *jax.device_put((fields, params, moments)))
