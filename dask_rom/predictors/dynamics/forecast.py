"""How far to trust a prediction past the last snapshot, where no run can test it.

Beside the solution runs a *twin*: that of the equations which the first three quarters of the
times alone give, solved more exactly. Their relative gap g(t) grows where the later snapshots
changed the equations, and where the solution is sensitive. With e the estimate for the saved times,
which end at T,

    error(t) = max(e · t / T,  s · g(t),  e · T₄(R(t))).

The twins share the faults of their form. So if they differ by less than e in the early times, s ≥ 1
scales their gap up to that. Nor does either know of values that no run has. R is how far the values
reach from the middle of the runs' range, in half widths. What a fitted cubic leaves out grows as
Chebyshev's polynomial T₄(R) = 8R⁴ − 8R² + 1.

A gap may close by chance, so a single time gets the largest error up to then. Several times get
their root mean square, but at least what the first of them would get alone.
"""

from typing import Any

import numpy as np

from dask_rom.errors import SimulationError
from dask_rom.predictors.dynamics.law import EARLY_SHARE
from dask_rom.predictors.field_model import FieldModel
from dask_rom.predictors.protocol import Cost
from dask_rom.predictors.trivial import relative
from dask_rom.snapshots.coefficients import Solutions
from dask_rom.snapshots.times import Moments
from dask_rom.tensor.indexing import Key, sample_key

#: The gap is sampled this many times in each stretch as long as the training runs.
_SAMPLES_PER_SPAN = 8
#: The most samples in all, however long the forecast.
_MOST_SAMPLES = 256
#: The gap is sampled at this many cells.
_CELLS = 4096
#: Errors below this share of compression's come from solving the equations, not from their form.
_SOLVING_SHARE = 0.1
#: Two unrelated fields of one size differ by about this much.
_UNRELATED = 1.0


def passes_end(model: FieldModel, moments: Moments | None) -> bool:
    """Return whether some of the moments lie past the last snapshot."""
    if moments is None or model.predictor.cost < Cost.INTEGRATION:
        return False  # beside dynamics, any other field is constant
    return bool(moments.times.max() > np.asarray(model.runs.times).max())


def forecast_errors(model: FieldModel, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the relative errors of the encoded numbers at each time, as ``(point, time)``."""
    return _errors(model, points, times)[1]


def overall_forecast_errors(model: FieldModel, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return for each point the error of these times together."""
    then, up_to_then = _errors(model, points, times)
    return np.maximum(np.sqrt(np.mean(then**2, axis=1)), up_to_then.min(axis=1))


def _errors(model: FieldModel, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the module's error(t), and the largest of it up to t, as ``(2, point, time)``."""
    saved, solutions = np.asarray(model.runs.times), model.predictor.coefficients(points)
    assert isinstance(solutions, Solutions)
    spans = (times - saved[0]) / (saved[-1] - saved[0])
    within = model.estimate(points, solutions).error
    errors, is_later = np.tile(np.outer(within, spans.clip(1)), (2, 1, 1)), spans > 1
    if not is_later.any():
        return errors
    step = max(1 / _SAMPLES_PER_SPAN, spans.max() / _MOST_SAMPLES)
    saved_samples = np.linspace(0, 1, _SAMPLES_PER_SPAN + 1)[1:]
    samples = np.unique([*saved_samples, *np.arange(1, spans.max(), step), spans.max()])
    when = Moments.past_end(saved, saved[0] + samples * (saved[-1] - saved[0]))
    cells = sample_key(model.field.shape[1:], _CELLS)
    for row, own in enumerate(model.predictor.estimate(points, solutions.integrated()).error):
        solved, gaps = twin_gaps(model, solutions[row : row + 1], when, cells)
        gaps = relative(
            *(np.linalg.norm(one.reshape(len(samples), -1), axis=1) for one in (gaps, solved))
        )
        early = np.sqrt(np.mean(gaps[samples <= EARLY_SHARE] ** 2))
        is_of_form = own > _SOLVING_SHARE * model.compressed.errors.mean()
        scale = max(1, own / early) if is_of_form and early else 1
        squares = _reach(model, solved, cells) ** 2
        doubts = np.maximum(scale * gaps, own * (8 * squares * (squares - 1) + 1))
        doubts = np.where(samples < 1, 0, np.minimum(doubts, _UNRELATED))
        for out, curve in zip(errors[:, row], (doubts, np.maximum.accumulate(doubts)), strict=True):
            out[is_later] = np.maximum(out, np.interp(spans, samples, curve))[is_later]
    return errors


def _reach(model: FieldModel, encoded: np.ndarray, cells: Key) -> np.ndarray:
    """Return the R of the module's formula for each of some snapshots, which it overwrites."""
    low, high = model.extremes[0].min(), model.extremes[1].max()
    values = model.compressed.encoding.decode(encoded, cells).reshape(len(encoded), -1)
    return np.nan_to_num(np.fmax.reduce(np.abs(2 * values - low - high), axis=1) / (high - low))


def twin_gaps(
    model: FieldModel, solution: Solutions, times: Any, space: Key
) -> tuple[np.ndarray, np.ndarray]:
    """Return part of one solution, and its gap to its twin; all of it, if the twin blows up."""
    [ours] = model.compressed.expand(solution.integrated(), times, space)
    try:
        [theirs] = model.compressed.expand(solution.twins(), times, space)
    except SimulationError:
        return ours, ours
    return ours, theirs - ours
