"""The entries of every file: a run's factors at the saved times, and how it ended."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ..coordinates import Frame
from ..coordinates.files import FrameForm, layout_entries, read_layout
from ..coordinates.layout import Layout
from ..core.archive import Archive, Entries, for_file
from ..core.schema import Codec, Entry, Maybe, Schema
from ..core.status import Status
from ..solver.state import State
from .plan_files import ROUTE, plan_entries, read_plan
from .solution import Solution

# A `State` in two parts, since the frame needs the first and gives the sizes of the second.
_BASES: Schema = {
    "t": Entry("ts", "time", "times"),
    "modes": Entry("modes", "complex", "times rank pairs"),
    "fresh": Entry("fresh", "bool", "times"),
    "origin": Entry("initial_time", "time"),
}
_SAMPLES: Schema = {
    "active": Entry("ranks", "code", "times", within="ranks"),
    "stored_weights": Entry("weights", "real", "samples"),
    "amplitudes": Entry("amplitudes", "complex", "times rank samples"),
    "casimirs": Entry("casimirs", "real", "casimirs samples"),
}
_ENDING: Schema = {
    "status": Entry("status", "code", within=range(2**31)),
    "longest_step": Entry("longest_step", "time"),
    "start_error": Maybe(Entry("start_error", "real", "samples")),
    "unfitted": Maybe(Entry("unfitted", "bool", "samples")),
    "evaluator": Maybe(Entry("evaluator", "text", to=str)),
    **{name: Maybe(Entry(name, "float")) for name in ("sampling_error", "error", "duration")},
    "own_solves": Maybe(Entry("solved", "bool", "samples")),
    "route": Maybe(ROUTE, "reduced"),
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
        **FrameForm(states.layout, codec.sizes["pairs"]).write(solution.frame, codec),
        **({} if solution.plan is None else plan_entries(solution.plan)),
    }


def read_solution(archive: Archive) -> Solution:
    """It has neither its problem nor its parameters."""
    layout = read_layout(archive)
    codec = Codec(layout.dtype)
    arrays = codec.read(archive, _BASES)
    _, rank, pairs = arrays["modes"].shape
    archive.require(rank <= pairs, f"`modes` has {rank} rows of length {pairs}")
    frame = FrameForm(layout, pairs).read(archive, codec)
    archive.require(frame.field_count == 2 or not layout.is_complex, "a Poisson state is complex")
    codec.sizes["ranks"] = rank + 1  # From zero to `rank`.
    arrays |= codec.read(archive, _SAMPLES)
    states = State(
        **arrays, stamp=_stamp(frame, layout), layout=layout, count=codec.sizes["samples"]
    )
    plan = read_plan(archive) if "plan/route" in archive else None
    # A run by a plan began at `initial`.
    known: dict[str, Any] = {"frame": frame, "plan": plan, "resumed": plan is None}
    solution = Solution(states, problem=None, params=None, **known, **codec.read(archive, _ENDING))
    status = int(solution.status)
    archive.require(status in list(Status), f"`status` is {status}, which is no known code")
    return solution


@eqx.filter_jit
def _stamp(frame: Frame, layout: Layout) -> Float[Array, " marks"]:
    """Not stored, so that a later release is free to mark frames in another way."""
    return frame.stamp(layout.size, layout.dtype)
