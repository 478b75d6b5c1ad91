"""The entries of every file: a run's factors at the saved times, and how it ended."""

import operator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..coordinates import Frame
from ..coordinates.files import frame_entries, read_frame
from ..coordinates.layout import ONE_ARRAY, Layout
from ..core.archive import Archive, Entries, to_host
from ..core.schema import Codec, Entry
from ..core.status import Status
from ..core.trees import read_tree, tree_entries
from ..solver.state import State

_MOST_AXES = 64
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
        **_layout_entries(states.layout),
        **codec.write(_BASES | _SAMPLES, states),
        **codec.write(_RECORD, record),
        **frame_entries(record.frame, states.layout.dtype),
    }


def read_record(archive: Archive) -> Record:
    layout = _read_layout(archive)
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
    record = Record(states=states, frame=frame, **codec.read(archive, _RECORD))
    known = int(record.status) in list(Status)
    archive.require(known, f"`status` is {record.status}, which is no known code")
    return record


def _layout_entries(layout: Layout) -> Entries:
    entries: Entries = {
        "precision": layout.dtype.name,
        "shape": np.array(layout.shape, np.int64),
        "complex": layout.is_complex,
    }
    if layout.tree == ONE_ARRAY:
        return entries
    shapes = jax.tree.unflatten(layout.tree, [np.array(shape, np.int64) for shape in layout.shapes])
    return entries | tree_entries("leaves", shapes, by_attribute=True)


def _read_layout(archive: Archive) -> Layout:
    dtype = np.dtype(archive.choice("precision", ("float32", "float64")))
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(
            f"{archive.path} holds float64 numbers, which JAX would now round to float32. Call "
            '`jax.config.update("jax_enable_x64", True)` before loading it.'
        )
    shape = archive.read("shape", "integer", None, range(1, 2**62))
    archive.require(shape.ndim == 1 and len(shape) <= _MOST_AXES, "`shape` is no list of lengths")
    is_complex = bool(archive.optional("complex", "bool", ()))
    stored = read_tree(archive, "leaves") if "leaves/skeleton" in archive else shape
    with archive.blamed("`leaves/` does not hold shapes"):
        leaves, tree = jax.tree.flatten(stored)
        shapes = tuple(tuple(map(operator.index, leaf.tolist())) for leaf in leaves)
    layout = Layout(shapes, dtype, tree, is_complex)
    valid = all(len(s) <= _MOST_AXES and min(s, default=0) >= 0 for s in shapes)
    archive.require(valid and layout.shape == tuple(shape), "`leaves/` do not add up to `shape`")
    return layout


@eqx.filter_jit
def _stamp(frame: Frame, layout: Layout) -> Float[Array, " marks"]:
    """Not stored, so that a later release is free to mark frames in another way."""
    return frame.stamp(layout.size, layout.dtype)
