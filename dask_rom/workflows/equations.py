"""Solving a study's own equations on the cluster, block by block into a snapshot store."""

from collections.abc import Sequence
from contextlib import nullcontext

import xarray as xr

from dask_rom.cluster.memory import Memory, block_shape
from dask_rom.cluster.workers import check_workers
from dask_rom.ingestion.destination import Destination
from dask_rom.parameters.points import Point
from dask_rom.pde.equations import check_diffusion
from dask_rom.solvers.built_in import BuiltInSolver, recipe_of
from dask_rom.solvers.fingerprint import fingerprint, same_function
from dask_rom.solvers.loop import fill_store
from dask_rom.store.arrays import ArraySpec
from dask_rom.store.ownership import claim
from dask_rom.store.runs.snapshots import SnapshotStore
from dask_rom.studies.study import Study


def solve_equations(
    study: Study, points: Sequence[Point], destination: Destination, *, skip_failed: bool
) -> xr.Dataset:
    """Solve the runs that the destination lacks, and return those at all the points."""
    check_diffusion(study, points)
    location, overwrite = destination.location, destination.overwrite
    function = study.system.reactions if callable(study.system.reactions) else None
    memory, before = Memory.of_workers(), fingerprint(function) if function else None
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
        with same_function(snapshots, function, before) if function and before else nullcontext():
            return fill_store(solver, snapshots, wanted, skip_failed=skip_failed)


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
