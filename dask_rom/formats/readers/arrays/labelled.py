"""NetCDF and Zarr, whose arrays have named dims and coordinates, through xarray."""

import threading
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr
import zarr

from dask_rom.errors import InputError, warn
from dask_rom.formats.readers.arrays.hdf5 import files_drawn_on
from dask_rom.formats.readers.arrays.netcdf import GROUPS, INTEGER_FILL, NetcdfBackend, decoded
from dask_rom.formats.readers.arrays.packing import (
    is_outside,
    is_packed,
    unpacked,
    valid_range,
    without_ranges,
)
from dask_rom.formats.readers.contents import FileArray, FileContents, Region
from dask_rom.store.location import Location

#: CF attributes that name other variables; xarray moves them to the encoding.
_LINKS = ("bounds", "grid_mapping", "cell_measures")
#: The key in a variable's encoding for the range of its valid values.
_LIMITS = "valid_values"
#: The NetCDF library crashes if two threads use it, and xarray's own lock does not cover opening.
_NETCDF_LOCK = threading.RLock()


def open_labelled(location: Location, *, is_zarr: bool, chunks: Any = None) -> xr.Dataset:
    """Open a NetCDF file or Zarr store lazily, unpacked and with its times decoded."""
    options: dict[str, Any] = {"chunks": chunks, "cache": False}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=xr.SerializationWarning)
        warnings.filterwarnings("ignore", r"Variable\(s\) referenced in")
        if is_zarr:
            _check_codecs(group := _open_zarr(location), location)
            options |= {"engine": "zarr", "consolidated": False, "decode_cf": False}
            dataset = decoded(xr.open_dataset(group.store, **options))
        else:
            options |= {"location": location, "is_for_workers": chunks is not None}
            # Dask names the arrays after this token, as a file's name does not follow its content.
            # It is not text, which xarray 2025.9 would look for on the disk.
            token: Any = uuid4()
            dataset = xr.open_dataset(token, engine=NetcdfBackend, **options)
            dataset.encoding["source"] = str(location)
    for variable in dataset.variables.values():
        variable.attrs |= {
            name: variable.encoding.pop(name) for name in _LINKS if name in variable.encoding
        }
        stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
        variable.encoding[_LIMITS] = valid_range(variable.encoding | variable.attrs, stored)
        if is_packed(variable.encoding):
            variable.attrs = without_ranges(variable.attrs)
    if chunks is not None:
        for name, item in list(dataset.data_vars.items()):
            if (is_invalid := _is_invalid(item.variable, item)) is not None:
                dataset[name] = item.astype(float).where(~is_invalid).assign_attrs(item.attrs)
        for note in _notes(dataset, location):
            warn(note)
    return dataset


def read_netcdf(location: Location, stack: ExitStack) -> FileContents:
    """Open a NetCDF 3 or 4 file."""
    stack.enter_context(_NETCDF_LOCK)
    dataset = stack.enter_context(open_labelled(location, is_zarr=False))
    notes = _notes(dataset, "a NetCDF file")
    return replace(_contents(dataset), notes=notes, members=files_drawn_on(location))


def read_zarr(location: Location, _stack: ExitStack) -> FileContents:
    """Open a Zarr 2 or 3 store: a Dataset if xarray wrote it, else bare arrays."""
    node = _open_zarr(location)
    _check_codecs(node, location)
    arrays = _zarr_arrays(node)
    is_flat = isinstance(node, zarr.Group) and not any("/" in path for path in arrays)
    if is_flat and all(_has_dims(array) for array in arrays.values()):
        contents = _contents(open_labelled(location, is_zarr=True))
    else:
        bare = {path: _bare_array(array) for path, array in arrays.items()}
        contents = FileContents(bare, xr.Dataset(attrs=dict(node.attrs)))
    for path, array in contents.arrays.items() if location.can_list else ():
        contents.arrays[path] = replace(
            array, doubt=partial(_missing_chunks, path, arrays[path], array)
        )
    return contents


def _missing_chunks(path: str, stored: zarr.Array, array: FileArray) -> str:
    """Say so if chunks are absent that read as a number. Zarr leaves out those of zeros too."""
    is_masked = stored.metadata.zarr_format == 2 and array.dims  # xarray takes that fill for a gap
    if (
        is_masked
        or not np.isfinite(stored.fill_value or 0)
        or stored.nchunks_initialized == stored.nchunks
    ):
        return ""
    return (
        f"Some chunks of {path} are absent, and read as {stored.fill_value or 0}. They may have "
        "had that value, or have been lost or never written."
    )


def _bare_array(array: Any) -> FileArray:
    wrapped = FileArray(array.shape, array.dtype, array.__getitem__, None, dict(array.attrs))
    return unpacked(wrapped)


def _contents(dataset: xr.Dataset) -> FileContents:
    def wrap(variable: xr.Variable) -> FileArray:
        dims = tuple(map(str, variable.dims))
        return FileArray(
            variable.shape, variable.dtype, partial(_read, variable), dims, variable.attrs
        )

    arrays = {str(name): wrap(item.variable) for name, item in dataset.data_vars.items()}
    return FileContents(arrays, dataset.drop_vars(list(arrays)))


def _read(variable: xr.Variable, region: Region) -> np.ndarray:
    """Read a region. Integers stay integers, as a mesh's cells must, unless some are masked."""
    values = variable[region].values
    if (is_invalid := _is_invalid(variable, values)) is not None and is_invalid.any():
        return np.where(is_invalid, np.nan, values)
    return values


def _is_invalid(variable: xr.Variable, values: Any) -> Any:
    """Return which of a variable's values the file marks so; None if it marks none."""
    fill, limits = variable.encoding.get(INTEGER_FILL), variable.encoding.get(_LIMITS)
    if variable.dtype.kind not in "fiu" or (fill is None and limits is None):  # dates have neither
        return None
    return (values == fill if fill else False) | (is_outside(values, limits) if limits else False)


def _notes(dataset: xr.Dataset, file: object) -> list[str]:
    if not (groups := dataset.encoding.get(GROUPS)):
        return []
    return [
        f"The groups {', '.join(groups)} in {file} are left out. To ingest them as HDF5, give the "
        "file the extension .h5."
    ]


def _open_zarr(location: Location) -> Any:
    from dask_rom.store.zarr_store import ReadOnlyStore  # Zarr is slow to import

    store = ReadOnlyStore(location)
    node = zarr.open(store, mode="r")
    if isinstance(node, zarr.Group) and node.metadata.consolidated_metadata:
        # That copy may be stale, and the codecs that we check must be those that are used.
        return zarr.open_group(store, mode="r", use_consolidated=False)
    return node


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
