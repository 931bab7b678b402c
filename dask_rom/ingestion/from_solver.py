"""Ingesting the snapshots of a user's solver, which is run on the cluster."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory
from dask_rom.cluster.workers import check_workers
from dask_rom.errors import InputError
from dask_rom.ingestion.destination import Destination
from dask_rom.ingestion.inspection import add_coordinate
from dask_rom.ingestion.selection import Choices
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.snapshots.source import SNAPSHOTS_PER_BLOCK
from dask_rom.solvers.fingerprint import fingerprint, same_function
from dask_rom.solvers.function import FunctionSolver, describe_function, first_snapshot
from dask_rom.solvers.loop import fill_store
from dask_rom.solvers.sinks import StoreSink

#: A block as buffered, as checked, and as encoded.
_COPIES_OF_A_BLOCK = 3


def ingest_solver(
    solver: Callable[..., Any],
    points: Sequence[dict[str, float]],
    destination: Destination,
    *,
    choices: Choices,
    coords: Mapping[str, Any],
    skip_failed: bool,
) -> xr.Dataset:
    """Run the solver at each point that the destination lacks, and return the runs."""
    check_workers()
    before = fingerprint(solver)
    graph = TaskGraph("Trying the solver")
    [(first, is_steady)] = graph.compute(
        [graph.add(first_snapshot, solver, points[0], choices.dims_of)]
    )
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
    # Whole snapshots are buffered until they fill a chunk, so large ones get short chunks.
    memory, cells = Memory.of_workers(), sum(array.size for array in first.data_vars.values())
    fitting = int(memory.per_task // (8 * _COPIES_OF_A_BLOCK * cells))
    length, recipe = (
        min(max(fitting, 1), SNAPSHOTS_PER_BLOCK),
        {"solver": describe_function(solver)},
    )
    with destination.open(labels, points, fields, "float64", recipe, length) as (store, places):
        lengths = StoreSink(store.writer(0), 0).lengths
        buffered = sum(lengths[str(name)] * array.size for name, array in first.data_vars.items())
        memory.require(
            8 * _COPIES_OF_A_BLOCK * buffered,
            "Buffering the solver's snapshots",
            "smaller snapshots",
        )
        wanted = dict(zip(places, points, strict=True))
        with same_function(store, solver, before):
            runner = FunctionSolver(solver, choices.dims_of, fields)
            return fill_store(runner, store, wanted, skip_failed=skip_failed)
