"""A chunk's values as a Blosc frame, whole or in part.

A frame is a header, and then either the raw values, or where each of its blocks begins and the
blocks, which are compressed independently (c-blosc's README_CHUNK_FORMAT.rst).
"""

import struct
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numcodecs import Blosc

_BLOSC = Blosc(cname="lz4", clevel=1, shuffle=Blosc.SHUFFLE)
_HEADER = struct.Struct("<4B3I")
HEADER_BYTES = _HEADER.size
_IS_RAW = 0x02
#: Samples of this many values tell whether a chunk compresses.
_SAMPLE_VALUES = 2**13
#: It does if it shrinks to this share.
_WORTHWHILE_RATIO = 0.6
#: Raw values are indexed as blocks of this many bytes, so that little is read beside a part.
_RAW_BLOCK_BYTES = 2**14


class FrameHeader(NamedTuple):
    """The start of a frame. The sizes are in bytes."""

    version: int
    codec_version: int
    flags: int
    item_size: int
    values_size: int
    block_size: int
    frame_size: int

    @classmethod
    def of(cls, frame: np.ndarray) -> "FrameHeader":
        """Return a frame's header."""
        return cls(*_HEADER.unpack_from(frame.data))

    @property
    def is_raw(self) -> bool:
        """Whether the values follow as they are."""
        return bool(self.flags & _IS_RAW)


def encode(values: np.ndarray, *, is_raw: bool) -> list[Any]:
    """Return the parts of a frame. Blosc itself would copy raw values behind their header."""
    if not is_raw:
        return [_BLOSC.encode(values)]
    sizes = values.nbytes, _SAMPLE_VALUES, values.nbytes + HEADER_BYTES
    return [_HEADER.pack(2, 1, _IS_RAW, values.itemsize, *sizes), values.view(np.uint8)]


def decode(frame: np.ndarray) -> np.ndarray:
    """Return the bytes of a frame's values. Raw ones are not copied."""
    if (header := FrameHeader.of(frame)).is_raw:
        return frame[HEADER_BYTES:]
    _BLOSC.decode(frame, out=(values := np.empty(header.values_size, np.uint8)))
    return values


def compresses_well(values: np.ndarray) -> bool:
    """Return whether some samples of the values shrink enough. A few values always do."""
    if len(values) < 8 * _SAMPLE_VALUES:
        return True
    starts = np.linspace(0, len(values) - _SAMPLE_VALUES, 4).astype(int)
    sample = np.concatenate([values[start : start + _SAMPLE_VALUES] for start in starts])
    return len(_BLOSC.encode(sample)) < _WORTHWHILE_RATIO * sample.nbytes


@dataclass(frozen=True, eq=False)
class FrameIndex:
    """What is noted of a sound frame, so that any of its blocks can be read and checked alone."""

    header: FrameHeader
    #: Where each block begins. A compressor with threads writes them out of order.
    starts: np.ndarray
    #: Those places in order, and the frame's end; and the CRC-32C from the first up to each.
    edges: np.ndarray
    checksums: np.ndarray

    @classmethod
    def of(cls, frame: np.ndarray) -> "FrameIndex":
        """Index a frame."""
        header = FrameHeader.of(frame)
        if header.is_raw:
            header = header._replace(block_size=_RAW_BLOCK_BYTES)
            starts = np.arange(HEADER_BYTES, len(frame), _RAW_BLOCK_BYTES, dtype="<u4")
        else:
            count = -(-header.values_size // header.block_size)
            starts = np.frombuffer(frame, "<u4", count, HEADER_BYTES).copy()
        edges = [*sorted(starts.tolist()), len(frame)]
        blocks = (frame[start:stop] for start, stop in pairwise(edges))
        checksums = list(accumulate(blocks, google_crc32c.extend, initial=0))
        return cls(header, starts, np.array(edges, "<u4"), np.array(checksums, "<u4"))

    def blocks_of(self, start: int, stop: int) -> slice:
        """Return the blocks that hold these bytes of the values."""
        size = self.header.block_size
        # Blosc refuses a frame that has only the short last block.
        latest = max(self.header.values_size // size - 1, 0)
        return slice(min(start // size, latest), -(-stop // size))

    def stored_range(self, blocks: slice) -> tuple[int, int]:
        """Return where these blocks begin and end in the frame."""
        first, last = self._edges_of(blocks)
        return int(self.edges[first]), int(self.edges[last])

    def decode(self, blocks: slice, stored: np.ndarray) -> np.ndarray | None:
        """Return the bytes of these blocks' values from their `stored_range`; None if damaged."""
        header, (first, last) = self.header, self._edges_of(blocks)
        if google_crc32c.extend(int(self.checksums[first]), stored) != self.checksums[last]:
            return None
        if header.is_raw:
            return stored
        starts = self.starts[blocks] - self.edges[first]
        starts += HEADER_BYTES + starts.nbytes
        end = min(blocks.stop * header.block_size, header.values_size)
        header = header._replace(
            values_size=end - blocks.start * header.block_size,
            frame_size=HEADER_BYTES + starts.nbytes + len(stored),
        )
        frame = b"".join([_HEADER.pack(*header), starts.data, stored.data])
        return decode(np.frombuffer(frame, np.uint8))

    def _edges_of(self, blocks: slice) -> tuple[int, int]:
        if self.header.is_raw:
            return blocks.start, blocks.stop
        places = np.searchsorted(self.edges, self.starts[blocks])
        return int(places.min()), int(places.max()) + 1
