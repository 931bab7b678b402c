"""The parameters at which the runs were made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np
import xarray as xr

from dask_rom.cluster.workers import check_workers
from dask_rom.errors import InputError, format_point, unknown
from dask_rom.headings import other_spelling
from dask_rom.snapshots.units import units_of

T = TypeVar("T")

#: Predictions carry each field's estimated error in a coordinate with this prefix.
ESTIMATE_PREFIX = "estimated_error_"
#: A value within this share of the range from an end counts as that end. On a logarithmic scale
#: that would be far from a small lower end, so there it is at most the second share of that end.
_END_SHARE, _LOW_END_SHARE = 0.01, 0.1
#: A range this wide may suit a logarithm: a decade, less the rounding of its ends.
DECADE = 9.99


@dataclass(frozen=True, eq=False)
class Design:
    """The parameters' names, and their values in each run."""

    names: tuple[str, ...]
    points: np.ndarray
    #: Of those parameters that have one.
    units: Mapping[str, str] = field(default_factory=dict)

    def by_own_names(self, given: Mapping[str, T]) -> dict[str, T]:
        """Return what is given for parameters, with ``T (K)`` taken for ``T``, or the reverse."""
        own = {name: name if name in self.names else self._called(name) for name in given}
        if len(set(own.values())) < len(own):
            raise InputError(f"A parameter is given twice among {', '.join(given)}.")
        return {own[name]: value for name, value in given.items()}

    def _called(self, name: str) -> str:
        units = {own: self.units.get(own, "") for own in self.names}
        if (own := other_spelling(name, units)) is None:
            raise unknown("parameter", name, self.names)
        return own

    def point(self, run: int) -> dict[str, float]:
        """Return one run's parameters."""
        return dict(zip(self.names, self.points[run].tolist(), strict=True))

    def listed(self) -> list[dict[str, float]]:
        """Return every run's parameters."""
        return [self.point(run) for run in range(len(self.points))]

    def label(self, run: int) -> str:
        """Name a run, for a message."""
        return f"run {run} ({format_point(self.point(run))})" if self.names else f"run {run}"

    def order(self) -> np.ndarray:
        """Return the runs sorted by their parameters: an order that the source's cannot affect."""
        by_name = np.argsort(self.names)[::-1]
        return np.lexsort(self.points.T[by_name]) if self.names else np.arange(len(self.points))

    @cached_property
    def varies(self) -> np.ndarray:
        """Which of the parameters differ between the runs."""
        return np.ptp(self.points, axis=0) > 0

    @cached_property
    def is_logarithmic(self) -> np.ndarray:
        """Which parameters span a decade, and were run more evenly in their logarithm."""
        return np.array([_is_logarithmic(np.unique(column)) for column in self.points.T], bool)

    def shares(self, rows: np.ndarray) -> np.ndarray:
        """Return the varying parameters as shares of their ranges, each in its own scale."""
        is_log, ends = self.is_logarithmic, self._ends
        both = np.vstack([ends, rows])
        both[:, is_log] = np.log(np.maximum(both[:, is_log], np.finfo(float).tiny))
        low, high, warped = np.split(both[:, self.varies], [1, 2])
        return (warped - low) / (high - low)

    @cached_property
    def _ends(self) -> np.ndarray:
        return np.array([self.points.min(axis=0), self.points.max(axis=0)])

    @cached_property
    def evenly_spread_runs(self) -> int:
        """How many runs the design is worth in every direction: a grid's coarsest axis decides."""
        levels = [len(np.unique(column)) for column in self.points.T[self.varies]]
        return min(len(self.points), min(levels, default=1) ** len(levels))

    @cached_property
    def two_valued(self) -> list[str]:
        """The parameters that were run at the two ends of their range alone."""
        columns = zip(self.names, self.points.T, strict=True)
        return [
            name for name, values in columns if np.ptp(values) and not _inside(values, values).any()
        ]

    def untested(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Return, for each two-valued parameter, which of these points lie between its values."""
        columns = zip(self.names, rows.T, self.points.T, strict=True)
        return {
            name: _inside(asked, trained)
            for name, asked, trained in columns
            if name in self.two_valued
        }

    def check_distinct(self) -> None:
        """Raise if two runs have the same parameters."""
        if not self.names and len(self.points) > 1:
            raise InputError("The runs have no parameters: add numeric coordinates along 'run'.")
        order = self.order()
        if (is_repeated := (np.diff(self.points[order], axis=0) == 0).all(axis=1)).any():
            i = is_repeated.argmax()
            raise InputError(
                f"Run {order[i]} and {self.label(order[i + 1])} have equal parameters."
            )


def read_design(snapshots: xr.Dataset, parameters: Sequence[str] | None) -> Design:
    """Return the named parameters or, by default, the numeric coordinates along ``run``."""
    if any(variable.chunks for variable in snapshots.variables.values()):
        check_workers()  # or reading lazy parameters would wait for one without a limit
    if parameters is None:
        parameters = [
            str(name)
            for name, item in snapshots.coords.items()
            if item.dims == ("run",) and item.dtype.kind in "fiu"
            if name != "run" and not str(name).startswith(ESTIMATE_PREFIX)
        ]
    if len(set(parameters)) < len(parameters):
        raise InputError(f"A parameter is named twice in {list(parameters)}.")
    if snapshots.sizes["run"] == 0:
        raise InputError("The snapshots hold no run.")
    points = np.empty((snapshots.sizes["run"], len(parameters)))
    for column, name in zip(points.T, parameters, strict=True):
        if snapshots[name].dtype.kind not in "fiu":
            raise InputError(
                f"The parameter {name!r} is {snapshots[name].dtype}, not real numbers."
            )
        column[...] = snapshots[name].values
    design = Design(tuple(parameters), points, units_of({n: snapshots[n] for n in parameters}))
    if not (is_finite := np.isfinite(points).all(axis=1)).all():
        run = int(is_finite.argmin())
        raise InputError(f"The parameters of {design.label(run)} are not all finite.")
    return design


def _is_logarithmic(levels: np.ndarray) -> bool:
    if len(levels) < 3 or not 0 < DECADE * levels[0] <= levels[-1]:
        return False

    def unevenness(values: np.ndarray) -> float:
        return np.abs((values - values[0]) / np.ptp(values) - np.linspace(0, 1, len(values))).mean()

    return bool(unevenness(np.log(levels)) < unevenness(levels))


def _inside(values: np.ndarray, trained: np.ndarray) -> np.ndarray:
    """Return which values lie within a parameter's range, clear of both ends on any scale."""
    low, high = trained.min(), trained.max()
    margin = _END_SHARE * (high - low)
    above_low = low + (min(margin, _LOW_END_SHARE * low) if low > 0 else margin)
    return (values > above_low) & (values < high - margin)
