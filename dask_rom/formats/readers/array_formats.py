"""The readers of formats that hold arrays, and no mesh."""

from dask_rom.formats.readers.arrays.hdf5 import read_hdf5
from dask_rom.formats.readers.arrays.labelled import read_netcdf, read_zarr
from dask_rom.formats.readers.arrays.matlab import read_matlab
from dask_rom.formats.readers.arrays.numpy_files import read_npy, read_npz
from dask_rom.formats.readers.reader import Reader
from dask_rom.formats.readers.text import foam_logs
from dask_rom.formats.readers.text.exports import SUFFIXES, read_text
from dask_rom.store.location import Location

#: The comments that begin a log, and its first row, fit in this.
_HEAD_BYTES = 2**14


def _is_zarr(location: Location) -> bool:
    return any((location / mark).exists() for mark in ("zarr.json", ".zgroup", ".zarray"))


def _is_foam_log(location: Location) -> bool:
    head = location.read_range(0, _HEAD_BYTES) if location.is_file() else None
    text = "" if head is None else head.tobytes().decode(errors="replace")
    return foam_logs.has_probes(text) or foam_logs.is_foam_log(text)


ZARR = Reader.without_blocks((".zarr",), read_zarr, _is_zarr)
NETCDF = Reader.without_blocks((".nc", ".nc4", ".cdf", ".netcdf"), read_netcdf)
TEXT = Reader.without_blocks(SUFFIXES, read_text)
READERS = (
    Reader.without_blocks((".npy",), read_npy),
    Reader.without_blocks((".npz",), read_npz),
    Reader.without_blocks((".mat",), read_matlab),
    Reader.without_blocks((".h5", ".hdf5", ".hdf", ".he5"), read_hdf5),
    NETCDF,
    ZARR,
    TEXT,
    Reader.without_blocks((), read_text, _is_foam_log),  # OpenFOAM calls a probe file U or p
)
