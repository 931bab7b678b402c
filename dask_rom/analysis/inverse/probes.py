"""A model's values and errors at measured places, from just those rows of its bases."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from dask_rom.analysis.inverse.observations import Measurements
from dask_rom.analysis.inverse.places import Stencil, agrees, locate
from dask_rom.compression.encoding import Encoding
from dask_rom.errors import InputError
from dask_rom.model.fitted import FittedModel
from dask_rom.model.outputs.between_snapshots import is_interpolated, misses_in_time
from dask_rom.model.outputs.results import Frame
from dask_rom.model.outputs.uncertainty import ErrorShares
from dask_rom.predictors.dynamics.forecast import forecast_errors
from dask_rom.predictors.field_model import FieldModel
from dask_rom.predictors.protocol import Cost
from dask_rom.snapshots.coefficients import Coefficients
from dask_rom.snapshots.times import Moments
from dask_rom.tensor.indexing import Key

#: Scattered cells are expanded in boxes of at most this many values, or twice as many as they use.
_BOX_VALUES = 2**13
#: Error modes are keyed by run, so the others have negative keys: an error in scale,
_SCALING = -1
#: the error of interpolating between cells,
_BETWEEN_CELLS = -2
#: and that of interpolating between snapshots.
_BETWEEN_SNAPSHOTS = -3

#: Some entries' numbers, the indices of a box around them, and their places within that box.
Box = tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]


@dataclass(frozen=True, eq=False)
class Probe:
    """One field at its measurements. An *entry* is a cell that one of them uses, at its time."""

    model: FieldModel
    #: The distinct times; None if the field is steady, or has a single snapshot.
    moments: Moments | None
    #: As ``(1 + space dims, entry)``: the time's number among those, and the cell's indices.
    entries: np.ndarray
    #: As ``(measurement, its entries)``.
    weights: np.ndarray
    #: The same at a higher order in space, if some measurement lies between cells.
    other: "Probe | None" = None
    #: The names of the places that it follows.
    heeded: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls, model: FittedModel, measured: Measurements, known: Stencil | None = None
    ) -> "Probe":
        """Find the measurements in the model's times, and on its grid where that is not `known`."""
        own = model.fields[measured.field]
        field, (steps, moments) = own.field, times_of(model, measured)
        known = known or Stencil({}, np.ones((len(steps), 1)))
        stencil = locate(field, model.fixed_coordinates, measured.places, known)

        def probe_of(stencil: Stencil) -> "Probe":
            cells = [stencil.indices[dim] for dim in field.dims if dim != "time"]
            *indices, weights = np.broadcast_arrays(steps[:, None], *cells, stencil.weights)
            return cls(own, moments, np.reshape(indices, (len(indices), -1)), weights)

        probe = replace(
            probe_of(stencil),
            other=probe_of(stencil.finer) if stencil.finer else None,
            heeded=_heeded(model, measured, stencil),
        )
        if (mask := probe.encoding.mask) is not None and mask.any():
            row = int(mask.argmax()) // stencil.weights.shape[1]
            where = ", ".join(f"{name} = {at[row]}" for name, at in measured.places.items())
            raise InputError(f"The measurement at {where} lies where {field.name} is masked.")
        return probe

    @property
    def cost(self) -> Cost:
        """That of predicting the measurements at a point."""
        return self.model.predictor.cost

    @cached_property
    def encoding(self) -> Encoding:
        """The encoding of the entries."""
        return self.model.compressed.encoding.at_cells(list(self.entries[1:]))

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the prediction of each measurement, as ``(point, measurement)``."""
        return self._measured(self._encoded(self.model.predictor.coefficients(points)))

    def errors(self, points: np.ndarray) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """Return the model's error over these points, as error modes and deviations without any.

        An error mode is the miss of a run that was left out, by run. Their outer products sum to
        the covariance.
        """
        if self.model.predictor.cost is Cost.INTEGRATION:
            modes, deviations = self._errors_of_solutions(points)
        else:
            modes, deviations = self._errors_of_mixtures(points)
        if self.other is not None:  # what a higher order changes is about the error of this one
            [change] = np.nan_to_num(self.other.values(points[:1]) - self.values(points[:1]))
            modes[_BETWEEN_CELLS], deviations = change, np.hypot(deviations, change)
        if self.moments is not None and is_interpolated(self.model, self.moments.times):
            predicted = self.model.predictor.coefficients(points[:1])
            misses = self._in_boxes(partial(self._misses_in_time, predicted), 1)
            [change] = self._changes(self._encoded(predicted), misses)
            modes[_BETWEEN_SNAPSHOTS], deviations = change, np.hypot(deviations, change / 2)
        return modes, deviations

    def _misses_in_time(self, predicted: Coefficients, when: Moments, space: Key) -> np.ndarray:
        at = partial(self.model.compressed.expand, predicted, space=space)
        return misses_in_time(self.model, when.times, at)

    def _changes(self, middle: np.ndarray, misses: np.ndarray) -> np.ndarray:
        """Return what misses of the encoded entries do to the measurements."""
        return (self._measured(middle + misses) - self._measured(middle - misses)) / 2

    def _errors_of_mixtures(self, points: np.ndarray) -> tuple[dict[int, np.ndarray], np.ndarray]:
        shares, model = ErrorShares.of(self.model, points), self.model
        middle = self._encoded(model.predictor.coefficients(points[:1]))
        guessed = self._encoded(model.predictor.left_out.predictions[shares.runs])
        misses = guessed - self._encoded(model.runs.coefficients[shares.runs])
        misses *= np.sqrt(shares.factors.mean(axis=0))[:, None]
        changes = np.vstack([misses, np.full_like(middle, np.sqrt(shares.even.mean()))])
        *modes, even = self._changes(middle, changes)
        return dict(zip(shares.runs.tolist(), modes, strict=True)), even

    def _errors_of_solutions(self, points: np.ndarray) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """Half of the variance scales the whole solution, and half is independent."""
        assert self.moments is not None
        [by_time] = forecast_errors(self.model, points[:1], self.moments.times)
        errors = self.model.error_gain * by_time[self.entries[0]].reshape(self.weights.shape)[:, 0]
        [values] = self.values(points[:1])
        typical = np.hypot.reduce(values) / np.sqrt(len(values))
        return {_SCALING: errors * values / np.sqrt(2)}, errors * abs(typical) / np.sqrt(2)

    def _measured(self, encoded: np.ndarray) -> np.ndarray:
        values = self.encoding.decode(encoded, [slice(None)])
        return np.vecdot(values.reshape(len(values), *self.weights.shape), self.weights)

    def _encoded(self, coefficients: Coefficients) -> np.ndarray:
        if isinstance(coefficients, np.ndarray):
            return coefficients @ self._rows
        return np.vstack(
            [self._expanded(coefficients[i : i + 1]) for i in range(len(coefficients))]
        )

    @cached_property
    def _rows(self) -> np.ndarray:
        return self._expanded(np.eye(len(self.model.compressed.core)))

    def _expanded(self, coefficients: Coefficients) -> np.ndarray:
        return self._in_boxes(
            partial(self.model.compressed.expand, coefficients), len(coefficients)
        )

    def _in_boxes(self, expand: Callable[[Any, Key], np.ndarray], rows: int) -> np.ndarray:
        """Return ``(row, entry)`` of a function of times and cells."""
        encoded = np.empty((rows, self.entries.shape[1]))
        for own, (times, *space), picks in self._boxes:
            when: Any = slice(1) if self.moments is None else self.moments[times]
            encoded[:, own] = np.moveaxis(expand(when, space), 0, -1)[*picks].T
        return encoded

    @cached_property
    def _boxes(self) -> list[Box]:
        return list(_boxes_around(self.entries, np.lexsort(self.entries)))


def _boxes_around(entries: np.ndarray, own: np.ndarray) -> Iterator[Box]:
    """Halve a group of entries until the box around each part is small enough."""
    axes = [np.unique_inverse(at) for at in entries[:, own]]
    if math.prod(len(axis.values) for axis in axes) <= max(_BOX_VALUES, 2 * len(own)):
        yield own, [axis.values for axis in axes], [axis.inverse_indices for axis in axes]
    else:
        for half in np.array_split(own, 2):
            yield from _boxes_around(entries, half)


def times_of(model: FittedModel, measured: Measurements) -> tuple[np.ndarray, Moments | None]:
    """Return the number of each measurement's time among the distinct ones, and those."""
    if model.layout.fields[measured.field].tensor_shape[0] == 1:
        return np.zeros(len(measured.values), int), None
    if "time" not in measured.places or pd.isna(measured.places["time"]).any():
        how = "" if "time" in model.fixed_coordinates.variables else ", as a number from 0"
        raise InputError(f"The observations of {measured.field} must each give a time{how}.")
    steps, times = pd.factorize(measured.places["time"])
    typed = np.array(times.tolist()) if times.dtype == object else times
    return steps, Frame.of(model, typed).moments


def _heeded(model: FittedModel, measured: Measurements, stencil: Stencil) -> frozenset[str]:
    """Return the names of the places that located the measurements, or agree with what did."""
    field, coordinates = model.layout.fields[measured.field], model.fixed_coordinates
    heeded = set(stencil.names) | ({"time"} if field.tensor_shape[0] > 1 else set())
    return frozenset(
        name
        for name, wanted in measured.places.items()
        if name in heeded or agrees(coordinates, name, wanted, stencil)
    )
