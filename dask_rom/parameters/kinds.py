"""The kinds of parameter. Each turns its values into the columns of numbers that predictors see."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr

from dask_rom.errors import InputError


class Parameter(Protocol):
    """One thing that tells runs apart."""

    @property
    def name(self) -> str:
        """Its name in the snapshots."""

    @property
    def values(self) -> np.ndarray:
        """Its value in each training run."""

    @property
    def columns(self) -> tuple[str, ...]:
        """A name for each of its columns. Distances between values are those between columns."""

    def encode(self, values: Any) -> np.ndarray:
        """Return one value as ``(column,)``, or a list as ``(point, column)``; or raise."""

    def decode(self, columns: np.ndarray) -> np.ndarray:
        """Return for each row of columns the nearest value that the parameter can take."""

    def label(self, value: Any, digits: int) -> str:
        """Write a value for people."""

    def span(self, digits: int) -> str:
        """Say which values the training runs have."""


@dataclass(frozen=True, eq=False)
class Number:
    """A real number, which is its own column."""

    name: str
    values: np.ndarray

    @classmethod
    def of(cls, name: str, runs: xr.DataArray) -> "Number | None":
        """Return the parameter, if the runs' values are numbers."""
        return cls(name, runs.values.astype(float)) if runs.dtype.kind in "fiu" else None

    @property
    def columns(self) -> tuple[str, ...]:
        """Its own name."""
        return (self.name,)

    def encode(self, values: Any) -> np.ndarray:
        """Return finite numbers as a column."""
        column = np.asarray(values)
        is_list = column.dtype.kind in "fiu" and column.ndim <= 1 and column.size
        if not (is_list and np.isfinite(column).all()):
            raise InputError(
                f"{self.name} must be a finite number or a list of them, not {values!r:.60}."
            )
        return column[..., None]

    def decode(self, columns: np.ndarray) -> np.ndarray:
        """Return a copy of the column."""
        return columns[:, 0].copy()

    def label(self, value: Any, digits: int) -> str:
        """Write a value with this many significant digits."""
        return f"{value:.{digits}g}"

    def span(self, digits: int) -> str:
        """Give the range of the training runs."""
        return f"{self.label(self.values.min(), digits)} to {self.label(self.values.max(), digits)}"


#: Each returns the parameter that a variable along ``run`` is, or None if it is of another kind.
KINDS: list[Callable[[str, xr.DataArray], Parameter | None]] = [Number.of]
