"""Packing, calendars, time stamps, units and attributes."""

import re

import h5py
import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, ingest
from tests.ingestion.samples import TRUTH, A, write_netcdf_runs

pytestmark = pytest.mark.usefixtures("workdir", "small_blocks")


def test_packed_values_masks_calendars_and_units_reach_the_prediction():
    times = xr.date_range("2001-02-25", periods=18, calendar="360_day")
    source = TRUTH.assign(u=TRUTH.u.where(TRUTH.x > 0.2)).assign_coords(time=times)
    packing = {
        "u": {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 2.0, "_FillValue": -32768}
    }
    source.to_netcdf("all.nc", encoding=packing)
    predicted = dask_rom.fit(ingest("all.nc", "s.zarr")).predict({"a": A[4]})
    np.testing.assert_allclose(predicted.u, source.u[4], atol=2e-3)
    assert (predicted.u.units, predicted.title, predicted.a.units) == ("K", "waves", "1/s")
    assert predicted.time.values.tolist() == times.tolist()


def test_packed_hdf5_integers_are_unpacked():
    with h5py.File("p.h5", "w") as file:
        file["u"] = np.array([[-1, 2, 4]], ">i2")
        file["u"].attrs.update(
            scale_factor=0.5, add_offset=10.0, _FillValue=np.int16(-1), units=np.bytes_("m")
        )
    snapshots = ingest("p.h5", "s.zarr", dims="time,x")
    np.testing.assert_array_equal(snapshots.u, [[[np.nan, 11, 12]]])
    assert snapshots.u.attrs == {"units": "m"}


def test_other_time_stamps_are_refused_or_resampled():
    for a, times in ((1, np.linspace(0, 1, 5)), (2, np.array([0.1, 0.3, 0.35, 0.9, 1.2]))):
        xr.Dataset({"u": (("time", "x"), a * np.outer(times, [1, 2]))}, {"time": times}).to_netcdf(
            f"a{a}.nc"
        )
    with pytest.raises(
        DaskRomError, match=r"time stamps differ between .*a1.nc .* and .*a2.nc .*--resample"
    ):
        ingest("a{a}.nc", "s.zarr")
    with pytest.warns(dask_rom.DaskRomWarning, match="left out"):
        snapshots = ingest("a{a}.nc", "s.zarr", resample=True)
    assert snapshots.time.values.tolist() == [0.25, 0.5, 0.75, 1]
    np.testing.assert_allclose(snapshots.u[:, :, 1], np.outer([2, 4], snapshots.time))


@pytest.mark.parametrize("name", ["u", "time", "x"])
def test_units_that_differ_are_refused_in_one_ingest_or_in_the_next(name):
    def change(run, data):
        data[name].attrs["units"] = ["", "metre", "foot"][run]
        return data

    write_netcdf_runs(change)
    with pytest.raises(DaskRomError, match=f"units of '{name}'.*'metre' against 'foot'"):
        ingest("run*.nc", "all.zarr", attributes=["a"], resample=True)
    model = dask_rom.fit(ingest("run1.nc", "one.zarr", attributes=["a"]))
    with pytest.raises(DaskRomError, match=f"units.{name} was 'metre' and is now 'foot'"):
        ingest("run2.nc", "one.zarr", attributes=["a"])
    with pytest.raises(DaskRomError, match=f"units of '{name}'"):
        model.validate(ingest("run2.nc", "other.zarr", attributes=["a"]))


def test_only_attributes_that_all_files_share_are_kept():
    def change(run, data):
        data.u.attrs["long_name"] = f"u of run {run}"
        return data.assign_coords(Re=100 * run, depth=2.0)

    write_netcdf_runs(change)
    snapshots = ingest("run*.nc", "s.zarr", attributes=["a"])
    assert (snapshots.attrs, snapshots.u.attrs) == ({"title": "waves"}, {"units": "K"})
    assert set(snapshots.coords) == {"a", "depth", "time", "x", "y"}


@pytest.mark.parametrize(("morph", "calendar"), [(False, None), (True, None), (False, "360_day")])
def test_what_resampling_costs_is_said(morph, calendar):
    def run(a, steps):
        axes = {"time": np.linspace(0, 2, steps), "x": np.arange(6) / 5, "y": np.arange(5) / 4}
        grid = xr.Dataset(coords=axes)
        return grid.assign(u=np.sin(4 * grid.time + a * grid.x + grid.y))

    for a, steps in {1: 41, 2: 31, 3: 11}.items():
        saved = run(a, steps)
        if calendar:
            saved.time.attrs.update(units="days since 2001-01-01", calendar=calendar)
        saved.to_netcdf(f"a{a}.nc")
    with pytest.warns(dask_rom.DaskRomWarning, match="Resampling in time changes 'u'") as said:
        ingest("a{a}.nc", "s.zarr", resample=True, morph=morph)
    truth = run(3, 41).u
    error = np.linalg.norm(run(3, 11).u.interp(time=truth.time) - truth) / np.linalg.norm(truth)
    [figure] = re.findall(r"about (\S+)\. No", " ".join(str(one.message) for one in said))
    assert float(figure) == pytest.approx(error, rel=0.3)
