"""Adding runs where the model needs them, until it is good enough or the budget is spent."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

from dask_rom.cluster.workers import parallel_tasks
from dask_rom.errors import DaskRomWarning, InputError, warn
from dask_rom.ingestion.contents.selection import Choices, Dims
from dask_rom.ingestion.destination import Destination
from dask_rom.ingestion.ingest import Parameters, points_of
from dask_rom.ingestion.launching import check_made_alike
from dask_rom.model.fitting.fit import Tolerance, checked_tolerance, fit, model_with_warnings
from dask_rom.model.fitting.options import Bounds, FitOptions, Transforms
from dask_rom.model.model import Model, fitted_of
from dask_rom.model.quantities.goal import Constraints, Goal
from dask_rom.model.quantities.quantity import Reduction
from dask_rom.model.suggestion import largest_error_in_time, largest_estimate, suggest_points
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.store.location import Location, StorageOptions, Url
from dask_rom.store.runs.snapshots import SnapshotStore
from dask_rom.studies.study import Study
from dask_rom.workflows.folder import StudyFolder
from dask_rom.workflows.run import check_choices
from dask_rom.workflows.simulators import Simulator, function_simulator, simulator_of

logger = logging.getLogger(__name__)


def refine(
    study: Study | Callable[..., Any],
    out: Url | Location,
    *,
    max_runs: int,
    target_error: float | None = None,
    quantity: Reduction | None = None,
    constraints: Constraints = (),
    maximize: bool = False,
    tol: Tolerance | None = None,
    interpolation: Interpolation | str | None = None,
    predictor: str = "auto",
    transform: Transforms = None,
    bounds: Bounds = None,
    batch: int | None = None,
    overwrite: bool = False,
    allow_command: bool = False,
    parameters: Parameters | None = None,
    dims: Dims | Mapping[str, Dims] | None = None,
    coords: Mapping[str, Any] | None = None,
    storage_options: StorageOptions = None,
) -> Model:
    """Simulate a study's sweep, then repeat: suggest points, simulate them, and refit.

    The same call continues after an interruption, or with a larger budget. A run that fails
    is left out with a warning, and counts against the budget.

    Parameters
    ----------
    study : Study or callable
        A study, whose sweep gives the first runs and the range. Or a solver as `ingest` takes
        one: a function of the parameters that yields snapshots, or returns a steady one.
    out : str or path
        A folder or URL for ``snapshots.zarr`` and ``model.zarr``, which is saved each round.
    max_runs : int
        The budget, the sweep's own runs included.
    target_error : float, optional
        Stop once a prediction's ``estimated_error`` is at most this throughout the range.
    quantity, constraints, maximize
        As for `optimize`. The runs then seek that optimum, and not a small error everywhere.
    tol, interpolation, predictor, transform, bounds
        As for `fit`.
    batch : int, optional
        Runs per round; by default one per worker thread. Smaller batches place runs better.
    overwrite : bool
        Start afresh.
    allow_command : bool
        Let a study with a ``[solver]`` table run its command, which can do all that you can.
    parameters, dims, coords
        For a function, as for `ingest`. `parameters` gives the first runs, and the range.
    storage_options : mapping, optional
        Passed to fsspec.

    Returns
    -------
    Model

    Warns
    -----
    DaskRomWarning
        If the budget is spent before the target is reached, or the snapshots are too far apart
        for it to hold between them.

    Examples
    --------
    >>> import dask_rom
    >>> study = dask_rom.Study.load("demo").replace(grid={"points": [17, 17]}, time={"end": 0.1})
    >>> len(dask_rom.refine(study, "refined", max_runs=10).points)
    10
    """
    if callable(study):
        if parameters is None:
            raise InputError("Give the points of the first runs, as parameters=.")
        simulator = function_simulator(study, Choices.of(None, dims, False), coords or {})
        points = points_of(parameters, storage_options)
    else:
        simulator, points = simulator_of(study, allow_command=allow_command), study.points
        if any(option is not None for option in (parameters, dims, coords)):
            raise InputError("parameters, dims and coords are for a function; a study has its own.")
    if isinstance(bounds, dict) and (named := [name for name in bounds if name in points[0]]):
        raise InputError(
            f"bounds= limits fields, and {named[0]} is a parameter. Its range is that of the "
            "first runs."
        )
    return refine_runs(
        simulator,
        points,
        StudyFolder(Location.of(out, storage_options)),
        max_runs=max_runs,
        target_error=target_error,
        goal=Goal.if_any(quantity, constraints, maximize),
        tol=tol,
        interpolation=interpolation,
        options=FitOptions(predictor, transform, bounds),
        batch=batch,
        overwrite=overwrite,
    )


def refine_runs(
    simulator: Simulator,
    points: list[dict[str, float]],
    folder: StudyFolder,
    *,
    max_runs: int,
    target_error: float | None,
    goal: Goal | None,
    tol: Tolerance | None,
    interpolation: Interpolation | str | None,
    options: FitOptions,
    batch: int | None,
    overwrite: bool,
) -> Model:
    """Refine from these first points; see `refine`."""
    tol = checked_tolerance(tol, "one-pass")
    batch = parallel_tasks() if batch is None else batch
    if len(points) < 2 or max_runs < len(points) or batch < 1:
        raise InputError(
            f"Refining needs a sweep of two runs or more (it has {len(points)}), max_runs of at "
            f"least that (it is {max_runs}), and a batch of at least 1 (it is {batch})."
        )
    if target_error is not None and not target_error > (tol if isinstance(tol, float) else 0):
        raise InputError(f"The target error must be above tol, which is {tol}. Lower tol.")
    check_choices(simulator, points, interpolation, options)
    simulator.check(folder.location)
    recipe = simulator.recipe()
    stored = [] if overwrite else _stored_points(recipe, folder)
    points = points + [point for point in stored if point not in points]
    folder.check_model_replaceable(recipe, points, tol, overwrite=overwrite)
    folder.bind(recipe, overwrite=overwrite)
    notes: list[str] = []
    failed: list[dict[str, float]] = []
    while True:
        wanted = [point for point in points if point not in failed]  # each is tried once
        with _warnings_kept_in(notes):
            destination = Destination(folder.snapshots, overwrite)
            snapshots = simulator.simulate(wanted, destination, skip_failed=True)
        with warnings.catch_warnings(action="ignore", category=DaskRomWarning):  # said once, below
            model = fit(
                snapshots,
                tol=tol,
                interpolation=interpolation,
                checkpoint=folder.checkpoint,
                **asdict(options),
            )
        overwrite = False
        model.save(folder.model, overwrite=True)
        trained = model.points
        failed = [point for point in points if point not in trained]
        error = largest_estimate(fitted_of(model))
        logger.info("With %d runs, the largest estimated error is %.1e", len(trained), error)
        if len(points) >= max_runs or error <= (target_error or 0):
            break
        suggested = suggest_points(
            fitted_of(model), min(batch, max_runs - len(points)), failed, goal
        )
        if not (new := [point for point in suggested if point not in points]):
            break
        points += new
    for note in dict.fromkeys(notes):
        warn(note)
    if target_error and error > target_error:
        warn(
            f"After {len(points)} runs the largest estimated error is {error:.1e}, "
            f"above the target {target_error:g}."
        )
    elif target_error:
        between = math.hypot(error, largest_error_in_time(fitted_of(model)))
        if between > target_error:
            warn(
                f"The target {target_error:g} is met at the saved times, but between them the "
                f"estimated error is up to {between:.1e}. For that, save more snapshots."
            )
    return model_with_warnings(fitted_of(model))


@contextmanager
def _warnings_kept_in(notes: list[str]) -> Iterator[None]:
    """Hold back our own warnings, which each round would repeat."""
    show = warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if issubclass(category, DaskRomWarning):
            notes.append(str(message))
        else:
            show(message, category, *where)

    with warnings.catch_warnings(action="always", category=DaskRomWarning):
        warnings.showwarning = keep  # type: ignore[assignment]
        yield


def _stored_points(recipe: Mapping[str, Any], folder: StudyFolder) -> list[dict[str, float]]:
    if (store := SnapshotStore.open_if_begun(folder.snapshots)) is None:
        return []
    check_made_alike(store, recipe)
    return [
        store.point(run) for run in sorted(set(range(store.run_count)) - store.status().dropped)
    ]
