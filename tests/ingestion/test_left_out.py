"""What readers of arrays and text leave out or change, and that they say so."""

import re
import shlex
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import openpyxl
import pytest
import xarray as xr
import zarr

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from dask_rom.formats.readers.choice import open_dataset
from dask_rom.formats.readers.measurements import read_measurements
from dask_rom.formats.readers.text.tables import read_table
from dask_rom.store.location import Location
from tests.formats.readers.mesh_samples import ingested

pytestmark = pytest.mark.usefixtures("workdir")


@pytest.mark.parametrize(
    ("kind", "stored", "attrs"),
    [
        ("f4", [0, 0.1, -999, 0.2], {"valid_range": np.float32([0, 0.1])}),
        ("f8", [0, 5, -1, 1e30], {"valid_min": 0.0}),
        ("i4", [0, 5, 6, -7], {"valid_max": np.int32(5)}),
        ("i2", [0, 5000, 5001, -1], {"scale_factor": 0.01, "valid_range": np.int16([0, 5000])}),
        ("i2", [0, 9, 10, -9], {"scale_factor": -0.5, "add_offset": 3.0, "valid_max": np.int16(9)}),
    ],
)
def test_invalid_values_are_masked_as_netcdf4_masks_them(kind, stored, attrs):
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("x", 4)
        file.createVariable("u", kind, ["x"])[:] = stored
        file["u"].setncatts(attrs)
    with netCDF4.Dataset("a.nc") as file:
        expected = file["u"][:].astype(float).filled(np.nan)
    assert np.isnan(expected[2])
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("u", data=np.array(stored, kind)).attrs.update(attrs)
    plain = {name: np.asarray(value).tolist() for name, value in attrs.items()}
    zarr.create_array("a.zarr", data=np.array(stored, kind), attributes=plain)
    np.testing.assert_array_equal(ingested("a.nc").u, expected)
    np.testing.assert_array_equal(ingested("a.h5", dims="x").u, expected)
    np.testing.assert_array_equal(ingested("a.zarr", dims="x").data, expected)
    np.testing.assert_array_equal(open_dataset(Location.of("a.nc")).u, expected)


@pytest.mark.parametrize("mark", [-999.9, "-999.9"])
def test_a_mark_of_missing_values_in_another_type(mark):
    values = np.float32([1, -999.9])
    with netCDF4.Dataset("a.nc", "w") as file, h5py.File("a.h5", "w") as other:
        file.createDimension("x", 2)
        file.createVariable("u", "f4", ["x"])[:] = values
        file["u"].setncattr("missing_value", mark)
        other.create_dataset("u", data=values).attrs["_FillValue"] = mark
    for name in ("a.nc", "a.h5"):
        np.testing.assert_array_equal(ingested(name, dims="x").u, [1, np.nan])


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("x,Z,T", "x, Z are taken as the coordinates"),
        ("step,physical_time,cd", "time=physical_time"),
    ],
)
def test_a_column_that_may_be_something_else(header, message):
    Path("a.csv").write_text(f"{header}\n1,0.1,5\n2,0.2,6\n")
    with pytest.warns(DaskRomWarning, match=message):
        ingested("a.csv")


@pytest.mark.parametrize("values", [(0, 0), (40, 35)])
def test_whole_numbers_that_do_not_count_the_rows_are_named(values):
    Path("a.csv").write_text("t,CO,NO\n0,1,{}\n1,2,{}\n".format(*values))
    with pytest.warns(DaskRomWarning, match="left out: NO"):
        ingested("a.csv")


@pytest.mark.parametrize(("heading", "values"), [("NO", [1e-5, 3e-5]), ("NO [ppm]", [1, 2])])
def test_nitric_oxide_is_no_index(heading, values):
    Path("a.csv").write_text("t,CO,{}\n0,1,{}\n1,2,{}\n".format(heading, *values))
    with pytest.warns(DaskRomWarning, match="left out: NO"):
        assert list(ingested("a.csv").data_vars) == ["CO"]
    assert ingested("a.csv", variables=["NO"]).NO.values.tolist() == values
    with pytest.warns(DaskRomWarning, match="'NO' is left out, as an index"):
        read_table(Location.of("a.csv"))


def test_a_store_goes_on_with_its_own_fields():
    Path("a1.csv").write_text("t,u\n0,1\n1,2\n")
    dask_rom.ingest("a{a}.csv", "s.zarr")
    Path("a2.csv").write_text("t,u,v\n0,3,0\n1,4,0\n")
    with pytest.warns(DaskRomWarning, match="left out: v"):
        assert dask_rom.ingest("a{a}.csv", "s.zarr").u.values.tolist() == [[1, 2], [3, 4]]


def test_limits_that_are_given_unpacked():
    attrs = {"scale_factor": 0.5, "add_offset": 300.0, "valid_range": [299.0, 301.0]}
    xr.Dataset({"u": ("x", np.int16([-3, -2, 2, 3]), attrs)}).to_netcdf("a.nc")
    np.testing.assert_array_equal(ingested("a.nc").u, [np.nan, 299, 301, np.nan])


@pytest.mark.parametrize(
    "attrs",
    [{"units": "months since 2000-01-01"}, {"units": "days since 1-7-15", "calendar": "none"}],
)
def test_times_that_are_no_dates_stay_numbers(attrs):
    coords = {"time": ("time", [0.0, 1, 2], attrs), "a": ("run", [1.0, 2, 3])}
    runs = xr.Dataset({"u": (("run", "time"), np.outer([1, 2, 3], [1.0, 2, 4]))}, coords)
    runs.to_netcdf("a.nc")
    runs.to_zarr("a.zarr", consolidated=False)
    for name in ("a.nc", "a.zarr"):
        dask_rom.fit(dask_rom.ingest(name, "s.zarr", overwrite=True)).save("m.zarr", overwrite=True)
        predicted = dask_rom.load("m.zarr").predict({"a": 2})
        assert (predicted.time.values.tolist(), predicted.time.attrs) == ([0, 1, 2], attrs)


def test_parts_that_were_never_written():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("time", None)
        file.createVariable("time", "f8", ["time"])[:2] = [0, 1]
        file.createVariable("u", "f8", ["time"])[:3] = [1, 2, 3]
    with pytest.raises(DaskRomError, match="'time' was never written"):
        ingested("a.nc")
    for options in ({"chunks": (1, 4)}, {"fillvalue": -999}):
        with h5py.File("a.h5", "w") as file:
            file.create_dataset("u", (3, 4), "f8", **options)[:2] = 1
        with pytest.warns(DaskRomWarning, match="part of u was never written"):
            ingested("a.h5", dims="time,x")
    zarr.create_array("a.zarr", shape=(3, 4), chunks=(1, 4), dtype="f8")[:2] = 1
    with pytest.warns(DaskRomWarning, match="chunks of data are absent"):
        ingested("a.zarr", dims="time,x")


def test_a_loss_of_precision_and_records_are_named():
    np.save("a.npy", [1, 2**53 + 1])
    with pytest.warns(DaskRomWarning, match="more digits than double"):
        ingested("a.npy", dims="x")
    np.savez("a.npz", u=[1, 2**53], log=np.zeros(3, [("a", "f8"), ("b", "i4")]))
    with pytest.warns(DaskRomWarning, match="left out: log"):
        assert ingested("a.npz", dims="x").u[1] == 2**53


@pytest.mark.parametrize(
    ("dim", "clock"), [("ocean_time", "ocean_time"), ("Time", "XTIME"), ("MT", "MT")]
)
def test_a_time_under_another_name_and_the_remedy(dim, clock, cli):
    fields = {"zeta": ((dim, "x"), np.ones((3, 2))), "temp": ((dim, "s", "x"), np.ones((3, 4, 2)))}
    runs = xr.Dataset(fields, {clock: (dim, [0.0, 60, 120], {"axis": "T"})})
    runs.to_netcdf("a.nc")
    said = " ".join(cli("ingest", "a.nc", "s.zarr", "--workers", "0").err.split())
    remedy = ["--dims", f"{dim}=time", *["--coord", f"time={clock}"] * (clock != dim)]
    assert all(word in said for word in remedy)
    assert "warning" not in cli("ingest", "a.nc", "t.zarr", "--workers", "0", *remedy).err
    stored = dask_rom.open_snapshots("t.zarr")
    assert stored.temp.dims == ("run", "time", "s", "x")
    assert stored.time.values.tolist() == [0, 60, 120]
    with pytest.warns(DaskRomWarning, match=f"'{dim}' is taken as a dim of space"):
        dask_rom.fit(runs.expand_dims("run"))


@pytest.mark.parametrize("name", ["bare.dat", "named.csv", "signals.npz"])
def test_a_suggested_command_takes_times_as_times(name, cli):
    times, values = [0.1, 0.2, 0.4], np.array([[5, 9.0], [7, 8], [6, 10]])
    table = np.column_stack([times, values])
    np.savetxt("bare.dat", table)
    np.savetxt("named.csv", table, delimiter=",", header="time_s,lift,drag", comments="")
    np.savez("signals.npz", tout=times, lift=values[:, 0], drag=values[:, 1])
    said = cli("ingest", name, "s.zarr", "--workers", "0", status=1).err
    cli(*shlex.split(said[said.rindex("dask-rom ingest") :])[1:], "--workers", "0")
    stored = dask_rom.open_snapshots("s.zarr")
    assert stored.time.values.tolist() == times
    assert sorted(np.concatenate([v.values.ravel() for v in stored.values()])) == [
        5,
        6,
        7,
        8,
        9,
        10,
    ]


def test_no_command_is_suggested_for_times_alone(cli):
    Path("a.csv").write_text("Time,state\n0.1,on\n0.2,off\n")
    assert "--variable Time" not in cli("info", "a.csv").out


def test_dedalus_sets_that_are_not_given_are_named():
    for number in (1, 2):
        with h5py.File(f"out_s{number}.h5", "w") as file:
            file["u"] = np.ones((2, 3))
    with pytest.warns(DaskRomWarning, match="go on in .*out_s2.h5"):
        ingested("out_s1.h5", dims="time,x")


@pytest.mark.parametrize("last", ["baseline", "#3"])
def test_rows_that_are_labelled_with_a_hash(last):
    Path("a.csv").write_text(f"sensor,x,T\n#1,0,2\n#2,0.5,3\n{last},1,4\n")
    with pytest.warns(DaskRomWarning, match="taken as a row|'sensor' is left out"):
        assert read_table(Location.of("a.csv")).columns["T"].tolist() == [2, 3, 4]
        assert read_measurements(Location.of("a.csv"))["T"].tolist() == [2, 3, 4]


@pytest.mark.parametrize("row", ["#7,0.5,3", "# 7,0.5,3", "#n/c,0.5,3", "%7,0.5,3"])
def test_a_row_that_is_a_comment_is_named(row):
    Path("a.csv").write_text(f"Re,x,T\n{row}\n1,0,2\n2,1,4\n")
    with pytest.warns(DaskRomWarning, match="left out, on line 2"):
        assert read_table(Location.of("a.csv")).columns["Re"].tolist() == [1, 2]


def test_comsols_header_with_commas():
    text = (
        "% Model,m.mph\n% Dimension,2\n% Nodes,3\n% Length unit,mm\n% X,Y,T (K)\n0,0,300\n1,0,301\n"
    )
    Path("a.csv").write_text(text)
    with pytest.raises(DaskRomError, match="2 rows, but its header says 3"):
        ingested("a.csv")
    Path("a.csv").write_text(text + "0,1,302\n")
    run = ingested("a.csv").load()
    assert (run.y.attrs, run["T"].values.tolist()) == ({"units": "mm"}, [300, 301, 302])
    Path("b.csv").write_text(re.sub("[^,\n]+", r'"\g<0>"', text + "0,1,302\n"))
    xr.testing.assert_identical(ingested("b.csv"), run)


def test_a_workbooks_table_is_found_behind_its_cover():
    def table(names=None, **sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save("a.xlsx")
        return {k: v.tolist() for k, v in read_table(Location.of("a.xlsx"), names).columns.items()}

    cover, runs = [["Runs of the bend"], ["Version", 2], ["By", "us"]], [["a", "b"], [1, 2], [3, 4]]
    with pytest.warns(DaskRomWarning, match="Only the sheet 'runs' is read"):
        assert table(cover=cover, runs=runs) == {"a": [1, 3], "b": [2, 4]}
        assert table(["b"], constants=[["g"], [9.81]], runs=runs) == {"b": [2, 4]}
    with pytest.raises(DaskRomError, match="sheet 'new': On line 3, b is"):
        table(new=[["a", "b"], [1, 2], [3, "4 m?"], [5, 6]], old=runs)
