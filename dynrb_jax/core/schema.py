"""One declaration of a file's entries, from which they are both written and read."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from .archive import Archive, Entries, Shape, complex_name, for_file, in_folder
from .trees import read_tree, tree_entries


class Form(Protocol):
    """How one value is stored. If the file has no entry of its `name`, it has no such value."""

    @property
    def name(self) -> str: ...

    def write(self, value: Any, codec: "Codec") -> Entries: ...

    def read(self, archive: Archive, codec: "Codec") -> Any: ...


# For each attribute of an object, its form.
Schema = dict[str, Form]


class Codec:
    """The precision of one file, and the `sizes` of its axes. A tuple stands for several axes."""

    def __init__(self, dtype: np.dtype, **sizes: Any):
        self.sizes = sizes
        real, complex_ = dtype.name, complex_name(dtype)
        # For each kind: the type to write, what a file may hold, and the type to give.
        self.types: dict[str, tuple[Any, str, Any]] = {
            "real": (real, real, None),
            "complex": (complex_, complex_, None),
            "time": (np.float64, "float", float),
            "double": (np.float64, "float64", None),
            "code": (np.int32, "integer", np.int32),
            "index": (np.int64, "integer", int),
        }

    def write(self, schema: Schema, source: Any) -> Entries:
        entries: Entries = {}
        for attribute, form in schema.items():
            if (value := getattr(source, attribute)) is not None:
                entries |= form.write(value, self)
        return entries

    def read(self, archive: Archive, schema: Schema) -> dict[str, Any]:
        return {attribute: form.read(archive, self) for attribute, form in schema.items()}


class Entry(NamedTuple):
    """An array. Writing cuts each axis to its size; reading checks that, or else learns it.

    Attributes:
        name: Its name in the file.
        kind: "real" or "complex", in the file's precision; "time", in float64 there and in JAX's
            default precision here; "double", the same but refused in any other type; "code", a
            32-bit integer; or "index", "float", "bool", "text".
        axes: A name or a length for each axis, as in jaxtyping. None allows any shape.
        within: For integers, their range; or the name of a size that they lie below.
        to: Makes the value from the array that was read.
    """

    name: str
    kind: str
    axes: str | None = ""
    within: range | str | None = None
    to: Callable[[np.ndarray], Any] = jax.device_put

    def write(self, value: Any, codec: Codec) -> Entries:
        cut: Any = (..., *map(slice, self._shape(codec) or ()))
        array, (stored, _, _) = for_file(value)[cut], self._types(codec)
        return {self.name: array.astype(stored or array.dtype, copy=False)}

    def read(self, archive: Archive, codec: Codec) -> Any:
        _, allowed, given = self._types(codec)
        within = range(codec.sizes[self.within]) if isinstance(self.within, str) else self.within
        array = archive.read(self.name, allowed, self._shape(codec), within)
        for axis, size in zip((self.axes or "").split(), array.shape, strict=False):
            codec.sizes.setdefault(axis, size)
        return self.to(array.astype(given or array.dtype, copy=False))

    def _types(self, codec: Codec) -> tuple[Any, str, Any]:
        return codec.types.get(self.kind, (None, self.kind, None))

    def _shape(self, codec: Codec) -> Shape | None:
        if self.axes is None:
            return None
        sizes = (
            int(axis) if axis.isdigit() else codec.sizes.get(axis) for axis in self.axes.split()
        )
        return tuple(n for size in sizes for n in (size if isinstance(size, tuple) else (size,)))


def count_entry(name: str, least: int = 1) -> Entry:
    """A Python integer."""
    return Entry(name, "index", within=range(least, 2**31), to=int)


def as_tuples(array: np.ndarray) -> tuple:
    """For a field that is static."""
    return tuple(array.tolist() if array.ndim == 1 else map(as_tuples, array))


class Numbered(NamedTuple):
    """A tuple of arrays, each of which is an `entry` with its place added to the name."""

    entry: Entry

    @property
    def name(self) -> str:
        return self._at(0).name

    def write(self, value: Any, codec: Codec) -> Entries:
        return {
            k: x for i, item in enumerate(value) for k, x in self._at(i).write(item, codec).items()
        }

    def read(self, archive: Archive, codec: Codec) -> Any:
        found = itertools.takewhile(lambda x: x.name in archive, map(self._at, itertools.count()))
        return tuple(entry.read(archive, codec) for entry in found)

    def _at(self, place: int) -> Entry:
        return self.entry._replace(name=f"{self.entry.name}/{place}")


class Tree(NamedTuple):
    """A pytree of arrays, as in `tree_entries`."""

    folder: str
    by_attribute: bool = False

    @property
    def name(self) -> str:
        return f"{self.folder}/skeleton"

    def write(self, value: Any, codec: Codec) -> Entries:
        return tree_entries(self.folder, value, by_attribute=self.by_attribute)

    def read(self, archive: Archive, codec: Codec) -> Any:
        return read_tree(archive, self.folder)


class Record(NamedTuple):
    """An object that is made from its attributes, which may be in a folder of their own."""

    kind: Any
    schema: Schema = {}
    folder: str = ""

    @property
    def name(self) -> str:
        return f"{self.folder}/{next(iter(self.schema.values())).name}".lstrip("/")

    def write(self, value: Any, codec: Codec) -> Entries:
        entries = codec.write(self.schema, value)
        return in_folder(self.folder, entries) if self.folder else entries

    def read(self, archive: Archive, codec: Codec) -> Any:
        archive = archive.under(self.folder) if self.folder else archive
        values = codec.read(archive, self.schema)
        names = " and ".join(archive.shown(form.name) for form in self.schema.values())
        with archive.blamed(f"no {self.kind.__name__} has such {names}"):
            return self.kind(**values)


class OneOf(NamedTuple):
    """A word that stands for one of some values, or for the `Record` of one of some classes."""

    name: str
    cases: Mapping[str, Any]

    def write(self, value: Any, codec: Codec) -> Entries:
        for word, case in self.cases.items():
            if isinstance(case, Record) and type(value) is case.kind:
                return {self.name: word, **case.write(value, codec)}
            if not isinstance(case, Record) and value == case:
                return {self.name: word}
        raise ValueError(f"A file can name only the library's own classes, not {value!r}.")

    def read(self, archive: Archive, codec: Codec) -> Any:
        case = self.cases[archive.choice(self.name, self.cases)]
        return case.read(archive, codec) if isinstance(case, Record) else case


class AnyOf(NamedTuple):
    """As `OneOf` with no word: the file shows the class by the first of its entries."""

    records: tuple[Record, ...]

    @property
    def name(self) -> str:
        return self.records[-1].name

    def write(self, value: Any, codec: Codec) -> Entries:
        return next(x for x in self.records if type(value) is x.kind).write(value, codec)

    def read(self, archive: Archive, codec: Codec) -> Any:
        return next((x for x in self.records if x.name in archive), self.records[-1]).read(
            archive, codec
        )


class Maybe(NamedTuple):
    """A value that a file may lack."""

    form: Form
    default: Any = None

    @property
    def name(self) -> str:
        return self.form.name

    def write(self, value: Any, codec: Codec) -> Entries:
        return self.form.write(value, codec)

    def read(self, archive: Archive, codec: Codec) -> Any:
        return self.form.read(archive, codec) if self.name in archive else self.default
