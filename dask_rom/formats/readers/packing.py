"""The CF attributes of values that are stored as small integers."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.formats.readers.contents import FileArray, Region

#: What xarray needs to unpack and mask values.
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")


def is_packed(attrs: Mapping[Any, Any]) -> bool:
    """Return whether the stored values are other than those that they stand for."""
    return any(name in attrs for name in ("scale_factor", "add_offset", "_Unsigned"))


def without_ranges(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Drop the limits of packed values: readers would mask the unpacked ones by them."""
    return {name: value for name, value in attrs.items() if name not in _RANGES}


def unpacked(array: FileArray) -> FileArray:
    """Return an array as its attributes say that it is meant, and without those attributes."""
    packing = {name: array.attrs[name] for name in _PACKING if name in array.attrs}
    if not packing:
        return array

    def read(region: Region) -> np.ndarray:
        dims = [f"axis_{i}" for i in range(len(region))]
        return xr.decode_cf(xr.Dataset({"u": (dims, array.read(region), packing)}))["u"].values

    attrs = {name: value for name, value in array.attrs.items() if name not in packing}
    return replace(
        array,
        dtype=np.dtype(float) if array.dtype.kind in "iu" else array.dtype,
        read=read,
        attrs=without_ranges(attrs) if is_packed(packing) else attrs,
    )
