"""Picking a file's fields and naming their axes. What is unclear is asked, and never guessed."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_rom.errors import InputError, check_known
from dask_rom.formats.mesh import POSITION, node_positions
from dask_rom.formats.readers.contents import FileArray, FileContents, Region

Dims = str | Sequence[str]
#: Names an axis of length 1 that is to be dropped.
DROPPED = "_"


@dataclass(frozen=True)
class Choices:
    """Each field's selector, such as ``flow/u[:, :100]``, and the names of its axes."""

    variables: Mapping[str, str] | None
    dims: Mapping[str, tuple[str, ...]]
    default_dims: tuple[str, ...] | None
    moving_mesh: bool
    #: Of a file that holds several meshes.
    block: str | None = None

    def dims_of(self, field: str) -> Sequence[str]:
        """Return the axes that were named for a field, if any."""
        return self.dims.get(field, self.default_dims or ())

    @classmethod
    def of(
        cls,
        variables: Sequence[str] | Mapping[str, str] | None,
        dims: Dims | Mapping[str, Dims] | None,
        moving_mesh: bool,
        block: str | None = None,
    ) -> "Choices":
        """Accept the forms that `ingest` documents."""
        if isinstance(variables, str):
            variables = [variables]
        if variables is not None and not isinstance(variables, Mapping):
            named = {field_name(selector): selector for selector in variables}
            if len(named) < len(variables):
                raise InputError(
                    f"Two of {', '.join(variables)} get one name. Write NAME=VARIABLE."
                )
            variables = named
        by_field = dims if isinstance(dims, Mapping) else {"": dims} if dims is not None else {}
        listed = {name: _dim_names(value) for name, value in by_field.items()}
        default = listed.pop("", None)
        return cls(variables or None, listed, default, moving_mesh, block)


def field_name(selector: str) -> str:
    """Return the name that a selected variable gets by default: the last part of its path."""
    return selector.partition("[")[0].rstrip("/").rpartition("/")[2]


def select_fields(contents: FileContents, choices: Choices, file: object) -> dict[str, FileArray]:
    """Return the chosen arrays, each with named dims."""
    variables = choices.variables or _obvious_fields(contents, file)
    check_known("field in dims:", choices.dims, variables)
    fields = {}
    for name, selector in variables.items():
        array = select(contents, selector, file)
        if array.dtype.kind not in "fiubc":
            raise InputError(
                f"{selector} in {file} holds {array.dtype}, not numbers. Objects are "
                "never unpickled."
            )
        dims = choices.dims.get(name, choices.default_dims)
        if dims is None and array.dims is None and array.shape:
            raise InputError(
                f"{file} does not name the axes of {selector}. Name them in order with --dims, "
                f"for example run,time,node. {contents.listing()}"
            )
        fields[name] = _named(
            array, (array.dims or ()) if dims is None else dims, f"{selector} in {file}"
        )
    if choices.moving_mesh:
        if not (mesh := node_positions(contents.labels, contents.labels.dims)):
            raise InputError(f"{file} has no mesh whose nodes could move.")
        nodes = np.transpose([contents.labels[name].values for name in mesh[1]])
        nodes = np.pad(nodes, [(0, 0), (0, 3 - len(mesh[1]))])
        fields[POSITION] = FileArray.in_memory(nodes, (mesh[0], "component"))
    return fields


def select(contents: FileContents, selector: str, file: object) -> FileArray:
    """Return the array that ``name`` or ``name[index, start:stop]`` stands for."""
    if selector in contents.arrays:
        return contents.arrays[selector]
    path, bracket, index = selector.partition("[")
    path = path.strip().lstrip("/") or next(iter(contents.arrays), "")
    if path in contents.labels.variables:
        variable = contents.labels[path]
        array = replace(
            FileArray.in_memory(variable.values, tuple(map(str, variable.dims))),
            attrs=variable.attrs,
        )
    elif path in contents.arrays:
        array = contents.arrays[path]
    else:
        raise InputError(f"{file} has no variable {path!r}. {contents.listing()}")
    return _indexed(array, _parse_index(index, array.shape, selector)) if bracket else array


def _obvious_fields(contents: FileContents, file: object) -> dict[str, str]:
    numeric = {n: a for n, a in contents.arrays.items() if a.dtype.kind in "fiubc" and a.shape}
    if len(contents.arrays) == 1 or (
        numeric and (len(numeric) == 1 or all(a.dims for a in numeric.values()))
    ):
        paths = list(numeric or contents.arrays)
        names = [field_name(path) if contents.has_groups else path for path in paths]
        return {
            path if names.count(name) > 1 else name: path
            for name, path in zip(names, paths, strict=True)
        }
    raise InputError(f"Choose the fields in {file} with --variable. {contents.listing()}")


def _dim_names(dims: Dims) -> tuple[str, ...]:
    names = tuple(name.strip() for name in (dims.split(",") if isinstance(dims, str) else dims))
    names = tuple(name.lower() if name.lower() in ("run", "time") else name for name in names)
    kept = [name for name in names if name != DROPPED]
    if not all(names) or len(set(kept)) < len(kept):
        raise InputError(f"dims must be distinct names, such as run,time,node; not {dims!r}.")
    return names


def _named(array: FileArray, dims: tuple[str, ...], what: str) -> FileArray:
    if len(dims) != len(array.shape):
        if len(dims) != sum(n != 1 for n in array.shape):
            raise InputError(
                f"{what} has shape {array.shape}, which the dims {','.join(dims)} do not fit."
            )
        names = iter(dims)  # MATLAB has no vectors, only matrices with an axis of length 1
        dims = tuple(DROPPED if n == 1 else next(names) for n in array.shape)
    if array.dims and any(
        dim != own and dim in array.dims for dim, own in zip(dims, array.dims, strict=True)
    ):
        raise InputError(f"{what} has the dims {','.join(array.dims)}. List them in that order.")
    if any(dim == DROPPED and n != 1 for dim, n in zip(dims, array.shape, strict=True)):
        raise InputError(
            f"{what} has shape {array.shape}; {DROPPED} can only drop an axis of length 1."
        )
    index = [0 if dim == DROPPED else slice(0, n) for dim, n in zip(dims, array.shape, strict=True)]
    return _indexed(replace(array, dims=dims), index)


def _parse_index(text: str, shape: tuple[int, ...], selector: str) -> list[int | slice]:
    items = [
        re.fullmatch(r"(-?\d{1,18})?(:(-?\d{1,18})?)?", item.replace(" ", ""))
        for item in text[:-1].split(",")
    ]
    matches = [item for item in items if item and item[0]]
    if not text.endswith("]") or len(matches) < len(items) or len(items) > len(shape):
        raise InputError(
            f"Cannot apply {selector!r:.100} to shape {shape}. Write it like u[0, 10:20]."
        )
    index: list[int | slice] = [slice(0, n) for n in shape]
    for axis, (match, n) in enumerate(zip(matches, shape, strict=False)):
        start, stop = (None if bound is None else int(bound) for bound in (match[1], match[3]))
        part = slice(*slice(start, stop).indices(n)[:2])
        if abs(stop or 0) > n or not -n <= (start or 0) < n or part.start >= part.stop:
            raise InputError(f"{selector!r:.100} is out of range for shape {shape}.")
        index[axis] = part if match[2] else part.start
    return index


def _indexed(array: FileArray, index: Sequence[int | slice]) -> FileArray:
    kept = {axis: part for axis, part in enumerate(index) if isinstance(part, slice)}

    def read(region: Region) -> np.ndarray:
        outer = [part if isinstance(part, slice) else slice(part, part + 1) for part in index]
        for (axis, part), inner in zip(kept.items(), region, strict=True):
            outer[axis] = slice(part.start + inner.start, part.start + inner.stop)
        return np.reshape(array.read(tuple(outer)), [part.stop - part.start for part in region])

    shape = tuple(part.stop - part.start for part in kept.values())
    return replace(
        array, shape=shape, read=read, dims=array.dims and tuple(array.dims[axis] for axis in kept)
    )
