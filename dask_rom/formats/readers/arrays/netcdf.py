"""NetCDF files, on a disk or at a URL, with the cells that were never written masked."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import IO, Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from dask_rom.errors import InputError, require_module
from dask_rom.formats.readers.arrays import netcdf_classic
from dask_rom.formats.readers.arrays.packing import is_packed, with_stored_fills
from dask_rom.formats.readers.contents import Region
from dask_rom.store.location import Location

#: What netCDF puts in cells that were masked or never written, if a variable names no _FillValue.
#: Bytes have none, since they have no value to spare.
_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
}
#: The key in a variable's encoding for the fill of plain integers, which have no NaN to take it.
INTEGER_FILL = "default_fill"
#: The key in a Dataset's encoding for the names of the file's groups, which are not read.
GROUPS = "groups"


class NetcdfBackend(BackendEntrypoint):
    """Opens a `Location` for xarray, which then does the chunking."""

    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(  # type: ignore[override]
        self,
        filename_or_obj: object,
        *,
        drop_variables: Any = None,
        location: Location,
        is_for_workers: bool,
    ) -> xr.Dataset:
        """Open and decode. Remote arrays that go to workers open the file anew for each read."""
        with ExitStack() as stack:
            raw, groups = _undecoded(location, stack, is_for_workers)
            dataset = _decoded(raw, location)
            dataset.encoding[GROUPS] = groups
            if location.is_local:  # xarray's own handle can be pickled; a stack cannot
                stack.close()
                dataset.set_close(raw.close)
            elif not is_for_workers:
                dataset.set_close(stack.pop_all().close)
        return dataset


def _decoded(raw: xr.Dataset, location: Location) -> xr.Dataset:
    for name, variable in list(raw.variables.items()):
        fill = _DEFAULT_FILLS.get(variable.dtype.str[1:])
        if fill is None or "_FillValue" in variable.attrs:
            continue
        if name in raw.dims:
            is_unwritten = variable.values == variable.dtype.type(fill)
            if is_unwritten.any() and not is_unwritten.all():
                raise InputError(f"Cannot read {location}: some of {name!r} was never written.")
            raw = raw.drop_vars([name]) if is_unwritten.any() else raw
        elif variable.dtype.kind == "f" or is_packed(variable.attrs):
            variable.attrs["_FillValue"] = variable.dtype.type(fill)
        else:
            variable.encoding[INTEGER_FILL] = fill
    return decoded(raw)


def decoded(raw: xr.Dataset) -> xr.Dataset:
    """Unpack a Dataset. Times that are no dates, as months of unequal length, stay numbers."""
    for variable in raw.variables.values():
        variable.attrs = with_stored_fills(variable.attrs, variable.dtype)
    numbers = {name for name, variable in raw.variables.items() if _is_undatable(variable)}
    numbers |= {raw[name].attrs.get("bounds") for name in numbers}
    as_dates = {name: name not in numbers for name in raw.variables}
    return xr.decode_cf(raw, decode_coords="all", decode_times=as_dates if numbers else True)  # type: ignore[arg-type]


def _is_undatable(variable: xr.Variable) -> bool:
    if "since" not in str(variable.attrs.get("units")):
        return False
    calendar = {key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs}
    try:
        xr.coders.CFDatetimeCoder().decode(xr.Variable("time", [0.0], calendar))
    except (OverflowError, ValueError):
        return True
    return False


def _undecoded(
    location: Location, stack: ExitStack, is_for_workers: bool
) -> tuple[xr.Dataset, list[str]]:
    """Return the root group as it is stored, and the names of the other groups."""
    file = stack.enter_context(location.open())
    is_classic = file.read(4) in netcdf_classic.MAGIC
    if is_classic:  # on a disk too, since the NetCDF library reads missing bytes as zeros
        variables, attrs = netcdf_classic.read_header(file, file.seek(0, os.SEEK_END), location)
    if location.is_local:
        require_module("netCDF4", "netcdf", f"Reading {location}")
        store = xr.backends.NetCDF4DataStore.open(location.url)
        return xr.open_dataset(store, decode_cf=False, cache=False), list(store.ds.groups)
    source = location if is_for_workers else file
    if is_classic:
        lazy = {
            name: xr.Variable(v.dims, _lazy(source, v.read, v.shape, v.dtype), v.attrs)
            for name, v in variables.items()
        }
        return xr.Dataset(lazy, attrs=attrs), []
    require_module("h5netcdf", "netcdf", f"Reading {location}")
    file.seek(0)
    h5_store = xr.backends.H5NetCDFStore.open(file)
    raw = stack.enter_context(xr.open_dataset(h5_store, decode_cf=False, cache=False))
    for name, variable in raw.variables.items() if is_for_workers else ():
        if variable.dtype.kind in "fiu" and variable.ndim and name not in raw.dims:
            variable.data = _lazy(source, partial(_read_hdf5, name), variable.shape, variable.dtype)
        else:
            variable.load()
    return raw, list(h5_store.ds.groups)


def _read_hdf5(name: Any, file: IO[bytes], region: Region) -> np.ndarray:
    import h5netcdf

    with h5netcdf.File(file, "r") as opened:
        return opened.variables[name][region]


def _lazy(source: Any, read: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    return indexing.LazilyIndexedArray(_RemoteArray(source, read, shape, dtype.newbyteorder("=")))


class _RemoteArray(BackendArray):
    """Reads from an open file; or from a `Location`, and can then be sent to a worker."""

    def __init__(
        self,
        source: Location | IO[bytes],
        read: Callable[[IO[bytes], Region], np.ndarray],
        shape: tuple[int, ...],
        dtype: np.dtype,
    ) -> None:
        self._source, self._read, self.shape, self.dtype = source, read, shape, dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._get)

    def _get(self, key: tuple[int | slice, ...]) -> np.ndarray:
        region, within = [], []
        for part, n in zip(key, self.shape, strict=True):
            start, stop, step = part.indices(n) if isinstance(part, slice) else (part, part + 1, 0)
            region.append(slice(start, max(start, stop)))
            within.append(slice(None, None, step) if step else 0)
        if isinstance(self._source, Location):
            with self._source.open() as file:
                values = self._read(file, tuple(region))
        else:
            values = self._read(self._source, tuple(region))
        return np.asarray(np.asarray(values, self.dtype)[tuple(within)])  # type: ignore[arg-type]
