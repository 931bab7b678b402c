"""Judging a model: against true runs, or by predicting each of its runs from the others."""

import logging
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dask_rom.logs import stage
from dask_rom.model import summary
from dask_rom.model.fitted import FittedModel
from dask_rom.model.judging import validation
from dask_rom.parameters.design import Design
from dask_rom.parameters.distances import nearest_runs
from dask_rom.predictors.trivial import relative
from dask_rom.snapshots.layout import with_run_dim

logger = logging.getLogger(__name__)

#: An input's columns differ by rounding when it is read in other blocks.
_SAME_POINT = 1e-12


@dataclass(frozen=True, eq=False)
class Assessment:
    """A validation's result, with what the report shows beyond it."""

    errors: xr.Dataset
    design: Design
    curves: dict[str, np.ndarray]
    #: The true runs; None for leave-one-out.
    snapshots: xr.Dataset | None
    #: Which of the runs the model did not see.
    is_unseen: np.ndarray
    warning: str | None


@stage(logger, "Validating")
def assess(model: FittedModel, snapshots: xr.Dataset | None) -> Assessment:
    """Measure a model's errors."""
    if snapshots is None:
        design, is_unseen = model.design, np.ones(model.run_count, bool)
        errors = {name: validation.leave_one_out(field) for name, field in model.fields.items()}
    else:
        from dask_rom.model.judging.comparison import compare  # needs dask, as predicting does not

        snapshots = with_run_dim(snapshots, model.design.names)
        design, errors = compare(model, snapshots)
        space = design.space  # an input's columns have no units
        sizes = np.where(space.is_of(space.names), np.abs(model.design.ends).max(axis=0), 0)
        sizes = np.where(space.is_of(space.forcings) & ~model.design.varies, np.inf, sizes)
        theirs, ours = (one.points / np.where(sizes, sizes, 1) for one in (design, model.design))
        is_unseen = nearest_runs(theirs, ours)[1] > _SAME_POINT
    runs = model.layout.coordinates if snapshots is None else snapshots
    labelled = validation.as_dataset(errors, model, design, runs)
    trivial = np.flatnonzero(validation.trivial_runs(labelled, model) & is_unseen)
    warning = summary.trust_warning(model) if snapshots is None else None
    if snapshots is not None and 2 * trivial.size >= max(1, is_unseen.sum()):
        those = labelled.isel(run=trivial).mean("run")
        plain = np.minimum(those["nearest_run_error"].values, those["mean_run_error"].values)
        worst = np.nan_to_num(relative(those["error"].values, plain)).argmax()
        error, least = those["error"].values[worst], plain[worst]
        warning = (
            f"On {trivial.size} of {is_unseen.sum()} unseen runs, the first being "
            f"{design.label(trivial[0])}, the model is {summary.TRIVIAL}: "
            f"its mean error there is {error:.2g}, and theirs {least:.2g}."
            + summary.dynamics_hint(model)
        )
    curves = {name: field[validation.CURVES] for name, field in errors.items()}
    return Assessment(labelled, design, curves, snapshots, is_unseen, warning)
