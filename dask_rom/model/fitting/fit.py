"""From snapshots to a model."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from dask_rom.cluster.memory import Memory
from dask_rom.compression import paper
from dask_rom.compression.checkpoint import open_checkpoint
from dask_rom.compression.compressed_field import CompressedField
from dask_rom.compression.decompose import check_tolerance
from dask_rom.compression.routes import compress_source
from dask_rom.errors import InputError, unknown, warn
from dask_rom.logs import stage
from dask_rom.model.fitted import FittedModel, Method
from dask_rom.model.fitting.auto_tol import tighter_tol
from dask_rom.model.fitting.faint_signal import is_faint, tol_from_sample, tried
from dask_rom.model.fitting.options import Bounds, FitOptions, Transforms
from dask_rom.model.fitting.run_sets import RunSets
from dask_rom.model.model import Model
from dask_rom.model.summary import sign_warning, trust_warning
from dask_rom.parameters.design import Design
from dask_rom.predictors.candidates import Failure, attempt
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.interpolation.tuning import check_settings, tuning_bytes
from dask_rom.predictors.training import CompressedRuns, check_predictor, train
from dask_rom.snapshots.layout import Layout, Weights
from dask_rom.snapshots.source import Source
from dask_rom.store.location import Location, StorageOptions, Url

logger = logging.getLogger(__name__)

DEFAULT_TOL = 1e-4
METHODS = ("one-pass", "paper")

Tolerance = float | Literal["auto"]


@stage(logger, "The whole fit")
def fit(
    snapshots: xr.Dataset,
    *,
    tol: Tolerance | None = None,
    method: Literal["one-pass", "paper"] = "one-pass",
    parameters: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    low_fidelity: xr.Dataset | Sequence[xr.Dataset] | None = None,
    weights: Weights = None,
    interpolation: Interpolation | str | None = None,
    predictor: str = "auto",
    transform: Transforms = None,
    bounds: Bounds = None,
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
        By default 1e-4. It is an upper limit: a field whose runs differ only faintly, on a large
        background, is read again and compressed more tightly, unless that is noise. "auto" looks
        at a sample of the runs, and takes the loosest tolerance that hardly changes the errors
        between them; ``model.tol`` says which.
        With "dynamics" the guarantee holds too, since a training point gives its compressed run.
        Elsewhere, local equations are solved to a hundredth of `tol`, and may do far better than
        it; reduced operators learn from the compressed runs, and cannot. There "auto" is 1e-4.
    method : {"one-pass", "paper"}
        "one-pass" compresses each block as it is read. Most snapshots are read once; those of a
        long basis, a faint signal, ``tol="auto"`` or learned dynamics may be read again.
        "paper" is the algorithm of Karasözen, Uzunca and Mülayim with their thresholds and their
        Gaussian; it takes no `tol`.
    parameters : sequence of str, optional
        By default, the numeric coordinates along ``run``. They may also be dims of their own. One
        of text or of truth values is a category, if it is named here or was when it was ingested.
    inputs : sequence of str, optional
        Variables or coordinates along ``run`` and other dims that tell the runs apart: fields, or
        histories along ``time``. With "dynamics", a history is a forcing.
        ``"node_position"`` makes the shape an input, for runs that were ingested with ``morph``
        or ``moving_mesh``. Unless `parameters` names them, numbers that only describe the shape
        are then no parameters; the model says which.
    low_fidelity : xarray.Dataset, or a list of them with the cheapest first, optional
        Cheap runs of the same problem, on any grid and at any points, which `snapshots` correct.
        `tol`, the errors and their estimates are those of `snapshots`.
    weights : str or xarray.DataArray, optional
        Positive cell sizes that define the norm, for each field that has their dims.
    interpolation : Interpolation or str, optional
        Choices to fix, or just the kind. The rest is chosen by leave-one-out error.
    predictor : {"auto", "interpolation", "aligned", "dynamics", "multifidelity"}
        "aligned" interpolates the runs at equal phases of what moves in them, and not at equal
        times. "auto" takes that for a field where it clearly wins by leave-one-out, unless
        `interpolation` fixes something. "dynamics" learns equations of motion for the fields with
        time, and integrates them to predict, also past the last snapshot. If they predict clearly
        worse than "auto" does, the model is that of "auto", and a warning says why.
        "multifidelity" uses the cheap runs even where they do not seem to help.
    transform : {"log", "sqrt", "asinh"}, or a dict of them by field, optional
        For fields that span decades. `tol` then holds for the transformed field, while errors are
        still reported in the field's own units.
    bounds : (low, high), or a dict of them by field, optional
        Predictions are kept within these; None stands for no limit.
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
        If the model is no better than a trivial predictor, predicts negative values where the
        runs have none, lacks the dynamics that were asked for, or gains nothing by the cheap runs;
        and if a run has blown up, or the runs only mirror each other.

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
    >>> model.parameters, model.fields, model.tol
    (('a',), ('u',), 0.0001)
    """
    tol = checked_tolerance(tol, method)
    if method == "paper" and checkpoint is not None:
        raise InputError(
            "method='paper' reads the snapshots several times, and takes no checkpoint."
        )
    options = FitOptions(predictor, transform, bounds)
    if method == "paper" and options.reads_snapshots:
        raise InputError(f"method='paper' interpolates, so it takes no predictor={predictor!r}.")
    parameters = [parameters] if isinstance(parameters, str) else parameters
    if method == "paper" and (inputs or low_fidelity is not None):
        raise InputError(
            "method='paper' interpolates over numbers, so it takes no inputs or cheap runs."
        )
    if low_fidelity is not None and predictor in ("aligned", "dynamics"):
        raise InputError(f"Cheap runs are interpolated, so predictor={predictor!r} takes none.")
    sets = RunSets.of(snapshots, low_fidelity, parameters, inputs, weights, options)
    if interpolation is None and method == "paper":
        interpolation = paper_interpolation(sets.layout)
    fixed = checked_interpolation(interpolation, sets.layout.design.reach)
    check_predictor(predictor, sets.layout.design, sets.layout, fixed)
    location = None if checkpoint is None else Location.of(checkpoint, storage_options)
    if tol is None:
        runs = sets.for_training(paper.compress_source(*sets.parts[0]), 0.0)
        return model_with_warnings(build_model(runs, predictor, fixed, method, None))
    model = _one_pass(sets, tol, options, fixed, location)
    if sets.cheap_counts and not any(one.has_cheap_runs for one in model.fields.values()):
        alone = RunSets.of(sets.good, None, sets.layout.design.names, inputs, weights, options)
        alone = replace(alone, may_drop=sets.may_drop)
        model = replace(_one_pass(alone, tol, options, fixed, location), fallback=model.fallback)
    return model_with_warnings(model)


def _one_pass(
    sets: RunSets,
    tol: Tolerance,
    options: FitOptions,
    fixed: Interpolation,
    checkpoint: Location | None,
) -> FittedModel:
    def fitted(tol: float, *, looks_for_faint: bool = True) -> FittedModel:
        """Return the model that guarantees `tol`."""
        fields, tols = dict[str, CompressedField](), [tol]
        for layout, source in sets.parts:
            fields |= _compressed(layout, source, tol, checkpoint)
            for name in (n for n in layout.fields if looks_for_faint and is_faint(fields[n], tol)):
                tighter = tol_from_sample(fields[name], tol, layout, source, sets.good[name].dtype)
                alone = replace(layout, fields={name: layout.fields[name]})
                compress = partial(_compressed, alone, source, tighter, checkpoint)
                if tighter < tol and (again := tried(tighter, compress)):
                    logger.info(
                        "%s: took tol=%g, since its runs differ only faintly", name, tighter
                    )
                    fields |= again
                    tols.append(tighter)
        runs = sets.for_training(fields, min(tols))
        return build_model(runs, options.predictor, fixed, "one-pass", tol)

    may_choose = tol == "auto" and not options.reads_snapshots
    if not (chosen := sets.chosen_tol(fixed) if may_choose else None):
        if tol == "auto":
            logger.info("Taking the default tol, since no sample shows this predictor's errors")
        return fitted(DEFAULT_TOL if tol == "auto" else tol)
    model = fitted(chosen, looks_for_faint=False)  # that tolerance follows the errors already
    while tighter := tighter_tol(model):
        logger.info("Fitting again with tol=%g, since the predictor can use that", tighter)
        found = attempt(f"tol={tighter:g}", partial(fitted, tighter, looks_for_faint=False))
        if isinstance(found, Failure):
            break
        model = found
    return model


def _compressed(
    layout: Layout, source: Source, tol: float, checkpoint: Location | None
) -> dict[str, CompressedField]:
    if checkpoint is None:
        return compress_source(layout, source, tol, None)
    with open_checkpoint(checkpoint, is_local=source.is_local) as saved:
        return compress_source(layout, source, tol, saved)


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
    interpolation: Interpolation | str | None, design: Design
) -> Interpolation:
    """Return the fixed choices of interpolation, having checked that they suit the runs."""
    fixed = (
        interpolation if isinstance(interpolation, Interpolation) else Interpolation(interpolation)
    )
    space = design.space
    also = {*design.columns, *space.fields}
    if fixed.log:
        fixed = replace(fixed, log=tuple(space.by_own_names(dict.fromkeys(fixed.log), also)))
    if others := [name for name in fixed.log or () if name not in space.numbers]:
        raise InputError(f"Interpolation's log= is for numbers, unlike {others[0]!r}.")
    if fixed.length_scales:
        given = space.by_own_names(fixed.length_scales, also)
        pairs = zip(space.scales, space.owners.tolist(), strict=True)
        of_members = {scale: given[owner] for scale, owner in pairs if scale and owner in given}
        fixed = replace(fixed, length_scales=of_members | given)
    check_settings(fixed, design)
    needed = tuning_bytes(design.count)
    Memory.of_client().require(needed, f"Interpolating {design.count:,} runs", "fewer runs")
    return fixed


def paper_interpolation(layout: Layout) -> Interpolation:
    """Return the Gaussian exp(-ω² / 2ρ), with ρ the parameters' range over the number of runs.

    The paper adds no polynomial. But a logarithm needs a constant, or its units would decide.
    """
    design = layout.design
    degree = 0 if any(field.is_logarithmic for field in layout.fields.values()) else -1
    rho = float(np.linalg.norm(np.ptp(design.points, axis=0))) / design.count
    lengths = dict.fromkeys(design.columns, math.sqrt(2 * rho) or 1.0)
    return Interpolation("gaussian", degree, length_scales=lengths, ridge=0, normalize=False)


def build_model(
    runs: CompressedRuns, predictor: str, fixed: Interpolation, method: Method, tol: float | None
) -> FittedModel:
    """Give each compressed field its predictor."""
    fields, fallback = train(runs, predictor, fixed)
    return FittedModel(runs.layout, fields, method, tol, fallback)


@stage(logger, "Checking the model")
def model_with_warnings(model: FittedModel) -> Model:
    """Warn if a model is not worth having or is unphysical, and return it as users hold it."""
    for message in filter(None, [model.fallback, trust_warning(model), sign_warning(model)]):
        warn(message)
    return Model(model)
