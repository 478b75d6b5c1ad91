"""The entries under `frame/`: the map from the solver's coordinates to the user's."""

import jax
import numpy as np

from ...core.archive import Archive, Entries, Shape, complex_name, to_host
from ..layout import Layout
from .base import Frame
from .canonical import Fourier, NormalModes, Scaled
from .poisson import DensePoisson, FourierPoisson

# For each frame, its name in the file and those of its arrays.
_FRAMES: dict[type[Frame], tuple[str, tuple[str, ...]]] = {
    Scaled: ("scaled", ("stretch",)),
    Fourier: ("fourier", ("stretch", "frequencies")),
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
    frame = jax.tree.map(in_precision, frame)
    arrays = {f"frame/{name}": getattr(frame, _ATTRIBUTES.get(name, name)) for name in names}
    return {"frame/kind": kind, **arrays}


def read_frame(archive: Archive, layout: Layout, pairs: int) -> Frame:
    kind = archive.choice("frame/kind", [kind for kind, _ in _FRAMES.values()])
    size, real, poisson = layout.size, layout.dtype.name, kind.startswith("poisson")
    archive.require(
        2 * pairs <= size if poisson else pairs == size,
        f"`modes` of length {pairs} do not go with `shape` {layout.shape}",
    )

    def read(name: str, shape: Shape, kind: str = real, within: range | None = None) -> jax.Array:
        return jax.device_put(archive.read(f"frame/{name}", kind, shape, within))

    if kind == "scaled":
        return Scaled(stretch=read("stretch", ()))
    balanced = not poisson or "frame/frequencies" in archive
    frequencies = read("frequencies", (pairs,)) if balanced else None
    if frequencies is not None and kind == "fourier":
        return Fourier(stretch=read("stretch", layout.shape or (1,)), frequencies=frequencies)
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
