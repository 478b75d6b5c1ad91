"""One declaration of a file's entries, from which they are both written and read."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .archive import Archive, Entries, Shape, complex_name, for_file


class Entry(NamedTuple):
    """An array in a file.

    Attributes:
        name: Its name in the file.
        kind: "real" or "complex", in the file's precision; "time", in float64 there and in JAX's
            default precision here; "code", a 32-bit integer; or "index", "float", "bool", "text".
        axes: A name for each axis, as in jaxtyping. None allows any shape.
        most: For integers, which begin at zero: the name of the size that bounds them.
        optional: Whether it may be None, and so be missing from the file.
    """

    name: str
    kind: str
    axes: str | None = ""
    most: str | None = None
    optional: bool = False


# For each attribute of an object, its entry.
Schema = dict[str, Entry]


class Codec:
    """The precision of one file, and the `sizes` of its axes. A tuple stands for several axes."""

    def __init__(self, dtype: np.dtype, **sizes: Any):
        self.sizes = sizes
        real, complex_ = dtype.name, complex_name(dtype)
        # For each kind: the type to write, what a file may hold, and the type to give.
        self._types: dict[str, tuple[Any, str, Any]] = {
            "real": (real, real, None),
            "complex": (complex_, complex_, None),
            "time": (np.float64, "float", float),
            "code": (np.int32, "integer", np.int32),
            "index": (np.int64, "integer", int),
        }

    def write(self, schema: Schema, source: Any) -> Entries:
        """The entries for the attributes of `source`, with each axis cut to its size if known."""
        entries = {}
        for attribute, entry in schema.items():
            if (value := getattr(source, attribute)) is not None:
                cut: Any = (..., *map(slice, self._shape(entry) or ()))
                array = for_file(value)[cut]
                entries[entry.name] = array.astype(
                    self._types_of(entry)[0] or array.dtype, copy=False
                )
        return entries

    def read(self, archive: Archive, schema: Schema) -> dict[str, Any]:
        """The checked value of each attribute. An axis of unknown size takes the first one read."""
        return {attribute: self._read(archive, entry) for attribute, entry in schema.items()}

    def _read(self, archive: Archive, entry: Entry) -> Any:
        if entry.optional and entry.name not in archive:
            return None
        _, stored, given = self._types_of(entry)
        within = None if entry.most is None else range(self.sizes[entry.most] + 1)
        array = archive.read(entry.name, stored, self._shape(entry), within)
        for axis, size in zip((entry.axes or "").split(), array.shape, strict=False):
            self.sizes.setdefault(axis, size)
        if entry.kind == "text":
            return str(array)
        return jax.device_put(array.astype(given or array.dtype, copy=False))

    def _types_of(self, entry: Entry) -> tuple[Any, str, Any]:
        return self._types.get(entry.kind, (None, entry.kind, None))

    def _shape(self, entry: Entry) -> Shape | None:
        if entry.axes is None:
            return None
        sizes = (self.sizes.get(axis) for axis in entry.axes.split())
        return tuple(n for size in sizes for n in (size if isinstance(size, tuple) else (size,)))
