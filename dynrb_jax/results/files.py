"""The entries of every file: a run's factors at the saved times, and how it ended."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..coordinates import Frame
from ..coordinates.files import frame_entries, layout_entries, read_frame, read_layout
from ..coordinates.layout import Layout
from ..core.archive import Archive, Entries, to_host
from ..core.schema import Codec, Entry
from ..core.status import Status
from ..solver.state import State
from .plan import ROUTES, Plan
from .plan_files import plan_entries, read_plan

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
_RECORD = {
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


class Record(NamedTuple):
    """A solution, less its problem and its parameters."""

    states: State
    status: Int[Array, ""]
    longest_step: Float[Array, ""]
    frame: Frame
    start_error: Float[Array, " samples"] | None
    unfitted: Bool[Array, " samples"] | None
    evaluator: str | None
    sampling_error: Float[Array, ""] | None
    error: Float[Array, ""] | None
    duration: Float[Array, ""] | None
    own_solves: Bool[Array, " samples"] | None
    route: str
    plan: Plan | None


def codec_of(states: State) -> Codec:
    """The sizes of a run. Beyond its count are the samples that only fill a mesh, which are cut."""
    times, rank, pairs = states.modes.shape
    directions = 2 * rank + len(states.casimirs)
    sizes = {"times": times, "rank": rank, "pairs": pairs, "directions": directions}
    return Codec(states.layout.dtype, samples=states.count, **sizes)


def record_entries(record: Record) -> Entries:
    states = record.states
    if to_host(record.status).ndim != 0 or states.modes.ndim != 3:
        raise ValueError(
            "This is a batch of results from `vmap`, but a file holds one. Save each member: "
            "`jax.tree.map(lambda x: x[i], batch).save(path)`."
        )
    codec = codec_of(states)
    return {
        **layout_entries(states.layout),
        **codec.write(_BASES | _SAMPLES, states),
        **codec.write(_RECORD, record),
        **frame_entries(record.frame, states.layout.dtype),
        "route": record.route,
        **({} if record.plan is None else plan_entries(record.plan)),
    }


def read_record(archive: Archive) -> Record:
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
    record = Record(states, frame=frame, route=route, plan=plan, **codec.read(archive, _RECORD))
    known = int(record.status) in list(Status)
    archive.require(known, f"`status` is {record.status}, which is no known code")
    return record


@eqx.filter_jit
def _stamp(frame: Frame, layout: Layout) -> Float[Array, " marks"]:
    """Not stored, so that a later release is free to mark frames in another way."""
    return frame.stamp(layout.size, layout.dtype)
