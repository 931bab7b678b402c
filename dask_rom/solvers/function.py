"""Calling a user's Python function for a run."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.parameters.points import Point

#: Gives the names of the axes of a bare array, by the name of its field.
DimsOf = Callable[[str], Sequence[str]]


def call_solver(function: Callable[..., Any], point: Point) -> tuple[Iterator[Any], bool]:
    """Return a run's snapshots as the function gives them, and whether it is steady."""
    result = function(**point)
    is_steady = not isinstance(result, Iterator | list)
    return iter([result] if is_steady else result), is_steady


def as_dataset(snapshot: Any, dims_of: DimsOf) -> xr.Dataset:
    """Return a snapshot, in any form that a function may give it, as a Dataset."""
    if isinstance(snapshot, xr.DataArray):
        snapshot = snapshot.to_dataset(name=snapshot.name or "data")
    if not isinstance(snapshot, xr.Dataset):
        arrays = snapshot if isinstance(snapshot, Mapping) else {"data": snapshot}
        snapshot = xr.Dataset()
        for name, values in arrays.items():
            dims = [d for d in dims_of(name) if d not in ("run", "time")]
            if np.ndim(values) and len(dims) != np.ndim(values):
                raise InputError(
                    f"The solver's {name!r} has shape {np.shape(values)}. Name its axes with dims=."
                )
            snapshot[name] = (dims[: np.ndim(values)], np.asanyarray(values))
    for name, array in snapshot.data_vars.items():
        if array.dtype.kind not in "fiub" or {"run", "time"} & set(array.dims):
            raise InputError(
                f"The solver's {name!r} is {array.dtype} with dims {array.dims}. Yield one real "
                "snapshot at a time; split a complex field into two."
            )
    return snapshot
