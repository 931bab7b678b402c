"""What a reader returns when it knows which of a file's arrays are the fields."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dask_rom.errors import InputError
from dask_rom.formats.readers.contents import FileArray, FileContents, Region

_TIME_NAMES = ("t", "tt", "time", "times", "sim_time", "timestamp")
SPACE_AXES = ("x", "y", "z", "r")


@dataclass(frozen=True, eq=False, kw_only=True)
class KnownLayout(FileContents):
    """Contents with their axes named and their coordinates set apart, as far as the file tells."""

    #: The arrays to take unless the user chooses, by the names that they get. Empty if unclear.
    fields: Mapping[str, str] = field(default_factory=dict)
    #: The same file as bare arrays. A store that was begun from those is continued from those.
    bare: FileContents | None = None
    #: Arrays that hold bookkeeping or the grid, so that nothing is lost without them.
    auxiliary: frozenset[str] = frozenset()
    #: Units in a format's own spelling. Files must agree in them, but a store does not keep them.
    units: Mapping[str, str] = field(default_factory=dict)


class Unreadable(FileArray):
    """An array that is listed, and refused if it is chosen. Its remark says why."""

    @classmethod
    def because(cls, problem: str, shape: tuple[int, ...] = ()) -> "Unreadable":
        """Return one that gives this reason."""

        def refuse(_: Region) -> np.ndarray:
            raise InputError(f"An array {problem}")

        return cls(shape, np.dtype(float), refuse, remark=problem)


def unnamed(axis: int) -> str:
    """Return what stands for an axis without a name, in an array that names others."""
    return f"?{axis}"


def is_unnamed(dim: str) -> bool:
    """Return whether `unnamed` gave this name."""
    return dim.startswith("?")


def dims_or_unnamed(array: FileArray) -> tuple[str, ...]:
    """Return an entry for each axis."""
    return array.dims or tuple(map(unnamed, range(len(array.shape))))


def is_named(array: FileArray) -> bool:
    """Return whether each axis has a name."""
    return not any(map(is_unnamed, dims_or_unnamed(array)))


def is_numeric(array: FileArray) -> bool:
    """Return whether an array holds numbers."""
    return array.dtype.kind in "fiubc"


def last_part(path: str) -> str:
    """Return an array's name without its groups."""
    return path.rpartition("/")[2]


def axis_called(name: str) -> str | None:
    """Return the axis that a name such as ``t``, ``X`` or ``x-coordinate`` commonly stands for."""
    if name == "T":  # a temperature
        return None
    plain = name.lower().removesuffix("-coordinate")
    return "time" if plain in _TIME_NAMES else plain if plain in SPACE_AXES else None


def without_axes(array: FileArray, fixed: Mapping[int, int]) -> FileArray:
    """Return an array with some axes held at one index each."""
    kept = [axis for axis in range(len(array.shape)) if axis not in fixed]

    def read(region: Region) -> np.ndarray:
        parts = dict(zip(kept, region, strict=True))
        parts |= {axis: slice(index, index + 1) for axis, index in fixed.items()}
        values = array.read(tuple(parts[axis] for axis in range(len(array.shape))))
        return np.reshape(values, [part.stop - part.start for part in region])

    if not fixed or isinstance(array, Unreadable):
        return array
    shape = tuple(array.shape[axis] for axis in kept)
    dims = array.dims and tuple(array.dims[axis] for axis in kept)
    return replace(array, shape=shape, read=read, dims=dims)
