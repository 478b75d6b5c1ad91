"""The entries for the form of a state, and for the map from the solver's coordinates to it."""

import dataclasses
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core.archive import Archive, Entries, for_file
from ..core.schema import Codec, Entry, Maybe, Numbered, OneOf, Record, Schema
from ..core.trees import read_tree, tree_entries
from .base import Frame
from .canonical import Fourier, LeafwiseFourier, NormalModes, Scaled
from .layout import ONE_ARRAY, Layout
from .poisson import DensePoisson, FourierPoisson

_MOST_AXES = 64
_FREQUENCIES = Entry("frame/frequencies", "real", "pairs")
_FOURIER: Schema = {
    "frequencies": _FREQUENCIES,
    "turns": Maybe(Entry("frame/turns", "bool", "leaves")),
}
_POISSON: Schema = {
    "frequencies": Maybe(_FREQUENCIES),
    "casimirs": Entry("frame/kernel", "real", "casimirs size"),
}
_STRETCH: Schema = {"stretch": Entry("frame/stretch", "real", None)}
_STRETCHES: Schema = {
    "stretches": Numbered(Entry("frame/stretch", "real", None, to=jnp.atleast_1d))
}
_NORMAL_MODES: Schema = {
    "frequencies": _FREQUENCIES,
    "positions": Entry("frame/positions", "real", "size size"),
    "momenta": Entry("frame/momenta", "real", "size size"),
}
_MATRIX: Schema = {
    "waves": Entry("frame/waves", "complex", "pairs size"),
    "inverse": Entry("frame/inverse", "real", "size size"),
}
_MULTIPLIER: Schema = {
    "symbol": Entry("frame/symbol", "real", "grid"),
    "wavenumbers": Entry("frame/wavenumbers", "index", "pairs", within="size"),
}
_FRAMES = {
    "scaled": Record(Scaled, _STRETCH),
    "fourier": Record(Fourier, _FOURIER | _STRETCH),
    "fourier_leaves": Record(LeafwiseFourier, _FOURIER | _STRETCHES),
    "normal_modes": Record(NormalModes, _NORMAL_MODES),
    "poisson_matrix": Record(DensePoisson, _POISSON | _MATRIX),
    "poisson_fourier": Record(FourierPoisson, _POISSON | _MULTIPLIER),
}
_FRAME = OneOf("frame/kind", _FRAMES)


class FrameForm(NamedTuple):
    """A frame with so many pairs, which must suit this layout."""

    layout: Layout
    pairs: int
    name: str = _FRAME.name

    def write(self, frame: Frame, codec: Codec) -> Entries:
        # Without the entry, as in every file of version 1, the scheme is Lawson's.
        off_centre = frame.off_centre is not None and bool(for_file(frame.off_centre))
        return _FRAME.write(frame, codec) | {"frame/off_centre": off_centre or None}

    def read(self, archive: Archive, codec: Codec) -> Frame:
        layout, pairs, _ = self
        record = _FRAMES[archive.choice(self.name, _FRAMES)]
        fields = record.kind.field_count
        casimirs = fields * layout.size - 2 * pairs
        archive.require(
            casimirs >= 0 if fields == 1 else casimirs == 0,
            f"`modes` of length {pairs} do not go with `shape` {layout.shape}",
        )
        codec.sizes.update(pairs=pairs, casimirs=casimirs, leaves=len(layout.shapes))
        codec.sizes.update(grid=layout.shape, size=layout.size)
        frame = record.read(archive, codec)
        archive.require(frame.fits(layout.shape), f"`frame/stretch` is not for {layout.describe()}")
        if isinstance(frame, FourierPoisson):
            negative = np.flatnonzero(np.asarray(frame.symbol) < 0)
            archive.require(
                np.array_equal(np.sort(frame.wavenumbers), negative),
                "`frame/wavenumbers` are not those at which `frame/symbol` is negative",
            )
        if not archive.optional("frame/off_centre", "bool", ()):
            return frame
        archive.require(frame.frequencies is not None, "`frame/off_centre` has no frequencies")
        return dataclasses.replace(frame, off_centre=jax.device_put(np.True_))


def layout_entries(layout: Layout) -> Entries:
    entries: Entries = {
        "precision": layout.dtype.name,
        "shape": np.array(layout.shape, np.int64),
        "complex": layout.is_complex,
    }
    if layout.tree == ONE_ARRAY:
        return entries
    shapes = jax.tree.unflatten(layout.tree, [np.array(shape, np.int64) for shape in layout.shapes])
    return entries | tree_entries("leaves", shapes, by_attribute=True)


def read_layout(archive: Archive) -> Layout:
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
