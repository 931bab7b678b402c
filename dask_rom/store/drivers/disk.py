"""The local file system."""

import os
import stat
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from uuid import uuid4

import fsspec
import numpy as np

from dask_rom.store.drivers.base import Driver

#: Ends the name of a file that is still being written.
PARTIAL = ".partial"

_THREAD = threading.local()


class Disk(Driver):
    """Paths, where a write is made atomic by renaming."""

    def __init__(self) -> None:
        super().__init__(fsspec.filesystem("file"))

    def exists(self, path: str) -> bool:
        """Return whether there is a file, or a folder with something finished in it."""
        return Path(path).is_file() or any(not n.endswith(PARTIAL) for n in self.members(path))

    def stamps(self, path: str) -> dict[str, str]:
        """Return the size and times of this file, or of each in this folder."""
        return dict(_stamps(path, ""))

    def write(self, path: str, parts: Iterable[Any], *, durable: bool) -> None:
        """Replace a file by the parts, which are never held together."""
        target = Path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = target.with_name(f"{target.name}.{uuid4().hex[:8]}{PARTIAL}")
        try:
            with temporary.open("wb") as file:
                file.writelines(parts)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)

    def remove_tree(self, path: str) -> None:
        """Delete a file, or a folder with all that is in it."""
        self.fs.rm(path, recursive=True)


def thread_buffer(size: int) -> np.ndarray:
    """Return this many bytes, which this thread's next call gives out again."""
    if not hasattr(_THREAD, "buffer") or len(_THREAD.buffer) < size:
        _THREAD.buffer = np.empty(size, np.uint8)
    return _THREAD.buffer[:size]


def read_into(buffer: np.ndarray, path: str, start: int = 0) -> np.ndarray:
    """Fill a buffer with a file's bytes from `start` on, and return the part that was filled."""
    with open(path, "rb", buffering=0) as file:  # noqa: PTH123 (a Path takes longer than the call)
        file.seek(start)
        filled = 0
        while filled < len(buffer) and (count := file.readinto(buffer[filled:].data)):
            filled += count
        return buffer[:filled]


def _stamps(path: str, name: str) -> Iterator[tuple[str, str]]:
    try:
        found = os.stat(path)  # noqa: PTH116 (a store may have a million files)
    except FileNotFoundError:
        return
    if stat.S_ISDIR(found.st_mode):
        for entry in os.listdir(path):  # noqa: PTH208
            yield from _stamps(f"{path}/{entry}", f"{name}/{entry}".lstrip("/"))
    else:  # copying can keep the time of modification, but not the time of change
        yield name, f"{found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"
