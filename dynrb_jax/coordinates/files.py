"""The entries under `frame/`: the map from the solver's coordinates to the user's."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from ..core.archive import Archive, Entries, Shape, complex_name, to_host
from .base import Frame
from .canonical import Fourier, LeafwiseFourier, NormalModes, Scaled
from .layout import Layout
from .poisson import DensePoisson, FourierPoisson

# For each frame, its name in the file and those of its arrays.
_FRAMES: dict[type[Frame], tuple[str, tuple[str, ...]]] = {
    Scaled: ("scaled", ("stretch",)),
    Fourier: ("fourier", ("stretch", "frequencies")),
    LeafwiseFourier: ("fourier_leaves", ("frequencies",)),
    NormalModes: ("normal_modes", ("positions", "momenta", "frequencies")),
    DensePoisson: ("poisson_matrix", ("kernel", "waves", "inverse", "frequencies")),
    FourierPoisson: ("poisson_fourier", ("kernel", "symbol", "wavenumbers", "frequencies")),
}
_ATTRIBUTES = {"kernel": "casimirs"}


def frame_entries(frame: Frame, dtype: np.dtype) -> Entries:
    def in_precision(value: jax.Array) -> np.ndarray:
        array = to_host(value)
        types = {"f": dtype.name, "c": complex_name(dtype)}
        return array.astype(types.get(array.dtype.kind, "int64"), copy=False)

    kind, names = _FRAMES[type(frame)]
    off_centre = frame.off_centre is not None and bool(to_host(frame.off_centre))
    turns = None if frame.turns is None else to_host(frame.turns)
    frame = jax.tree.map(in_precision, frame)
    arrays = {f"frame/{name}": getattr(frame, _ATTRIBUTES.get(name, name)) for name in names}
    if isinstance(frame, LeafwiseFourier):
        arrays |= {f"frame/stretch/{leaf}": x for leaf, x in enumerate(frame.stretches)}
    scheme = {"frame/off_centre": off_centre or None, "frame/turns": turns}
    return {"frame/kind": kind, **scheme, **arrays}


def read_frame(archive: Archive, layout: Layout, pairs: int) -> Frame:
    frame = _read_coordinates(archive, layout, pairs)
    if isinstance(frame, Fourier | LeafwiseFourier):
        turns = archive.optional("frame/turns", "bool", (len(layout.shapes),))
        frame = dataclasses.replace(frame, turns=jax.device_put(turns))
    # Without the entry, as in every file of version 1, the scheme is Lawson's.
    if not archive.optional("frame/off_centre", "bool", ()):
        return frame
    archive.require(frame.frequencies is not None, "`frame/off_centre` goes with no frequencies")
    return dataclasses.replace(frame, off_centre=jax.device_put(np.True_))


def _read_coordinates(archive: Archive, layout: Layout, pairs: int) -> Frame:
    kind = archive.choice("frame/kind", [kind for kind, _ in _FRAMES.values()])
    size, real, poisson = layout.size, layout.dtype.name, kind.startswith("poisson")
    archive.require(
        2 * pairs <= size if poisson else pairs == size,
        f"`modes` of length {pairs} do not go with `shape` {layout.shape}",
    )

    def read(
        name: str, shape: Shape | None, kind: str = real, within: range | None = None
    ) -> jax.Array:
        return jax.device_put(archive.read(f"frame/{name}", kind, shape, within))

    def fitting(frame: Frame) -> Frame:
        archive.require(frame.fits(layout.shape), f"`frame/stretch` is not for {layout.describe()}")
        return frame

    if kind == "scaled":
        return fitting(Scaled(stretch=read("stretch", None)))
    balanced = not poisson or "frame/frequencies" in archive
    frequencies = read("frequencies", (pairs,)) if balanced else None
    if frequencies is not None and kind == "fourier":
        return Fourier(stretch=read("stretch", layout.shape or (1,)), frequencies=frequencies)
    if kind == "fourier_leaves":
        stretches: list[jax.Array] = []
        while f"frame/stretch/{len(stretches)}" in archive:
            stretches.append(jnp.atleast_1d(read(f"stretch/{len(stretches)}", None)))
        return fitting(LeafwiseFourier(tuple(stretches), frequencies=frequencies))
    if frequencies is not None and kind == "normal_modes":
        positions, momenta = (read(name, (size, size)) for name in ("positions", "momenta"))
        return NormalModes(positions=positions, momenta=momenta, frequencies=frequencies)
    kernel = read("kernel", (size - 2 * pairs, size))
    if kind == "poisson_matrix":
        waves = read("waves", (pairs, size), complex_name(layout.dtype))
        inverse = read("inverse", (size, size))
        return DensePoisson(casimirs=kernel, waves=waves, inverse=inverse, frequencies=frequencies)
    symbol = read("symbol", layout.shape)
    wavenumbers = read("wavenumbers", (pairs,), "integer", range(size))
    archive.require(
        np.array_equal(np.sort(wavenumbers), np.flatnonzero(np.asarray(symbol) < 0)),
        "`frame/wavenumbers` are not those at which `frame/symbol` is negative",
    )
    return FourierPoisson(
        casimirs=kernel, symbol=symbol, wavenumbers=wavenumbers, frequencies=frequencies
    )
