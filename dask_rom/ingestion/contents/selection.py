"""Picking a file's fields and naming their axes. What is unclear is asked, and never guessed."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from dask_rom.errors import InputError, check_known
from dask_rom.formats.mesh import POSITION, node_positions
from dask_rom.formats.readers.arrays.stacks import PLACEHOLDER, name_of_family
from dask_rom.formats.readers.contents import FileArray, FileContents, Region
from dask_rom.formats.readers.known_layout import (
    KnownLayout,
    Unreadable,
    dims_or_unnamed,
    is_named,
    is_numeric,
    last_part,
)
from dask_rom.ingestion.contents.axes import DROPPED, certain_dims
from dask_rom.ingestion.contents.context import Context
from dask_rom.ingestion.contents.defaults import (
    default_fields,
    likely_command,
    plain_fields,
    run_count,
    with_stacks,
)
from dask_rom.store.urls import without_credentials

Dims = str | Sequence[str]


@dataclass(frozen=True)
class Choices:
    """Each field's selector, such as ``flow/u[:, :100]``, and the names of its axes."""

    variables: Mapping[str, str] | None
    dims: Mapping[str, tuple[str, ...]]
    default_dims: tuple[str, ...] | None
    moving_mesh: bool
    #: Of a file that holds several meshes.
    block: str | None = None
    #: The selectors to which the user gave no name.
    nameless: frozenset[str] = frozenset()
    context: Context = field(default_factory=Context)
    #: Whether each run may have a mesh of its own.
    morph: bool = False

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
        nameless: frozenset[str] = frozenset()
        if variables is not None and not isinstance(variables, Mapping):
            nameless, names = frozenset(variables), [field_name(item) for item in variables]
            if len(nameless) < len(variables):
                raise InputError(f"One of {', '.join(variables)} is listed twice.")
            variables = {
                selector if names.count(name) > 1 and "[" not in selector else name: selector
                for name, selector in zip(names, variables, strict=True)
            }
            if len(variables) < len(nameless):
                raise InputError(
                    f"Two of {', '.join(sorted(nameless))} get one name. Write NAME=VARIABLE."
                )
        by_field = dims if isinstance(dims, Mapping) else {"": dims} if dims is not None else {}
        listed = {name: _dim_names(value) for name, value in by_field.items()}
        default = listed.pop("", None)
        return cls(variables or None, listed, default, moving_mesh, block, nameless)


@dataclass(frozen=True)
class DimOrigin:
    """Where a field's dim comes from: which array, which of its axes, and which part of that."""

    path: str
    own: str
    length: int
    part: slice


@dataclass(frozen=True, eq=False)
class Selection:
    """The chosen arrays with named dims, and the contents that they were taken from."""

    contents: FileContents
    variables: Mapping[str, str]
    fields: dict[str, FileArray]
    #: By field, then by dim.
    axes: dict[str, dict[str, DimOrigin]]
    #: Of the arrays that the fields are, or are parts of.
    paths: frozenset[str]


def field_name(selector: str) -> str:
    """Return the name that a selected variable gets by default: the last part of its path."""
    path = selector.partition("[")[0].rstrip("/")
    return name_of_family(path) if PLACEHOLDER.search(path) else last_part(path) or selector


def select_fields(contents: FileContents, choices: Choices, file: object) -> dict[str, FileArray]:
    """Return the chosen arrays, each with named dims."""
    return selection_of(contents, choices, file).fields


def selection_of(contents: FileContents, choices: Choices, file: object) -> Selection:
    """Choose the fields; for a store that was begun from the file's bare arrays, as it did."""
    begun = choices.context.begun
    if begun is None:
        return _selection(contents, choices, file)
    with suppress(InputError):
        if begun.holds((selection := _selection(contents, choices, file)).fields):
            return selection
        kept = {name: one for name, one in selection.variables.items() if name in begun.space}
        if kept and not choices.variables:  # more of the file is read now than was then
            selection = _selection(contents, replace(choices, variables=kept), file)
            if begun.holds(selection.fields):
                return selection
    with suppress(InputError):
        bare = (contents.bare if isinstance(contents, KnownLayout) else None) or contents
        plain = replace(choices, variables=choices.variables or plain_fields(bare))
        selection = _selection(bare, replace(plain, nameless=frozenset()), file)
        if begun.holds(selection.fields):
            return selection
    return _selection(contents, choices, file)  # to raise, here or when the store is opened


def select(contents: FileContents, selector: str, file: object) -> FileArray:
    """Return the array that ``name`` or ``name[index, start:stop]`` stands for."""
    _, array, index = _located(contents, selector, file)
    return array if index is None else _indexed(array, index)


def _selection(contents: FileContents, choices: Choices, file: object) -> Selection:
    variables = _variables(contents, choices, file)
    own_dims = {dim for array in contents.arrays.values() for dim in array.dims or ()}
    # As in ocean_time=time, where the name is a dim's and no field's.
    renamed = {
        k: v[0] for k, v in choices.dims.items() if k in own_dims - variables.keys() and len(v) == 1
    }
    check_known("field in dims:", choices.dims.keys() - renamed.keys(), variables)
    view, fields, axes, paths = with_stacks(contents, variables.values(), file), {}, {}, set()
    runs = run_count(contents, choices.context)
    for name, selector in variables.items():
        path, whole, index = _located(view, selector, file)
        if not is_numeric(whole):
            reason = " Objects are never unpickled." * (whole.dtype.kind == "O")
            raise InputError(f"{selector} in {file} holds {whole.dtype}, not numbers.{reason}")
        if 0 in whole.shape:
            raise InputError(f"{selector} in {file} is empty.")
        index = index or [slice(0, n) for n in whole.shape]
        kept = {axis: part for axis, part in enumerate(index) if isinstance(part, slice)}
        array = _indexed(whole, index)
        dims = choices.dims.get(name, choices.default_dims)
        if dims is None and is_named(array):
            dims = tuple(renamed.get(dim, dim) for dim in dims_or_unnamed(array))
        elif dims is None and (certain := certain_dims(view, path, runs)):
            dims = tuple(certain[axis] for axis in kept)
        elif dims is None:
            raise InputError(
                f"{file} does not name the axes of {selector}. Name them in order with --dims. "
                f"{_advice(contents, variables if choices.variables else {}, choices, file)}"
            )
        dims = _one_per_axis(array, dims, f"{selector} in {file}", is_stack="{" in path)
        fields[name] = _indexed(
            replace(array, dims=dims),
            [
                0 if dim == DROPPED else slice(0, n)
                for dim, n in zip(dims, array.shape, strict=True)
            ],
        )
        axes[name] = {
            dim: DimOrigin(path, dims_or_unnamed(whole)[axis], whole.shape[axis], part)
            for dim, (axis, part) in zip(dims, kept.items(), strict=True)
            if dim != DROPPED
        }
        paths.add(path)
    if choices.moving_mesh:
        if not (mesh := node_positions(view.labels, view.labels.dims)):
            raise InputError(f"{file} has no mesh whose nodes could move.")
        nodes = np.transpose([view.labels[name].values for name in mesh[1]])
        nodes = np.pad(nodes, [(0, 0), (0, 3 - len(mesh[1]))])
        fields[POSITION] = FileArray.in_memory(nodes, (mesh[0], "component"))
    return Selection(view, variables, fields, axes, frozenset(paths))


def _variables(contents: FileContents, choices: Choices, file: object) -> Mapping[str, str]:
    if choices.variables:
        return {
            _own_name(contents, selector, name) if selector in choices.nameless else name: selector
            for name, selector in choices.variables.items()
        }
    has_dims = bool(choices.dims or choices.default_dims)
    if variables := default_fields(contents, choices.context, file, has_dims=has_dims):
        return variables
    advice = _advice(contents, {}, choices, file)
    raise InputError(f"Choose the fields in {file} with --variable. {advice}")


def _own_name(contents: FileContents, selector: str, usual: str) -> str:
    if selector in contents.arrays:  # where a slash parts no groups, dx/dt is a whole name
        return usual if contents.has_groups else selector
    path = selector.replace(".", "/")
    siblings = [other for other in contents.arrays if last_part(other) == last_part(path)]
    return last_part(path) if siblings == [path] else usual


def _advice(
    contents: FileContents, variables: Mapping[str, str], choices: Choices, file: object
) -> str:
    command = likely_command(contents, variables, choices.context, file, choices.default_dims)
    hint = f"\nThis would probably work, if the axes are as it says:\n  {command}"
    return contents.listing() + (hint if command else "")


def _located(
    contents: FileContents, selector: str, file: object
) -> tuple[str, FileArray, list[int | slice] | None]:
    """Return a selector's path, the whole array there, and the index that it asks for."""
    path, bracket, index = (
        (selector, "", "") if selector in contents.arrays else selector.partition("[")
    )
    if path not in contents.arrays:
        path = path.strip().lstrip("/") or next(iter(contents.arrays), "")
    if path not in contents.arrays and path.replace(".", "/") in contents.arrays:
        path = path.replace(".", "/")  # as MATLAB spells a struct's field
    if path in contents.arrays:
        array = contents.arrays[path]
    elif path in contents.labels.variables:
        variable = contents.labels[path]
        array = replace(
            FileArray.in_memory(variable.values, tuple(map(str, variable.dims))),
            attrs=variable.attrs,
        )
    else:
        name = without_credentials(path or selector)  # it may be a URL of an unknown format
        raise InputError(f"{file} has no variable {name!r}. {contents.listing()}")
    if isinstance(array, Unreadable):
        raise InputError(f"{path} in {file} {array.remark}")
    return path, array, _parse_index(index, array.shape, selector) if bracket else None


def _dim_names(dims: Dims) -> tuple[str, ...]:
    names = tuple(name.strip() for name in (dims.split(",") if isinstance(dims, str) else dims))
    names = tuple(name.lower() if name.lower() in ("run", "time") else name for name in names)
    kept = [name for name in names if name != DROPPED]
    if not all(names) or len(set(kept)) < len(kept):
        raise InputError(f"dims must be distinct names, such as run,time,node; not {dims!r}.")
    return names


def _one_per_axis(
    array: FileArray, dims: tuple[str, ...], what: str, *, is_stack: bool
) -> tuple[str, ...]:
    """Check the user's dims against an array, and fill in those that they may leave out."""
    if is_stack and len(dims) < len(array.shape):
        stacked = [dim for dim in (array.dims or ())[:2] if dim in ("run", "time")]
        dims = (*(dim for dim in stacked if dim not in dims), *dims)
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
    return dims


def _parse_index(text: str, shape: tuple[int, ...], selector: str) -> list[int | slice]:
    parts = text[:-1].replace(" ", "").split(",")
    if "..." in parts:  # as in NumPy, it stands for all the axes that are not named
        at = parts.index("...")
        parts[at : at + 1] = [":"] * (len(shape) - len(parts) + 1)
    items = [re.fullmatch(r"(-?\d{1,18})?(:(-?\d{1,18})?)?", part) for part in parts]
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
