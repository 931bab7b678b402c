"""How far to trust a prediction past the last snapshot, where no run can test it.

Beside the solution runs a *twin*: that of the equations which the first three quarters of the
times alone give, solved more exactly. Their relative gap g(t) grows where the later snapshots
changed the equations, and where the solution is sensitive. With e the estimate for the saved times,
which end at T,

    error(t) = max(e · t / T,  s · the largest g up to t).

The twins share the faults of their form. So if they differ by less than e in the early times, s ≥ 1
scales their gap up to that.
"""

import numpy as np

from dask_rom.errors import SimulationError
from dask_rom.model.field_model import FieldModel
from dask_rom.model.own_units import sample_key
from dask_rom.predictors.dynamics.law import EARLY_SHARE
from dask_rom.predictors.trivial import relative
from dask_rom.snapshots.coefficients import Solutions
from dask_rom.snapshots.times import Moments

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
    step = max(1 / _LOOKS_PER_SPAN, spans.max() / _MOST_LOOKS)
    looks = np.unique(
        [
            *np.arange(1, 1 + _LOOKS_PER_SPAN) / _LOOKS_PER_SPAN,
            *np.arange(1, spans.max(), step),
            spans.max(),
        ]
    )
    when = Moments.of(saved, np.full(len(looks), saved[0]))
    when = Moments(saved[0] + looks * (saved[-1] - saved[0]), when.steps, when.weights)
    solved = solutions.integrated()
    within, own = (model.predictor.estimate(points, one).error for one in (solutions, solved))
    errors = np.outer(within, spans.clip(1))
    for row, out in enumerate(errors):
        gaps = _gaps(model, solved[row : row + 1], when)
        early = np.sqrt(np.mean(gaps[looks <= EARLY_SHARE] ** 2))
        is_of_form = own[row] > _SOLVING_SHARE * model.compressed.errors.mean()
        scale = max(1, own[row] / early) if is_of_form and early else 1
        grown = np.minimum(scale * np.maximum.accumulate(gaps * (looks >= 1)), _UNRELATED)
        out[spans > 1] = np.maximum(out, np.interp(spans, looks, grown))[spans > 1]
    return errors


def _gaps(model: FieldModel, solution: Solutions, when: Moments) -> np.ndarray:
    """Return the twin's distance at each moment, relative to the solution's size up to then."""
    cells = sample_key(model.field.shape[1:], _CELLS)
    ours = model.compressed.expand(solution, when, cells).reshape(len(when), -1)
    try:
        theirs = model.compressed.expand(solution.twins(), when, cells).reshape(len(when), -1)
    except SimulationError:
        return np.full(len(when), _UNRELATED)
    return relative(np.linalg.norm(ours - theirs, axis=1), np.linalg.norm(ours, axis=1))
