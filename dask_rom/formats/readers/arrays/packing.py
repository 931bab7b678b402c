"""The CF attributes of values that are stored as small integers, or that are not valid."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.formats.readers.contents import FileArray, Region

#: What xarray needs to unpack and mask values.
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_FILLS = ("_FillValue", "missing_value")
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")
#: The values at which these attributes leave the stored numbers as they are.
_NEUTRAL = {"scale_factor": 1, "add_offset": 0}


def is_packed(attrs: Mapping[Any, Any]) -> bool:
    """Return whether the stored values are other than those that they stand for."""
    return any(name in attrs for name in ("scale_factor", "add_offset", "_Unsigned"))


def without_ranges(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Drop the limits of packed values: readers would mask the unpacked ones by them."""
    return {name: value for name, value in attrs.items() if name not in _RANGES}


def with_stored_fills(attrs: Mapping[Any, Any], dtype: np.dtype) -> dict[Any, Any]:
    """Give the marks of missing values the data's type. A double or a text matches no single."""
    typed = dict(attrs)
    for name in (name for name in _FILLS if dtype.kind == "f" and name in attrs):
        if (fill := np.asarray(attrs[name])).dtype.kind in "fSU":
            with np.errstate(over="ignore"), suppress(ValueError):  # text that is no number
                typed[name] = fill.astype(float).astype(dtype)[()]
    return typed


def valid_range(attrs: Mapping[Any, Any], dtype: np.dtype) -> tuple[float, float] | None:
    """Return the least and the greatest valid value after unpacking, if a variable states either.

    NetCDF's conventions give the limits in the stored `dtype`. Some files give them unpacked,
    which shows in their being floats beside packed integers.
    """
    low, high, *_ = [*np.ravel(attrs.get("valid_range", [])), None, None]
    stated = [np.ravel(attrs.get("valid_min", low))[0], np.ravel(attrs.get("valid_max", high))[0]]
    given = [end for end in stated if isinstance(end, np.number)]
    if not given or dtype.kind not in "fiu":
        return None
    ends = np.array(
        [
            e if isinstance(e, np.number) else inf
            for e, inf in zip(stated, (-np.inf, np.inf), strict=True)
        ],
        float,
    )
    scale, offset = (float(np.ravel(attrs.get(name, unit))[0]) for name, unit in _NEUTRAL.items())
    if dtype.kind == "f":  # a limit of 0.1 admits the 0.1 of single precision
        ends += [-1, 1] * np.abs(ends) * np.finfo(dtype).eps
    elif isinstance(given[0], np.floating) and is_packed(attrs):
        ends, scale, offset = ends + np.array([-0.5, 0.5]) * abs(scale), 1, 0
    else:
        if str(attrs.get("_Unsigned")).lower() == "true":
            ends[np.isfinite(ends) & (ends < 0)] += 2 ** (8 * dtype.itemsize)
        ends += [-0.5, 0.5]  # room for the rounding of unpacking
    low, high = sorted(ends * scale + offset)
    return low, high


def is_outside(values: Any, limits: tuple[float, float]) -> Any:
    """Return which values lie outside a valid range."""
    return (values < np.float64(limits[0])) | (values > np.float64(limits[1]))


def unpacked(array: FileArray) -> FileArray:
    """Return an array as its attributes say that it is meant, and without those attributes."""
    packing = {name: array.attrs[name] for name in _PACKING if name in array.attrs}
    packing = with_stored_fills(packing, array.dtype)
    limits = valid_range(array.attrs, array.dtype)
    if not packing and not limits:
        return array

    def read(region: Region) -> np.ndarray:
        dims = [f"axis_{i}" for i in range(len(region))]
        values = xr.decode_cf(xr.Dataset({"u": (dims, array.read(region), packing)}))["u"].values
        is_invalid = is_outside(values, limits) if limits else np.False_
        return np.where(is_invalid, np.nan, values) if is_invalid.any() else values

    attrs = {name: value for name, value in array.attrs.items() if name not in packing}
    return replace(
        array,
        dtype=np.dtype(float) if array.dtype.kind in "iu" and packing else array.dtype,
        read=read,
        attrs=without_ranges(attrs) if is_packed(packing) else attrs,
    )
