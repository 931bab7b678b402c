"""Members of zip and tar files."""

import threading
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import fsspec

from dask_rom.store.drivers.base import Driver, FileInfo


class Archive(Driver):
    """``zip://member::archive`` and ``tar://member::archive``, for reading."""

    def __init__(self, protocol: str, file: IO[bytes]) -> None:
        super().__init__(fsspec.filesystem(protocol, fo=file, skip_instance_cache=True))
        self._turn = threading.Lock()  # the members share the position in one file

    def read(self, path: str) -> bytes:
        """Return a member's content."""
        return self.read_range(path, 0, self._size(path))

    def read_range(self, path: str, start: int, stop: int) -> bytes:
        """Return a part of a member."""
        stop = min(stop, self._size(path))
        with self._turn:
            return super().read_range(path, start, stop)

    def download(self, path: str, target: IO[bytes]) -> None:
        """Unpack a member."""
        with self._turn:
            super().download(path, target)

    def info(self, path: str) -> FileInfo | None:
        """Describe a member, which may be compressed and so can only be read from its start."""
        with self._turn:
            found = super().info(path)
        return found and replace(found, has_ranges=False)

    def write(self, path: str, parts: Iterable[Any], *, durable: bool) -> None:
        """Refuse."""
        raise NotImplementedError("an archive can only be read; write to a path or a bucket")

    def upload(self, path: str, file: Path) -> None:
        """Refuse."""
        self.write(path, (), durable=False)

    def _size(self, path: str) -> int:
        if (found := self.info(path)) is None:
            raise FileNotFoundError(path)
        return found.size
