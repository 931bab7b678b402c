"""Compressing a study's blocks as the solver makes them, so that no snapshot is ever stored."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from dask_rom.cluster.graph import TaskGraph, call_now
from dask_rom.cluster.memory import Memory
from dask_rom.errors import SimulationError, warn
from dask_rom.pde.solver import Solver
from dask_rom.pde.study import Point, Study
from dask_rom.rom import level_one, tiled_runs
from dask_rom.rom.checkpoint import Checkpoint
from dask_rom.rom.field import Compression, loaded_if_small
from dask_rom.rom.fit import DEFAULT_TOL, Tolerance, build_model, checked_interpolation
from dask_rom.rom.interpolation.settings import Interpolation
from dask_rom.rom.layout import Layout, read_layout
from dask_rom.rom.model import Model
from dask_rom.rom.plan import Form, Job
from dask_rom.rom.routes import Routes, Workspace, compress_jobs
from dask_rom.rom.summary import useful_tol
from dask_rom.rom.tiled import tiled_job
from dask_rom.rom.tiled_runs import TiledJob
from dask_rom.store.snapshots import describe_failures
from dask_rom.tensor.pieces import merge_grid
from dask_rom.workflows.simulate import field_specs, study_coordinates


def fit_while_solving(
    study: Study,
    points: Sequence[Point],
    checkpoint: Checkpoint,
    *,
    tol: Tolerance,
    interpolation: Interpolation | None = None,
    skip_failed: bool = False,
) -> Model:
    """Return the model of a study's runs, solving only those that the checkpoint lacks.

    With no snapshots to look at, ``tol="auto"`` keeps the runs to the default tolerance, and
    loosens only their merging.
    """
    memory, workspace = Memory.of_workers(), Workspace(checkpoint, is_local=False)
    layout, length = _describe(study, points, memory)
    checked_interpolation(interpolation, layout.sampling)
    kept_tol, recipe = DEFAULT_TOL if tol == "auto" else tol, study._recipe()
    ids = [
        hashlib.sha256(json.dumps([recipe, p], sort_keys=True).encode()).hexdigest() for p in points
    ]
    shape = (study.time.snapshots, *study.grid.points)
    chunks = da.core.normalize_chunks((length, *shape[1:]), shape)
    failures: dict[int, str] = {}
    models: list[Model] = []

    def attempt(jobs: dict[str, Job]) -> None:
        pending = [run for run in range(len(points)) if run not in failures]
        failures.update(_solve_missing(study, pending, length, jobs, ids, workspace))
        if failures and (not skip_failed or len(failures) == len(points)):
            raise SimulationError(describe_failures(list(failures.values()), len(points)))
        sound = [run for run in pending if run not in failures]
        kept, _ = _describe(study, [points[run] for run in sound], memory)
        jobs = {name: replace(job, sampling=kept.sampling) for name, job in jobs.items()}
        run_ids = {name: [ids[run] for run in sound] for name in jobs}

        def merged(final_tol: float) -> Model:
            fields: dict[str, Compression] = dict(
                compress_jobs(jobs, {}, run_ids, workspace, final_tol)
            )
            fixed = checked_interpolation(interpolation, kept.sampling)
            return build_model(kept, loaded_if_small(fields), fixed, final_tol)

        models.append(merged(kept_tol))
        if tol == "auto" and (useful := useful_tol(models[-1]._contents) or 0) > kept_tol:
            models.append(merged(useful))

    run_ids = dict.fromkeys(layout.fields, ids)
    Routes(layout, kept_tol, memory, workspace, lambda *_: chunks, run_ids).follow(attempt)
    for reason in failures.values():
        warn(f"{reason} It is left out.")
    return models[-1]


def _describe(study: Study, points: Sequence[Point], memory: Memory) -> tuple[Layout, int]:
    """Return the layout that the snapshots would have, and the snapshots in a block."""
    specs = field_specs(study, len(points), memory)
    placeholders = {
        name: (spec.dims, da.empty(spec.shape, chunks=-1)) for name, spec in specs.items()
    }
    layout = read_layout(study_coordinates(study, points).assign(placeholders), None, None)
    return layout, next(iter(specs.values())).chunks[1]


def _solve_missing(
    study: Study,
    runs: list[int],
    length: int,
    jobs: Mapping[str, Job],
    ids: list[str],
    workspace: Workspace,
) -> dict[int, str]:
    """Solve the runs that the checkpoint lacks; return why each failed that did."""
    checkpoint = workspace.checkpoint
    assert checkpoint is not None
    names = [job.saved_names(ids) for job in jobs.values()]
    plans = [
        tiled_job(job, files, checkpoint, workspace.scratch.location)
        if job.form is not Form.AXES and workspace.scratch
        else job
        for job, files in zip(jobs.values(), names, strict=True)
    ]
    graph, saved, tasks = TaskGraph("Simulating and compressing"), checkpoint.names(), {}
    shared = graph.constant(study), graph.constant(plans)
    for run in runs:
        if not saved.issuperset(files := tuple(of_field[run] for of_field in names)):
            tasks[run] = graph.add(_solve_and_compress, *shared, run, length, checkpoint, files)
    outcomes = zip(tasks, graph.compute(list(tasks.values())), strict=True)
    return {run: reason for run, reason in outcomes if reason}


def _solve_and_compress(
    study: Study,
    plans: list[Job | TiledJob],
    run: int,
    length: int,
    checkpoint: Checkpoint,
    names: tuple[str, ...],
) -> str | None:
    """Save one run's compressed species; or return why the run failed."""
    fields = [
        _ByAxes(plan, len(plans)) if isinstance(plan, Job) else _InTiles(plan, run)
        for plan in plans
    ]
    corner = (0,) * len(study.grid.points)
    try:
        for i, block in enumerate(Solver(study, fields[0].job.sampling.point(run)).blocks(length)):
            for field, values in zip(fields, block, strict=True):
                field.take(values[None], (run, i * length, *corner))
    except SimulationError as error:
        return str(error)
    for field, name in zip(fields, names, strict=True):
        field.save(checkpoint, name)
    return None


class _ByAxes:
    """Collects a run's compressed blocks in memory."""

    def __init__(self, job: Job, field_count: int) -> None:
        self.job, self._field_count = job, field_count
        self._blocks: list[list[level_one.Part]] = []

    def take(self, block: np.ndarray, start: tuple[int, ...]) -> None:
        self._blocks.append(level_one.compress(block, start, self.job))
        held = 8 * self._field_count * sum(part.piece.size for [part] in self._blocks)
        self.job.memory.require(held, "Holding a compressed run", "a larger tol")

    def save(self, checkpoint: Checkpoint, name: str) -> None:
        length = len(self._blocks[0][0].piece.factors[0])
        merge = partial(level_one.merge_blocks, job=self.job)
        [part] = merge_grid(np.fromiter(self._blocks, object), length, merge)
        checkpoint.save(part, name)


class _InTiles:
    """Keeps a run's compressed blocks as tiles in the scratch folder."""

    def __init__(self, tiled: TiledJob, run: int) -> None:
        self.job, self._tiled = tiled.job, tiled
        self._joiner = tiled_runs.RunJoiner(call_now, run, tiled, tiled, rereads=False)

    def take(self, block: np.ndarray, start: tuple[int, ...]) -> None:
        times = range(start[1], start[1] + block.shape[1])
        self._joiner.take(times, [tiled_runs.compress(block, start, self._tiled)])

    def save(self, checkpoint: Checkpoint, name: str) -> None:
        checkpoint.save_tiled(self._joiner.finish(), name)
