"""Ingesting again into a store that exists."""

import ntpath
import os
from pathlib import Path

import numpy as np
import pytest

from dask_rom import DaskRomError, DaskRomWarning, ingest, open_snapshots
from dask_rom.ingestion.pipeline.files import find_files
from dask_rom.store.location import Location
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


def test_a_file_is_known_by_its_content_and_not_by_its_date():
    np.save("a1.npy", U[0])
    ingest("a{a}.npy", "s.zarr", dims="time,x,y")
    os.utime("a1.npy", (1e9, 1e9))
    assert np.array_equal(only_field(ingest("a{a}.npy", "s.zarr", dims="time,x,y")), U[:1])
    np.save("a1.npy", U[1])
    os.utime("a1.npy", (1e9, 1e9))
    with pytest.raises(DaskRomError, match="has changed since"):
        ingest("a{a}.npy", "s.zarr", dims="time,x,y")


def test_a_corrected_table_drops_the_mislabelled_run():
    np.save("all.npy", U[:3])
    ingest("all.npy", "s.zarr", dims="run,time,x,y", parameters={"a": [1, 20, 3]})
    for wrong, right in ((20, 2), (2, 20)):
        with pytest.warns(DaskRomWarning, match=f"as a={wrong}. That run is dropped for a={right}"):
            ingest("all.npy", "s.zarr", dims="run,time,x,y", parameters={"a": [1, right, 3]})
        stored = open_snapshots("s.zarr").swap_dims(run="a")
        assert np.array_equal(stored["data"].sel(a=[1, right, 3]), U[:3])
        assert stored.sizes["a"] == 3
    with pytest.raises(DaskRomError, match="is not the file"):
        ingest("all.npy", "s.zarr", dims="run,time,x,y", parameters={"a": [20, 1, 3]})


@pytest.mark.parametrize(("moved", "to"), [("old", "new"), ("old/s.zarr", "s.zarr")])
def test_a_table_may_be_corrected_after_a_move(moved, to):
    Path("old").mkdir()
    np.save("old/all.npy", U[:3])
    ingest("old/all.npy", "old/s.zarr", dims="run,time,x,y", parameters={"a": [1, 20, 3]})
    Path(moved).rename(to)
    [source], [store] = Path().rglob("all.npy"), Path().rglob("s.zarr")
    with pytest.warns(DaskRomWarning, match="as a=20. That run is dropped for a=2"):
        ingest(source, store, dims="run,time,x,y", parameters={"a": [1, 2, 3]})
    assert np.array_equal(open_snapshots(store)["data"].sortby("a"), U[:3])


def test_a_renamed_file_is_named_as_a_likely_twin():
    np.save("a20.npy", U[0])
    ingest("a{a}.npy", "s.zarr", dims="time,x,y")
    Path("a20.npy").rename("a2.npy")
    with pytest.warns(DaskRomWarning, match="a=20 has the same values as .*a2.npy.* 0.dropped"):
        ingest("a{a}.npy", "s.zarr", dims="time,x,y")
    Path("s.zarr/_dask_rom/runs/0.done").rename("s.zarr/_dask_rom/runs/0.dropped")
    with pytest.warns(DaskRomWarning, match=r"Run 0 \(a=20\) .* is left out"):
        assert open_snapshots("s.zarr").a.values.tolist() == [2]


def test_a_pattern_matches_windows_paths(monkeypatch):
    monkeypatch.setattr("dask_rom.ingestion.pipeline.files.os", ntpath)
    monkeypatch.setattr(
        "dask_rom.ingestion.pipeline.files.glob", lambda _: [Location("C:/runs/Re5/t0.5.vtu")]
    )
    [file] = find_files([Location(r"C:\runs\Re{Re}\t{time}.vtu")])
    assert file.values == {"Re": 5, "time": 0.5}
