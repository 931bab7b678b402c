"""A checkpoint never stands in for data that has changed."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import dask_rom
from dask_rom import DaskRomError, fit
from tests.support import ROOT, training_errors, waves

pytestmark = pytest.mark.usefixtures("workdir")


def cube(power=1):
    return waves((1, 1.5, 2, 2.5), shape=(4, 4, 4)) ** power


def ingest(values, first=0):
    for run, one in enumerate(values, first):
        np.save(f"a{run}.npy", one)
    return dask_rom.ingest("a{a}.npy", "s.zarr", dims="time,x,y", variables={"u": "data"})


def assert_models(snapshots):
    assert training_errors(fit(snapshots, checkpoint="saved"), snapshots).max() <= 1e-4


def test_a_run_that_is_remade():
    assert_models(ingest(cube().u))
    Path("s.zarr/_dask_rom/runs/2.done").unlink()
    assert_models(ingest([1.01 * cube().u[2]], first=2))


def test_a_store_that_is_restored_and_continued_otherwise():
    ingest(cube().u[:3])
    shutil.copytree("s.zarr", "backup")
    assert_models(ingest(cube().u[3:], first=3))
    shutil.rmtree("s.zarr")
    shutil.move("backup", "s.zarr")
    assert_models(ingest(1.01 * cube().u[3:], first=3))


def test_a_store_that_is_edited_in_place_is_refused_and_can_be_ingested():
    assert_models(ingest(cube().u))
    zarr.open_array("s.zarr/u", mode="r+")[1] *= 1.01
    with pytest.raises(DaskRomError, match="is not the one that was written.*ingest it"):
        fit(dask_rom.open_snapshots("s.zarr"), checkpoint="saved")
    assert np.array_equal(dask_rom.ingest("s.zarr", "t.zarr").u[1], 1.01 * cube().u[1])


def test_a_version_1_store_that_is_edited_is_read_again():
    shutil.copytree(ROOT / "tests/fixtures/format_1/snapshots.zarr", "s.zarr")
    assert_models(dask_rom.open_snapshots("s.zarr"))
    zarr.open_array("s.zarr/u", mode="r+")[1] *= 1.01
    assert_models(dask_rom.open_snapshots("s.zarr"))


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_foreign_store_that_is_rewritten(chunks):
    for power, mode in ((1, "w"), (2, "r+")):
        cube(power).to_zarr("f.zarr", mode=mode, zarr_format=2)
        assert_models(xr.open_zarr("f.zarr", chunks=chunks))
    assert len(list(Path("saved").rglob("compressed/*"))) == (8 if chunks is None else 0)


@pytest.mark.parametrize("swept", [False, True], ids=["along run", "a dim of its own"])
def test_the_command_notices_a_rewrite_that_keeps_sizes_and_dates(cli, swept):
    for power, mode in ((1, "w"), (2, "r+")):
        data = cube(power).swap_dims(run="a") if swept else cube(power)
        data.to_zarr(
            "f.zarr",
            mode=mode,
            zarr_format=2,
            encoding={"u": {"compressors": None}} if mode == "w" else None,
        )
        for path in Path("f.zarr").rglob("*"):
            os.utime(path, (1e9, 1e9))
        cli("fit", "f.zarr", "m.zarr", "--parameters", "a", "--overwrite")
    assert training_errors(dask_rom.load("m.zarr"), cube(2)).max() <= 1e-4


@pytest.mark.parametrize("names", [{"x": "y", "y": "x"}, {"time": "x", "x": "time"}])
@pytest.mark.parametrize("load", [False, True])
def test_dims_that_are_swapped(names, load):
    snapshots = ingest(cube().u).load() if load else ingest(cube().u)
    assert_models(snapshots)
    assert_models(snapshots.rename(names))
