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
from ..core.archive import Archive, Entries, complex_name, to_host
from ..core.status import Status
from ..core.trees import read_tree, tree_entries
from ..solver.state import State

_MOST_AXES = 64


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


def record_entries(record: Record) -> Entries:
    record = jax.tree.map(to_host, record)
    states = record.states
    if record.status.ndim != 0 or states.modes.ndim != 3:
        raise ValueError(
            "This is a batch of results from `vmap`, but a file holds one. Save each member: "
            "`jax.tree.map(lambda x: x[i], batch).save(path)`."
        )
    # Beyond `count` are the samples that only fill a mesh.
    genuine = np.s_[..., : states.count]
    return {
        **_layout_entries(states.layout),
        "ts": states.t.astype(np.float64),
        "modes": states.modes,
        "amplitudes": states.amplitudes[genuine],
        "casimirs": states.casimirs[genuine],
        "ranks": states.active,
        "weights": states.stored_weights[genuine],
        "fresh": states.fresh,
        "initial_time": states.origin.astype(np.float64),
        "longest_step": record.longest_step.astype(np.float64),
        "status": record.status,
        "start_error": record.start_error,
        "unfitted": record.unfitted,
        "evaluator": record.evaluator,
        "sampling_error": record.sampling_error,
        "error": record.error,
        "duration": record.duration,
        **frame_entries(record.frame, states.layout.dtype),
    }


def read_record(archive: Archive) -> Record:
    layout = _read_layout(archive)
    real, complex_ = layout.dtype.name, complex_name(layout.dtype)
    ts, weights = archive.read("ts", "float", (None,)), archive.read("weights", real, (None,))
    times, count = len(ts), len(weights)
    modes = archive.read("modes", complex_, (times, None, None))
    _, rank, pairs = modes.shape
    archive.require(rank <= pairs, f"`modes` has {rank} rows of length {pairs}")
    frame = read_frame(archive, layout, pairs)
    archive.require(frame.field_count == 2 or not layout.is_complex, "a Poisson state is complex")
    casimirs = frame.field_count * layout.size - 2 * pairs
    status = archive.read("status", "integer")
    archive.require(int(status) in list(Status), f"`status` is {status}, which is no known code")
    ranks = archive.read("ranks", "integer", (times,), range(rank + 1))
    arrays = {
        "t": ts.astype(float),
        "modes": modes,
        "amplitudes": archive.read("amplitudes", complex_, (times, rank, count)),
        "active": ranks.astype(np.int32),
        "fresh": archive.read("fresh", "bool", (times,)),
        "casimirs": archive.read("casimirs", real, (casimirs, count)),
        "stored_weights": weights,
        "origin": archive.read("initial_time", "float").astype(float),
    }
    states = State(
        **jax.device_put(arrays), stamp=_stamp(frame, layout), layout=layout, count=count
    )
    return Record(
        states,
        jax.device_put(status.astype(np.int32)),
        jax.device_put(archive.read("longest_step", "float").astype(float)),
        frame,
        jax.device_put(archive.optional("start_error", real, (count,))),
        jax.device_put(archive.optional("unfitted", "bool", (count,))),
        str(archive.read("evaluator", "text")) if "evaluator" in archive else None,
        jax.device_put(archive.optional("sampling_error", "float", ())),
        jax.device_put(archive.optional("error", "float", ())),
        jax.device_put(archive.optional("duration", "float", ())),
    )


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
