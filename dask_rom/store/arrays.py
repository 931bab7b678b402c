"""Zarr arrays read and written one whole chunk at a time.

Zarr's own reader takes a missing chunk for fill values, does not say which chunk failed its
checksum, and copies each chunk several times. The bytes here are the same as Zarr's.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc

from dask_rom.errors import DamageError, StoreError
from dask_rom.store.location import Location

_BLOSC = Blosc(cname="lz4", clevel=1, shuffle=Blosc.SHUFFLE)
#: The CRC-32C of any message followed by its own CRC-32C.
_INTACT = 0x48674BC7


@dataclass(frozen=True)
class ArraySpec:
    """What Zarr's metadata says of an array."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str = "float64"
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of chunks along each axis."""
        return tuple(math.ceil(n / size) for n, size in zip(self.shape, self.chunks, strict=True))

    @property
    def nbytes(self) -> int:
        """The size of the whole array, uncompressed."""
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    def region(self, index: tuple[int, ...]) -> tuple[slice, ...]:
        """Return the part of the array that a chunk covers."""
        axes = zip(index, self.chunks, self.shape, strict=True)
        return tuple(slice(i * size, min((i + 1) * size, n)) for i, size, n in axes)

    def extent(self, index: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of a chunk's region, which is smaller at the array's edges."""
        return tuple(part.stop - part.start for part in self.region(index))


@dataclass(frozen=True)
class StoredArray:
    """An array in one of our stores."""

    location: Location
    spec: ArraySpec

    def write_chunk(
        self, index: tuple[int, ...], block: np.ndarray, *, durable: bool = False
    ) -> None:
        """Store the values of one chunk's region."""
        if block.shape != self.spec.extent(index):
            raise StoreError(f"A block of shape {block.shape} does not fit {self._chunk(index)}.")
        if block.shape != self.spec.chunks:  # Zarr stores edge chunks at full size
            block = np.pad(block, [(0, n) for n in np.subtract(self.spec.chunks, block.shape)])
        data = _BLOSC.encode(np.ascontiguousarray(block, self._dtype))
        checksum = google_crc32c.value(data).to_bytes(4, "little")
        self._chunk(index).write(data, checksum, durable=durable)

    def read_chunk(self, index: tuple[int, ...]) -> np.ndarray:
        """Return the values of one chunk's region, or raise if it is missing or damaged."""
        data = read_checked(self._chunk(index))
        block = np.empty(self.spec.chunks, self._dtype)
        if int.from_bytes(data[4:8], "little") != block.nbytes:  # Blosc's header has the size
            raise DamageError(f"The chunk {self._chunk(index)} belongs to another array.")
        _BLOSC.decode(memoryview(data)[:-4], out=block)
        return block[tuple(map(slice, self.spec.extent(index)))]

    def read(self) -> np.ndarray:
        """Return the whole array."""
        values = np.empty(self.spec.shape, self.spec.dtype)
        for index in np.ndindex(self.spec.grid):
            values[self.spec.region(index)] = self.read_chunk(index)
        return values

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(self.spec.dtype).newbyteorder("<")

    def _chunk(self, index: tuple[int, ...]) -> Location:
        return self.location / chunk_key(index)


def chunk_key(index: tuple[int, ...]) -> str:
    """Return a chunk's name inside its array."""
    return "/".join(["c", *map(str, index)])


def read_checked(chunk: Location) -> bytes:
    """Return a stored chunk, checksum included, or raise if it is missing or damaged."""
    data = chunk.read()
    if data is None:
        raise DamageError(f"The chunk {chunk} is missing.")
    if len(data) <= 4 or google_crc32c.value(data) != _INTACT:
        raise DamageError(f"The chunk {chunk} is damaged: its checksum does not match.")
    return data
