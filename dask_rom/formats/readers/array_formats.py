"""The readers of formats that hold arrays, and no mesh."""

from dask_rom.formats.readers.hdf5 import read_hdf5
from dask_rom.formats.readers.labelled import read_netcdf, read_zarr
from dask_rom.formats.readers.matlab import read_matlab
from dask_rom.formats.readers.numpy_files import read_npy, read_npz
from dask_rom.formats.readers.reader import Reader
from dask_rom.formats.readers.text_exports import read_text
from dask_rom.store.location import Location


def _is_zarr(location: Location) -> bool:
    return any((location / mark).exists() for mark in ("zarr.json", ".zgroup", ".zarray"))


ZARR = Reader.without_blocks((".zarr",), read_zarr, _is_zarr)
NETCDF = Reader.without_blocks((".nc", ".nc4", ".cdf", ".netcdf"), read_netcdf)
TEXT = Reader.without_blocks((".csv", ".tsv", ".txt", ".dat"), read_text)
READERS = (
    Reader.without_blocks((".npy",), read_npy),
    Reader.without_blocks((".npz",), read_npz),
    Reader.without_blocks((".mat",), read_matlab),
    Reader.without_blocks((".h5", ".hdf5", ".hdf", ".he5"), read_hdf5),
    NETCDF,
    ZARR,
    TEXT,
)
