"""NetCDF and Zarr, whose arrays have named dims and coordinates, through xarray."""

import threading
import warnings
from contextlib import ExitStack
from typing import Any

import scipy.io
import xarray as xr
import zarr

from dask_rom.errors import InputError, require_module
from dask_rom.formats.readers.contents import FileArray, FileContents
from dask_rom.store.location import Location

#: CF attributes that name other variables; xarray moves them to the encoding.
_LINKS = ("bounds", "grid_mapping", "cell_measures")
#: The NetCDF library crashes if two threads use it, and xarray's own lock does not cover opening.
_NETCDF_LOCK = threading.RLock()


def open_labelled(location: Location, *, is_zarr: bool, chunks: Any = None) -> xr.Dataset:
    """Open a NetCDF file or Zarr store lazily, unpacked and with its times decoded."""
    options: dict[str, Any] = {"chunks": chunks, "cache": False, "decode_coords": "all"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=xr.SerializationWarning)
        warnings.filterwarnings("ignore", r"Variable\(s\) referenced in")
        if is_zarr:
            _check_codecs(group := _open_zarr(location), location)
            dataset = xr.open_dataset(group.store, engine="zarr", consolidated=False, **options)  # type: ignore[arg-type]
        elif location.is_local:
            _check_classic_length(location)
            require_module("netCDF4", "netcdf", f"Reading {location}")
            dataset = xr.open_dataset(location.url, engine="netcdf4", **options)
        else:
            require_module("h5netcdf", "netcdf", f"Reading {location}")
            dataset = xr.open_dataset(location.open(), **options)  # type: ignore[arg-type]
    for variable in dataset.variables.values():
        variable.attrs |= {
            name: variable.encoding.pop(name) for name in _LINKS if name in variable.encoding
        }
    return dataset


def read_netcdf(location: Location, stack: ExitStack) -> FileContents:
    """Open a NetCDF 3 or 4 file."""
    stack.enter_context(_NETCDF_LOCK)
    return _contents(stack.enter_context(open_labelled(location, is_zarr=False)))


def read_zarr(location: Location, _stack: ExitStack) -> FileContents:
    """Open a Zarr 2 or 3 store: a Dataset if xarray wrote it, else bare arrays."""
    node = _open_zarr(location)
    _check_codecs(node, location)
    arrays = _zarr_arrays(node)
    is_flat = isinstance(node, zarr.Group) and not any("/" in path for path in arrays)
    if is_flat and all(_has_dims(array) for array in arrays.values()):
        return _contents(open_labelled(location, is_zarr=True))
    bare = {
        path: FileArray(array.shape, array.dtype, array.__getitem__, None, dict(array.attrs))  # type: ignore[arg-type]
        for path, array in arrays.items()
    }
    return FileContents(bare, xr.Dataset(attrs=dict(node.attrs)))


def _contents(dataset: xr.Dataset) -> FileContents:
    def wrap(variable: xr.Variable) -> FileArray:
        dims = tuple(map(str, variable.dims))
        return FileArray(
            variable.shape,
            variable.dtype,
            lambda region: variable[region].values,
            dims,
            variable.attrs,
        )

    arrays = {str(name): wrap(item.variable) for name, item in dataset.data_vars.items()}
    return FileContents(arrays, dataset.drop_vars(list(arrays)))


def _check_classic_length(location: Location) -> None:
    """Raise if a NetCDF 3 file is cut short, which the NetCDF library would read as zeros."""
    with location.open() as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
    try:
        scipy.io.netcdf_file(location.url, mmap=True).close()  # maps each variable, reads none
    except (IndexError, TypeError, ValueError):
        raise InputError(f"Cannot read {location}: it is shorter than its header says.") from None


def _open_zarr(location: Location) -> Any:
    options = dict(location.options) or None
    return zarr.open(location.url, mode="r", storage_options=options)


def _zarr_arrays(node: Any) -> dict[str, zarr.Array]:
    if isinstance(node, zarr.Array):
        return {"data": node}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at")
        members = sorted(node.members(max_depth=None), key=lambda member: member[0])
    return {path: item for path, item in members if isinstance(item, zarr.Array)}


def _has_dims(array: zarr.Array) -> bool:
    names = getattr(array.metadata, "dimension_names", None)
    return bool(names) or "_ARRAY_DIMENSIONS" in array.attrs or not array.shape


def _check_codecs(node: Any, location: Location) -> None:
    """Refuse a store that names the pickle codec, since reading a chunk would run its code."""
    for path, array in _zarr_arrays(node).items():
        codecs = (*array.filters, *array.compressors, array.serializer)
        if "pickle" in repr(codecs).lower():
            raise InputError(f"{path} in {location} is pickled, so the store is never loaded.")
