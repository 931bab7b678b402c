"""Ingesting the snapshots of a user's solver, which is run on the cluster."""

import hashlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory
from dask_rom.cluster.workers import check_workers
from dask_rom.errors import InputError, SimulationError, StoreError, format_point
from dask_rom.rom import masks
from dask_rom.rom.layout import FieldLayout
from dask_rom.store.snapshots import RunWriter, describe_failures
from dask_rom.workflows.ingestion.destination import Destination
from dask_rom.workflows.ingestion.inspection import add_coordinate
from dask_rom.workflows.ingestion.selection import Choices

Solver = Callable[..., Any]


def ingest_solver(
    solver: Solver,
    points: Sequence[dict[str, float]],
    destination: Destination,
    *,
    choices: Choices,
    coords: Mapping[str, Any],
    skip_failed: bool,
) -> xr.Dataset:
    """Run the solver at each point that the destination lacks, and return the runs."""
    check_workers()
    graph = TaskGraph("Trying the solver")
    [(first, is_steady)] = graph.compute([graph.add(_first_snapshot, solver, points[0], choices)])
    if not is_steady and "time" not in coords:
        raise InputError("Give the times of the solver's snapshots: coords={'time': ...}.")
    sizes = {} if is_steady else {"time": len(coords["time"])}
    fields = [
        FieldLayout(
            str(name), (*sizes, *map(str, array.dims)), (*sizes.values(), *array.shape), array.attrs
        )
        for name, array in first.data_vars.items()
    ]
    labels = first.drop_vars([*first.data_vars, "time"], errors="ignore")
    for name, values in coords.items():
        add_coordinate(
            labels, name, values, sizes | {str(d): n for d, n in first.sizes.items()}, {}
        )
    with destination.open(labels, points, fields, "float64", {"solver": _describe(solver)}) as (
        store,
        places,
    ):
        lengths = {
            name: array.spec.chunks[1] if sizes else 1 for name, array in store.fields.items()
        }
        buffered = sum(lengths[str(name)] * array.size for name, array in first.data_vars.items())
        Memory.of_workers().require(
            24 * buffered, "Buffering the solver's snapshots", "smaller snapshots"
        )
        graph, done = TaskGraph("Simulating"), store.status().done
        shared = graph.constant((solver, choices, fields, lengths))
        runs = zip(places, points, strict=True)
        outcomes = graph.compute(
            [
                graph.add(_solve, shared, point, store.writer(place))
                for place, point in runs
                if place not in done
            ]
        )
    if (reasons := list(filter(None, outcomes))) and not skip_failed:
        raise SimulationError(describe_failures(reasons, len(points)))
    return store.dataset(places, skip_failed=skip_failed)


def _describe(solver: Any) -> str:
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


def _snapshots(solver: Solver, point: dict[str, float]) -> tuple[Iterator[Any], bool]:
    result = solver(**point)
    is_steady = not isinstance(result, Iterator | list)
    return iter([result] if is_steady else result), is_steady


def _first_snapshot(
    solver: Solver, point: dict[str, float], choices: Choices
) -> tuple[xr.Dataset, bool]:
    snapshots, is_steady = _snapshots(solver, point)
    for snapshot in snapshots:
        return _as_dataset(snapshot, choices), is_steady
    raise InputError(f"The solver yields nothing at {format_point(point)}.")


def _as_dataset(snapshot: Any, choices: Choices) -> xr.Dataset:
    if isinstance(snapshot, xr.DataArray):
        snapshot = snapshot.to_dataset(name=snapshot.name or "data")
    if not isinstance(snapshot, xr.Dataset):
        arrays = snapshot if isinstance(snapshot, Mapping) else {"data": snapshot}
        snapshot = xr.Dataset()
        for name, values in arrays.items():
            dims = [
                d
                for d in choices.dims.get(name, choices.default_dims or ())
                if d not in ("run", "time")
            ]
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


def _solve(
    shared: tuple[Solver, Choices, list[FieldLayout], dict[str, int]],
    point: dict[str, float],
    writer: RunWriter,
) -> str | None:
    """Store one run; or record and return why it failed."""
    try:
        _store_run(*shared, point, writer)
    except StoreError:
        raise
    except Exception as error:  # whatever the user's solver raises must not cost the other runs
        reason = f"The run with {format_point(point)} failed: {type(error).__name__}: {error}"
        writer.mark_failed(reason := writer.store.redact(reason))
        return reason
    writer.mark_done()
    return None


def _store_run(
    solver: Solver,
    choices: Choices,
    fields: list[FieldLayout],
    lengths: dict[str, int],
    point: dict[str, float],
    writer: RunWriter,
) -> None:
    buffers = {
        field.name: np.empty((lengths[field.name], *field.tensor_shape[1:])) for field in fields
    }
    first_masks: dict[str, masks.Mask] = {}
    total, count = fields[0].tensor_shape[0], 0
    for count, snapshot in enumerate(_snapshots(solver, point)[0], 1):
        if count > total:
            raise InputError(f"The solver yields more than {total} snapshots, one for each time.")
        dataset = _as_dataset(snapshot, choices)
        for field in fields:
            buffer = buffers[field.name]
            values = dataset[field.name].transpose(*(dim for dim in field.dims if dim != "time"))
            if values.shape != buffer.shape[1:]:
                raise InputError(
                    f"{field.name!r} has shape {values.shape}, not {buffer.shape[1:]}."
                )
            filled = (count - 1) % len(buffer) + 1
            buffer[filled - 1] = values
            if filled == len(buffer) or count == total:
                block, start = buffer[:filled], (count - filled, *[0] * values.ndim)
                prepared, mask = masks.prepare_block(block, start, field, "this run")
                expected = first_masks.setdefault(field.name, mask)
                masks.check_block(
                    field, "this run", prepared, start, (mask, expected), "its first snapshot"
                )
                writer.write(
                    field.name, start[field.is_steady :], block[0] if field.is_steady else block
                )
    if count < total:
        raise InputError(f"The solver yields {count} snapshots for {total} times.")
