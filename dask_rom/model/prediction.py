"""Predictions as lazy Datasets, and the parameter points that they are asked for."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr
from xarray.core import indexing

from dask_rom.compression.compressed_field import CompressedField
from dask_rom.errors import InputError, check_known, format_point, warn
from dask_rom.model import summary
from dask_rom.model.field_model import Evaluation
from dask_rom.model.fitted import FittedModel
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.snapshots.sampling import ESTIMATE_PREFIX, Sampling
from dask_rom.snapshots.times import Coefficients, Moments, read_times, time_values

Points = Mapping[str, Any] | Iterable[Mapping[str, float]]

#: A value that is this share of the range outside it may just have been printed with few digits.
_RANGE_SLACK = 1e-6
#: Copying this much takes no longer than setting up a lazy copy.
_COPIED_AT_ONCE_BYTES = 2**16


def predict_with_warnings(model: FittedModel, points: Points, times: Any = None) -> xr.Dataset:
    """Return the prediction at a user's points, and warn of those where it is doubtful."""
    rows, is_batch = read_points(points, model.sampling)
    when = None if times is None else _read_times(model, times)
    if message := extrapolation(rows, model.sampling):
        warn(message)
    elif names := [name for name, at in model.sampling.untested(rows).items() if at.any()]:
        warn(summary.untested(names))
    evaluations = {name: field.evaluate(rows) for name, field in model.fields.items()}
    if trivial := {name: found for name, found in evaluations.items() if found.is_trivial.any()}:
        first = next(iter(trivial.values()))
        row = int(first.is_trivial.argmax())
        point = format_point(Sampling(model.sampling.names, rows).point(row))
        warn(
            f"Near {point} the model of {' and '.join(trivial)} is {summary.TRIVIAL}; its "
            f"error there or on the runs nearby is {first.compared_errors[row]:.1e}, and theirs "
            f"{first.trivial_errors[row]:.1e}. More runs are needed there."
        )
    return _as_dataset(model, rows, evaluations, is_batch, when)


def _read_times(model: FittedModel, times: Any) -> tuple[np.ndarray, Moments]:
    unsteady = [field for field in model.layout.fields.values() if not field.is_steady]
    if not unsteady:
        raise InputError("Times were given, but the model has no dim called time.")
    saved = time_values(model.layout.coordinates, unsteady[0].shape[0])
    return read_times(times, saved)


def predict(model: FittedModel, rows: np.ndarray, *, is_batch: bool) -> xr.Dataset:
    """Return the prediction at rows of parameters, without a warning."""
    evaluations = {name: field.evaluate(rows) for name, field in model.fields.items()}
    return _as_dataset(model, rows, evaluations, is_batch)


def _as_dataset(
    model: FittedModel,
    rows: np.ndarray,
    evaluations: Mapping[str, Evaluation],
    is_batch: bool,
    when: tuple[np.ndarray, Moments] | None = None,
) -> xr.Dataset:
    def per_run(values: np.ndarray, attrs: dict[str, Any]) -> xr.Variable:
        return xr.Variable("run", values, attrs) if is_batch else xr.Variable((), values[0], attrs)

    trained, variables = model.layout.coordinates.variables, {}
    columns = zip(model.sampling.names, rows.T, strict=True)
    labels = {name: per_run(column, deepcopy(trained[name].attrs)) for name, column in columns}
    for name, found in evaluations.items():
        variables[name] = lazy_variable(
            model.fields[name].compressed, found.coefficients, is_batch, when[1] if when else None
        )
        labels[ESTIMATE_PREFIX + name] = per_run(found.errors, {})
    # Given ready-made indexes, xarray skips an alignment that costs more than predicting.
    fixed = model.fixed_coordinates
    if when is not None:  # what else lies along time is known at the saved times alone
        attrs = (
            {k: v for k, v in fixed["time"].attrs.items() if k != "bounds"}
            if "time" in fixed.variables
            else {}
        )
        fixed = fixed.drop_dims("time", errors="ignore").assign_coords(
            time=("time", when[0], attrs)
        )
    indexes, indexed = fixed.xindexes.copy_indexes(deep=True)
    copies = {
        name: indexed[name] if name in indexed else _own_copy(item)
        for name, item in fixed.variables.items()
    }
    return xr.Dataset(variables, xr.Coordinates(copies | labels, indexes), deepcopy(fixed.attrs))


def _own_copy(variable: xr.Variable) -> xr.Variable:
    """Return a copy that a user may edit. A mesh is copied only if it is looked at."""
    if variable.nbytes < _COPIED_AT_ONCE_BYTES:
        return variable.copy(deep=True)
    return xr.Variable(
        variable.dims, _editable(_Copying(variable.values)), deepcopy(variable.attrs)
    )


def _editable(array: xr.backends.BackendArray) -> Any:
    """Let users assign to a lazy array, as to any that was opened from a file."""
    lazy: Any = indexing.LazilyIndexedArray(array)
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))


class _Copying(xr.backends.BackendArray):
    def __init__(self, values: np.ndarray) -> None:
        self._values, self.shape, self.dtype = values, values.shape, values.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._copy)

    def _copy(self, key: tuple[Any, ...]) -> np.ndarray:
        return np.array(self._values[key])


def read_points(points: Points, sampling: Sampling) -> tuple[np.ndarray, bool]:
    """Return points as rows, and whether they are a batch. A constant parameter may be omitted."""
    if not hasattr(points, "keys"):
        listed = list(points) if isinstance(points, Iterable) else []
        if not listed or not all(isinstance(point, Mapping) for point in listed):
            example = sampling.point(0)
            raise InputError(f"Give the parameters as a dict like {example}, or a list of them.")
        return np.vstack([read_points(point, sampling)[0] for point in listed]), True
    given: dict[str, Any] = dict(points)  # type: ignore[arg-type]
    check_known("parameter", given, sampling.names)
    columns = []
    for name, trained in zip(sampling.names, sampling.points.T, strict=True):
        if name not in given and np.ptp(trained) > 0:
            raise InputError(
                f"No value for {name}. The parameters are {', '.join(sampling.names)}."
            )
        column = np.asarray(given.get(name, trained[0]))
        if (
            column.dtype.kind not in "fiu"
            or column.ndim > 1
            or not column.size
            or not np.isfinite(column).all()
        ):
            raise InputError(
                f"{name} must be a finite number or a list of them, not {given[name]!r:.60}."
            )
        columns.append(column)
    lengths = {len(column) for column in columns if column.ndim}
    if len(lengths) > 1:
        raise InputError(f"The lists of values must be equally long, not {sorted(lengths)}.")
    rows = np.empty((max(lengths, default=1), len(columns)))
    for i, column in enumerate(columns):
        rows[:, i] = column
    return rows, bool(lengths)


def extrapolation(rows: np.ndarray, sampling: Sampling) -> str | None:
    """Return a warning if some point lies where the runs say nothing."""
    low, high = sampling.points.min(axis=0), sampling.points.max(axis=0)
    slack = _RANGE_SLACK * np.where(high > low, high - low, np.abs(high))
    if (is_outside := (rows < low - slack) | (rows > high + slack)).any():
        row, i = np.argwhere(is_outside)[0]
        return (
            f"{sampling.names[i]}={rows[row, i]:.10g} is outside the training range "
            f"{low[i]:.10g} to {high[i]:.10g}; the prediction there is an extrapolation."
        )
    varies = high > low
    if varies.sum() < 2:
        return None
    runs, asked = (
        (points - sampling.points[0])[:, varies] / (high - low)[varies]
        for points in (sampling.points, rows)
    )
    spreads, axes = np.linalg.eigh(runs.T @ runs)
    off_plane = np.abs(asked @ axes[:, spreads < _RANGE_SLACK**2 * spreads[-1]]) > 10 * _RANGE_SLACK
    if off_plane.any():
        row = off_plane.any(axis=1).argmax()
        point = format_point(dict(zip(sampling.names, rows[row], strict=True)))
        return f"The training runs lie on a line or plane, and {point} is off it: an extrapolation."
    return None


def lazy_variable(
    compressed: CompressedField, coefficients: Coefficients, is_batch: bool, moments: Moments | None
) -> xr.Variable:
    """Return a field that is computed only where it is indexed."""
    field = compressed.field
    array = _LazyField(
        field, compressed, coefficients, is_batch, None if field.is_steady else moments, uuid4().hex
    )
    dims = ("run", *field.dims) if is_batch else field.dims
    encoding = {}
    if (long := compressed.long_factor) and long.home:  # blocks of whole tiles are the cheapest
        tile = zip(reversed(field.dims), reversed(long.tiling.largest_tile), strict=False)
        encoding["preferred_chunks"] = dict(tile)
    return xr.Variable(dims, _editable(array), deepcopy(field.attrs), encoding)


@dataclass(frozen=True, eq=False, repr=False)
class _LazyField(xr.backends.BackendArray):
    field: FieldLayout
    compressed: CompressedField
    coefficients: Coefficients
    is_batch: bool
    #: In place of the saved times.
    moments: Moments | None
    token: str
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, ...]:
        shape = (
            self.field.shape if self.moments is None else (len(self.moments), *self.field.shape[1:])
        )
        return (len(self.coefficients), *shape) if self.is_batch else shape

    def __dask_tokenize__(self) -> str:
        return self.token

    def __deepcopy__(self, _memo: object) -> "_LazyField":
        return self

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._compute)

    def _compute(self, key: tuple[Any, ...]) -> np.ndarray:
        full: list[Any] = list(key) if self.is_batch else [0, *key]
        if self.field.is_steady:
            full.insert(1, 0)
        is_scalar = [isinstance(part, int | np.integer) for part in full]
        runs, *parts = (
            slice(p, p + 1 or None) if s else p for p, s in zip(full, is_scalar, strict=True)
        )
        if self.moments is not None:
            parts[0] = self.moments[parts[0]]
        values = self.compressed.values(self.coefficients[runs], parts)
        return values.reshape([n for n, s in zip(values.shape, is_scalar, strict=True) if not s])
