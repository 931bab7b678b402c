"""The trivial predictors, which a model must beat: the nearest run, and the mean of the runs."""

import numpy as np

from dask_rom.parameters.distances import batches, distances, left_out_distances
from dask_rom.parameters.scaling import ParameterScaling
from dask_rom.predictors.protocol import TrainingRuns

#: A model must bring the error below this share of a trivial predictor's to count as better.
TRIVIAL_SHARE = 0.9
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
    trained, asked = scaling.centred(runs.design.points), scaling.centred(points)
    order = runs.design.order()
    parts = batches(len(asked), len(trained))
    nearest = np.concatenate([_nearest(distances(asked[part], trained), order) for part in parts])
    return runs.coefficients[nearest], np.tile(runs.coefficients.mean(axis=0), (len(asked), 1))


def trivial_left_out(
    runs: TrainingRuns, scaling: ParameterScaling
) -> tuple[np.ndarray, np.ndarray]:
    """Return the two predictions of each run, which is left out as it is for a model."""
    values, order = runs.coefficients, runs.design.order()
    centred, misses = scaling.centred(runs.design.points), np.full(len(values), -1.0)
    worst = np.empty(len(values), int)
    for gone, gaps in left_out_distances(centred, scaling.levels(centred)):
        nearest = _nearest(gaps, order)
        miss = np.linalg.norm(values[nearest] - values[gone], axis=1)
        is_worse = miss > misses[gone]
        worst[gone[is_worse]], misses[gone[is_worse]] = nearest[is_worse], miss[is_worse]
    return values[worst], (values.sum(axis=0) - values) / (len(values) - 1)


def trivial_errors(runs: TrainingRuns, scaling: ParameterScaling) -> list[np.ndarray]:
    """Return the relative errors of `trivial_left_out`."""
    values, norms = runs.coefficients, np.linalg.norm(runs.coefficients, axis=1)
    guesses = trivial_left_out(runs, scaling)
    return [relative(np.linalg.norm(values - guess, axis=1), norms) for guess in guesses]


def better_of(nearest: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return the errors of the one that is better on the whole; nobody knows which, run by run."""
    counted = np.isfinite(nearest) & np.isfinite(mean)
    return nearest if nearest[counted].sum() <= mean[counted].sum() else mean


def _nearest(gaps: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return each row's nearest run; of several, the first in `order`."""
    is_tied = gaps <= gaps.min(axis=1, keepdims=True) * (1 + _TIE)
    return order[is_tied[:, order].argmax(axis=1)]
