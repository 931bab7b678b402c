"""The error of interpolating in time, which no number of runs can lower.

A time between two snapshots is a polynomial through the six nearest. Newton's series goes on with
the terms that a polynomial through eight would add (Stoer and Bulirsch, *Introduction to Numerical
Analysis*, section 2.1), so the difference between the two gives the error's size and its pattern.
"""

from collections.abc import Callable

import numpy as np

from dask_rom.model.field_model import FieldModel
from dask_rom.predictors.trivial import relative
from dask_rom.snapshots.coefficients import Coefficients, Solutions
from dask_rom.snapshots.times import STENCIL, Moments
from dask_rom.tensor.thinning import sample_key, spread

#: The series converges slowly where it matters: for noise, or a decay within one step, its next
#: two terms are a tenth to a quarter of the error. For resolved motion they are all of it.
_REST_OF_SERIES = 3
#: A norm is taken over so many of the times, and where no states give it, over so many cells.
_TIMES, _CELLS = 64, 1024


def is_interpolated(model: FieldModel, times: np.ndarray) -> bool:
    """Return whether some of these times is not a snapshot's."""
    return not np.isin(times, np.asarray(model.runs.times)).all()


def misses_in_time(
    model: FieldModel, times: np.ndarray, at: Callable[[Moments], np.ndarray]
) -> np.ndarray:
    """Return the likely misses at these times, as ``(point, time, ...)``.

    `at` gives the encoded numbers in that shape, at some moments.
    """
    saved = known = np.asarray(model.runs.times)
    if (beyond := times.max() - saved.max()) > 0:  # dynamics go on in the same steps
        step = np.ptp(saved) / (len(saved) - 1)
        known = np.append(saved, saved.max() + step * np.arange(1, beyond / step + STENCIL))
    # With no snapshots to spare, a lower order must do, whose difference is large enough as it is.
    order, factor = (
        (STENCIL + 2, _REST_OF_SERIES) if len(known) > STENCIL else (max(1, len(known) - 2), 1)
    )
    ours, other = Moments.of(known, times), Moments.of(known, times, order)
    steps, difference = Moments(
        times, np.hstack([ours.steps, other.steps]), np.hstack([ours.weights, -other.weights])
    ).compact()
    mixing = factor * difference.mix(np.eye(len(steps)))
    return np.moveaxis(
        np.tensordot(mixing, at(Moments.past_end(saved, known[steps])), (1, 1)), 0, 1
    )


def errors_in_time(model: FieldModel, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return for each point the relative error that interpolation adds to these times together."""
    compressed, saved = model.compressed, np.asarray(model.runs.times)
    times, cells = times[spread(len(times), _TIMES)], sample_key(model.field.shape[1:], _CELLS)

    def error(predicted: Coefficients) -> float:
        def at(moments: Moments) -> np.ndarray:
            if compressed.factors and not isinstance(predicted, Solutions):
                return compressed.states(predicted, moments)
            return compressed.expand(predicted, moments, cells)

        both = misses_in_time(model, times, at), at(Moments.past_end(saved, times))
        return float(relative(*np.linalg.norm(np.reshape(both, (2, -1)), axis=1)))

    predicted = model.predictor.coefficients(points)
    errors = np.array([error(predicted[row : row + 1]) for row in range(len(points))])
    return model.in_own_units(errors, predicted)


def error_halfway(model: FieldModel, points: np.ndarray) -> float:
    """Return the largest such error at these points, halfway between all the snapshots."""
    saved = np.unique([] if model.runs.times is None else model.runs.times)
    if len(saved) < max(2, model.field.tensor_shape[0]):  # then no time between can be asked for
        return 0.0
    return float(errors_in_time(model, points, (saved[1:] + saved[:-1]) / 2).max())
