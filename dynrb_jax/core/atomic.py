"""Replace a file whole, or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` once it is complete and on the disk."""
    # Like `open`, write through a symbolic link.
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot save to {path}: it is a folder or a device. Give a file's name.")
    # Not `tempfile`, whose files only their owner may read.
    temporary = target.with_name(f".dynrb-{secrets.token_hex(8)}.tmp")
    try:
        nameless = _open_nameless(temporary)
        with nameless or open(temporary, "xb") as file:
            with contextlib.suppress(OSError):
                shutil.copymode(target, _path_of(file) if nameless else temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if nameless:
                _link(file, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
    _sync_folder(target.parent)


def _open_nameless(temporary: Path) -> BinaryIO | None:
    """A file in this folder that is gone even if the process is killed, where Linux offers one."""

    def create() -> BinaryIO:
        return open(os.open(temporary.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")

    try:
        # Some file systems make such a file, but cannot give it a name afterwards.
        with create() as trial:
            _link(trial, temporary)
        temporary.unlink()
        return create()
    except (AttributeError, OSError):
        return None


def _path_of(file: BinaryIO) -> str:
    return f"/proc/self/fd/{file.fileno()}"


def _link(file: BinaryIO, name: Path) -> None:
    # Only when given a descriptor, which it ignores here, does `os.link` follow the link.
    os.link(_path_of(file), name, src_dir_fd=file.fileno(), follow_symlinks=True)


def _sync_folder(folder: Path) -> None:
    """Make the renaming outlast a power cut, on the systems that allow it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
