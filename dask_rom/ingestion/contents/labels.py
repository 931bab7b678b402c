"""A file's coordinates: those that it declares, and those that it holds under its dims' names."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.formats.mesh import AXES, CELLS
from dask_rom.formats.readers.contents import FileArray, FileContents
from dask_rom.formats.readers.known_layout import KnownLayout, last_part
from dask_rom.ingestion.contents.axes import arrays_called, without_numbers
from dask_rom.ingestion.contents.context import Context
from dask_rom.ingestion.contents.selection import DimOrigin, Selection
from dask_rom.store.units import check_same_units, units_of


@dataclass(eq=False)
class Labels:
    """The coordinates under the user's names for the dims, and how they were come by."""

    dataset: xr.Dataset
    #: Those that a continued store lacks. They must agree between the files all the same.
    unstored: dict[str, np.ndarray] = field(default_factory=dict)
    #: The arrays that became coordinates.
    paths: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)


def labels_of(
    selection: Selection, sizes: Mapping[str, int], context: Context, file: object
) -> Labels:
    """Return the coordinates of the selected fields, other than those that the user gives."""
    contents = selection.contents
    axes = {dim: axis for own in selection.axes.values() for dim, axis in own.items()}
    dataset, cut = _declared(contents.labels.compute(), axes, sizes)
    dataset = _without_fields(dataset, selection, file)
    bare = contents.bare if isinstance(contents, KnownLayout) else None
    always = set((bare or contents).labels.variables) if bare else set(dataset.variables) - cut
    labels = Labels(dataset)
    for dim, axis in axes.items():
        if dim == "run":
            continue
        is_scattered = dim not in ("time", *AXES) and len(sizes.keys() - {"run", "time"}) <= 2
        for name in (dim, *(AXES if is_scattered else ())):
            is_taken = (
                name in dataset.variables or name in selection.fields or name in context.coords
            )
            if not is_taken and (name == dim or name not in sizes):
                _adopt(labels, selection, name, dim, axis, file)
    if context.begun:
        for name in set(map(str, dataset.variables)) - always - context.begun.names - {"run"}:
            if "run" not in dataset[name].dims:
                labels.unstored[name] = dataset[name].values
            del dataset[name]
    _add_units(dataset, context.units, file)
    return labels


def _declared(
    labels: xr.Dataset, axes: Mapping[str, DimOrigin], sizes: Mapping[str, int]
) -> tuple[xr.Dataset, set[Any]]:
    """Rename and cut the file's own coordinates as the fields are. Also returns those cut."""
    renames = {axis.own: dim for dim, axis in axes.items() if axis.own in labels.dims}
    renames = {old: new for old, new in renames.items() if old != new}
    # The user's name for a dim may be that of another, which no chosen field has.
    displaced = {new for new in renames.values() if new in labels.dims and new not in renames}
    labels = labels.drop_dims(displaced)
    for old, new in renames.items():
        if new in labels.variables and new not in renames and labels[new].dims == (old,):
            labels = labels.swap_dims({old: new})  # time(step) becomes the coordinate of its dim
    labels = labels.rename({old: new for old, new in renames.items() if old in labels.dims})
    parts = {
        dim: axis.part
        for dim, axis in axes.items()
        if labels.sizes.get(dim) == axis.length != sizes[dim]
    }
    # A mesh's cells would name nodes that are gone.
    if any(str(name).startswith(CELLS) for name in labels.variables):
        parts = {dim: part for dim, part in parts.items() if dim in ("run", "time")}
    labels = labels.isel(parts)
    for dim in set(map(str, labels.dims)) - sizes.keys():  # of components that no chosen field has
        names = [name for name in labels.variables if str(name).endswith(f"{dim}_name")]
        labels = labels.drop_vars(names if dim.startswith("component") else [])
    labels = labels.drop_dims(
        [dim for dim, n in labels.sizes.items() if sizes.get(str(dim), n) != n]
    )
    return labels, {name for name, item in labels.variables.items() if set(item.dims) & set(parts)}


def _without_fields(labels: xr.Dataset, selection: Selection, file: object) -> xr.Dataset:
    """Drop a coordinate that was chosen as a field; refuse another field that has its name."""
    names = [name for name in selection.fields if name in labels.variables]
    for name in names:
        selector = selection.variables.get(name, name)
        is_itself = selector.partition("[")[0] == name and name not in selection.contents.arrays
        if labels[name].dims and not is_itself:
            raise InputError(
                f"In {file}, {name!r} names two things, a field and a coordinate. Give the field "
                f"another name, as in --variable '{name}_field={selector}'."
            )
    return labels.drop_vars(names)


def _adopt(
    labels: Labels, selection: Selection, name: str, dim: str, axis: DimOrigin, file: object
) -> None:
    """Make the array that is called `name` a coordinate along `dim`, if there is one that fits."""
    contents = selection.contents
    paths = [p for p in arrays_called(contents, name, axis.path) if p not in selection.paths]
    fitting = [path for path in paths if _fits(contents.arrays[path], axis.length)]
    if not fitting:
        misfits = [path for path in paths if math.prod(contents.arrays[path].shape) > 1]
        if misfits and name == dim:
            labels.paths.add(misfits[0])
            labels.notes.append(
                f"{misfits[0]} has shape {contents.arrays[misfits[0]].shape}, and {dim} has length "
                f"{axis.length}, so it is left out. Give the coordinate with --coord {dim}=...."
            )
        return
    path = fitting[0]
    values = _along(contents.arrays[path], axis.length)
    if values is None and name != dim:
        return
    if values is None:
        raise InputError(
            f"{path} in {file} is not the same along its other axes. The runs in one file must "
            f"share their {name}; or pick it, as in --coord '{name}={path}[0]'."
        )
    if name == "time" and last_part(path) != name and not (np.diff(values) > 0).all():
        return  # some other t
    labels.paths.add(path)
    if "{" in axis.path:
        labels.paths |= _check_copies(contents, path, name, file)
    values = values[axis.part].astype(values.dtype.newbyteorder("="))
    attrs = {k: v for k, v in contents.arrays[path].attrs.items() if k not in ("CLASS", "NAME")}
    labels.dataset.coords[name] = (dim, values, attrs)


def _fits(array: FileArray, length: int) -> bool:
    return length in array.shape or (length == 1 and not array.shape)


def _along(array: FileArray, length: int) -> np.ndarray | None:
    """Return a vector, or the one that an array repeats, as a meshgrid or a row per run does."""
    values = np.atleast_1d(array.load())
    for axis in (axis for axis, n in enumerate(values.shape) if n == length):
        rows = np.moveaxis(values, axis, -1).reshape(-1, length)
        if (rows == rows[0]).all():
            return rows[0]
    return None


def _check_copies(contents: FileContents, path: str, name: str, file: object) -> set[str]:
    """Raise if a coordinate that each run's or step's group holds is not the same in all."""
    first, family = contents.arrays[path].load(), without_numbers(path)
    copies = {other for other in contents.arrays if without_numbers(other) == family}
    for other in sorted(copies):
        if not np.array_equal(contents.arrays[other].load(), first):
            raise InputError(
                f"{path} and {other} differ in {file}. All that is in one file must share its "
                f"{name}; for runs with other times, write a file for each and give --resample."
            )
    return copies


def _add_units(labels: xr.Dataset, units: Mapping[str, str], file: object) -> None:
    """Note the table's units on a variable for each parameter; the store takes them from it."""
    check_same_units(units, units_of(labels.variables), f"the table and {file}")
    for name, unit in units.items():
        if name not in labels.variables:
            labels.coords[name] = 0.0
        labels[name].attrs["units"] = unit
