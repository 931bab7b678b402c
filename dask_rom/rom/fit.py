"""From snapshots to a model."""

from collections.abc import Mapping, Sequence
from typing import Literal

import xarray as xr

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory
from dask_rom.cluster.workers import current_client
from dask_rom.errors import InputError, unknown, warn
from dask_rom.rom import paper
from dask_rom.rom.auto_tol import choose_tol
from dask_rom.rom.checkpoint import open_checkpoint
from dask_rom.rom.field import Compression
from dask_rom.rom.interpolation.settings import Interpolation
from dask_rom.rom.interpolation.tuning import check_settings, tuning_bytes
from dask_rom.rom.layout import Layout, Sampling, Weights, read_layout, with_run_dim
from dask_rom.rom.model import Model
from dask_rom.rom.model_file import Contents
from dask_rom.rom.routes import compress_source
from dask_rom.rom.source import Source
from dask_rom.rom.summary import trivial_warning
from dask_rom.rom.surrogate import Surrogate, tune
from dask_rom.store.location import Location, StorageOptions, Url
from dask_rom.tensor.decompose import check_tolerance

DEFAULT_TOL = 1e-4
METHODS = ("one-pass", "paper")
#: From this many runs on, tuning takes seconds, and the fields are tuned side by side.
_SLOW_TO_TUNE = 200

Tolerance = float | Literal["auto"]


def fit(
    snapshots: xr.Dataset,
    *,
    tol: Tolerance | None = None,
    method: Literal["one-pass", "paper"] = "one-pass",
    parameters: Sequence[str] | None = None,
    weights: Weights = None,
    interpolation: Interpolation | str | None = None,
    checkpoint: Url | Location | None = None,
    storage_options: StorageOptions = None,
) -> Model:
    """Compress snapshots, and interpolate them over their parameters.

    Dask-backed snapshots are processed block by block on the current scheduler or cluster. Others
    are processed in this process, where they already are.

    Parameters
    ----------
    snapshots : xarray.Dataset
        Fields with dims ``(run, time, *space)`` in any order. ``time`` is optional.
    tol : float or "auto", optional
        Guarantees ``norm(run - model) <= tol * norm(run)`` for each field of each training run.
        By default 1e-4. "auto" looks at a sample of the runs, and takes the loosest tolerance
        that hardly changes the errors between them; ``model.tol`` says which.
    method : {"one-pass", "paper"}
        "one-pass" reads each block once. "paper" is the algorithm of Karasözen, Uzunca and
        Mülayim with their thresholds and their Gaussian; it takes no `tol`.
    parameters : sequence of str, optional
        By default, the numeric coordinates along ``run``. They may also be dims of their own.
    weights : str or xarray.DataArray, optional
        Positive cell sizes that define the norm, for each field that has their dims.
    interpolation : Interpolation or str, optional
        Choices to fix, or just the kind. The rest is chosen by leave-one-out error.
    checkpoint : str or path, optional
        A folder or URL for compressed runs. They then wait there instead of in the workers'
        memory, and a later fit does not read those runs again. Tiles of a long basis wait there
        too; without it, they wait in dask's temporary directory.
    storage_options : mapping, optional
        Passed to fsspec for `checkpoint`.

    Returns
    -------
    Model
        A long basis of over 200 MB stays where its tiles waited, until the model is dropped.
        `Model.save` makes a lasting copy.

    Warns
    -----
    DaskRomWarning
        If the model is no better than a trivial predictor.
    """
    tol = checked_tolerance(tol, method)
    if method == "paper" and checkpoint is not None:
        raise InputError(
            "method='paper' reads the snapshots several times, and takes no checkpoint."
        )
    parameters = [parameters] if isinstance(parameters, str) else parameters
    snapshots = with_run_dim(snapshots, parameters)
    layout = read_layout(snapshots, parameters, weights)
    if interpolation is None and method == "paper":
        interpolation = paper.paper_interpolation(layout.sampling)
    fixed = checked_interpolation(interpolation, layout.sampling)
    source = Source.of(snapshots, layout.fields.values())
    if tol == "auto":
        tol = choose_tol(layout, source, fixed) or DEFAULT_TOL
    if tol is None:
        compressions = paper.compress_source(layout, source)
    elif checkpoint is None:
        compressions = compress_source(layout, source, tol, None)
    else:
        location = Location.of(checkpoint, storage_options)
        with open_checkpoint(location, is_local=source.is_local) as saved:
            compressions = compress_source(layout, source, tol, saved)
    return warn_if_trivial(build_model(layout, compressions, fixed, tol))


def checked_tolerance(tol: Tolerance | None, method: str) -> Tolerance | None:
    """Return the tolerance that a method will keep: None for the paper's."""
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if method != "paper":
        if isinstance(tol, str) and tol != "auto":
            raise InputError(f"tol must be a number or 'auto', not {tol!r}.")
        return DEFAULT_TOL if tol is None else tol if tol == "auto" else check_tolerance(tol)
    if tol is not None:
        raise InputError("method='paper' uses the paper's thresholds, and cannot promise a tol.")
    return None


def checked_interpolation(
    interpolation: Interpolation | str | None, sampling: Sampling
) -> Interpolation:
    """Return the fixed choices of interpolation, having checked that they suit the runs."""
    fixed = (
        interpolation if isinstance(interpolation, Interpolation) else Interpolation(interpolation)
    )
    check_settings(fixed, sampling)
    needed = tuning_bytes(len(sampling.points))
    Memory.of_client().require(needed, f"Interpolating {len(sampling.points):,} runs", "fewer runs")
    return fixed


def build_model(
    layout: Layout, compressions: Mapping[str, Compression], fixed: Interpolation, tol: float | None
) -> Model:
    """Tune each field's interpolator."""
    sampling, runs = layout.sampling, len(layout.sampling.points)
    arguments = [(one.coefficients, one.errors, sampling, fixed) for one in compressions.values()]
    is_worth_sending = runs >= _SLOW_TO_TUNE and len(arguments) > 1 and current_client()
    if is_worth_sending and tuning_bytes(runs) < Memory.of_workers().per_task:
        graph = TaskGraph("Tuning")
        tuned = graph.compute([graph.add(tune, *map(graph.share, given)) for given in arguments])
    else:
        tuned = [tune(*given) for given in arguments]
    by_name = dict(zip(compressions, tuned, strict=True))
    surrogates = {
        name: Surrogate(field, compressions[name], *by_name[name])
        for name, field in layout.fields.items()
    }
    return Model(Contents(layout, surrogates, "one-pass" if tol else "paper", tol))


def warn_if_trivial(model: Model) -> Model:
    """Warn if a model is not worth having, and return it."""
    if message := trivial_warning(model._contents):
        warn(message)
    return model
