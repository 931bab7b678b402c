"""Ingesting the snapshots of a user's Python function, which is run on the cluster."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.cluster.workers import unlogged
from dask_rom.errors import InputError, SimulationError, format_point
from dask_rom.ingestion.contents.inspection import add_coordinate, digest
from dask_rom.ingestion.contents.selection import Choices
from dask_rom.ingestion.destination import Destination
from dask_rom.ingestion.launching import launch_runs
from dask_rom.parameters.points import Point
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.solvers.external import Outline, Snapshot, Target, in_blocks
from dask_rom.solvers.fingerprint import fingerprint, same_function, signature
from dask_rom.solvers.function import as_dataset, call_solver
from dask_rom.solvers.protocol import Block, Lengths, Note
from dask_rom.store.ownership import check_same_recipe
from dask_rom.store.runs.snapshots import SnapshotStore

_NOTHING = object()


def ingest_function(
    solver: Callable[..., Any],
    points: Sequence[dict[str, float]],
    destination: Destination,
    *,
    choices: Choices,
    coords: Mapping[str, Any],
    skip_failed: bool,
) -> xr.Dataset:
    """Run the solver at each point that the destination lacks, and return the runs."""
    before, recipe = fingerprint(solver), {"solver": signature(solver)}

    @contextmanager
    def guard(store: SnapshotStore) -> Iterator[None]:
        _check_same_axes(store, choices)
        _check_same_coordinates(store, coords)
        with same_function(store, solver, before):
            yield

    launching = nullcontext(_FunctionLauncher(solver, choices, coords))
    return launch_runs(launching, points, destination, recipe, skip_failed=skip_failed, guard=guard)


def _check_same_axes(store: SnapshotStore, choices: Choices) -> None:
    """Raise if the names that are given now to the axes of a field are not those of the store."""
    for name, array in store.fields.items():
        was, now = (
            [dim for dim in dims if dim not in ("run", "time")]
            for dims in (array.spec.dims, choices.dims_of(name))
        )
        if len(was) == len(now):  # otherwise the names are not for this field
            check_same_recipe(store.location, {"dims": {name: was}}, {"dims": {name: now}})


def _check_same_coordinates(store: SnapshotStore, coords: Mapping[str, Any]) -> None:
    """Raise if the coordinates that are given now are not those of the store."""
    given = xr.Dataset()
    sizes: dict[str, int] = {}
    for array in store.fields.values():
        sizes |= dict(zip(array.spec.dims[1:], array.spec.shape[1:], strict=True))
    if "time" in sizes and "time" in coords:
        sizes["time"] = len(coords["time"])
    for name, values in coords.items():
        add_coordinate(given, name, values, sizes, {})
    now = {str(name): digest(item.values) for name, item in given.variables.items() if item.dims}
    was = {name: store.recipe["coordinates"].get(name) for name in now}
    check_same_recipe(store.location, {"coordinates": was}, {"coordinates": now})


@dataclass(frozen=True, eq=False)
class _FunctionLauncher:
    function: Callable[..., Any]
    choices: Choices
    coords: Mapping[str, Any]

    @contextmanager
    def launch(self, point: Point) -> Iterator["_FunctionRun"]:
        with _as_failure(point):
            snapshots, is_steady = call_solver(self.function, point)
            if (first := next(snapshots, _NOTHING)) is _NOTHING:
                raise InputError("The solver yields nothing.")
        yield _FunctionRun(self, point, first, snapshots, is_steady)


@dataclass(frozen=True, eq=False)
class _FunctionRun:
    """A function that has given its first snapshot."""

    launcher: _FunctionLauncher
    point: Point
    first: Any
    rest: Iterator[Any]
    is_steady: bool

    def outline(self) -> Outline:
        try:
            return self._outline(self._dataset(self.first), self.launcher.coords)
        except InputError as error:  # a mistake in the call, which every run would repeat
            raise unlogged(error) from None

    def blocks(self, target: Target, lengths: Lengths) -> Iterator[Block | Note]:
        with _as_failure(self.point):
            first = self._dataset(self.first)
            if extra := set(first.data_vars) - {field.name for field in target.fields}:
                yield Note(f"The store has no field {min(map(str, extra))!r}, so it is left out.")
            given = {name.partition("@")[0] for name in self.launcher.coords}
            for name in sorted((target.grid.keys() & first.coords.keys()) - given):
                if digest(first[name].values) != target.grid[name]:
                    yield Note(
                        f"The runs differ in the coordinate {name!r}; the store has one's. "
                        "For meshes that differ, save the runs as files and give --morph."
                    )
            datasets = itertools.chain([first], map(self._dataset, self.rest))
            snapshots = (_values(dataset, target.fields) for dataset in datasets)
            yield from in_blocks(snapshots, target.fields, lengths)

    def _dataset(self, snapshot: Any) -> xr.Dataset:
        return as_dataset(snapshot, self.launcher.choices.dims_of)

    def _outline(self, first: xr.Dataset, coords: Mapping[str, Any]) -> Outline:
        if not self.is_steady and "time" not in coords:
            raise InputError("Give the times of the solver's snapshots: coords={'time': ...}.")
        if not first.data_vars:
            raise InputError(f"The solver gives no field at {format_point(self.point)}.")
        time = {} if self.is_steady else {"time": len(coords["time"])}
        fields = [
            FieldLayout(str(name), (*time, *map(str, a.dims)), (*time.values(), *a.shape), a.attrs)
            for name, a in first.data_vars.items()
        ]
        labels = first.drop_vars([*first.data_vars, "time"], errors="ignore")
        sizes = time | {str(dim): n for dim, n in first.sizes.items()}
        for name, values in coords.items():
            add_coordinate(labels, name, values, sizes, {})
        return Outline(labels, fields)


def _values(dataset: xr.Dataset, fields: Sequence[FieldLayout]) -> Snapshot:
    return {
        field.name: np.asarray(
            dataset[field.name].transpose(*(dim for dim in field.dims if dim != "time"))
        )
        for field in fields
    }


@contextmanager
def _as_failure(point: Point) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # whatever the function raises must not cost the other runs
        raise SimulationError(
            f"The run with {format_point(point)} failed: {type(error).__name__}: {error}"
        ) from None
