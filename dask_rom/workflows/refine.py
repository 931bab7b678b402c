"""Adding runs where the model needs them, until it is good enough or the budget is spent."""

import warnings

from dask_rom.cluster.workers import parallel_tasks
from dask_rom.errors import DaskRomWarning, InputError, warn
from dask_rom.model.fit import (
    Tolerance,
    checked_interpolation,
    checked_tolerance,
    fit,
    warn_if_trivial,
)
from dask_rom.model.model import Model, fitted_of
from dask_rom.model.suggestion import largest_estimate, suggest_points
from dask_rom.pde.recipe import recipe_of
from dask_rom.pde.study import Study
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.snapshots.sampling import read_sampling
from dask_rom.store.location import Location, StorageOptions, Url
from dask_rom.store.ownership import check_same_recipe
from dask_rom.store.snapshots import SnapshotStore
from dask_rom.workflows.folder import StudyFolder
from dask_rom.workflows.simulate import checked_points, simulate, study_coordinates


def refine(
    study: Study,
    out: Url | Location,
    *,
    max_runs: int,
    target_error: float | None = None,
    tol: Tolerance | None = None,
    interpolation: Interpolation | str | None = None,
    batch: int | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> Model:
    """Simulate a study's sweep, then repeat: suggest points, simulate them, and refit.

    The same call continues after an interruption, or with a larger budget. A run that diverges
    is left out with a warning, and counts against the budget.

    Parameters
    ----------
    study : Study
        Its sweep gives the first runs, and the range.
    out : str or path
        A folder or URL for ``snapshots.zarr`` and ``model.zarr``, which is saved each round.
    max_runs : int
        The budget, the sweep's own runs included.
    target_error : float, optional
        Stop once the estimated error is at most this throughout the range.
    tol, interpolation
        As for `fit`.
    batch : int, optional
        Runs per round; by default one per worker thread. Smaller batches place runs better.
    overwrite : bool
        Start afresh.
    storage_options : mapping, optional
        Passed to fsspec.

    Returns
    -------
    Model

    Warns
    -----
    DaskRomWarning
        If the budget is spent before the target is reached.
    """
    folder, points = StudyFolder(Location.of(out, storage_options)), checked_points(study, None)
    tol = checked_tolerance(tol, "one-pass")
    batch = parallel_tasks() if batch is None else batch
    if len(points) < 2 or max_runs < len(points) or batch < 1:
        raise InputError(
            f"Refining needs a sweep of two runs or more (it has {len(points)}), max_runs of at "
            f"least that (it is {max_runs}), and a batch of at least 1 (it is {batch})."
        )
    if target_error is not None and not target_error > (tol if isinstance(tol, float) else 0):
        raise InputError(f"The target error must be above tol, which is {tol}. Lower tol.")
    fixed = checked_interpolation(
        interpolation, read_sampling(study_coordinates(study, points), None)
    )
    if not overwrite:
        points += [point for point in _stored_points(study, folder) if point not in points]
    folder.check_model_replaceable(study, points, tol, overwrite=overwrite)
    folder.bind(study, overwrite=overwrite)
    failed: list[dict[str, float]] = []
    while True:
        wanted = [point for point in points if point not in failed]  # each is tried once
        with warnings.catch_warnings(action="ignore", category=DaskRomWarning):  # said once, below
            snapshots = simulate(
                study, folder.snapshots, points=wanted, overwrite=overwrite, skip_failed=True
            )
            model = fit(snapshots, tol=tol, interpolation=fixed, checkpoint=folder.checkpoint)
        overwrite = False
        model.save(folder.model, overwrite=True)
        trained = model.points
        failed = [point for point in points if point not in trained]
        error = largest_estimate(fitted_of(model))
        if len(points) >= max_runs or error <= (target_error or 0):
            break
        suggested = suggest_points(
            fitted_of(model), min(batch, max_runs - len(points)), avoid=failed
        )
        if not (new := [point for point in suggested if point not in points]):
            break
        points += new
    for reason in SnapshotStore.open(folder.snapshots).status().failed.values():
        warn(f"{reason} It is left out.")
    if target_error and error > target_error:
        warn(
            f"After {len(points)} runs the largest estimated error is {error:.1e}, "
            f"above the target {target_error:g}."
        )
    return warn_if_trivial(fitted_of(model))


def _stored_points(study: Study, folder: StudyFolder) -> list[dict[str, float]]:
    if (store := SnapshotStore.open_if_begun(folder.snapshots)) is None:
        return []
    check_same_recipe(folder.snapshots, store.recipe, recipe_of(study))
    return [
        store.point(run) for run in sorted(set(range(store.run_count)) - store.status().dropped)
    ]
