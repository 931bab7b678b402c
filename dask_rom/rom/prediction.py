"""Predictions as lazy Datasets, and the parameter points that they are asked for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr
from xarray.core import indexing

from dask_rom.errors import InputError, format_point, unknown
from dask_rom.rom.field import Compression
from dask_rom.rom.layout import FieldLayout, Sampling

Points = Mapping[str, Any] | Iterable[Mapping[str, float]]


def read_points(points: Points, sampling: Sampling) -> tuple[np.ndarray, bool]:
    """Return points as rows, and whether they are a batch. A constant parameter may be omitted."""
    if not hasattr(points, "keys"):
        listed = list(points) if isinstance(points, Iterable) else []
        if not listed or not all(isinstance(point, Mapping) for point in listed):
            example = sampling.point(0)
            raise InputError(f"Give the parameters as a dict like {example}, or a list of them.")
        return np.vstack([read_points(point, sampling)[0] for point in listed]), True
    given: dict[str, Any] = dict(points)  # type: ignore[arg-type]
    for name in given.keys() - set(sampling.names):
        raise unknown("parameter", name, sampling.names)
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
    slack = 1e-6 * np.where(high > low, high - low, np.abs(high))
    for row, i in zip(*np.nonzero((rows < low - slack) | (rows > high + slack)), strict=True):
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
    off_plane = np.abs(asked @ axes[:, spreads < 1e-12 * spreads[-1]]) > 1e-5
    for row in np.flatnonzero(off_plane.any(axis=1)):
        point = format_point(dict(zip(sampling.names, rows[row], strict=True)))
        return f"The training runs lie on a line or plane, and {point} is off it: an extrapolation."
    return None


def lazy_variable(
    field: FieldLayout, compression: Compression, coefficients: np.ndarray, is_batch: bool
) -> xr.Variable:
    """Return a field that is computed only where it is indexed."""
    array = _LazyField(field, compression, coefficients, is_batch, uuid4().hex)
    dims = ("run", *field.dims) if is_batch else field.dims
    # Copy-on-write lets users assign to a prediction, as to any Dataset opened from a file.
    lazy: Any = indexing.LazilyIndexedArray(array)
    data = indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
    encoding = {}
    if (long := compression.long_factor) and long.home:  # blocks of whole tiles are the cheapest
        tile = zip(reversed(field.dims), reversed(long.tiling.largest_tile), strict=False)
        encoding["preferred_chunks"] = dict(tile)
    return xr.Variable(dims, data, dict(field.attrs), encoding)


@dataclass(frozen=True, eq=False, repr=False)
class _LazyField(xr.backends.BackendArray):
    field: FieldLayout
    compression: Compression
    coefficients: np.ndarray
    is_batch: bool
    token: str
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.coefficients), *self.field.shape) if self.is_batch else self.field.shape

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
        values = self.compression.values(self.coefficients[runs], parts, self.field)
        return values.reshape([n for n, s in zip(values.shape, is_scalar, strict=True) if not s])
