"""An .npz file of named arrays, each of which is checked before it is read."""

import contextlib
import math
import os
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import jax
import numpy as np
from numpy.lib import format as npy

from .atomic import replacing

FORMAT = "dynrb-jax"
VERSION = 3
MOST_BYTES = 2**36
MOST_ENTRIES = 10_000
# `save` does not compress. A file that was compressed later may swell this much, past an allowance.
MOST_SWELLING, _ALLOWANCE = 100, 2**28
# A bound on the header of a .npy member of up to 64 axes.
_HEADER_BYTES = 2048

Entries = dict[str, Any]
# None stands for any length but zero.
Shape = tuple[int | None, ...]

_KINDS = {"bool": "b", "integer": "iu", "float": "f", "complex": "c", "text": "U", "any": "biufc"}


def for_file(value: Any) -> np.ndarray:
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            "`save` needs concrete arrays. Return the result from `jit`, `vmap` or `grad`, and "
            "save it outside."
        )
    if isinstance(value, jax.Array) and not (
        value.is_fully_addressable or value.is_fully_replicated
    ):
        raise ValueError(
            "`save` needs every sample, but some are held by other processes. Gather them with "
            "`jax.experimental.multihost_utils.process_allgather(result, tiled=True)`, and save "
            "from one process."
        )
    return np.asarray(value)


def write_archive(path: str | os.PathLike, kind: str, entries: Entries) -> None:
    """Write the entries that are not None, atomically."""
    entries = {"format": FORMAT, "version": VERSION, "kind": kind, **entries}
    arrays = {name: for_file(value) for name, value in entries.items() if value is not None}
    # No checksum covers the zip directory, where damage could hide an optional entry.
    arrays["contents"] = np.array(list(arrays))
    for name, array in arrays.items():
        if array.dtype.kind not in _KINDS["any"] + _KINDS["text"]:
            raise TypeError(f"Cannot save `{name}`: NumPy alone could not read {array.dtype}.")
    size = sum(array.nbytes + _HEADER_BYTES for array in arrays.values())
    _check_limits(path, len(arrays), size, MOST_BYTES)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as members:
        for name, array in arrays.items():
            with members.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)


def in_folder(folder: str, entries: Entries) -> Entries:
    return {f"{folder}/{name}": value for name, value in entries.items()}


def _check_limits(path: str | os.PathLike, count: int, size: int, most_bytes: int) -> None:
    if count > MOST_ENTRIES or size > most_bytes:
        raise ValueError(
            f"{path} would unpack to {size:,} bytes in {count:,} entries, past the limit of "
            f"{most_bytes:,} bytes or {MOST_ENTRIES:,} entries. Save fewer times or samples to "
            "each file, and do not compress it."
        )


class Archive:
    """An open file of ours."""

    def __init__(self, path: str | os.PathLike, members: zipfile.ZipFile, folder: str = ""):
        self.path, self._members, self._folder = path, members, folder
        inside = (info for info in members.infolist() if info.filename.startswith(folder))
        self._sizes = {info.filename.removeprefix(folder): info.file_size for info in inside}

    def under(self, folder: str) -> "Archive":
        """The entries that `in_folder` put there, by their own names."""
        return Archive(self.path, self._members, f"{self._folder}{folder}/")

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._sizes

    def shown(self, name: str) -> str:
        """An entry's whole name, for a message."""
        return f"`{self._folder}{name}`"

    def read(
        self, name: str, kind: str, shape: Shape | None = (), within: range | None = None
    ) -> np.ndarray:
        """An entry of a dtype such as "float32", or of one of the `_KINDS`."""
        shown = self.shown(name)
        self.require(name in self, f"it has no entry {shown}")
        with self._open(name) as member:
            old = npy.read_magic(member) == (1, 0)
            found, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                member
            )
            size = member.tell() + math.prod(found) * dtype.itemsize
        typed = dtype.kind in _KINDS[kind] if kind in _KINDS else dtype.name == kind
        self.require(typed and dtype.itemsize > 0, f"{shown} has type {dtype}, not {kind}")
        self.require(_fits(found, shape), f"{shown} has shape {found}, not {shape}")
        self.require(size == self._sizes[f"{name}.npy"], f"{shown} is not of its stated size")
        # Reading a member to its end verifies its checksum.
        with self._open(name) as member:
            array = npy.read_array(member, allow_pickle=False)
        if within is not None:
            inside = (within.start <= array) & (array < within.stop)
            self.require(inside.all(), f"{shown} has a value outside {within}")
        return array.astype(dtype.newbyteorder("="), copy=False)

    def optional(self, name: str, kind: str, shape: Shape) -> np.ndarray | None:
        return self.read(name, kind, shape) if name in self else None

    def choice(self, name: str, choices: Any) -> str:
        text = str(self.read(name, "text"))
        self.require(
            text in choices, f"{self.shown(name)} is {text[:40]!r}, not one of {tuple(choices)}"
        )
        return text

    def require(self, condition: Any, fault: str) -> None:
        if not condition:
            raise ValueError(f"{self.path} is damaged: {fault}. Restore it or save it again.")

    def blamed(self, fault: str) -> contextlib.AbstractContextManager:
        """Report any error in the block as damage to the file."""
        return _failing_as(f"{self.path} is damaged: {fault}. Restore it or save it again.")

    @contextlib.contextmanager
    def _open(self, name: str) -> Iterator[IO[bytes]]:
        name = self._folder + name
        with self.blamed(f"`{name}` cannot be read"), self._members.open(f"{name}.npy") as member:
            yield member


@contextlib.contextmanager
def open_archive(path: str | os.PathLike) -> Iterator[Archive]:
    """Open a file, having checked that it is ours, whole, within the limits and not too new."""
    foreign = f"{path} is not a solution or a surrogate that `save` wrote, nor a plan"
    with open(os.fspath(path), "rb") as file:
        with _failing_as(f"{foreign}, or it is cut short or damaged: it is not a whole .npz file."):
            members = zipfile.ZipFile(file)
        sizes = [info.file_size for info in members.infolist()]
        swollen = _ALLOWANCE + MOST_SWELLING * os.fstat(file.fileno()).st_size
        _check_limits(path, len(sizes), sum(sizes), min(MOST_BYTES, swollen))
        archive = Archive(path, members)
        if "format" not in archive or str(archive.read("format", "text")) != FORMAT:
            raise ValueError(f"{foreign}, or it is damaged: no entry `format` says {FORMAT!r}.")
        version = int(archive.read("version", "integer", within=range(1, 2**31)))
        if version > VERSION:
            raise ValueError(
                f"{path} is of a newer format, version {version}; this release reads up to "
                f"version {VERSION}. Upgrade dynrb-jax."
            )
        for name in archive.read("contents", "text", (None,)):
            archive.require(name in archive, f"it has no entry `{name}`")
        yield archive


@contextlib.contextmanager
def _failing_as(message: str) -> Iterator[None]:
    """The parsers of zip, .npy and JSON raise errors of a dozen types for bad bytes."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(message) from error


def _fits(found: tuple[int, ...], shape: Shape | None) -> bool:
    if shape is None:
        return True
    return len(found) == len(shape) and all(
        n > 0 if wanted is None else n == wanted for n, wanted in zip(found, shape, strict=True)
    )


def complex_name(real: np.dtype) -> str:
    return np.result_type(real, np.complex64).name
