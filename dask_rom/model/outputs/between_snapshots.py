"""The error of interpolating in time, which no number of runs can lower.

A time between two snapshots is a polynomial through the six nearest. Newton's series goes on with
the terms that polynomials through seven and eight would add (Stoer and Bulirsch, *Introduction
to Numerical Analysis*, section 2.1). They give the error's size and its place. Both count, since
either may vanish by chance.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dask_rom.predictors.field_model import FieldModel
from dask_rom.predictors.trivial import relative
from dask_rom.snapshots.times import STENCIL, Moments
from dask_rom.tensor.indexing import sample_key, spread

#: The next two terms of Newton's series, times this, stand for all the rest. For noise, or a decay
#: within one step, they are a tenth to a quarter of the error; for resolved motion, all of it.
_REST_OF_SERIES = 2.5
#: An estimate needs no exact norm, so it is taken over at most this many times.
_TIMES = 64
#: A field that has no reduced states is sampled at this many cells.
_CELLS = 1024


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
    has_spare = len(known) > STENCIL
    orders = (STENCIL, STENCIL + 1, STENCIL + 2) if has_spare else (STENCIL, max(1, len(known) - 2))
    stencils = [Moments.of(known, times, order) for order in orders]
    steps = np.unique(np.hstack([one.steps for one in stencils]))
    mixings = [
        replace(one, steps=steps.searchsorted(one.steps)).mix(np.eye(len(steps)))
        for one in stencils
    ]
    terms = np.tensordot(
        np.diff(mixings, axis=0), at(Moments.past_end(saved, known[steps])), (2, 1)
    )
    misses = np.copysign(np.hypot.reduce(terms, axis=0), terms.sum(axis=0))
    return (_REST_OF_SERIES if has_spare else 1) * misses.swapaxes(0, 1)


def errors_in_time(model: FieldModel, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return for each point the relative error that interpolation adds to these times together."""
    compressed, saved = model.compressed, np.asarray(model.runs.times)
    times, cells = times[spread(len(times), _TIMES)], sample_key(model.field.shape[1:], _CELLS)

    def error(predicted: Any) -> float:
        at = (
            partial(compressed.states, predicted)
            if model.has_states
            else partial(compressed.expand, predicted, space=cells)
        )
        misses, values = misses_in_time(model, times, at), at(Moments.past_end(saved, times))
        if not model.has_states:
            misses = compressed.encoding.decode_deviations(np.abs(misses), values.copy, cells)
            values = compressed.encoding.decode(values, cells)
            misses, values = (
                np.nan_to_num(compressed.in_norm(one, cells)) for one in (misses, values)
            )
        return float(
            relative(np.hypot.reduce(misses, axis=None), np.hypot.reduce(values, axis=None))
        )

    predicted = model.predictor.coefficients(points)
    return np.array([error(predicted[row : row + 1]) for row in range(len(points))])


def error_halfway(model: FieldModel, points: np.ndarray) -> float:
    """Return the largest such error at these points, halfway between all the snapshots."""
    saved = np.unique([] if model.runs.times is None else model.runs.times)
    if len(saved) < max(2, model.field.tensor_shape[0]):  # then no time between can be asked for
        return 0.0
    return float(errors_in_time(model, points, (saved[1:] + saved[:-1]) / 2).max())
