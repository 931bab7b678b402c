"""Ingesting again into a store that exists."""

import numpy as np
import pytest

from dask_rom import DaskRomError, ingest
from tests.ingestion.samples import U, only_field, with_value

pytestmark = pytest.mark.usefixtures("workdir", "small_blocks")


def test_new_files_are_appended_and_a_changed_one_is_noticed():
    for count in (2, 3):
        for run in set(range(count)) - ({0, 1} if count == 3 else set()):
            np.save(f"a{run}.npy", U[run])
        snapshots = ingest("a{a}.npy", "s.zarr", dims="time,x,y")
    assert np.array_equal(only_field(snapshots), U[:3])
    np.save("a1.npy", U[7])
    with pytest.raises(DaskRomError, match="a1.npy .* has changed since"):
        ingest("a{a}.npy", "s.zarr", dims="time,x,y")


def test_another_coordinate_does_not_continue_the_store_but_a_failed_start_is_replaced():
    np.save("r.npy", with_value((5, 0, 0), np.inf))
    with pytest.raises(DaskRomError, match="is inf"):
        ingest("r.npy", "s.zarr", dims="time,x,y")
    options = {"dims": "time,x,y", "variables": ["data[:5]"]}
    ingest("r.npy", "s.zarr", coords={"x": np.arange(9)}, **options)
    with pytest.raises(DaskRomError, match="coordinates.x was"):
        ingest("r.npy", "s.zarr", coords={"x": np.arange(9) / 2}, **options)
