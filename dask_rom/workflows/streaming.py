"""Compressing a study's blocks as the solver makes them, so that no snapshot is ever stored."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import dask.array as da

from dask_rom.cluster.memory import Memory
from dask_rom.compression.checkpoint import Checkpoint
from dask_rom.compression.compressed_field import CompressedField, loaded_if_small
from dask_rom.compression.plan import Form, Job
from dask_rom.compression.routes import Routes, Workspace, compress_jobs
from dask_rom.compression.tiles.tiled_field import tiled_job
from dask_rom.errors import warn
from dask_rom.model.fitted import FittedModel
from dask_rom.model.fitting.faint_signal import is_faint, tol_without_sample, tried
from dask_rom.model.fitting.fit import DEFAULT_TOL, Tolerance, build_model, checked_interpolation
from dask_rom.model.fitting.options import FitOptions
from dask_rom.parameters.design import read_design
from dask_rom.parameters.points import Point
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.training import CompressedRuns, check_predictor
from dask_rom.snapshots.layout import Layout, read_layout
from dask_rom.solvers.built_in import BuiltInSolver, recipe_of
from dask_rom.solvers.loop import check_failures, solve_runs
from dask_rom.solvers.sinks import CompressingSink
from dask_rom.studies.study import Study
from dask_rom.workflows.equations import field_specs, study_coordinates


def fit_while_solving(
    study: Study,
    points: Sequence[Point],
    checkpoint: Checkpoint,
    *,
    tol: Tolerance,
    options: FitOptions,
    interpolation: Interpolation | None = None,
    skip_failed: bool = False,
) -> FittedModel:
    """Return the model of a study's runs, solving only those that the checkpoint lacks.

    With no snapshots to look at, ``tol="auto"`` keeps the runs to the default tolerance, and
    loosens only their merging. If a field proves faint, the runs are solved once more.
    """
    memory, workspace = Memory.of_workers(), Workspace(checkpoint, is_local=False)
    layout, length = _describe(study, points, memory)
    layout = options.applied(layout)
    fixed = checked_interpolation(interpolation, layout.design)
    check_predictor(options.predictor, layout.design, layout, fixed)
    promised, recipe = DEFAULT_TOL if tol == "auto" else tol, recipe_of(study)
    ids = [
        hashlib.sha256(json.dumps([recipe, p], sort_keys=True).encode()).hexdigest() for p in points
    ]
    shape = (study.time.snapshots, *study.grid.points)
    chunks = da.core.normalize_chunks((length, *shape[1:]), shape)
    failures: dict[int, str] = {}
    models: list[FittedModel] = []

    def attempt(kept_tol: float, jobs: dict[str, Job]) -> None:
        pending = [run for run in range(len(points)) if run not in failures]
        failures.update(_solve_missing(study, pending, length, jobs, ids, workspace))
        check_failures(list(failures.values()), len(points), skip_failed=skip_failed)
        sound = [run for run in pending if run not in failures]
        kept = options.applied(_describe(study, [points[run] for run in sound], memory)[0])
        jobs = {name: replace(job, design=kept.design) for name, job in jobs.items()}
        run_ids = {name: [ids[run] for run in sound] for name in jobs}

        def merged(final_tol: float) -> FittedModel:
            fields: dict[str, CompressedField] = dict(
                compress_jobs(jobs, {}, run_ids, workspace, final_tol)
            )
            fixed = checked_interpolation(interpolation, kept.design)
            runs = CompressedRuns(kept, loaded_if_small(fields))
            return build_model(runs, options.predictor, fixed, "one-pass", max(final_tol, promised))

        models.append(merged(kept_tol))
        if tol == "auto" and (useful := models[-1].useful_tol or 0) > kept_tol:
            models.append(merged(useful))

    def solve_and_compress(kept_tol: float) -> None:
        run_ids = dict.fromkeys(layout.fields, ids)
        routes = Routes(layout, kept_tol, memory, workspace, lambda *_: chunks, run_ids)
        routes.follow(partial(attempt, kept_tol))

    solve_and_compress(promised)
    faint = [
        one.compressed for one in models[0].fields.values() if is_faint(one.compressed, promised)
    ]
    tighter = min((tol_without_sample(one, promised) for one in faint), default=promised)
    if tighter < promised:
        tried(tighter, partial(solve_and_compress, tighter))
    for reason in failures.values():
        warn(f"{reason} It is left out.")
    return models[-1]


def _describe(study: Study, points: Sequence[Point], memory: Memory) -> tuple[Layout, int]:
    """Return the layout that the snapshots would have, and the snapshots in a block."""
    specs = field_specs(study, len(points), memory)
    placeholders = {
        name: (spec.dims, da.empty(spec.shape, chunks=-1)) for name, spec in specs.items()
    }
    runs = study_coordinates(study, points).assign(placeholders)
    layout = read_layout(runs, read_design(runs, None), None)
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
    names = {name: job.saved_names(ids) for name, job in jobs.items()}
    plans = {
        name: tiled_job(job, names[name], checkpoint, workspace.scratch.location)
        if job.form is not Form.AXES and workspace.scratch
        else job
        for name, job in jobs.items()
    }
    saved, design = checkpoint.names(), next(iter(jobs.values())).design
    missing = [run for run in runs if any(files[run] not in saved for files in names.values())]
    points = {run: design.point(run) for run in missing}
    sink_for = partial(CompressingSink, plans, names, checkpoint, length)
    return solve_runs(BuiltInSolver(study), points, sink_for, "Simulating and compressing")
