"""HDF5's dimension scales, which name axes and give their coordinates. Dedalus writes them."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.formats.readers.contents import FileArray, FileContents
from dask_rom.formats.readers.known_layout import (
    KnownLayout,
    Unreadable,
    axis_called,
    is_numeric,
    last_part,
    unnamed,
    without_axes,
)

#: How netCDF names the scale of a dim that has no coordinate.
_EMPTY_SCALE = "This is a netCDF dimension but not a netCDF variable"


def from_scales(file: Any, bare: FileContents) -> KnownLayout | None:
    """Name the axes of the datasets that have scales or labels; None if there are none."""
    readable = [path for path, a in bare.arrays.items() if not isinstance(a, Unreadable)]
    scaled = [
        path
        for path in readable
        if any(mark in file[path].attrs for mark in ("DIMENSION_LIST", "DIMENSION_LABELS"))
    ]
    if not scaled:
        return None
    is_dedalus = "tasks" in file and "scales/sim_time" in file
    axes, arrays = _Axes(bare, is_dedalus), dict(bare.arrays)
    scales = {path for path in readable if file[path].is_scale}
    for path in scaled:
        if path not in scales and is_numeric(arrays[path]):
            arrays[path] = axes.named(arrays[path], file[path])
    scales |= {path for path in arrays if is_dedalus and path.startswith("scales/")}
    return KnownLayout(
        arrays,
        xr.Dataset(coords=axes.coordinates, attrs=bare.labels.attrs),
        bare.members,
        bare=bare,
        auxiliary=frozenset(scales),
    )


class _Axes:
    """Gives each axis a name that no other axis of the file has, and collects the coordinates."""

    def __init__(self, bare: FileContents, is_dedalus: bool) -> None:
        self._arrays, self._is_dedalus = bare.arrays, is_dedalus
        self._known: dict[str, tuple[int, np.ndarray | None]] = {}
        self.coordinates: dict[str, xr.Variable] = {}

    def named(self, array: FileArray, dataset: Any) -> FileArray:
        dims: list[str] = []
        constant = {}
        for number, (axis, length) in enumerate(zip(dataset.dims, array.shape, strict=True)):
            scale = _first_scale(axis)
            name = axis.label or (_name_of(scale) if scale is not None else "")
            if self._is_dedalus and name == "constant" and length == 1:
                constant[number] = 0
            elif self._is_dedalus and not name:
                name = "component_2" if "component" in dims else "component"
            is_kept = name and number not in constant
            dims.append(self._dim(name, length, scale, dims) if is_kept else unnamed(number))
        return without_axes(replace(array, dims=tuple(dims)), constant)

    def _dim(self, name: str, length: int, scale: Any, taken: list[str]) -> str:
        values = self._values(scale, length)
        # A bare label t has always been a dim of that name.
        is_time = axis_called(name) == "time" and (values is not None or name.lower() == "time")
        dim = base = "time" if is_time else name
        count = 1
        while dim in taken or not self._agrees(dim, length, values):
            count += 1
            dim = f"{base}_{count}"
        if values is not None:
            self._known[dim] = (length, values)
            attrs = self._arrays[scale.name.lstrip("/")].attrs
            kept = {k: v for k, v in attrs.items() if k not in ("CLASS", "NAME")}
            self.coordinates[dim] = xr.Variable(dim, values, kept)
        return dim

    def _agrees(self, dim: str, length: int, values: np.ndarray | None) -> bool:
        known_length, known = self._known.get(dim, (length, None))
        is_comparable = known is not None and values is not None
        return known_length == length and (not is_comparable or np.array_equal(known, values))  # type: ignore[arg-type]

    def _values(self, scale: Any, length: int) -> np.ndarray | None:
        array = None if scale is None else self._arrays.get(scale.name.lstrip("/"))
        if array is None or array.shape != (length,) or array.dtype.kind not in "fiu":
            return None
        if _text(scale.attrs.get("NAME", "")).startswith(_EMPTY_SCALE):
            return None
        values = array.load()
        return values.astype(values.dtype.newbyteorder("="))


def _first_scale(axis: Any) -> Any:
    """Of several scales, take the time before the count of steps or the wall clock."""
    scales = axis.values()
    times = [scale for scale in scales if axis_called(last_part(scale.name)) == "time"]
    return next(iter(times or scales), None)


def _name_of(scale: Any) -> str:
    given = _text(scale.attrs.get("NAME", ""))
    own = last_part(scale.name)
    return given if given.isidentifier() and not axis_called(own) else own


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
