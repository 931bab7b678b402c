"""A user's Python function, as a solver."""

import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError, SimulationError, format_point
from dask_rom.snapshots import masks
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.solvers.protocol import Block, Lengths, Point, Progress

#: Gives the names of the axes of a bare array, by the name of its field.
DimsOf = Callable[[str], Sequence[str]]


@dataclass(frozen=True, eq=False)
class FunctionSolver:
    """A function of the parameters that yields snapshots, or returns a steady one."""

    function: Callable[..., Any]
    dims_of: DimsOf
    fields: Sequence[FieldLayout]
    can_resume = False

    @property
    def snapshots(self) -> int:
        """The number of snapshots in a run."""
        return self.fields[0].tensor_shape[0]

    def pauses(self, lengths: Lengths) -> list[int]:
        """Return the end alone: a generator cannot move to another task."""
        return [self.snapshots]

    def blocks(self, point: Point, lengths: Lengths, progress: Progress) -> Iterator[Block]:
        """Yield a run in order of time."""
        try:
            yield from in_blocks(self._datasets(point), self.fields, lengths)
        except Exception as error:  # whatever the function raises must not cost the other runs
            raise SimulationError(
                f"The run with {format_point(point)} failed: {type(error).__name__}: {error}"
            ) from None

    def _datasets(self, point: Point) -> Iterator[xr.Dataset]:
        return (_as_dataset(one, self.dims_of) for one in _snapshots(self.function, point)[0])


def in_blocks(
    snapshots: Iterator[xr.Dataset], fields: Sequence[FieldLayout], lengths: Lengths
) -> Iterator[Block]:
    """Gather a run's snapshots into blocks, checking their number, shapes and values."""
    buffers = {f.name: np.empty((lengths[f.name], *f.tensor_shape[1:])) for f in fields}
    first_masks: dict[str, masks.Mask] = {}
    total, count = fields[0].tensor_shape[0], 0
    for count, snapshot in enumerate(snapshots, 1):
        if count > total:
            raise InputError(f"The solver yields more than {total} snapshots, one for each time.")
        for field in fields:
            buffer = buffers[field.name]
            values = snapshot[field.name].transpose(*(dim for dim in field.dims if dim != "time"))
            if values.shape != buffer.shape[1:]:
                raise InputError(
                    f"{field.name!r} has shape {values.shape}, not {buffer.shape[1:]}."
                )
            filled = (count - 1) % len(buffer) + 1
            buffer[filled - 1] = values
            if filled == len(buffer) or count == total:
                block, start = buffer[:filled], (count - filled, *[0] * values.ndim)
                expected = first_masks.setdefault(field.name, masks.mask_of(block))
                masks.check_values(block, start, field, "this run", expected, "its first snapshot")
                yield Block(field.name, count - filled, block)
    if count < total:
        raise InputError(f"The solver yields {count} snapshots for {total} times.")


def first_snapshot(
    function: Callable[..., Any], point: Point, dims_of: DimsOf
) -> tuple[xr.Dataset, bool]:
    """Return a run's first snapshot, and whether the function is steady."""
    snapshots, is_steady = _snapshots(function, point)
    if (snapshot := next(snapshots, None)) is None and not is_steady:
        raise InputError(f"The solver yields nothing at {format_point(point)}.")
    return _as_dataset(snapshot, dims_of), is_steady


def describe_function(solver: Any) -> str:
    """Name a solver by its source and its plain settings, so that a changed one is noticed."""
    settings: list[Any] = []
    while isinstance(solver, partial):
        settings += [*solver.args, *solver.keywords.items()]
        solver = solver.func
    if inspect.isfunction(solver):
        names = inspect.getclosurevars(solver)
        settings += [solver.__defaults__, *names.nonlocals.items(), *names.globals.items()]
    evidence = [repr(setting) for setting in settings if _is_plain(setting)]
    with suppress(OSError, TypeError):
        evidence.append(inspect.getsource(solver))
    name = getattr(solver, "__qualname__", type(solver).__qualname__)
    return f"{name} {hashlib.sha256(' '.join(evidence).encode()).hexdigest()[:16]}"


def _is_plain(value: object) -> bool:
    """Return whether a value is immutable, with a repr that is the same in every process."""
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | None)


def _snapshots(function: Callable[..., Any], point: Point) -> tuple[Iterator[Any], bool]:
    result = function(**point)
    is_steady = not isinstance(result, Iterator | list)
    return iter([result] if is_steady else result), is_steady


def _as_dataset(snapshot: Any, dims_of: DimsOf) -> xr.Dataset:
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
