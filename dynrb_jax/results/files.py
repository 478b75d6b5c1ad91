"""The entries of every file: a run's factors at the saved times, and how it ended."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..coordinates import Frame
from ..coordinates.files import frame_entries, layout_entries, read_frame, read_layout
from ..coordinates.layout import Layout
from ..core.archive import Archive, Entries, for_file
from ..core.schema import Codec, Entry
from ..core.status import Status
from ..solver.state import State
from .plan import ROUTES
from .plan_files import plan_entries, read_plan
from .solution import Solution

# A `State` in two parts, since the frame needs the first and gives the sizes of the second.
_BASES = {
    "t": Entry("ts", "time", "times"),
    "modes": Entry("modes", "complex", "times rank pairs"),
    "active": Entry("ranks", "code", "times", most="rank"),
    "fresh": Entry("fresh", "bool", "times"),
    "origin": Entry("initial_time", "time"),
}
_SAMPLES = {
    "stored_weights": Entry("weights", "real", "samples"),
    "amplitudes": Entry("amplitudes", "complex", "times rank samples"),
    "casimirs": Entry("casimirs", "real", "casimirs samples"),
}
_ENDING = {
    "status": Entry("status", "code", most="codes"),
    "longest_step": Entry("longest_step", "time"),
    "start_error": Entry("start_error", "real", "samples", optional=True),
    "unfitted": Entry("unfitted", "bool", "samples", optional=True),
    "evaluator": Entry("evaluator", "text", optional=True),
    "sampling_error": Entry("sampling_error", "float", optional=True),
    "error": Entry("error", "float", optional=True),
    "duration": Entry("duration", "float", optional=True),
    "own_solves": Entry("solved", "bool", "samples", optional=True),
}


def codec_of(states: State) -> Codec:
    """The sizes of a run. Beyond its count are the samples that only fill a mesh, which are cut."""
    times, rank, pairs = states.modes.shape
    directions = 2 * rank + len(states.casimirs)
    sizes = {"times": times, "rank": rank, "pairs": pairs, "directions": directions}
    return Codec(states.layout.dtype, samples=states.count, **sizes)


def solution_entries(solution: Solution) -> Entries:
    states = solution.states
    if for_file(solution.status).ndim != 0 or states.modes.ndim != 3:
        raise ValueError(
            "This is a batch of results from `vmap`, but a file holds one. Save each member: "
            "`jax.tree.map(lambda x: x[i], batch).save(path)`."
        )
    codec = codec_of(states)
    return {
        **layout_entries(states.layout),
        **codec.write(_BASES | _SAMPLES, states),
        **codec.write(_ENDING, solution),
        **frame_entries(solution.frame, states.layout.dtype),
        "route": solution.route,
        **({} if solution.plan is None else plan_entries(solution.plan)),
    }


def read_solution(archive: Archive) -> Solution:
    """It has neither its problem nor its parameters."""
    layout = read_layout(archive)
    codec = Codec(layout.dtype, codes=np.iinfo(np.int32).max)
    arrays = codec.read(archive, _BASES)
    _, rank, pairs = arrays["modes"].shape
    archive.require(rank <= pairs, f"`modes` has {rank} rows of length {pairs}")
    frame = read_frame(archive, layout, pairs)
    archive.require(frame.field_count == 2 or not layout.is_complex, "a Poisson state is complex")
    codec.sizes["casimirs"] = frame.field_count * layout.size - 2 * pairs
    arrays |= codec.read(archive, _SAMPLES)
    states = State(
        **arrays, stamp=_stamp(frame, layout), layout=layout, count=codec.sizes["samples"]
    )
    route = archive.choice("route", ROUTES) if "route" in archive else "reduced"
    plan = read_plan(archive) if "plan/route" in archive else None
    # A run by a plan began at `initial`.
    known: dict[str, Any] = {"frame": frame, "route": route, "plan": plan, "resumed": plan is None}
    solution = Solution(states, problem=None, params=None, **known, **codec.read(archive, _ENDING))
    status = int(solution.status)
    archive.require(status in list(Status), f"`status` is {status}, which is no known code")
    return solution


@eqx.filter_jit
def _stamp(frame: Frame, layout: Layout) -> Float[Array, " marks"]:
    """Not stored, so that a later release is free to mark frames in another way."""
    return frame.stamp(layout.size, layout.dtype)
