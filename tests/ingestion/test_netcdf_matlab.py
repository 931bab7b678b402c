"""What NetCDF and MATLAB files hold besides plain arrays."""

import shutil
from pathlib import Path

import dask
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning, ingest
from dask_rom.formats.readers.choice import open_dataset
from dask_rom.store.location import Location
from tests.ingestion.samples import TRUTH, A, U

pytestmark = pytest.mark.usefixtures("workdir")

V = U[:3, :6, :, 0]
T, X = np.arange(6) / 2, np.linspace(0, 1, 9)
FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]


def write_masked(path, kind):
    """Write variables of each type, some in records, whose last cells hold the default fill."""
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for dim, n in {"run": None, "time": 6, "x": 9}.items():
            file.createDimension(dim, n)
        file.createVariable("a", "f8", "run")[:] = A[:3]
        file.createVariable("time", "f8", "time")[:] = T
        masked = np.ma.masked_array(V, np.broadcast_to(X > 0.8, V.shape))
        for name, dtype in {"packed": "i2", "single": "f4", "double": "f8", "count": "i4"}.items():
            variable = file.createVariable(name, dtype, ("run", "time", "x"))
            if name == "packed":
                variable.setncatts({"scale_factor": 1e-3, "valid_range": np.int16([-9000, 9000])})
            variable.setncatts({"units": "K", "coordinates": "a"})
            variable[:] = masked * 100 if name == "count" else masked
        file.createVariable("odd", "i2", ("run", "x"))[:] = np.arange(27).reshape(3, 9)
    with netCDF4.Dataset(path) as file:
        names = ("packed", "single", "double", "count", "odd")
        return {name: file[name][:].astype(float).filled(np.nan) for name in names}


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("place", ["disk", "bucket"])
def test_values_and_masks_are_those_that_the_netcdf_library_reads(kind, place, request):
    expected, url, options = write_masked("a.nc", kind), "a.nc", None
    if place == "bucket":
        url, options = f"s3://runs/{kind}.nc", request.getfixturevalue("s3").options
        Location.of(url, options).write(Path("a.nc").read_bytes())
    direct = open_dataset(Location.of(url, options))
    for snapshots in (ingest(url, "s.zarr", storage_options=options), direct):
        for name, values in expected.items():
            np.testing.assert_allclose(snapshots[name], values, rtol=1e-7)
        assert snapshots.packed.attrs == snapshots["count"].attrs == {"units": "K"}
    np.testing.assert_array_equal(direct.double[1, ::2, 3:], expected["double"][1, ::2, 3:])


@pytest.mark.parametrize("kind", ["NETCDF3_64BIT", "NETCDF4"])
def test_a_cluster_fits_a_file_in_a_bucket(kind, s3, shared_client):
    TRUTH.to_netcdf("a.nc", format=kind)
    location = Location.of(f"s3://runs/fit_{kind}.nc", s3.options)
    location.write(Path("a.nc").read_bytes())
    with dask.config.set(scheduler=shared_client):
        model = dask_rom.fit(open_dataset(location), tol=1e-6)
    np.testing.assert_allclose(model.predict({"a": A[3]}).u, U[3], atol=1e-4)


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_source_in_an_archive(version):
    TRUTH.to_zarr("a.zarr", zarr_format=version, consolidated=version == 2)
    shutil.make_archive("all", "zip", base_dir="a.zarr")
    np.testing.assert_array_equal(ingest("zip://a.zarr::all.zip", "s.zarr").u, U)


def test_a_cluster_fits_a_masked_file_on_a_disk(shared_client):
    expected = write_masked("a.nc", "NETCDF4")
    with dask.config.set(scheduler=shared_client):
        model = dask_rom.fit(open_dataset(Location.of("a.nc"))[["double", "count"]], tol=1e-8)
    predicted = model.predict({"a": A[1]})
    for name in ("double", "count"):
        np.testing.assert_allclose(predicted[name], expected[name][1], rtol=1e-4)


def test_a_file_of_64_bit_data_that_is_cut_short_is_refused():
    write_masked("a.nc", "NETCDF3_64BIT_DATA")
    Path("a.nc").write_bytes(Path("a.nc").read_bytes()[:-40])
    with pytest.raises(DaskRomError, match="shorter than its header"):
        ingest("a.nc", "s.zarr")


def test_groups_and_scalars_that_are_left_out_are_named():
    TRUTH.assign(drag=1.5).to_netcdf("a.nc")
    TRUTH.to_netcdf("a.nc", "a", group="ocean")
    with pytest.warns(DaskRomWarning, match="groups ocean|left out: drag") as caught:
        ingest("a.nc", "s.zarr")
    assert len(caught) == 2


def test_a_time_under_another_name_is_pointed_out():
    for a in (1, 2):
        data = xr.Dataset({"u": (("ocean_time", "x"), V[a])}, {"ocean_time": a * T})
        data.to_netcdf(f"a{a}.nc")
    with pytest.raises(DaskRomError, match="say so with --dims time,x"):
        ingest("a{a}.nc", "s.zarr", resample=True)


def test_a_struct_in_each_file():
    for i in range(3):
        struct = {"u": V[i].T, "t": T, "x": X, "params": {"Re": A[i]}, "solver": "ode45"}
        scipy.io.savemat(f"r{i}.mat", {"sol": struct})
    with pytest.raises(DaskRomError, match="--attribute sol/params/Re"):
        ingest("r*.mat", "s.zarr")
    for number, name in enumerate(("Re", "sol.params.Re")):
        snapshots = ingest("r*.mat", f"{number}.zarr", attributes=[name])
        np.testing.assert_array_equal(snapshots.u, V)
        assert (snapshots.Re.values.tolist(), snapshots.x.values.tolist()) == ([*A[:3]], [*X])


def write_version_73(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("version", [5, 7.3])
def test_a_struct_array_with_an_element_per_run(version):
    columns = {"u": V, "t": [T[None]] * 3, "Re": A[:3, None, None]}

    def fill(file):
        for name, values in columns.items():
            parts = [file.create_dataset(f"#refs#/{name}{i}", data=values[i].T) for i in range(3)]
            file[f"runs/{name}"] = np.array([[part.ref] for part in parts], h5py.ref_dtype)

    if version == 5:
        runs = np.array(list(zip(*columns.values(), strict=True)), [(n, object) for n in columns])
        scipy.io.savemat("a.mat", {"runs": runs})
    else:
        write_version_73("a.mat", fill)
    snapshots = ingest("a.mat", "s.zarr")
    np.testing.assert_array_equal(snapshots.u, V)
    assert (snapshots.Re.values.tolist(), snapshots.time.values.tolist()) == ([*A[:3]], [*T])


@pytest.mark.parametrize("version", [5, 7.3])
def test_sparse_arrays_are_read_and_empty_ones_refused(version):
    dense = np.where(V[0] > V[0].mean(), V[0], 0)
    sparse = scipy.sparse.csc_array(dense)

    def fill(file):
        file["S/data"], file["S/ir"], file["S/jc"] = sparse.data, sparse.indices, sparse.indptr
        file["S"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=6)
        file["E"] = np.uint64([0, 3])
        file["E"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_empty=1)

    if version == 5:
        scipy.io.savemat("a.mat", {"S": sparse, "E": np.empty((0, 3))})
    else:
        write_version_73("a.mat", fill)
    np.testing.assert_array_equal(ingest("a.mat", "s.zarr", dims="time,x").S, [dense])
    with pytest.raises(DaskRomError, match="E in .* is empty"):
        ingest("a.mat", "t.zarr", variables=["E"], dims="x")
