"""The kinds of parameter. Each turns its values into the columns of numbers that predictors see."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr

from dask_rom.errors import InputError, check_known

#: Up to this many columns of one member each have a length scale. Few runs cannot tell more.
MOST_OWN_SCALES = 8
#: How tables and commands spell truth values.
_TRUTHS = {"true": 1, "1": 1, "false": 0, "0": 0}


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

    @property
    def scales(self) -> tuple[str, ...]:
        """For each column, the name of its length scale."""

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

    scales = columns

    def encode(self, values: Any) -> np.ndarray:
        """Return finite numbers as a column."""
        column = np.asarray(values)
        if column.dtype.kind == "b" and np.isin(self.values, (0, 1)).all():  # a table's true/false
            column = column.astype(float)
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


@dataclass(frozen=True, eq=False)
class Category:
    """A name, or true or false. Its levels are the corners of a simplex, so none is special."""

    name: str
    values: np.ndarray
    levels: np.ndarray
    #: The corner of each level. The columns are orthonormal contrasts: each sums to zero.
    corners: np.ndarray

    @classmethod
    def of(cls, name: str, runs: xr.DataArray) -> "Category | None":
        """Return the parameter, if the runs' values are text, truths or pandas' categories."""
        from scipy.linalg import helmert  # slow to import

        values = np.asarray(runs.values)
        is_text = all(isinstance(value, str | bytes) for value in values.tolist())
        if is_text or (runs.dtype.name == "category" and not runs.isnull().any()):
            values = np.array([_spelling(value) for value in values.tolist()])
        if values.dtype.kind not in "Ub":
            return None
        levels = values[np.sort(np.unique(values, return_index=True)[1])]  # not by their names
        return cls(name, values, levels, helmert(len(levels)).T)

    @property
    def columns(self) -> tuple[str, ...]:
        """A number for each contrast."""
        return tuple(f"{self.name} {i}" for i in range(1, len(self.levels)))

    @property
    def scales(self) -> tuple[str, ...]:
        """The leading contrasts' own names, and one for all the others."""
        own = self.columns[:MOST_OWN_SCALES]
        return (*own, *[self.name] * (len(self.columns) - len(own)))

    def encode(self, values: Any) -> np.ndarray:
        """Return known levels as columns."""
        given, known = np.asarray(values, object), list(map(_spelling, self.levels.tolist()))
        if given.ndim > 1 or not given.size:
            raise InputError(f"{self.name} must be a name or a list of them, not {values!r:.60}.")
        names = [_spelling(value) for value in given.ravel()]
        if {name.lower() for name in known} <= {"true", "false"}:
            truths = {_TRUTHS[name.lower()]: name for name in known}
            names = [truths.get(_TRUTHS.get(name.lower(), -1), name) for name in names]
        check_known(self.name, names, sorted(known))
        return self.corners[np.reshape([known.index(name) for name in names], given.shape)]

    def decode(self, columns: np.ndarray) -> np.ndarray:
        """Return the level of the nearest corner."""
        return self.levels[(columns @ self.corners.T).argmax(axis=1)]

    def label(self, value: Any, digits: int) -> str:
        """Write a level."""
        return _spelling(value)

    def span(self, digits: int) -> str:
        """List the levels."""
        return " or ".join(sorted(map(_spelling, self.levels.tolist())))


def _spelling(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float):  # as a table gives a level such as 304
        return f"{value:.15g}"
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


#: Each returns the parameter that a variable along ``run`` is, or None if it is of another kind.
KINDS: list[Callable[[str, xr.DataArray], Parameter | None]] = [Number.of, Category.of]
