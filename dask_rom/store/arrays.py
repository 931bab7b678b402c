"""Zarr arrays read and written one whole chunk at a time.

Zarr's own reader takes a missing chunk for fill values, does not say which chunk failed its
checksum, and copies each chunk several times. What is stored is ordinary Zarr.

A chunk is a Blosc frame (lz4, shuffled) followed by a CRC-32C, and every chunk is written, even one
of zeros. On a local disk, a chunk that would keep over 60 % of its size is a raw frame.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, TypeVar

import google_crc32c
import numpy as np

from dask_rom.errors import DamageError, StoreError
from dask_rom.store import blosc_frames
from dask_rom.store.blosc_frames import FrameHeader, FrameIndex
from dask_rom.store.drivers.disk import thread_buffer
from dask_rom.store.location import Location, concurrently, requests_at_once

T = TypeVar("T")

#: Up to this size a request's time is mostly latency, and many chunks in flight fit in memory.
_SMALL_CHUNK_BYTES = 2**21
#: The CRC-32C of any message followed by its own CRC-32C.
_INTACT = 0x48674BC7
#: In place of the checksum of a chunk that format version 1 wrote, and did not record.
UNKNOWN = -1


@dataclass(frozen=True)
class ArraySpec:
    """What Zarr's metadata says of an array."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str = "float64"
    attrs: dict[str, Any] = field(default_factory=dict)
    #: Whether it is read so often that on a disk it is never worth compressing.
    is_read_often: bool = False

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of chunks along each axis."""
        return tuple(math.ceil(n / size) for n, size in zip(self.shape, self.chunks, strict=True))

    @property
    def nbytes(self) -> int:
        """The size of the whole array, uncompressed."""
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize

    @property
    def chunk_bytes(self) -> int:
        """The size of one chunk, uncompressed."""
        return math.prod(self.chunks) * np.dtype(self.dtype).itemsize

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
    #: Of its chunks in C order, if its group records them.
    checksums: Sequence[int] | None = None

    def write_chunk(
        self, index: tuple[int, ...], block: np.ndarray, *, durable: bool = False
    ) -> int:
        """Store the values of one chunk's region, and return the chunk's checksum."""
        if block.shape != self.spec.extent(index):
            raise StoreError(f"A block of shape {block.shape} does not fit {self._chunk(index)}.")
        if block.shape != self.spec.chunks:  # Zarr stores edge chunks at full size
            block = np.pad(block, [(0, n) for n in np.subtract(self.spec.chunks, block.shape)])
        values = np.ascontiguousarray(block, self._dtype).reshape(-1)
        # A disk takes the raw bytes faster than they can be squeezed; a network does not.
        is_raw = self.location.is_local and (
            self.spec.is_read_often or not blosc_frames.compresses_well(values)
        )
        parts = blosc_frames.encode(values, is_raw=is_raw)
        checksum = reduce(google_crc32c.extend, parts, 0)
        self._chunk(index).write(*parts, checksum.to_bytes(4, "little"), durable=durable)
        return checksum

    def stored_checksum(self, index: tuple[int, ...]) -> int:
        """Return the checksum that a chunk has now."""
        return checksum_of(read_checked(self._chunk(index)))

    def read_chunk(
        self, index: tuple[int, ...], expected: int = UNKNOWN, fleeting: bool = False
    ) -> np.ndarray:
        """Return the values of one chunk's region, or raise if it is missing or damaged.

        `fleeting` values may be overwritten by this thread's next read.
        """
        return self._values(index, self._frame(index, expected, fleeting))

    def survey_chunk(self, index: tuple[int, ...], expected: int) -> tuple[np.ndarray, FrameIndex]:
        """Return a chunk's fleeting values, and what `read_part` needs to know of it."""
        frame = self._frame(index, expected, fleeting=True)
        return self._values(index, frame), FrameIndex.of(frame)

    def read_part(self, index: tuple[int, ...], frame: FrameIndex, part: slice) -> np.ndarray:
        """Return fleeting values of a chunk at its full size, counted in C order."""
        chunk, size = self._chunk(index), self._dtype.itemsize
        blocks = frame.blocks_of(part.start * size, part.stop * size)
        start, stop = frame.stored_range(blocks)
        stored = chunk.read_range(start, stop, thread_buffer(stop - start))
        if stored is None or (values := frame.decode(blocks, stored)) is None:
            raise DamageError(f"The chunk {chunk} has changed since it was first read.")
        skipped = blocks.start * frame.header.block_size
        return values[part.start * size - skipped : part.stop * size - skipped].view(self._dtype)

    def raw_place(self, index: tuple[int, ...]) -> tuple[Location, int] | None:
        """Return a chunk's file and where its values begin, if they are on a disk as they are."""
        chunk, size = self._chunk(index), blosc_frames.HEADER_BYTES
        start = chunk.read_range(0, size) if chunk.is_local else None
        is_raw = start is not None and len(start) == size and FrameHeader.of(start).is_raw
        return (chunk, size) if is_raw else None

    def read(self) -> np.ndarray:
        """Return the whole array."""
        return read_arrays({"": self})[""]

    def _frame(self, index: tuple[int, ...], expected: int, fleeting: bool) -> np.ndarray:
        if self.checksums is not None:
            expected = self.checksums[int(np.ravel_multi_index((0, *index), (1, *self.spec.grid)))]
        frame = read_checked(self._chunk(index), expected, fleeting)[:-4]
        if FrameHeader.of(frame).values_size != self.spec.chunk_bytes:
            raise DamageError(f"The chunk {self._chunk(index)} belongs to another array.")
        return frame

    def _values(self, index: tuple[int, ...], frame: np.ndarray) -> np.ndarray:
        block = blosc_frames.decode(frame).view(self._dtype).reshape(self.spec.chunks)
        inside: tuple[Any, ...] = (*map(slice, self.spec.extent(index)), ...)
        return block[inside]

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(self.spec.dtype).newbyteorder("<")

    def _chunk(self, index: tuple[int, ...]) -> Location:
        return self.location / chunk_key(index)


def read_arrays(arrays: Mapping[str, StoredArray]) -> dict[str, np.ndarray]:
    """Return whole arrays of one store, asking for the small ones together."""
    values = {name: np.empty(array.spec.shape, array.spec.dtype) for name, array in arrays.items()}

    def fill(name: str, index: tuple[int, ...]) -> None:
        values[name][arrays[name].spec.region(index)] = arrays[name].read_chunk(index)

    for_each_chunk(fill, arrays)
    return values


def for_each_chunk(
    action: Callable[[str, tuple[int, ...]], T], arrays: Mapping[str, StoredArray]
) -> dict[str, list[T]]:
    """Return ``action(name, index)`` for each array's chunks, in C order.

    In a bucket, an array's chunks are taken a few at a time; arrays of small chunks, together.
    """

    def each(name: str) -> list[T]:
        spec, location = arrays[name].spec, arrays[name].location
        at_once = requests_at_once(spec.chunk_bytes)
        return concurrently(partial(action, name), np.ndindex(spec.grid), location, at_once)

    small = [name for name, array in arrays.items() if array.spec.chunk_bytes <= _SMALL_CHUNK_BYTES]
    results = concurrently(each, small, arrays[small[0]].location) if small else []
    done = dict(zip(small, results, strict=True))
    return {name: done[name] if name in done else each(name) for name in arrays}


def chunk_key(index: tuple[int, ...]) -> str:
    """Return a chunk's name inside its array."""
    return "/".join(["c", *map(str, index)])


def checksum_of(chunk: np.ndarray | bytes) -> int:
    """Return the checksum with which a chunk's bytes end."""
    return int.from_bytes(bytes(chunk[-4:]), "little")


def read_checked(chunk: Location, expected: int = UNKNOWN, fleeting: bool = False) -> np.ndarray:
    """Return a stored chunk's bytes, checksum included, or raise if it is missing or damaged."""
    data = chunk.read_array(fleeting=fleeting)
    if data is None:
        raise DamageError(f"The chunk {chunk} is missing.")
    if len(data) < blosc_frames.HEADER_BYTES + 4 or google_crc32c.value(data) != _INTACT:
        raise DamageError(f"The chunk {chunk} is damaged: its checksum does not match.")
    if expected not in (UNKNOWN, checksum_of(data)):
        raise DamageError(f"The chunk {chunk} is not the one that was written there.")
    return data
