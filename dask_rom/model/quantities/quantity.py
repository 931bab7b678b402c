"""A user's function of the predicted fields, evaluated in batches, and the model's error in it.

Run j, when left out, has its quantity missed by dⱼ. The factors fⱼ(x) that scale those runs' misses
to a field's estimated error at x (see `outputs/uncertainty.py`) scale the dⱼ too:

    σ²(x) = Σ fⱼ(x) dⱼ²  +  (e(x) · G)².

The relative error e is that which no left-out run shows: compression's, that between two
snapshots, or all that of learned dynamics. G is how the quantity changes with the fields' scale.

Optima and rare events often lie beyond every run's value, where the nearby runs' misses are too
small a guide. There the sum is at least the miss of the most extreme runs, grown with the square of
the distance from the runs' median, as the first term that a fit lacks would grow.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from dask_rom import progress
from dask_rom.errors import InputError
from dask_rom.model.outputs.between_snapshots import errors_in_time
from dask_rom.model.outputs.lazy import plain_variable
from dask_rom.model.outputs.prediction import Batch, Request
from dask_rom.model.outputs.results import Frame
from dask_rom.model.outputs.uncertainty import ErrorShares
from dask_rom.predictors.field_model import FieldModel
from dask_rom.predictors.protocol import Cost
from dask_rom.snapshots.coefficients import Coefficients
from dask_rom.tensor.indexing import Key, lengths_of, spread

logger = logging.getLogger(__name__)

#: Reduces predicted fields to a number for each point.
Reduction = Callable[[xr.Dataset], Any]
#: Gives a field's coefficients for some of the points, by their numbers.
Source = Callable[[FieldModel, np.ndarray], Coefficients]

#: A batch reads at most this many values of the fields (32 MB).
_BATCH_VALUES = 2**22
#: More points in a batch gain no speed.
_BATCH_POINTS = 4096
#: Where one point needs more values than this (128 MB), the fields are reduced chunk by chunk.
_LOADED_VALUES = 2**24
#: An analysis reads about so many values for each set of samples: a few seconds' work.
_AFFORDED_VALUES = 2**29
#: Making a Dataset and reducing it takes as long as reading this many values.
_VALUES_PER_CALL = 2**19
#: A kernel at each training run takes as long as reading this many.
_VALUES_PER_RUN = 8
#: A batch gives the same as its points alone if they agree to this share, beyond rounding.
_AGREEING = 1e-5
#: Compression's error is known by its root mean square, and a peak or a place may have its crest.
_CREST = 3
#: The miss of the most extreme runs is the worst of so many.
_EXTREME_RUNS = 5
#: Even an exact compression leaves this relative error.
_ROUNDING = 1e-13
#: The G of the module's formula is a difference over this share of the fields' scale.
_SCALING = 1e-3
#: G is averaged over this many runs.
_SCALED_RUNS = 4


class _OversizedReadError(Exception):
    """More of a field was asked for at once than should be loaded."""


class Quantity:
    """A function of the fields, as a function of rows of parameters."""

    def __init__(self, frame: Frame, function: Reduction, name: str = "The quantity") -> None:
        if not callable(function):
            raise InputError(
                f"{name} must be a function of the predicted fields, such as "
                f'lambda fields: fields.u.max("x"); not {function!r:.60}.'
            )
        self.frame, self._function, self._name = frame, function, name
        self._read: dict[str, int] = {}
        self._is_chunked, self._batch = False, 1
        self._misses = np.full(frame.model.run_count, np.nan)
        self._try_out(frame.model.design.points[spread(frame.model.run_count, 3)])

    @property
    def fields(self) -> list[FieldModel]:
        """Those that the function has read."""
        return [self.frame.model.fields[name] for name in self._read]

    @property
    def cost(self) -> Cost:
        """That of predicting them."""
        return max((field.predictor.cost for field in self.fields), default=Cost.ROW)

    @property
    def affordable(self) -> int:
        """The number of points that take a few seconds, by the values that they read."""
        predicting = _VALUES_PER_RUN * self.frame.model.run_count
        return int(_AFFORDED_VALUES / (self._width + predicting + _VALUES_PER_CALL / self._batch))

    def __call__(self, rows: np.ndarray, label: str | None = None) -> np.ndarray:
        """Return the quantity for each row, and report the progress under a label."""
        return self._finite(self._of(rows, _predicted(rows), label), rows)

    def where_defined(self, rows: np.ndarray) -> np.ndarray:
        """Return the quantity for rows that may lie so far out that it is NaN."""
        try:
            with np.errstate(all="ignore"):
                return self._of(rows, _predicted(rows))
        except InputError:
            return np.full(len(rows), np.nan)

    def of_runs(self, runs: np.ndarray) -> np.ndarray:
        """Return the quantity of these training runs, as they were compressed."""
        return self._finite(self._of_runs(runs), self.frame.model.design.points[runs])

    def errors(self, rows: np.ndarray) -> np.ndarray:
        """Return the σ of the module's formula for each row."""
        if self.frame.model.run_count < 2:
            return np.full(len(rows), np.inf if self.fields else 0)
        shown, unshown = [], [np.zeros(len(rows))]
        for field in self.fields:
            batch = Batch(field, rows, self.frame.moments_of(field.field.name))
            if field.predictor.cost is Cost.INTEGRATION:
                unshown.append(batch.errors())
                continue
            if batch.moments is not None and not batch.has_saved_times:
                unshown.append(errors_in_time(field, rows, batch.moments.times))
            shares = ErrorShares.of(field, rows)
            terms = np.sqrt(shares.factors) * self._left_out_misses(shares.runs)
            shown.append(np.hypot.reduce(terms, axis=1, initial=0))
            lost = _CREST * field.error_gain * field.compressed.errors.mean()
            unshown.append(np.full(len(rows), lost))
        of_runs = np.max(shown, axis=0) if shown else 0
        of_runs = np.maximum(of_runs, self._beyond_the_runs(rows)) if shown else 0
        return np.hypot(np.hypot(of_runs, self._between), np.max(unshown, axis=0) * self._gain)

    def errors_of_runs(self, runs: np.ndarray) -> np.ndarray:
        """Return the σ of these training runs, which only compression and morphing have changed."""
        lost = [
            np.hypot(_CREST * f.error_gain * f.compressed.errors, f.morph_errors)
            for f in self.fields
        ]
        worst = np.max([np.full(len(runs), _ROUNDING), *(one[runs] for one in lost)], axis=0)
        return np.hypot(worst * self._gain, self._between)

    def doubts(self, rows: np.ndarray) -> Iterator[str]:
        """Yield the warnings that the fields which it reads deserve at these rows."""
        if self._read:
            model = replace(self.frame.model, fields={f.field.name: f for f in self.fields})
            yield from Request(replace(self.frame, model=model), rows, is_batch=True).doubts()

    def _finite(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if not (is_finite := np.isfinite(values)).all():
            point = self.frame.model.design.space.label(rows[is_finite.argmin()])
            raise InputError(
                f"{self._name} is {values[is_finite.argmin()]} at {point}. It may read a masked "
                "value, divide by zero, or take the root or logarithm of a negative one."
            )
        return values

    def _of_runs(self, runs: np.ndarray) -> np.ndarray:
        points = self.frame.model.design.points[runs]
        return self._of(points, lambda field, at: field.runs.coefficients[runs[at]])

    def _beyond_the_runs(self, rows: np.ndarray) -> np.ndarray:
        """Return the σ of values more extreme than any run's, and 0 for the others."""
        runs, values = self._surveyed
        middle, errors = np.median(values), np.zeros(len(rows))
        predicted = self.where_defined(rows)
        for sign in (1, -1):
            reaches, asked = sign * (values - middle), sign * (predicted - middle)
            extreme = np.argsort(-reaches)[:_EXTREME_RUNS]
            if (is_beyond := asked > reaches.max()).any() and reaches.max() > 0:
                miss = abs(self._left_out_misses(runs[extreme])).max()
                errors[is_beyond] = miss * (asked[is_beyond] / reaches[extreme].clip(0).mean()) ** 2
        return errors

    @cached_property
    def _surveyed(self) -> tuple[np.ndarray, np.ndarray]:
        runs = spread(self.frame.model.run_count, max(self.affordable, _EXTREME_RUNS))
        is_defined = np.isfinite(values := self._of_runs(runs))
        return runs[is_defined], values[is_defined]

    def _left_out_misses(self, runs: np.ndarray) -> np.ndarray:
        def left_out(field: FieldModel, at: np.ndarray) -> Coefficients:
            is_solved = field.predictor.cost is Cost.INTEGRATION
            rows = field.runs.coefficients if is_solved else field.predictor.left_out.predictions
            return rows[new[at]]

        if (new := runs[np.isnan(self._misses[runs])]).size:
            guessed = self._of(self.frame.model.design.points[new], left_out)
            # A miss that is no number counts as the whole range of the runs' values.
            is_known = np.isfinite(misses := guessed - self._of_runs(new))
            self._misses[new] = (
                misses if is_known.all() else np.where(is_known, misses, np.ptp(self._surveyed[1]))
            )
        return self._misses[runs]

    @cached_property
    def _between(self) -> float:
        """The error of a formula's own interpolation: what a higher order changes."""
        if (finer := getattr(self._function, "finer", None)) is None:
            return 0.0
        runs = spread(self.frame.model.run_count, _SCALED_RUNS)
        changes = Quantity(self.frame, finer).of_runs(runs) - self.of_runs(runs)
        return float(root_mean_square(changes))

    @cached_property
    def _gain(self) -> float:
        rows = self.frame.model.design.points[spread(self.frame.model.run_count, _SCALED_RUNS)]
        plain, scaled = (self._of(rows, _predicted(rows), scale=s) for s in (1, 1 + _SCALING))
        return float(root_mean_square(np.nan_to_num(scaled - plain))) / _SCALING

    def _try_out(self, rows: np.ndarray) -> None:
        """Find how much the function reads, and whether it keeps the points of a batch apart."""
        try:
            self(rows[:1])
        except _OversizedReadError:
            logger.info("%s reads more than fits in memory, so it gets dask arrays", self._name)
            self._is_chunked = True
            self._read.clear()
            self(rows[:1])
        self._width = max(1, sum(self._read.values()))
        if (batch := min(_BATCH_POINTS, _BATCH_VALUES // self._width)) < 2:
            return
        alone, self._batch = self(rows), batch
        try:
            together = self._of(rows, _predicted(rows))
        except Exception:  # whatever a function that was written for one point makes of several
            together = np.full(len(rows), np.nan)
        if not np.allclose(together, alone, _AGREEING, _AGREEING * np.ptp(alone)):
            logger.info("%s does not keep the dim run, so it gets one point at a time", self._name)
            self._batch = 1

    def _of(
        self, rows: np.ndarray, source: Source, label: str | None = None, scale: float = 1
    ) -> np.ndarray:
        values = np.empty(len(rows))
        for first in range(0, len(rows), self._batch):
            if label:
                progress.report(label, first, len(rows))
            numbers = np.arange(first, min(first + self._batch, len(rows)))
            fields = self._dataset(rows, numbers, source, scale)
            if not self._is_chunked:
                values[numbers] = self._numbers(self._function(fields), fields)
                continue
            # In this process: the chunks are made from the model, which is here.
            with dask.config.set({"scheduler": "sync", "array.chunk-size": 8 * _BATCH_VALUES}):
                fields = fields.assign({n: v.variable.chunk("auto") for n, v in fields.items()})
                values[numbers] = self._numbers(self._function(fields), fields)
        return values

    def _dataset(
        self, rows: np.ndarray, numbers: np.ndarray, source: Source, scale: float
    ) -> xr.Dataset:
        """Return the fields as `Model.predict` does, but without judging them, which is slow."""
        model, count = self.frame.model, len(numbers) if self._batch > 1 else None

        def part(field: FieldModel, points: Any, times: Any, space: Key) -> np.ndarray:
            size = math.prod(lengths_of([times, *space], field.field.tensor_shape))
            if size > _LOADED_VALUES and not self._is_chunked:
                raise _OversizedReadError
            self._read[field.field.name] = self._read.get(field.field.name, 0) + size
            values = field.compressed.values(source(field, numbers[points]), [times, *space])
            return values if scale == 1 or field.is_morphed_shape else values * scale

        variables = {
            name: self.frame.variable(name, partial(part, one), {"run": count}, one.field.attrs)
            for name, one in model.fields.items()
        }
        labels = {
            name: plain_variable(("run",) if count else (), v if count else v.reshape(()), {})
            for name, v in model.design.space.decode(rows[numbers]).items()
        }
        return self.frame.dataset(variables, labels)

    def _numbers(self, result: Any, fields: xr.Dataset) -> np.ndarray:
        if isinstance(result, xr.Dataset):
            raise InputError(f"{self._name} returns a Dataset. Choose one of its fields.")
        shape = (fields.sizes["run"],) if "run" in fields.dims else ()
        if math.prod(np.shape(result)) != math.prod(shape):
            left = [dim for dim in getattr(result, "dims", ()) if dim != "run"]
            raise InputError(
                f"{self._name} must be one number for each point, but has the shape "
                f"{np.shape(result)}. Select or reduce {', '.join(left) or 'the rest'} too."
            )
        if (values := np.asarray(result)).dtype.kind not in "fiub":
            raise InputError(f"{self._name} must be a real number, not {result!r:.60}.")
        return values.reshape(shape)


def root_mean_square(values: np.ndarray) -> np.ndarray:
    """Return it along the first axis, in units whose squares may overflow."""
    return np.hypot.reduce(values, axis=0, initial=0) / np.sqrt(len(values))


def deviation(values: np.ndarray) -> np.ndarray:
    """Return the standard deviation likewise."""
    return root_mean_square(values - values.mean(axis=0))


def _predicted(rows: np.ndarray) -> Source:
    return lambda field, numbers: field.predictor.coefficients(rows[numbers])
