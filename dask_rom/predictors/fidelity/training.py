"""Using the cheap runs for those fields whose good runs they predict clearly better."""

import logging

import numpy as np

from dask_rom.errors import InputError
from dask_rom.parameters.design import Design
from dask_rom.predictors.fidelity.predictor import FidelityPredictor
from dask_rom.predictors.field_model import FieldModel
from dask_rom.predictors.interpolation.predictor import InterpolatingPredictor
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.interpolation.training import interpolated
from dask_rom.predictors.protocol import Predictor, TrainingRuns
from dask_rom.predictors.training import CompressedRuns, TrainingOptions
from dask_rom.snapshots.layout import Layout

logger = logging.getLogger(__name__)

#: The cheap runs help if they cut the leave-one-out error to this share.
_CLEAR_GAIN = 0.9


def check(design: Design, layout: Layout | None, fixed: Interpolation) -> None:
    """Raise if there are no cheap runs."""
    if design.reach.count == design.count:
        raise InputError('predictor="multifidelity" needs low_fidelity= (--low-fidelity).')


def fit(runs: CompressedRuns, options: TrainingOptions) -> dict[str, Predictor]:
    """Return the predictors that win, each built up from the cheapest runs."""
    cheapest, *dearer = (
        {name: TrainingRuns(design, one.coefficients, one.errors) for name, one in fields.items()}
        for design, fields in reversed(runs.cheap)
    )
    design, won = runs.layout.design, {}
    # The good runs cannot judge, nor predict, what they do not vary.
    is_needed = options.is_forced or (design.reach.varies & ~design.varies).any()
    is_needed |= any(
        not np.isin(one.levels, one.values[: design.count]).all()
        for one in design.space.categories.values()
    )
    for name, lowest in interpolated(cheapest, options.fixed).items():
        predictor: InterpolatingPredictor | FidelityPredictor = lowest
        for level in [*(one[name] for one in dearer), runs.of_field(name)]:
            predictor = FidelityPredictor.fit(level, predictor)
        if _helps(predictor, options.rivals[name]) or is_needed:
            won[name] = predictor
    return dict(won)


def _helps(ours: Predictor, rival: FieldModel) -> bool:
    errors = np.array([one.left_out.errors for one in (ours, rival.predictor)])
    new, old = errors[:, np.isfinite(errors[0])].sum(axis=1) / errors.shape[1]
    logger.info(
        "%s: the left-out error is %.1e with the cheap runs, and %.1e without",
        *(rival.field.name, new, old),
    )
    return not new >= _CLEAR_GAIN * old
