"""How far to trust a prediction past the last snapshot, where no run can test it.

Beside the solution runs a *twin*: that of the equations which the first three quarters of the
times alone give, solved more exactly. Their relative gap g(t) grows where the later snapshots
changed the equations, and where the solution is sensitive. With e the estimate for the saved times,
which end at T,

    error(t) = max(e · t / T,  s · the largest g up to t).

The twins share the faults of their form. So if they differ by less than e in the early times, s ≥ 1
scales their gap up to that.
"""

from typing import Any

import numpy as np

from dask_rom.errors import SimulationError
from dask_rom.model.field_model import FieldModel
from dask_rom.predictors.dynamics.law import EARLY_SHARE
from dask_rom.predictors.trivial import relative
from dask_rom.snapshots.coefficients import Solutions
from dask_rom.snapshots.times import Moments
from dask_rom.tensor.long_factor import Key
from dask_rom.tensor.thinning import sample_key

#: The gap is taken so many times in each span of the saved times, and at most the second in all.
_LOOKS_PER_SPAN, _MOST_LOOKS = 8, 256
#: And at so many cells.
_CELLS = 4096
#: Errors below this share of compression's come from solving the equations, not from their form.
_SOLVING_SHARE = 0.1
#: Two unrelated fields of one size differ by about this much.
_UNRELATED = 1.0


def passes_end(model: FieldModel, moments: Moments | None) -> bool:
    """Return whether some of the moments lie past the last snapshot."""
    return moments is not None and bool(moments.times.max() > np.asarray(model.runs.times).max())


def forecast_errors(model: FieldModel, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the relative errors of the encoded numbers, as ``(point, time)``."""
    saved, solutions = np.asarray(model.runs.times), model.predictor.coefficients(points)
    assert isinstance(solutions, Solutions)
    spans = (times - saved[0]) / (saved[-1] - saved[0])
    within = model.predictor.estimate(points, solutions).error
    errors, is_later = np.outer(within, spans.clip(1)), spans > 1
    if not is_later.any():
        return errors
    step = max(1 / _LOOKS_PER_SPAN, spans.max() / _MOST_LOOKS)
    saved_looks = np.linspace(0, 1, _LOOKS_PER_SPAN + 1)[1:]
    looks = np.unique([*saved_looks, *np.arange(1, spans.max(), step), spans.max()])
    when = Moments.past_end(saved, saved[0] + looks * (saved[-1] - saved[0]))
    cells = sample_key(model.field.shape[1:], _CELLS)
    for row, own in enumerate(model.predictor.estimate(points, solutions.integrated()).error):
        sizes, gaps = (
            np.linalg.norm(values.reshape(len(looks), -1), axis=1)
            for values in twin_gaps(model, solutions[row : row + 1], when, cells)
        )
        gaps = relative(gaps, sizes)
        early = np.sqrt(np.mean(gaps[looks <= EARLY_SHARE] ** 2))
        is_of_form = own > _SOLVING_SHARE * model.compressed.errors.mean()
        scale = max(1, own / early) if is_of_form and early else 1
        grown = np.minimum(scale * np.maximum.accumulate(np.where(looks < 1, 0, gaps)), _UNRELATED)
        errors[row, is_later] = np.maximum(errors[row], np.interp(spans, looks, grown))[is_later]
    return errors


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
