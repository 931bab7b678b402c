"""Filling a store with the runs of a function or a command: a new store, or one that is begun."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import xarray as xr

from dask_rom.cluster.memory import Memory
from dask_rom.cluster.workers import check_workers
from dask_rom.ingestion.destination import Destination
from dask_rom.parameters.design import design_of
from dask_rom.parameters.points import Point
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.snapshots.source import SNAPSHOTS_PER_BLOCK
from dask_rom.solvers.external import ExternalSolver, Launcher, Outline, Target, fields_of
from dask_rom.solvers.loop import fill_new_store, fill_store
from dask_rom.solvers.sinks import StoreSink
from dask_rom.store.names import check_name
from dask_rom.store.ownership import check_same_recipe, claim
from dask_rom.store.runs.records import RunWriters
from dask_rom.store.runs.roles import coordinates_of
from dask_rom.store.runs.snapshots import SnapshotStore

#: A block as buffered, as checked, and as encoded.
_COPIES_OF_A_BLOCK = 3

#: Entered once there is a store. It raises if the solver may not continue that store.
Guard = Callable[[SnapshotStore], AbstractContextManager[object]]


def launch_runs(
    launching: AbstractContextManager[Launcher],
    points: Sequence[Point],
    destination: Destination,
    recipe: Mapping[str, Any],
    *,
    skip_failed: bool,
    guard: Guard = nullcontext,
) -> xr.Dataset:
    """Make the runs that the destination lacks, and return those at all the points.

    `launching` is entered only once the store is claimed and may be continued.
    """
    location, names = destination.location, list(points[0])
    for name in names:
        check_name(name)
    design_of(points).check_distinct()
    with ExitStack() as stack:
        claimed = stack.enter_context(ExitStack())
        check_workers(claimed.enter_context(claim(location, "snapshots")).check_visible)
        if begun := destination.begun():
            check_made_alike(begun, {**recipe, "parameters": sorted(names)})
            stack.enter_context(guard(begun))
            store, places = _with_runs(begun, points)
            solver = ExternalSolver(stack.enter_context(launching), _checked_target(store))
            wanted = dict(zip(places, points, strict=True))
            return fill_store(solver, store, wanted, skip_failed=skip_failed)

        def lay_out(outline: Outline) -> tuple[Target, RunWriters]:
            claimed.close()  # the destination makes its own claim
            labels, fields, length = outline.labels, outline.fields, block_length(outline.fields)
            store, _ = claimed.enter_context(
                destination.open(labels, points, fields, outline.dtype, recipe, length)
            )
            claimed.enter_context(guard(store))
            return _checked_target(store), store.writers

        launcher = stack.enter_context(launching)
        return fill_new_store(launcher, location, points, lay_out, skip_failed=skip_failed)


def check_made_alike(store: SnapshotStore, recipe: Mapping[str, Any]) -> None:
    """Raise unless a store's recipe has these entries. Its others say what the runs showed."""
    check_same_recipe(store.location, {key: store.recipe.get(key) for key in recipe}, recipe)


def _with_runs(store: SnapshotStore, points: Sequence[Point]) -> tuple[SnapshotStore, list[int]]:
    """Append the runs that a store lacks. Returns it, and the place of each run."""
    labelled = coordinates_of(points, {name: store.coordinates[name].attrs for name in points[0]})
    coordinates = store.coordinates.drop_dims("run").assign_coords(labelled)
    specs = {name: array.spec for name, array in store.fields.items()}
    return SnapshotStore.prepare(store.location, coordinates, specs, store.recipe, overwrite=False)


def block_length(fields: Sequence[FieldLayout]) -> int:
    """Whole snapshots are buffered until they fill a chunk, so large ones get short chunks."""
    cells = sum(math.prod(field.tensor_shape[1:]) for field in fields)
    fitting = int(Memory.of_workers().per_task // (8 * _COPIES_OF_A_BLOCK * cells))
    return min(max(fitting, 1), SNAPSHOTS_PER_BLOCK)


def _checked_target(store: SnapshotStore) -> Target:
    """Return what a store expects of its runs, having checked that a worker can buffer them."""
    fields, lengths = fields_of(store.writers), StoreSink(store.writers, 0).lengths
    buffered = sum(lengths[field.name] * math.prod(field.tensor_shape[1:]) for field in fields)
    Memory.of_workers().require(
        8 * _COPIES_OF_A_BLOCK * buffered, "Buffering the solver's snapshots", "smaller snapshots"
    )
    labels = store.coordinates
    digests = store.recipe["coordinates"].items()
    return Target(
        fields,
        dtype=str(next(iter(store.fields.values())).spec.dtype),
        times=labels["time"].values if "time" in labels.indexes else None,
        grid={name: digest for name, digest in digests if "time" not in labels[name].dims},
        units=store.recipe.get("units", {}),
    )
