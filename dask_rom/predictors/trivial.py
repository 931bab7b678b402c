"""The trivial predictors, which a model must beat: the nearest run, and the mean of the runs."""

import numpy as np

from dask_rom.predictors.distances import batches, distances, left_out_distances
from dask_rom.predictors.leave_out_groups import shared_levels
from dask_rom.predictors.protocol import TrainingRuns
from dask_rom.predictors.scaling import ParameterScaling

#: A model must bring the error below this share of a trivial predictor's to count as better.
TRIVIAL_SHARE = 0.75
#: Distances that agree to this share are a tie, whatever the units' rounding did to them.
_TIE = 1e-9


def relative(misses: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Return `misses` over `norms`, where no miss is no error even if the norm is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(misses == 0, 0.0, misses / norms)


def trivial_predictions(
    runs: TrainingRuns, scaling: ParameterScaling, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients of the nearest run and of the mean, for each point."""
    trained, asked = scaling.centred(runs.sampling.points), scaling.centred(points)
    order = runs.sampling.order()
    parts = batches(len(asked), len(trained))
    nearest = np.concatenate([_nearest(distances(asked[part], trained), order) for part in parts])
    return runs.coefficients[nearest], np.tile(runs.coefficients.mean(axis=0), (len(asked), 1))


def trivial_errors(runs: TrainingRuns, scaling: ParameterScaling) -> tuple[np.ndarray, np.ndarray]:
    """Return the two predictors' relative errors at each run, left out as it is for a model."""
    values, order = runs.coefficients, runs.sampling.order()
    centred, misses = scaling.centred(runs.sampling.points), np.zeros(len(values))
    for gone, gaps in left_out_distances(centred, shared_levels(centred)):
        miss = np.linalg.norm(values[_nearest(gaps, order)] - values[gone], axis=1)
        misses[gone] = np.maximum(misses[gone], miss)
    means, norms = (values.sum(axis=0) - values) / (len(values) - 1), np.linalg.norm(values, axis=1)
    return relative(misses, norms), relative(np.linalg.norm(values - means, axis=1), norms)


def _nearest(gaps: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return each row's nearest run; of several, the first in `order`."""
    is_tied = gaps <= gaps.min(axis=1, keepdims=True) * (1 + _TIE)
    return order[is_tied[:, order].argmax(axis=1)]
