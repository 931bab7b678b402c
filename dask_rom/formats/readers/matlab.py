"""MATLAB files. Arrays have the shape that MATLAB shows, whatever the version."""

import math
from contextlib import ExitStack
from functools import cache
from typing import IO

import numpy as np
import scipy.io

from dask_rom.formats.readers.contents import FileArray, FileContents
from dask_rom.formats.readers.hdf5 import read_hdf5
from dask_rom.store.location import Location

_OTHER_CLASSES = ("cell", "struct", "object", "char", "sparse", "function", "opaque", "unknown")


def read_matlab(location: Location, stack: ExitStack) -> FileContents:
    """Open a ``.mat`` file. Before version 7.3, a variable can only be loaded whole."""
    file = stack.enter_context(location.open())
    if scipy.io.matlab.matfile_version(file)[0] == 2:
        return read_hdf5(location, stack, is_matlab=True)
    listed = scipy.io.whosmat(file)
    return FileContents(
        {
            name: _array(file, name, shape)
            for name, shape, kind in listed
            if kind not in _OTHER_CLASSES
        }
    )


def _array(file: IO[bytes], name: str, shape: tuple[int, ...]) -> FileArray:
    @cache
    def load() -> np.ndarray:
        return scipy.io.loadmat(file, variable_names=[name])[name]

    # The listing does not tell whether a variable is complex; its values do.
    return FileArray(
        shape, np.dtype(float), lambda region: load()[region], None, {}, 8 * math.prod(shape)
    )
