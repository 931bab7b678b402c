"""Reading a basis from a disk again and again, at the speed of the page cache.

A checksum takes as long as a product with the tile, and holds the GIL. So a tile is checked when it
is first read, and after that only if its file has been touched. Mapping the file would spare
a copy, but the process would be killed if somebody cut the file short meanwhile.
"""

import math
import os
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from dask_rom.store.drivers.disk import read_into, thread_buffer
from dask_rom.store.location import Location
from dask_rom.tensor.indexing import Index


class RawPlace(NamedTuple):
    """Where a tile's values are in a file."""

    file: Location
    offset: int
    #: As stored, which at the edge may be more than the tile.
    shape: Index


class StoredTiles(Protocol):
    """The tiles of a basis in a store."""

    def __call__(self, tile: Index) -> np.ndarray:
        """Read and check a tile, which this thread's next read may overwrite."""

    def raw_place(self, tile: Index) -> RawPlace | None:
        """Return where a tile is, if it is on a disk and not compressed."""


@dataclass(frozen=True)
class _Sound:
    """A tile that was checked, and the version of its file just before that."""

    place: RawPlace
    version: tuple[int, ...]
    dtype: np.dtype
    extent: Index

    def read(self) -> np.ndarray | None:
        """Return the tile; or None if its file is not what it was."""
        file, offset, shape = self.place
        with suppress(OSError):  # the checked read will explain it
            read_into(
                data := thread_buffer(math.prod(shape) * self.dtype.itemsize), file.url, offset
            )
            if _version(file.url) == self.version:
                return data.view(self.dtype).reshape(shape)[tuple(map(slice, self.extent))]
        return None


@dataclass(frozen=True, eq=False)
class CheckedOnce:
    """Reads tiles as `checked` does, and skips the check of those that it knows to be sound."""

    checked: StoredTiles
    is_on_worker: bool = False
    _sound: dict[Index, _Sound] = field(default_factory=dict)

    def __call__(self, tile: Index) -> np.ndarray:
        """Return a tile, which this thread's next read may overwrite."""
        if sound := self._sound.get(tile):
            if (values := sound.read()) is not None:
                return values
            self._sound.pop(tile, None)
        place, version = self.checked.raw_place(tile), None
        with suppress(OSError):
            version = _version(place.file.url) if place else None
        values = self.checked(tile)
        if place and version:
            self._sound[tile] = _Sound(place, version, values.dtype, values.shape)
        return values

    def __reduce__(self) -> tuple[object, ...]:
        return CheckedOnce, (self.checked, True)  # and another machine has checked nothing


def _version(path: str) -> tuple[int, ...]:
    found = os.stat(path)  # noqa: PTH116 (a Path takes longer than the call)
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns
