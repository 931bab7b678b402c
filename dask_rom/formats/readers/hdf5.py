"""HDF5, and the MATLAB 7.3 files that are HDF5 inside."""

from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import require_module
from dask_rom.formats.readers.contents import FileArray, FileContents, Region
from dask_rom.store.location import Location

_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def read_hdf5(location: Location, stack: ExitStack, *, is_matlab: bool = False) -> FileContents:
    """Open an HDF5 file. Arrays and the attributes of groups are named by their paths."""
    h5py = require_module("h5py", "hdf5", f"Reading {location}")
    source = location.url if location.is_local else stack.enter_context(location.open())
    file = stack.enter_context(h5py.File(source, "r", locking=False))
    arrays, attrs = {}, _attributes(file)

    def visit(path: str, item: Any) -> None:
        if isinstance(item, h5py.Group):
            attrs.update({f"{path}/{name}": value for name, value in _attributes(item).items()})
        elif item.shape is not None and not path.startswith("#"):
            arrays[path] = _array(item, is_matlab)

    file.visititems(visit)
    return FileContents(arrays, xr.Dataset(attrs=attrs))


def _array(dataset: Any, is_matlab: bool) -> FileArray:
    attrs = _attributes(dataset)
    packing = {name: attrs.pop(name) for name in _PACKING if name in attrs}
    dtype = np.dtype(complex) if dataset.dtype.names == ("real", "imag") else dataset.dtype
    labels = () if is_matlab else tuple(axis.label for axis in dataset.dims)
    return FileArray(
        dataset.shape[::-1] if is_matlab else dataset.shape,
        np.dtype(float) if packing and dtype.kind in "iu" else dtype,
        partial(_read, dataset, is_matlab, packing),
        labels if labels and all(labels) else None,
        attrs,
        int(np.prod(dataset.chunks or 0)) * dataset.dtype.itemsize * bool(dataset.compression),
    )


def _read(dataset: Any, is_matlab: bool, packing: dict[str, Any], region: Region) -> np.ndarray:
    # MATLAB writes column-major data, so its axes are reversed on disk.
    values = np.asarray(dataset[region[::-1]].T if is_matlab else dataset[region])
    if values.dtype.names == ("real", "imag"):
        return values["real"] + 1j * values["imag"]
    if not packing:
        return values
    packed = xr.Dataset({"values": ([f"axis_{i}" for i in range(values.ndim)], values, packing)})
    return xr.decode_cf(packed)["values"].values


def _attributes(item: Any) -> dict[str, Any]:
    attrs = {}
    for name, value in item.attrs.items():
        is_plain = isinstance(value, str | bytes) or np.asarray(value).dtype.kind in "biufS"
        if is_plain and not name.startswith(("MATLAB_", "DIMENSION_")):
            attrs[name] = value.item() if np.shape(value) == (1,) else value
    return attrs
