"""MATLAB files. Arrays have the shape that MATLAB shows, whatever the version.

A struct's field is ``sol/u``. Elements of cells and of struct arrays count from 1: ``runs/2/u``.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from dask_rom.formats.readers.arrays.hdf5 import as_array, open_hdf5
from dask_rom.formats.readers.contents import FileArray, FileContents
from dask_rom.formats.readers.known_layout import KnownLayout, Unreadable, axis_called
from dask_rom.store.location import Location

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_OBJECT = Unreadable.because(
    "is a MATLAB object, such as a table, which only MATLAB reads. Save its numbers as an array."
)
_Arrays = Iterator[tuple[str, FileArray]]


def read_matlab(location: Location, stack: ExitStack) -> FileContents:
    """Open a ``.mat`` file. Before version 7.3, a variable can only be loaded whole."""
    file = stack.enter_context(location.open())
    if scipy.io.matlab.matfile_version(file)[0] == 2:
        root = open_hdf5(location, stack)
        names = [name for name in root if not name.startswith("#")]
        return FileContents(dict(pair for name in names for pair in _in_hdf5(name, root[name])))
    arrays, plain = {}, []
    for name, shape, kind in scipy.io.whosmat(file):
        if kind in _NUMERIC_CLASSES - {"logical"}:
            arrays[name] = _array(file, name, shape)
            plain.append(name)
        elif kind in ("logical", "sparse", "struct", "cell"):  # a logical array may be sparse
            arrays.update(_loaded(name, _load(file, name)))
        elif kind != "char" and not name.startswith("__"):
            arrays[name] = _OBJECT
    # A lone array has always been the field, whatever settings lie beside it.
    sizes = {name: math.prod(array.shape) for name, array in arrays.items()}
    is_lone = len(plain) == 1 and not axis_called(plain[0]) and sizes[plain[0]] > 1
    is_lone = is_lone and sizes[plain[0]] == max(sizes.values())
    bare = FileContents({name: arrays[name] for name in plain})
    return KnownLayout(arrays, fields={plain[0]: plain[0]} if is_lone else {}, bare=bare)


def _load(file: IO[bytes], name: str) -> Any:
    return scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]


def _array(file: IO[bytes], name: str, shape: tuple[int, ...]) -> FileArray:
    load = cache(lambda: _load(file, name))
    # The listing does not tell whether a variable is complex; its values do.
    return FileArray(
        shape, np.dtype(float), lambda region: load()[region], None, {}, 8 * math.prod(shape)
    )


def _sparse(matrix: Any) -> FileArray:
    columns = scipy.sparse.csc_array(matrix)
    columns.check_format(full_check=True)  # slicing trusts the indices
    return FileArray(columns.shape, columns.dtype, lambda region: columns[region].toarray())


def _loaded(path: str, value: Any) -> _Arrays:
    """Yield the arrays in a value that SciPy has loaded."""
    if scipy.sparse.issparse(value):
        yield path, _sparse(value)
    elif type(value) is not np.ndarray:
        if value is not None:  # as a struct without fields holds
            yield path, _OBJECT
    elif value.dtype.names:
        for number, element in enumerate(value.ravel(order="F"), 1):
            for name in value.dtype.names:
                inner = f"{path}/{number}/{name}" if value.size > 1 else f"{path}/{name}"
                yield from _loaded(inner, element[name])
    elif value.dtype.hasobject:
        for number, element in enumerate(value.ravel(order="F"), 1):
            yield from _loaded(f"{path}/{number}", element)
    elif value.dtype.kind in "fiubc":
        yield path, FileArray.in_memory(value)


def _in_hdf5(path: str, item: Any) -> _Arrays:
    """Yield the arrays in a dataset or group of a version 7.3 file."""
    import h5py

    kind = item.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if kind == "char":
        return
    if kind not in {*_NUMERIC_CLASSES, "", "struct", "cell", "canonical empty"}:
        yield path, _OBJECT
    elif item.attrs.get("MATLAB_empty"):  # the dataset holds the shape, and no values
        yield path, FileArray.in_memory(np.empty((0, 0)))
    elif "MATLAB_sparse" in item.attrs:
        yield path, _sparse(_hdf5_sparse(item))
    elif isinstance(item, h5py.Group):
        for name, member in item.items():
            is_column = isinstance(member, h5py.Dataset) and "MATLAB_class" not in member.attrs
            if is_column and h5py.check_ref_dtype(member.dtype):  # of a struct array
                for number, reference in enumerate(member[()].ravel(), 1):
                    yield from _in_hdf5(f"{path}/{number}/{name}", item.file[reference])
            else:
                yield from _in_hdf5(f"{path}/{name}", member)
    elif h5py.check_ref_dtype(item.dtype):
        for number, reference in enumerate(item[()].ravel(), 1):
            yield from _in_hdf5(f"{path}/{number}", item.file[reference])
    else:
        yield path, as_array(item, is_matlab=True)


def _hdf5_sparse(group: Any) -> Any:
    starts = group["jc"][()].ravel().astype(np.int64)
    shape = (int(np.ravel(group.attrs["MATLAB_sparse"])[0]), len(starts) - 1)
    if "data" not in group:
        return scipy.sparse.csc_array(shape)
    values = as_array(group["data"], is_matlab=False).load().ravel()
    return scipy.sparse.csc_array((values, group["ir"][()].ravel().astype(np.int64), starts), shape)
