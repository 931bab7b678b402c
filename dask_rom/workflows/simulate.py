"""Solving a study's runs on the cluster, block by block into a snapshot store."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory, block_shape
from dask_rom.cluster.workers import check_workers, parallel_tasks
from dask_rom.errors import InputError, SimulationError
from dask_rom.pde.solver import Solver
from dask_rom.pde.study import Point, Study
from dask_rom.store.arrays import ArraySpec
from dask_rom.store.location import Location, StorageOptions, Url
from dask_rom.store.ownership import claim
from dask_rom.store.snapshots import RunWriter, SnapshotStore, describe_failures

#: A task solves about this many grid values' steps, a few tenths of a second: short enough to
#: cancel and to balance between workers, and long enough to outweigh its set-up.
_WORK_PER_TASK = 2e7


@dataclass(frozen=True, eq=False)
class _State:
    """Passed from one task of a run to the next, which saves reading it back from the store."""

    stored: int
    last_snapshot: np.ndarray | None


def simulate(
    study: Study,
    store: Url | Location,
    *,
    points: Sequence[Point] | None = None,
    overwrite: bool = False,
    skip_failed: bool = False,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Solve a study's runs in parallel, and stream them into a snapshot store.

    A store that the same study began is continued: finished runs are kept, an interrupted run
    goes on from its last block, and new points are appended.

    Parameters
    ----------
    study : Study
        What to solve.
    store : str or path
        A path or fsspec URL that every worker can reach.
    points : sequence of dict, optional
        The parameter points, such as ``study.test_points``. By default, the study's sweep.
    overwrite : bool
        Start afresh, replacing an existing snapshot store. Nothing else is ever replaced.
    skip_failed : bool
        Return the other runs if some diverge, instead of raising once those are done.
    storage_options : mapping, optional
        Passed to fsspec.

    Returns
    -------
    xarray.Dataset
        The runs at `points`, lazily, with dims ``(run, time, *space)``.
    """
    location, points = Location.of(store, storage_options), checked_points(study, points)
    memory = Memory.of_workers()
    fields = field_specs(study, len(points), memory)
    with claim(location, "snapshots") as held:
        check_workers(held.check_visible)
        coordinates = study_coordinates(study, points)
        snapshots, runs = SnapshotStore.prepare(
            location, coordinates, fields, study._recipe(), overwrite=overwrite
        )
        length = next(iter(snapshots.fields.values())).spec.chunks[1]
        require_solver_memory(study, length, memory)
        _solve_pending(study, snapshots, dict(zip(runs, points, strict=True)), length)
    failed = snapshots.status().failed
    reasons = [failed[run] for run in runs if run in failed]
    if reasons and (not skip_failed or len(reasons) == len(runs)):
        raise SimulationError(describe_failures(reasons, len(runs)))
    return snapshots.dataset(runs, skip_failed=skip_failed)


def checked_points(study: Study, points: Sequence[Point] | None) -> list[dict[str, float]]:
    """Return the points to solve, by default the sweep's, having checked each."""
    if not isinstance(study, Study):
        raise InputError(f"Expected a Study, not {type(study).__name__}. Use Study.load.")
    return study.points if points is None else study._checked_points(points)


def study_coordinates(study: Study, points: Sequence[Point]) -> xr.Dataset:
    """Return the coordinates of a study's snapshots."""
    parameters = {name: ("run", [point[name] for point in points]) for name in points[0]}
    return xr.Dataset(
        coords={**parameters, "time": study.time.values(), **study.grid.coordinates()}
    )


def field_specs(study: Study, runs: int, memory: Memory) -> dict[str, ArraySpec]:
    """Return how the species are stored, having checked that a worker can solve for them."""
    shape = (study.time.snapshots, *study.grid.points)
    elements = memory.block_bytes // 8 * 2 // max(2, len(study.system.species))
    block = block_shape(shape, elements)
    require_solver_memory(study, block[0], memory)
    spec = ArraySpec(("run", "time", *study.grid.coordinates()), (runs, *shape), (1, *block))
    return dict.fromkeys(study.system.species, spec)


def require_solver_memory(study: Study, block_length: int, memory: Memory) -> None:
    """Raise unless a worker can hold the solver, a block, and one species' block being encoded."""
    species, cells = len(study.system.species), math.prod(study.grid.points)
    arrays = species**2 + 4 * species + 4 + (species + 2) * block_length
    remedy = "a coarser grid" if block_length == 1 else "a new store, which gets smaller blocks"
    memory.require(8 * cells * arrays, "Solving this study", remedy)


def _solve_pending(
    study: Study, store: SnapshotStore, points: Mapping[int, Point], length: int
) -> None:
    status, graph = store.status(), TaskGraph("Simulating")
    shared = graph.constant(study)
    work = length * study.time.save_every * math.prod(study.grid.points) * len(study.system.species)
    stride = length * math.ceil(_WORK_PER_TASK / work)
    pending = [run for run in points if run not in status.done and run not in status.failed]
    # Runs go in waves, one per thread. Those left over join the last wave and take turns in it,
    # so that no thread idles while another finishes a whole run.
    threads, count = parallel_tasks(), study.time.snapshots
    last_wave, ends = max(len(pending) // threads - 1, 0), []
    for place, run in enumerate(pending):
        writer = store.writer(run)
        state: Any = _State(0, None)
        for first in range(status.begun.get(run, 0), count, stride):
            priority = -min(place // threads, last_wave) * count - first
            arguments = shared, points[run], writer, first + stride, state
            state = graph.add(_solve, *arguments, priority=priority)
        ends.append(state)
    if ends:
        graph.compute(ends)


def _stored_state(study: Study, writer: RunWriter, stored: int) -> _State:
    if stored == 0:
        return _State(0, None)
    last = [writer.read_snapshot(name, stored - 1) for name in study.system.species]
    return _State(stored, np.stack(last))


def _solve(
    study: Study, point: Point, writer: RunWriter, stop: int, state: _State | None
) -> _State | None:
    """Continue a run up to snapshot `stop`. Returns None once it has ended, well or badly."""
    if state is None:
        return None
    # A dead worker's tasks are run again from the first; what they stored need not be.
    count, species = study.time.snapshots, study.system.species
    stored = writer.stored_snapshots(count)
    if stored >= min(stop, count):
        return None if stored == count else state
    if stored != state.stored:
        state = _stored_state(study, writer, stored)
    length = writer.fields[species[0]].spec.chunks[1]
    try:
        for block in Solver(study, point).blocks(length, stored, state.last_snapshot):
            for name, values in zip(species, block, strict=True):
                writer.write(name, (stored, *[0] * (values.ndim - 1)), values)
            stored += block.shape[1]
            if stored < count:
                writer.mark_partial(stored)
                if stored >= stop:
                    return _State(stored, block[:, -1].copy())
    except SimulationError as error:
        writer.mark_failed(str(error))
    else:
        writer.mark_done()
    return None
