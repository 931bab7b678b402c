"""Telling an array's axes from the vectors that lie beside it, such as ``t`` and ``x``."""

import math
import re
from collections.abc import Iterable

from dask_rom.formats.readers.contents import FileArray, FileContents
from dask_rom.formats.readers.known_layout import (
    SPACE_AXES,
    Unreadable,
    axis_called,
    dims_or_unnamed,
    is_unnamed,
    last_part,
)

#: Names an axis of length 1 that is to be dropped.
DROPPED = "_"


def is_axis_vector(path: str, array: FileArray) -> bool:
    """Return whether an array is named and shaped like a coordinate."""
    return axis_called(last_part(path)) is not None and sum(n > 1 for n in array.shape) <= 1


def without_numbers(path: str) -> str:
    """Return what the paths of one array in several numbered groups have in common."""
    return re.sub(r"\d[\d._e+-]*(?=/|$)", "#", path)


def arrays_called(contents: FileContents, dim: str, near: str) -> list[str]:
    """Return the real arrays that are named for a dim: first those closest to the path `near`."""

    def closeness(path: str) -> tuple[int, int, bool]:
        pairs = zip(without_numbers(path).split("/")[:-1], groups, strict=False)
        shared = next((i for i, (a, b) in enumerate(pairs) if a != b), path.count("/"))
        return -min(shared, len(groups)), path.count("/"), last_part(path) != dim

    groups = without_numbers(re.sub(r"\{\w+\}", "0", near)).split("/")[:-1]
    paths = [
        path
        for path, array in contents.arrays.items()
        if dim in (name := last_part(path) if contents.has_groups else path, axis_called(name))
        if path != near and array.dtype.kind in "fiu" and not isinstance(array, Unreadable)
    ]
    return sorted(paths, key=closeness)


def certain_dims(contents: FileContents, path: str, runs: int | None) -> tuple[str, ...] | None:
    """Return an array's dims if its lengths, and those of the vectors, leave no choice."""
    array, lengths = contents.arrays[path], _vector_lengths(contents, path)
    dims = list(dims_or_unnamed(array))
    if runs and runs > 1:
        lengths["run"] = runs
    is_stack = "time" in dims and "{" in path
    open_axes = [axis for axis, dim in enumerate(dims) if is_unnamed(dim)]
    for axis in open_axes:
        length = array.shape[axis]
        fitting = [name for name, n in lengths.items() if n == length and name not in dims]
        is_shared = fitting and sum(array.shape[other] == length for other in open_axes) > 1
        if length == 1:
            dims[axis] = DROPPED
        elif is_shared or (len(fitting) > 1 and {"time", "run"} & set(fitting)):
            return None
        elif fitting:
            dims[axis] = fitting[0] if len(fitting) == 1 else "node"
    left = [axis for axis, dim in enumerate(dims) if is_unnamed(dim)]
    has_space = bool(set(dims) & {*SPACE_AXES, "node"})
    is_every_vector_placed = lengths.keys() <= set(dims)
    are_nodes = len(left) == 1 and {"time", "run"} & set(dims) and is_every_vector_placed
    if left and not is_stack and (has_space or not are_nodes):
        return None
    for axis in left:  # of one step, so that their names change nothing
        is_first = axis == left[0] and not has_space
        is_short = axis == len(dims) - 1 and array.shape[axis] <= len(SPACE_AXES)
        dims[axis] = "node" if is_first else "component" if is_short else f"axis_{axis}"
    return tuple(dims)


def likely_dims(
    contents: FileContents, path: str, runs: Iterable[int], clock: str | None
) -> tuple[str, ...]:
    """Guess an array's dims, for the user to check.

    `runs` are lengths that a run axis may have, and `clock` is a vector that may hold the times.
    """
    array, lengths = contents.arrays[path], _vector_lengths(contents, path)
    if clock:
        lengths = {"time": math.prod(contents.arrays[clock].shape)} | lengths
    dims = [
        DROPPED if is_unnamed(dim) and n == 1 else dim
        for dim, n in zip(dims_or_unnamed(array), array.shape, strict=True)
    ]

    def place(name: str, length: int | None) -> None:
        free = [i for i, dim in enumerate(dims) if is_unnamed(dim)]
        if name not in dims and (fitting := [i for i in free if length in (array.shape[i], None)]):
            dims[fitting[0]] = name

    for length in runs:
        place("run", length)
    for name, length in lengths.items():
        is_scattered = name != "time" and array.shape.count(length) < sum(
            n == length for other, n in lengths.items() if other != "time"
        )
        if not is_scattered:
            place(name, length)
        elif "x" not in dims:
            place("node", length)
    if sum(map(is_unnamed, dims)) > (0 if set(dims) & {*SPACE_AXES, "node"} else 1):
        place("time", None)
    count = sum(map(is_unnamed, dims))
    if count == 1:
        place("component" if set(dims) & {*SPACE_AXES, "node"} else "node", None)
    for name in (*SPACE_AXES[:3], "component", *(f"axis_{i}" for i in range(count))):
        if name not in lengths:
            place(name, None)
    return tuple(dims)


def _vector_lengths(contents: FileContents, near: str) -> dict[str, int]:
    lengths: dict[str, int] = {}
    for dim in ("time", *SPACE_AXES):
        for path in arrays_called(contents, dim, near):
            size = math.prod(contents.arrays[path].shape)
            if size > 1 and is_axis_vector(path, contents.arrays[path]):
                lengths.setdefault(dim, size)
                break
    return lengths
