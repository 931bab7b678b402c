"""Compressing a study's blocks as the solver makes them, so that no snapshot is ever stored."""

import hashlib
import json
from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory
from dask_rom.errors import SimulationError, warn
from dask_rom.pde.solver import Solver
from dask_rom.pde.study import Point, Study
from dask_rom.rom import level_one
from dask_rom.rom.checkpoint import Checkpoint, saved_name
from dask_rom.rom.fit import build_model, checked_interpolation
from dask_rom.rom.interpolation.settings import Interpolation
from dask_rom.rom.layout import Layout, read_layout
from dask_rom.rom.model import Model
from dask_rom.rom.one_pass import compress_saved, make_job
from dask_rom.store.snapshots import describe_failures
from dask_rom.tensor.pieces import merge_grid
from dask_rom.workflows.simulate import field_specs, study_coordinates


def fit_while_solving(
    study: Study,
    points: Sequence[Point],
    checkpoint: Checkpoint,
    *,
    tol: float,
    interpolation: Interpolation | None = None,
    skip_failed: bool = False,
) -> Model:
    """Return the model of a study's runs, solving only those that the checkpoint lacks."""
    memory, graph = Memory.of_workers(), TaskGraph("Simulating and compressing")
    layout, length = _describe(study, points, memory)
    fixed = checked_interpolation(interpolation, layout.sampling)
    jobs = graph.constant(
        [make_job(layout, field, tol, memory) for field in layout.fields.values()]
    )
    shared, saved = graph.constant(study), checkpoint.names()
    recipe = study._recipe()
    ids = [
        hashlib.sha256(json.dumps([recipe, p], sort_keys=True).encode()).hexdigest() for p in points
    ]
    tasks = {}
    for run, run_id in enumerate(ids):
        names = tuple(saved_name(run_id, field, tol) for field in layout.fields.values())
        if not saved.issuperset(names):
            tasks[run] = graph.add(
                _solve_and_compress, shared, run, length, jobs, checkpoint, names
            )
    outcomes = dict(zip(tasks, graph.compute(list(tasks.values())), strict=True))
    failures = [reason for reason in outcomes.values() if reason]
    if failures and (not skip_failed or len(failures) == len(points)):
        raise SimulationError(describe_failures(failures, len(points)))
    for reason in failures:
        warn(f"{reason} It is left out.")
    sound = [run for run in range(len(points)) if not outcomes.get(run)]
    layout, _ = _describe(study, [points[run] for run in sound], memory)
    compressions = compress_saved(layout, [ids[run] for run in sound], tol, checkpoint)
    return build_model(layout, compressions, checked_interpolation(fixed, layout.sampling), tol)


def _describe(study: Study, points: Sequence[Point], memory: Memory) -> tuple[Layout, int]:
    """Return the layout that the snapshots would have, and the snapshots in a block."""
    specs = field_specs(study, len(points), memory)
    placeholders = {
        name: (spec.dims, da.empty(spec.shape, chunks=-1)) for name, spec in specs.items()
    }
    layout = read_layout(study_coordinates(study, points).assign(placeholders), None, None)
    return layout, next(iter(specs.values())).chunks[1]


def _solve_and_compress(
    study: Study,
    run: int,
    length: int,
    jobs: list[level_one.Job],
    checkpoint: Checkpoint,
    names: tuple[str, ...],
) -> str | None:
    """Save one run's compressed species; or return why the run failed."""
    count = len(range(0, study.time.snapshots, length))
    grids = np.empty((len(jobs), count), object)
    corner = (0,) * len(study.grid.points)
    try:
        for i, block in enumerate(Solver(study, jobs[0].sampling.point(run)).blocks(length)):
            for grid, values, job in zip(grids, block, jobs, strict=True):
                grid[i] = level_one.compress(values[None], (run, i * length, *corner), job)
                held = sum(parts[0].piece.size for parts in grid[: i + 1])
                job.memory.require(8 * held * len(jobs), "Holding a compressed run", "a larger tol")
    except SimulationError as error:
        return str(error)
    for grid, job, name in zip(grids, jobs, names, strict=True):
        checkpoint.save(merge_grid(grid, length, partial(level_one.merge_blocks, job=job)), [name])
    return None
