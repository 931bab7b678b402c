"""The runs that the ingestion tests write, and their writers."""

from pathlib import Path

import h5py
import numpy as np
import scipy.io
import xarray as xr
import zarr

from tests.support import waves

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


def with_value(index, value):
    values = U[1].copy()
    values[index] = value
    return values


def write_netcdf_runs(change=lambda run, data: data):
    for run in range(3):
        data = TRUTH.isel(run=run, drop=True).assign_attrs(a=A[run], host=f"node{run}")
        change(run, data.copy(deep=True)).to_netcdf(f"run{run}.nc")
