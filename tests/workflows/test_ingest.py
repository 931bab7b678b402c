import random
from pathlib import Path

import h5py
import meshio
import numcodecs
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr

import dask_rom
from dask_rom import DaskRomError, ingest
from tests.support import waves

pytestmark = pytest.mark.usefixtures("workdir", "small_blocks")

TRUTH = waves(np.linspace(1, 2, 11), shape=(18, 9, 8))
U, A = TRUTH.u.values, TRUTH.a.values
DIMS = ("run", "time", "x", "y")


def write_hdf5(path, values, name="flow/fields/u", **attrs):
    with h5py.File(path, "w") as file:
        file[name] = values
        file.attrs.update(attrs)


def write_matlab_73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["u"] = values.T
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def labelled(values):
    return xr.Dataset({"u": ([f"dim{i}" for i in range(values.ndim)], values)})


WRITERS = {
    "c.npy": np.save,
    "fortran_big_endian.npy": lambda path, values: np.save(path, np.asfortranarray(values, ">f8")),
    "plain.npz": lambda path, values: np.savez(path, u=values),
    "compressed.npz": lambda path, values: np.savez_compressed(path, u=values),
    "nested.h5": write_hdf5,
    "v5.mat": lambda path, values: scipy.io.savemat(path, {"u": values, "note": "text"}),
    "v73.mat": write_matlab_73,
    "v3.nc": lambda path, values: labelled(values).to_netcdf(path, format="NETCDF3_64BIT"),
    "v4.nc": lambda path, values: labelled(values).to_netcdf(path),
    "v2.zarr": lambda path, values: labelled(values).to_zarr(path, zarr_format=2),
    "v3.zarr": lambda path, values: labelled(values).to_zarr(
        path, zarr_format=3, consolidated=False
    ),
    "bare.zarr": lambda path, values: zarr.create_array(path, data=values),
}


def only_field(snapshots):
    [array] = snapshots.data_vars.values()
    return array.transpose(*(dim for dim in DIMS if dim in array.dims)).values


@pytest.mark.parametrize("name", WRITERS)
def test_all_runs_in_one_file_of_any_format_and_axis_order(name, monkeypatch):
    monkeypatch.setattr("dask_rom.store.readers.numpy_files._WINDOW_BYTES", 20_000)
    WRITERS[name](name, np.ascontiguousarray(U.transpose(2, 0, 3, 1)))
    snapshots = ingest(name, "s.zarr", dims="x,run,y,time", parameters={"a": A})
    assert np.array_equal(only_field(snapshots), U)
    assert np.array_equal(snapshots.a, A)


@pytest.mark.parametrize("how", ["order", "file column", "run column", "attribute", "pattern"])
def test_a_file_per_run_gets_its_own_parameters(client, how):
    for run in range(11):
        write_hdf5(f"run{run}_a{A[run]:g}.h5", U[run], a=A[run])
    shuffled = np.random.default_rng(0).permutation(11)
    tables = {
        "order": ["a", *map(str, A)],
        "file column": [
            "a;File",
            *(rf"{A[run]};C:\data\RUN{run}_a{A[run]:g}.h5" for run in shuffled),
        ],
        "run column": ["run,a", *(f"{run},{A[run]}" for run in shuffled)],
    }
    Path("a.csv").write_text("\n".join(tables.get(how, [])))
    source = {"pattern": "run{run}_a{a}.h5", "run column": "run{run}_a*.h5"}.get(how, "run*.h5")
    options = (
        {"parameters": "a.csv"} if how in tables else {"attributes": ["a"] * (how == "attribute")}
    )
    snapshots = ingest(source, "s.zarr", dims="time,x,y", **options)
    assert np.array_equal(only_field(snapshots), U)
    assert list(snapshots.coords) == ["a"]
    np.testing.assert_allclose(snapshots.a, A)


def test_a_file_per_time_step():
    for run, step in np.ndindex(3, 12):
        Path(f"a{A[run]:g}").mkdir(exist_ok=True)
        np.save(f"a{A[run]:g}/t{step / 4:g}.npy", U[run, step])
    snapshots = ingest("a{a}/t{time}.npy", "s.zarr", dims="x,y").sortby("a")
    assert np.array_equal(only_field(snapshots), U[:3, :12])
    assert np.array_equal(snapshots.time, np.arange(12) / 4)
    for step in range(12):
        np.save(f"step{step}.npy", U[0, step])
    with pytest.raises(DaskRomError, match="runs or time steps"):
        ingest("step*.npy", "one.zarr", dims="x,y")
    assert np.array_equal(
        only_field(ingest("step*.npy", "one.zarr", dims="x,y", each_file="time")), U[:1, :12]
    )


def test_vtk_series_keep_their_mesh_components_and_times():
    points, triangles = np.random.default_rng(0).random((9, 3)), [[0, 1, 2], [2, 3, 8]]
    for run in range(2):
        for step in range(3):
            data = {"velocity": U[run, step, :, :3]}, {"p": [U[run, step, 0, :2]]}
            meshio.Mesh(points, {"triangle": triangles}, *data).write(f"r{run}_{step}.vtu")
        items = "".join(
            f'<DataSet timestep="{step / 2}" file="r{run}_{step}.vtu"/>' for step in (2, 0, 1)
        )
        Path(f"r{run}.pvd").write_text(f"<VTKFile><Collection>{items}</Collection></VTKFile>")
    snapshots = ingest("r*.pvd", "s.zarr", parameters=[{"a": 1}, {"a": 2}])
    assert snapshots.velocity.dims == ("run", "time", "node", "component")
    assert np.array_equal(snapshots.velocity, U[:2, :3, :, :3])
    assert np.array_equal(snapshots.p, U[:2, :3, 0, :2])
    assert snapshots.time.values.tolist() == [0, 0.5, 1]
    assert np.array_equal(snapshots.z, points[:, 2])
    assert np.array_equal(snapshots.cells_triangle, triangles)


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


def test_complex_fields_are_split_and_fields_may_have_their_own_dims():
    np.savez(
        "f.npz",
        psi=U[..., 0] * (1 + 2j),
        drag=U[:, :, 0, 0],
        area=np.arange(1, 10),
        t=np.arange(18) / 2,
    )
    dims = {"psi": "run,time,node", "drag": "run,time"}
    snapshots = ingest(
        "f.npz",
        "s.zarr",
        variables=["psi", "drag"],
        dims=dims,
        parameters={"a": A},
        coords={"time": "t", "area": "area"},
    )
    assert np.array_equal(snapshots.psi_real + 1j * snapshots.psi_imag, U[..., 0] * (1 + 2j))
    assert dask_rom.fit(snapshots, weights="area").predict({"a": 1.5}).drag.time[-1] == 8.5


def test_other_time_stamps_are_refused_or_resampled():
    for a, times in ((1, np.linspace(0, 1, 5)), (2, np.array([0.1, 0.3, 0.35, 0.9, 1.2]))):
        xr.Dataset({"u": (("time", "x"), a * np.outer(times, [1, 2]))}, {"time": times}).to_netcdf(
            f"a{a}.nc"
        )
    with pytest.raises(
        DaskRomError, match=r"time stamps differ between .*a1.nc .* and .*a2.nc .*--resample"
    ):
        ingest("a{a}.nc", "s.zarr")
    snapshots = ingest("a{a}.nc", "s.zarr", resample=True)
    assert snapshots.time.values.tolist() == [0.25, 0.5, 0.75, 1]
    np.testing.assert_allclose(snapshots.u[:, :, 1], np.outer([2, 4], snapshots.time))


def test_new_files_are_appended_and_a_changed_one_is_noticed():
    for count in (2, 3):
        for run in set(range(count)) - ({0, 1} if count == 3 else set()):
            np.save(f"a{run}.npy", U[run])
        snapshots = ingest("a{a}.npy", "s.zarr", dims="time,x,y")
    assert np.array_equal(only_field(snapshots), U[:3])
    np.save("a1.npy", U[7])
    with pytest.raises(DaskRomError, match="a1.npy .* has changed since"):
        ingest("a{a}.npy", "s.zarr", dims="time,x,y")


def with_value(index, value):
    values = U[1].copy()
    values[index] = value
    return values


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [
        (U[1], {"dims": None}, r"does not name the axes(.|\n)*data \(18, 9, 8\) float64"),
        (U[1], {"dims": "time,x"}, "do not fit"),
        (U[1], {"variables": ["u"]}, "has no variable 'u'"),
        (U[1], {"variables": ["data[:99]"]}, "out of range"),
        (U[1], {"parameters": {"a": [1, 2, 3]}}, "3 rows, but there are 2 runs"),
        (U[1], {"parameters": {"a": [1, 1]}}, "equal parameters"),
        (U[1], {"parameters": {"a": [1, np.nan]}}, "run 1 .* not all finite"),
        (U[1], {"parameters": {"x": [1, 2]}}, "names two things"),
        (U[1], {"coords": {"z": np.arange(5)}}, "Cannot place the coordinate 'z'"),
        (U[1, :, 1:], {}, "grids differ between .*r0.npy and .*r1.npy"),
        (U[1, 1:], {}, "time stamps differ"),
        (U[1] * 1j, {}, "complex in .*r1.npy"),
        (
            with_value((17, 3, 4), np.inf),
            {},
            r"r1.npy\) is inf at time index 17, x index 3, y index 4",
        ),
        (
            with_value((slice(None), 3, 4), np.nan),
            {},
            r"r1.npy\) is NaN at time index 0, x index 3, y index 4",
        ),
        (np.array([{}], object), {}, "never unpickled"),
    ],
)
def test_a_problem_is_named_and_leaves_no_usable_store(second, options, message):
    np.save("r0.npy", U[0])
    np.save("r1.npy", second)
    with pytest.raises(DaskRomError, match=message):
        ingest("r*.npy", "s.zarr", **{"dims": "time,x,y", "parameters": {"a": [1, 2]}} | options)
    with pytest.raises(DaskRomError):
        dask_rom.open_snapshots("s.zarr")


def test_grids_with_other_coordinates_are_refused():
    for run in range(2):
        TRUTH.isel(run=run, drop=True).assign_coords(x=TRUTH.x + run).to_netcdf(f"a{run}.nc")
    with pytest.raises(DaskRomError, match="in the coordinate 'x'"):
        ingest("a{a}.nc", "s.zarr")


def test_a_zarr_store_with_the_pickle_codec_is_not_read():
    zarr.create_array("p.zarr", data=U[0], zarr_format=2, filters=[numcodecs.Pickle()])
    with pytest.raises(DaskRomError, match="pickle"):
        ingest("p.zarr", "s.zarr", dims="time,x,y")


@pytest.mark.parametrize(
    "name", [name for name in WRITERS if "zarr" not in name and name != "v3.nc"]
)
def test_a_truncated_file_is_named(name):
    WRITERS[name](name, U[0])
    Path(name).write_bytes(Path(name).read_bytes()[:4000])
    with pytest.raises(DaskRomError, match=f"Cannot read .*{name}"):
        ingest(name, "s.zarr", dims="time,x,y")


def test_a_truncated_netcdf_3_file_is_not_read_as_zeros():
    WRITERS["v3.nc"]("v3.nc", U[0])
    Path("v3.nc").write_bytes(Path("v3.nc").read_bytes()[:-800])
    with pytest.raises(DaskRomError, match="Cannot read .*v3.nc"):
        ingest("v3.nc", "s.zarr", dims="time,x,y")


def test_mutated_selectors_and_patterns_work_or_are_refused_cleanly():
    np.save("r_a1.npy", U[0, :2])
    rng, outcomes = random.Random(0), set()
    for _ in range(300):
        texts = ["r_a{a}.npy", "data[0:2, :, 1]", "time,x"]
        which = rng.randrange(3)
        start = rng.randrange(len(texts[which]))
        texts[which] = (
            texts[which][:start]
            + rng.choice("{}[]:,-*_9 (")
            + texts[which][start + rng.randrange(2) :]
        )
        try:
            outcomes.add(
                ingest(
                    texts[0], "s.zarr", variables=[texts[1]], dims=texts[2], overwrite=True
                ).sizes["run"]
            )
        except DaskRomError:
            outcomes.add("refused")
    assert outcomes == {1, "refused"}


def test_a_solver_function_is_run_over_the_sweep(client):
    def solver(a):
        for step in range(40):
            if a == 3 and step == 30:
                raise ArithmeticError("no convergence")
            yield {"u": np.full((20, 10), a * step), "energy": a + step}

    options = {
        "parameters": {"a": [1, 2, 3]},
        "dims": "x,y",
        "coords": {"time": np.arange(40) / 10},
    }
    with pytest.raises(DaskRomError, match="a=3 failed: ArithmeticError: no convergence"):
        ingest(solver, "s.zarr", **options)
    with pytest.warns(dask_rom.DaskRomWarning, match="left out"):
        snapshots = ingest(solver, "s.zarr", skip_failed=True, **options)
    assert np.array_equal(snapshots.u[:, :, 19, 9], np.outer([1, 2], range(40)))
    assert np.array_equal(snapshots.energy[1], 2 + np.arange(40))
    with pytest.raises(DaskRomError, match="yields 40 snapshots for 41 times"):
        ingest(solver, "t.zarr", **options | {"coords": {"time": np.arange(41)}})


def test_a_steady_solver_returns_its_snapshot():
    snapshots = ingest(
        lambda a: (a * TRUTH.x).rename("u"), "s.zarr", parameters=[{"a": 1}, {"a": 2}]
    )
    assert np.array_equal(snapshots.u[1], 2 * TRUTH.x)
    assert np.array_equal(snapshots.x, TRUTH.x)


def test_a_solver_with_other_settings_does_not_continue_the_store():
    def solver(gain):
        return lambda a: gain * a

    ingest(solver(1), "s.zarr", parameters={"a": [1, 2]})
    assert ingest(solver(1), "s.zarr", parameters={"a": [1, 3]}).data.values.tolist() == [1, 3]
    with pytest.raises(DaskRomError, match="was made differently: solver"):
        ingest(solver(2), "s.zarr", parameters={"a": [1, 2]})


def test_dims_in_another_order_than_the_files_own_are_refused():
    TRUTH.to_netcdf("all.nc")
    with pytest.raises(DaskRomError, match="has the dims run,time,x,y. List them in that order"):
        ingest("all.nc", "s.zarr", dims="time,run,x,y")


def test_another_coordinate_does_not_continue_the_store_but_a_failed_start_is_replaced():
    np.save("r.npy", with_value((5, 0, 0), np.inf))
    with pytest.raises(DaskRomError, match="is inf"):
        ingest("r.npy", "s.zarr", dims="time,x,y")
    options = {"dims": "time,x,y", "variables": ["data[:5]"]}
    ingest("r.npy", "s.zarr", coords={"x": np.arange(9)}, **options)
    with pytest.raises(DaskRomError, match="coordinates.x was"):
        ingest("r.npy", "s.zarr", coords={"x": np.arange(9) / 2}, **options)


def test_an_unquoted_glob_is_put_in_natural_order(cli):
    for run in range(11):
        np.save(f"data{run}", U[run, 0, 0])
        Path(f"run{run}_x.npy").symlink_to(f"data{run}.npy")
    np.save("a", A)
    as_a_shell_sorts = sorted(f"run{run}_x.npy" for run in range(11))
    result = cli("ingest", *as_a_shell_sorts, "s.zarr", "--dims", "y", "--parameters", "a.npy")
    assert "run9_x.npy before run10_x.npy" in result.err
    assert np.array_equal(dask_rom.open_snapshots("s.zarr").data, U[:, 0, 0])


def write_netcdf_runs(change=lambda run, data: data, runs=range(3)):
    for run in runs:
        data = TRUTH.isel(run=run, drop=True).assign_attrs(a=A[run], host=f"node{run}")
        change(run, data.copy(deep=True)).to_netcdf(f"run{run}.nc")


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


@pytest.mark.parametrize("header", ["", "id", "run"])
def test_rows_with_a_shuffled_index_are_not_matched_by_order(header):
    write_netcdf_runs()
    Path("table.csv").write_text(f"{header},b\n2,0.1\n0,0.2\n1,0.3\n")
    with pytest.raises(DaskRomError, match="index column is out of order"):
        ingest("run*.nc", "s.zarr", parameters="table.csv")
