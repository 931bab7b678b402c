"""Using the cheap runs for those fields whose good runs they predict clearly better."""

import logging

import numpy as np

from dask_rom.errors import InputError, warn
from dask_rom.parameters.design import Design
from dask_rom.predictors.fidelity.predictor import FidelityPredictor
from dask_rom.predictors.field_model import FieldModel
from dask_rom.predictors.interpolation.predictor import InterpolatingPredictor
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.interpolation.training import interpolated
from dask_rom.predictors.protocol import Predictor, TrainingRuns
from dask_rom.predictors.training import CompressedRuns, TrainingOptions
from dask_rom.snapshots.layout import Layout
from dask_rom.tensor.indexing import spread

logger = logging.getLogger(__name__)

#: The cheap runs help if they cut the leave-one-out error to this share.
_CLEAR_GAIN = 0.9
#: They do harm if they raise an error by this factor. Less may be chance, with few good runs.
_CLEAR_LOSS = 2
#: This many cheap runs show how rough the cheap runs are.
_SURVEYED_RUNS = 1000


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
    design, won = runs.layout.design, dict[str, Predictor]()
    # The good runs cannot judge, nor predict, what they do not vary.
    is_needed = options.is_forced or (design.reach.varies & ~design.varies).any()
    is_needed |= any(
        not np.isin(one.levels, one.values[: design.count]).all()
        for one in design.space.categories.values()
    )
    for name, lowest in interpolated(cheapest, options.fixed).items():
        good, between = runs.of_field(name), [one[name] for one in dearer]
        best = _chain(lowest, [*between, good])
        for level in list(between):
            others = [one for one in between if one is not level]
            if _error(without := _chain(lowest, [*others, good])) * _CLEAR_LOSS < _error(best):
                best, between = without, others
                warn(f"The set of {level.design.count} cheap runs harms {name}, and is left out.")
        if _helps(best, options.rivals[name]) or is_needed:
            won[name] = best
    return won


def _chain(lowest: InterpolatingPredictor, levels: list[TrainingRuns]) -> FidelityPredictor:
    below = _chain(lowest, levels[:-1]) if len(levels) > 1 else lowest
    return FidelityPredictor.fit(levels[-1], below)


def _error(predictor: Predictor) -> float:
    errors = predictor.left_out.errors
    return float(errors[np.isfinite(errors)].sum() / len(errors))


def _helps(ours: FidelityPredictor, rival: FieldModel) -> bool:
    """Return whether it does better at the good runs, and not much worse among the cheap ones.

    A few good runs cannot show that the cheap ones are noisy, or that one of them went wrong.
    """
    new, old, cheap = _error(ours), _error(rival.predictor), ours.level.cheap
    logger.info(
        "%s: the left-out error is %.1e with the cheap runs, and %.1e without",
        *(rival.field.name, new, old),
    )
    points = cheap.runs.design.points
    some = cheap.runs.design.order()[spread(len(points), _SURVEYED_RUNS)]
    misses = np.linalg.norm(cheap.runs.coefficients - cheap.left_out.predictions, axis=1)[some]
    size = np.linalg.norm(ours.runs.coefficients, axis=1).mean()
    expected = size * rival.typical_errors(points[some]).typical.mean()
    is_rough = abs(ours.correction.gain) * misses.mean() > _CLEAR_LOSS * expected
    return not (new >= _CLEAR_GAIN * old or is_rough)
