"""Solving a study's runs on the cluster, block by block into a snapshot store."""

from collections.abc import Sequence
from contextlib import nullcontext

import xarray as xr

from dask_rom.cluster.memory import Memory, block_shape
from dask_rom.cluster.workers import check_workers
from dask_rom.errors import InputError
from dask_rom.pde import equations
from dask_rom.pde.equations import Point
from dask_rom.pde.recipe import recipe_of
from dask_rom.pde.study import Study
from dask_rom.solvers.built_in import BuiltInSolver
from dask_rom.solvers.fingerprint import fingerprint, same_function
from dask_rom.solvers.loop import fill_store
from dask_rom.store.arrays import ArraySpec
from dask_rom.store.location import Location, StorageOptions, Url
from dask_rom.store.ownership import claim
from dask_rom.store.snapshots import SnapshotStore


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

    A store that the same study began is continued: finished runs are kept, an interrupted
    or failed run goes on from its last block, and new points are appended.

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
    function = study.system.reactions if callable(study.system.reactions) else None
    memory, before = Memory.of_workers(), fingerprint(function) if function else []
    fields = field_specs(study, len(points), memory)
    with claim(location, "snapshots") as held:
        check_workers(held.check_visible)
        coordinates = study_coordinates(study, points)
        snapshots, runs = SnapshotStore.prepare(
            location, coordinates, fields, recipe_of(study), overwrite=overwrite
        )
        length = next(iter(snapshots.fields.values())).spec.chunks[1]
        solver = BuiltInSolver(study)
        solver.require_memory(length, memory)
        wanted = dict(zip(runs, points, strict=True))
        with same_function(snapshots, function, before) if function else nullcontext():
            return fill_store(solver, snapshots, wanted, skip_failed=skip_failed)


def checked_points(study: Study, points: Sequence[Point] | None) -> list[dict[str, float]]:
    """Return the points to solve, by default the sweep's, having checked each."""
    if not isinstance(study, Study):
        raise InputError(f"Expected a Study, not {type(study).__name__}. Use Study.load.")
    return study.points if points is None else equations.checked_points(study, points)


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
    BuiltInSolver(study).require_memory(block[0], memory)
    spec = ArraySpec(("run", "time", *study.grid.coordinates()), (runs, *shape), (1, *block))
    return dict.fromkeys(study.system.species, spec)
