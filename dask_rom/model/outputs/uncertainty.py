"""A standard deviation for each cell: the estimated error, spread as errors were seen to lie.

Run j, when left out, is missed by the field rⱼ. With weights wⱼ on the runs near the point x, and
e(x) the estimated norm of the error there, the variance of the encoded number in a cell is

    σ² = e(x)² · Σ wⱼ rⱼ(cell)² / ‖rⱼ‖²  +  (compression's error, spread evenly)².

So the deviations of a whole run have the norm of its estimated error. Between two snapshots, the
likely miss of interpolating in time is added, in squares.

What moves is missed where it is, and not where it was in other runs. So for aligned fields half of
the variance follows the prediction's own rate of change instead. Learned dynamics hardly miss their
runs; there half follows the gap to the forecast's twin, and half is even.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.model.outputs.between_snapshots import is_interpolated, misses_in_time
from dask_rom.model.outputs.prediction import Batch, Request
from dask_rom.parameters.distances import distances, nearest_columns
from dask_rom.predictors.dynamics.forecast import forecast_errors, twin_gaps
from dask_rom.predictors.field_model import FieldModel
from dask_rom.predictors.protocol import Cost
from dask_rom.predictors.trivial import relative
from dask_rom.snapshots.coefficients import Coefficients, Solutions
from dask_rom.snapshots.times import Moments
from dask_rom.tensor.indexing import Key, sample_key

#: This many runs give a cell's deviation to about a fifth; each costs as much as a prediction.
_NEIGHBOURS = 24
#: Runs' misses are expanded together, up to this many values (32 MB).
_GROUP_VALUES = 2**22
#: Norms that no formula gives are taken from this many values.
_SAMPLED_VALUES = 2**14
#: A gap between two solutions shows nothing if it is below this share of their size.
_ROUNDING = 1e-9
#: Rates of change are differences over this share of the time between snapshots, each way.
_HALF_STEP = 0.5


@dataclass(frozen=True, eq=False)
class ErrorShares:
    """For each of some points, the terms of the module's formula."""

    #: The runs that contribute, and for each point the weight of each one's squared miss.
    runs: np.ndarray
    factors: np.ndarray
    #: The norm e(x), and the variance that compression adds in each cell.
    sizes: np.ndarray
    even: np.ndarray

    @classmethod
    def of(cls, model: FieldModel, points: np.ndarray) -> "ErrorShares":
        """Return the terms at these points."""
        predictor, scaling = model.predictor, model.predictor.scaling
        asked, trained = (
            scaling.centred(p) * scaling.stretch for p in (points, model.design.points)
        )
        near, gaps = nearest_columns(distances(asked, trained), min(_NEIGHBOURS, len(trained)))
        norms = np.linalg.norm(model.runs.coefficients, axis=1)
        misses = model.left_out_misses
        closeness = 1 / np.maximum(gaps, gaps[:, 1:2]) ** 2  # the nearest run must not count alone
        weights = _shares(closeness * (misses[near] > 0))
        coefficients = predictor.coefficients(points)
        estimate = model.estimate(points, coefficients)
        norm = (
            np.linalg.norm(coefficients, axis=1)
            if isinstance(coefficients, np.ndarray)
            else np.vecdot(_shares(closeness), norms[near])
        )
        # A prediction of zero has the relative error 1, whatever it misses.
        norm = np.where(norm == 0, np.vecdot(_shares(closeness), misses[near]), norm)
        sizes, lost = estimate.own_error * norm, (estimate.lost * norm) ** 2
        runs, where = np.unique(near, return_inverse=True)
        factors = np.zeros((len(points), len(runs)))
        own = weights * (sizes[:, None] / np.where(misses > 0, misses, np.inf)[near]) ** 2
        np.put_along_axis(factors, where.reshape(near.shape), own, axis=1)
        unspoken = sizes**2 * ~weights.any(axis=1)
        return cls(runs, factors, sizes, (lost + unspoken) / model.compressed.encoding.cell_count)


def _shares(weights: np.ndarray) -> np.ndarray:
    return relative(weights, weights.sum(axis=1, keepdims=True))


def uncertainty(request: Request) -> xr.Dataset:
    """Return the standard deviations of the fields that were asked for."""
    if request.frame.model.run_count < 2:
        raise InputError("A model of one run knows nothing of its errors. Fit it to more runs.")
    variables = {}
    for name, batch in request.batches.items():
        units = {key: value for key, value in batch.model.field.attrs.items() if key == "units"}
        attrs = {"long_name": f"standard deviation of {name}"} | units
        variables[name] = request.frame.variable(name, Deviations(batch), request.run_dim, attrs)
    for name, known in request.known.items():
        variables[name] = xr.Variable(known.dims, np.zeros(known.shape), variables[name].attrs)
    return request.dataset(variables)


@dataclass(frozen=True, eq=False)
class Deviations:
    """Gives part of a field's standard deviations, in its own units."""

    batch: Batch

    def __call__(self, rows: Any, times: Any, space: Key) -> np.ndarray:
        """Return ``(point, time, *space)``."""
        return self.batch.gathered(
            lambda numbers: self._of(numbers, times, space), rows, times, space
        )

    def _of(self, numbers: np.ndarray, times: Any, space: Key) -> np.ndarray:
        model, points = self.batch.model, self.batch.rows[numbers]
        compressed, predicted = model.compressed, model.predictor.coefficients(points)
        if isinstance(predicted, Solutions):
            variances = self._of_solutions(points, predicted, times, space)
        else:
            variances = self._of_mixtures(points, predicted, times, space)
        if isinstance(times, Moments) and is_interpolated(model, times.times):
            at = partial(compressed.expand, predicted, space=space)
            variances += misses_in_time(model, times.times, at) ** 2
        if self.batch.added is not None:  # where a strange shape is missed is not known
            usual = np.median(np.linalg.norm(model.runs.coefficients, axis=1)) / model.error_gain
            even = (usual * self.batch.added[numbers]) ** 2 / compressed.encoding.cell_count
            variances = (variances.T + even).T
        encoded = partial(compressed.expand, predicted, times, space)
        return compressed.encoding.decode_deviations(np.sqrt(variances), encoded, space)

    def _of_mixtures(
        self, points: np.ndarray, predicted: Coefficients, times: Any, space: Key
    ) -> np.ndarray:
        model, lengths = self.batch.model, self.batch.lengths(times, space)
        shares, expand = ErrorShares.of(model, points), model.compressed.expand
        variances = np.zeros((len(points), *lengths))
        count = math.ceil(len(shares.runs) * math.prod(lengths) / _GROUP_VALUES)
        for group in np.array_split(np.arange(len(shares.runs)), min(count, len(shares.runs))):
            runs = shares.runs[group]
            guessed = model.predictor.left_out.predictions[runs]
            true = model.runs.coefficients[runs]
            if isinstance(guessed, np.ndarray):
                misses = expand(guessed - true, times, space)
            else:
                misses = expand(guessed, times, space) - expand(true, times, space)
            variances += np.tensordot(shares.factors[:, group], np.square(misses, out=misses), 1)
        if model.predictor.cost > Cost.ROW:
            steps, *cells = sample_key(model.field.shape, _SAMPLED_VALUES)
            sampled = self._rates(predicted, steps, cells).reshape(len(points), -1)
            norms = np.square(sampled).mean(axis=1) * math.prod(model.field.shape)
            moving = np.square(self._rates(predicted, times, space))
            variances = (
                variances + (moving.T * shares.sizes**2 / np.where(norms > 0, norms, np.inf)).T
            ) / 2
        return (variances.T + shares.even).T

    def _rates(self, predicted: Coefficients, times: Any, space: Key) -> np.ndarray:
        saved, expand = self._saved, self.batch.model.compressed.expand
        step, now = _HALF_STEP * np.ptp(saved) / len(saved), self._numbers(times)
        ends = [(now + shift).clip(saved.min(), saved.max()) for shift in (-step, step)]
        before, after = (expand(predicted, Moments.of(saved, end), space) for end in ends)
        return (after - before) / (ends[1] - ends[0]).reshape(-1, *[1] * len(space))

    def _of_solutions(
        self, points: np.ndarray, predicted: Solutions, times: Any, space: Key
    ) -> np.ndarray:
        model = self.batch.model
        cells, variances = sample_key(model.field.shape[1:], _SAMPLED_VALUES), []
        for row, errors in enumerate(forecast_errors(model, points, self._numbers(times))):
            solution = predicted[row : row + 1]
            sizes, typical = (
                np.square(values).reshape(len(errors), -1).mean(axis=1)
                for values in twin_gaps(model, solution, times, cells)
            )
            gaps = np.square(twin_gaps(model, solution, times, space)[1]).T
            floor = _ROUNDING**2 * sizes + np.finfo(float).tiny
            shapes = (gaps + floor) / (typical + floor)
            variances.append((errors**2 * sizes * (1 + shapes) / 2).T)
        return np.array(variances)

    @cached_property
    def _saved(self) -> np.ndarray:
        return np.asarray(self.batch.model.runs.times)

    def _numbers(self, times: Any) -> np.ndarray:
        return times.times if isinstance(times, Moments) else self._saved[times]
