"""The name of a grid's values, which existing stores hold."""

import hashlib
import tracemalloc

import numpy as np
import pytest

from dask_rom.ingestion.contents.inspection import digest

CELLS = np.arange(900_000, dtype="i4").reshape(-1, 3)


@pytest.mark.parametrize(
    "values",
    [CELLS, CELLS.T, CELLS[::2].astype(">f4"), CELLS > 7, CELLS[:0], np.array(-0.0), -np.zeros(3)],
)
def test_it_is_the_hash_of_the_shape_and_the_doubles(values):
    whole = repr(values.shape).encode() + (values.astype("<f8") + 0.0).tobytes()
    assert digest(values) == hashlib.sha256(whole).hexdigest()[:16]


@pytest.mark.parametrize("values", [CELLS, CELLS.T])
def test_it_makes_no_copy_of_the_whole(values):
    tracemalloc.start()
    try:
        digest(values)
        assert tracemalloc.get_traced_memory()[1] < values.nbytes / 2
    finally:
        tracemalloc.stop()
