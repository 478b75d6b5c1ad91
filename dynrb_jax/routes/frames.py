"""The coordinates in which a result is stored, and in which a reduced run is tried."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float, PyTree

from ..balancing import affordable_kinds, find_frame
from ..coordinates import Frame, Scaled
from ..core.status import Status
from ..full.norms import along_row, leaf_norms, relative
from ..full.referee import Referee
from ..problem.system import System
from .store import encode

# A frame's round-off must stay below this part of the error that the steps are allowed.
_NEGLIGIBLE = 0.1


def _is_balanced(frame: Frame) -> bool:
    stretched = isinstance(frame, Scaled) and bool((np.asarray(frame.stretch) != 1).any())
    return frame.frequencies is not None or stretched


def candidates(system: System, pilots: PyTree, ts: np.ndarray) -> Iterator[Frame]:
    """What `balance` can find, the cheapest to apply first. A balanced problem keeps its own."""
    if _is_balanced(system.problem.frame):
        yield system.problem.frame
        return
    for kind in affordable_kinds(system):
        frame, verdict = find_frame(system, pilots, kind, (ts[0] + ts[-1]) / 2)
        if int(verdict.code) == Status.OK:
            yield frame


def first_frame(system: System, pilots: PyTree, ts: np.ndarray) -> Frame:
    frame = next(candidates(system, pilots, ts), system.problem.frame)
    encode(system.but(frame=frame), np.zeros((1, system.entries)))  # Compiled here, in good time.
    return frame


def settle_frame(system: System, frame: Frame, referee: Referee) -> System:
    """The system in this frame; or if that loses digits, with q and p scaled by their motions."""
    options = [system.but(frame=frame)]
    loses = frame_round_off(options[0], referee).max() > _NEGLIGIBLE * referee.allowed
    if loses and frame.field_count == 2 and not _is_balanced(system.problem.frame):
        layout, divisors = system.layout, referee.scale.divisors()
        q, p = np.split(np.resize(divisors, 2 * len(layout.shapes)), 2)
        stretch = np.sqrt(np.where(q * p > 0, q, 1)) / np.sqrt(np.where(q * p > 0, p, 1))
        stretch = stretch[0] if len(q) == 1 else along_row(stretch, layout, layout.size)
        options.append(system.but(frame=Scaled(jax.device_put(stretch.astype(layout.dtype)))))
    return min(options, key=lambda option: frame_round_off(option, referee).max())


def frame_round_off(system: System, referee: Referee) -> Float[np.ndarray, " leaves"]:
    """What the pilots lose, in the norm of `rtol`, by being stored in the system's frame."""
    fields = np.nan_to_num(referee.first.fields[:, [0, -1]])
    blur = leaf_norms(encode(system, fields.reshape(-1, system.entries)).blur, system.layout)
    divisors = referee.scale.divisors_of(fields).reshape(blur.shape)
    return np.nan_to_num(np.median(relative(blur, divisors), axis=0), nan=np.inf)
