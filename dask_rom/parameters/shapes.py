"""A shape as an input: the leading POD coefficients of some of its nodes' positions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.schema import NamedArrays, Shape, check_entries, check_shapes

_ARRAYS: dict[str, Shape] = {
    "nodes": ("sampled",),
    "weights": ("sampled",),
    "mean": ("values",),
    "modes": ("rank", "values"),
    "coefficients": ("runs", "rank"),
}


@dataclass(frozen=True, eq=False)
class ShapeSample:
    """Some of `count` nodes, weighted so that a distance of 1 is a move by the body's own size."""

    count: int
    nodes: np.ndarray
    weights: np.ndarray

    def of_runs(self, positions: xr.DataArray) -> np.ndarray:
        """Return a row for each run, from its first snapshot."""
        first = positions.isel(time=0, missing_dims="ignore").transpose("run", ..., "component")
        self._check(first.shape, 3)
        return self.weighted(first[:, self.nodes].values)

    def of_given(self, positions: Any) -> np.ndarray:
        """Return a row for a user's ``(node, axis)``, or rows for ``(run, node, axis)``."""
        values = as_positions(positions)
        self._check(values.shape, 2 + (values.ndim > 2))
        return self.weighted(values[..., self.nodes, :])

    def weighted(self, sampled: np.ndarray) -> np.ndarray:
        """Return rows, given the positions of just these nodes."""
        if sampled.dtype.kind not in "fiu" or not np.isfinite(sampled).all():
            raise InputError("The positions of the nodes must be finite numbers.")
        return (with_depth(sampled) * self.weights[:, None]).reshape(*sampled.shape[:-2], -1)

    def _check(self, shape: tuple[int, ...], dims: int) -> None:
        if len(shape) != dims or shape[-2] != self.count or shape[-1] > 3:
            raise InputError(
                f"The positions must be those of the model's {self.count:,} nodes, as (node, 3), "
                f"and not of the shape {shape}. For a mesh with other nodes, give mesh=."
            )


def as_positions(given: Any) -> np.ndarray:
    """Return a user's array, or a DataArray's first snapshot, as ``([run,] node, axis)``."""
    if isinstance(given, xr.DataArray):
        given = given.isel(time=0, missing_dims="ignore")
        given = given.transpose("run", ..., "component", missing_dims="ignore")
    try:
        return np.asarray(given)
    except ValueError:
        raise InputError("The positions of a batch must all be of the same nodes.") from None


def with_depth(positions: np.ndarray) -> np.ndarray:
    """Return positions with three axes, of which any that were missing are 0."""
    padding = [*[(0, 0)] * (positions.ndim - 1), (0, 3 - positions.shape[-1])]
    return np.pad(positions.astype(float), padding)


@dataclass(frozen=True, eq=False)
class ShapeInput:
    """Gives the columns of a shape."""

    name: str
    sample: ShapeSample
    mean: np.ndarray
    #: Orthonormal rows, and each training run's coefficients in them.
    modes: np.ndarray
    values: np.ndarray
    #: The numbers that are no parameters, because they only describe the shape.
    implied: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """A name for each mode."""
        return tuple(f"shape {number + 1}" for number in range(len(self.modes)))

    @property
    def scales(self) -> tuple[str, ...]:
        """For each column, the name of its length scale."""
        return self.columns

    def of_runs(self, positions: xr.DataArray) -> np.ndarray:
        """Return the columns of some runs."""
        return self.coefficients(self.sample.of_runs(positions))

    def describe(self) -> str:
        """Say in a line how it enters."""
        implied = f", in place of {', '.join(self.implied)}" * bool(self.implied)
        return f"the shape, by {len(self.modes)} modes of {self.name}{implied}"

    def encode(self, values: Any) -> np.ndarray:
        """Return one shape as ``(column,)``, or a batch as ``(point, column)``."""
        return self.coefficients(self.sample.of_given(values))

    def coefficients(self, rows: np.ndarray) -> np.ndarray:
        """Return the columns of shapes that are sampled already."""
        return np.vecdot((rows - self.mean)[..., None, :], self.modes)  # the same in any batch

    def leading(self, count: int) -> "ShapeInput":
        """Return the input with fewer modes."""
        return replace(self, modes=self.modes[:count], values=self.values[:, :count])

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return settings as JSON values, and arrays."""
        sample = self.sample
        arrays = sample.nodes, sample.weights, self.mean, self.modes, self.values
        settings = {"name": self.name, "nodes": sample.count, "implied": self.implied}
        return settings, dict(zip(_ARRAYS, arrays, strict=True))

    @classmethod
    def from_arrays(cls, settings: Any, arrays: NamedArrays) -> "ShapeInput":
        """Undo `to_arrays`, or raise `FormatError`."""
        check_entries(settings, "the shape", ("name", "nodes", "implied"))
        check_entries(arrays, "the shape's arrays", _ARRAYS)
        check_shapes(arrays, _ARRAYS, {"values": 3 * len(arrays["nodes"])})
        nodes, weights, mean, modes, values = (arrays[name] for name in _ARRAYS)
        sample = ShapeSample(settings["nodes"], nodes, weights)
        return cls(settings["name"], sample, mean, modes, values, tuple(settings["implied"]))
