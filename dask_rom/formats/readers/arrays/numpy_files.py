"""``.npy`` and ``.npz``, a region at a time. Pickled arrays are refused."""

import math
import zipfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cache, partial
from typing import IO

import numpy as np

from dask_rom.errors import InputError
from dask_rom.formats.readers.contents import FileArray, FileContents, Region
from dask_rom.store.location import Location

#: Mapped pages count as a worker's memory, so no more than this is mapped at once.
_WINDOW_BYTES = 2**25


def read_npy(location: Location, stack: ExitStack) -> FileContents:
    """Open a ``.npy`` file, whose array is called ``data``."""
    file = stack.enter_context(location.open())
    return FileContents({"data": _array(file, lambda: file, location, can_map=location.is_local)})


def read_npz(location: Location, stack: ExitStack) -> FileContents:
    """Open a ``.npz`` archive."""

    def open_archive() -> zipfile.ZipFile:
        return stack.enter_context(zipfile.ZipFile(stack.enter_context(location.open())))

    @cache
    def open_alone(name: str) -> IO[bytes]:
        # In early Python 3.12 and 3.13, members that share a handle seek to the wrong place.
        return stack.enter_context(open_archive().open(name))

    archive, arrays = open_archive(), {}
    for name in (name for name in archive.namelist() if name.endswith(".npy")):
        with archive.open(name) as header:
            arrays[name.removesuffix(".npy")] = _array(header, partial(open_alone, name), location)
    return FileContents(arrays)


def _array(
    header: IO[bytes], data: Callable[[], IO[bytes]], location: Location, *, can_map: bool = False
) -> FileArray:
    formats = np.lib.format
    is_first_version = formats.read_magic(header) == (1, 0)
    read_header = (
        formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    )
    shape, is_fortran, dtype = read_header(header)
    offset = header.tell()

    def window(first: int, count: int) -> np.ndarray:
        if dtype.hasobject:
            raise InputError(f"{location} holds pickled objects, which are never loaded.")
        file = data()
        if can_map:
            return np.memmap(file, dtype, "r", offset + first * dtype.itemsize, count)
        file.seek(offset + first * dtype.itemsize)
        return np.frombuffer(file.read(count * dtype.itemsize), dtype, count)

    return FileArray(shape, dtype, partial(_read, window, shape, dtype, is_fortran))


def _read(
    window: Callable[[int, int], np.ndarray],
    shape: tuple[int, ...],
    dtype: np.dtype,
    is_fortran: bool,
    region: Region,
) -> np.ndarray:
    if is_fortran:
        return _read(window, shape[::-1], dtype, False, region[::-1]).T
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    return read_strided(window, strides, dtype, region)


def read_strided(
    window: Callable[[int, int], np.ndarray],
    steps_by_axis: Sequence[int],
    dtype: np.dtype,
    region: Region,
) -> np.ndarray:
    """Gather a region through ``window(first, count)``. The steps are counted in values."""
    strides = np.array(steps_by_axis, int)

    def fill(out: np.ndarray, first: int) -> None:
        span = int(np.subtract(out.shape, 1) @ strides) + 1
        if span * dtype.itemsize <= _WINDOW_BYTES:
            steps = (strides * dtype.itemsize).tolist()
            out[...] = np.lib.stride_tricks.as_strided(window(first, span), out.shape, steps)
            return
        axis = next(axis for axis, n in enumerate(out.shape) if n > 1)
        head, tail = np.array_split(out, 2, axis)
        fill(head, first)
        fill(tail, first + head.shape[axis] * int(strides[axis]))

    values = np.empty([part.stop - part.start for part in region], dtype)
    if values.size:
        fill(values, int(np.array([part.start for part in region], int) @ strides))
    return values
