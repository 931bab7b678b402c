"""Parts of a chunk, against the values that were compressed."""

import numpy as np
import pytest
from numcodecs import Blosc

from dask_rom.store import blosc_frames
from dask_rom.store.blosc_frames import HEADER_BYTES, FrameIndex

VALUES = np.sin(np.arange(700_001) / 5000).round(3).astype("f4")


def reversed_blocks(frame):
    """Return a frame with its blocks in the opposite order, as a compressor's threads may write."""
    index = FrameIndex.of(frame)
    blocks = [frame[slice(*index.stored_range(slice(i, i + 1)))] for i in range(len(index.starts))]
    starts = len(frame) - np.cumsum([len(block) for block in blocks])
    return np.concatenate([frame[:HEADER_BYTES], starts.astype("<u4").view("u1"), *blocks[::-1]])


@pytest.fixture(params=["raw", "compressed", "out of order"])
def frame(request):
    parts = blosc_frames.encode(VALUES, is_raw=request.param == "raw")
    frame = np.frombuffer(b"".join(parts), "u1")
    frame = reversed_blocks(frame) if request.param == "out of order" else frame
    assert Blosc().decode(frame) == VALUES.tobytes()
    return frame


def test_any_part_is_read_from_its_own_bytes(frame):
    index, rng = FrameIndex.of(frame), np.random.default_rng(0)
    assert len(index.starts) > 2
    ends = [(0, 1), (0, VALUES.nbytes), (VALUES.nbytes - 1, VALUES.nbytes)]
    for start, stop in ends + np.sort(rng.integers(VALUES.nbytes, size=(20, 2))).tolist():
        blocks = index.blocks_of(start, stop)
        found = index.decode(blocks, frame[slice(*index.stored_range(blocks))])
        skipped = blocks.start * index.header.block_size
        assert found[start - skipped : stop - skipped].tobytes() == VALUES.tobytes()[start:stop]


def test_a_changed_or_short_part_is_noticed(frame):
    index = FrameIndex.of(frame)
    blocks = index.blocks_of(1_500_000, 1_500_100)
    stored = frame[slice(*index.stored_range(blocks))].copy()
    assert len(stored) < len(frame) / 2
    assert index.decode(blocks, stored[:-1]) is None
    stored[len(stored) // 2] ^= 4
    assert index.decode(blocks, stored) is None
