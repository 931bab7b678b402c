"""Times between the saved ones, and the mixture of snapshots that stands for each."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.headings import is_clock

#: A polynomial through this many snapshots is about as good as a cubic spline, and is local.
STENCIL = 6
#: Learning dynamics takes two windows of seven snapshots, with some left over to forecast.
FEWEST_SNAPSHOTS = 16
#: Snapshots this much closer than those around a time, as after a restart, would magnify noise.
_CROWDED = 0.1
#: A time that is this share of a step outside the saved ones was only printed with few digits.
_SLACK = 1e-6
#: Numbers with six digits, or in float32, stray by up to this share of a step.
_UNEVEN = 0.01
#: The attribute of times that we find in a file, for which release 0.1 counted the steps.
ONCE_COUNTED = {"in_release_0.1": "numbers of steps"}


@dataclass(frozen=True, eq=False)
class Moments:
    """Some times as numbers, each with the saved snapshots around it and their weights."""

    times: np.ndarray
    steps: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, saved: np.ndarray, times: np.ndarray, stencil: int = STENCIL) -> "Moments":
        """Interpolate by Lagrange's formula. `times` has any shape, and `saved` any order."""
        order, count = np.argsort(saved), min(stencil, len(saved))
        first = (np.searchsorted(saved[order], times) - count // 2).clip(0, len(saved) - count)
        # The stencil's axis goes first while we work, as NumPy is slow along a short last one.
        steps = order[np.add.outer(np.arange(count), first)]
        nodes = saved[steps].astype(float)
        is_kept = _apart(nodes, times)
        weights = is_kept.astype(float)
        for i, node in enumerate(nodes):
            others = np.arange(count) != i
            weights[others] *= np.where(is_kept[i], (times - node) / (nodes[others] - node), 1)
        return cls(times, np.moveaxis(steps, 0, -1), np.moveaxis(weights, 0, -1).copy())

    @classmethod
    def past_end(cls, saved: np.ndarray, times: np.ndarray) -> "Moments":
        """Return moments of which some may lie past the end. Those have the end's weights."""
        return replace(cls.of(saved, np.minimum(times, saved.max())), times=times)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, key: Any) -> "Moments":
        return Moments(self.times[key], self.steps[key], self.weights[key])

    def compact(self) -> tuple[np.ndarray, "Moments"]:
        """Return the snapshots that the moments need, and the moments as mixtures of just those."""
        steps, where = np.unique(self.steps, return_inverse=True)
        return steps, Moments(self.times, where.reshape(self.steps.shape), self.weights)

    def mix(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows at these times, given a row for each saved time."""
        return (self.weights[..., None, :] @ rows[self.steps])[..., 0, :]


def _apart(nodes: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return which of each time's rising nodes to use: of two that crowd, only the nearer one."""
    gaps, offsets = np.diff(nodes, axis=0), nodes - times
    is_around = (offsets[:-1] <= 0) & (offsets[1:] >= 0)
    is_crowded = gaps < _CROWDED * (gaps * is_around).max(axis=0, initial=0)
    is_kept = np.ones(nodes.shape, bool)
    is_kept[:-1] &= ~(is_crowded & (offsets[1:] <= 0))
    is_kept[1:] &= ~(is_crowded & (offsets[:-1] >= 0))
    return is_kept


def is_even(positions: np.ndarray) -> bool:
    """Return whether numbers are evenly spaced, but for the rounding of a file."""
    even = np.linspace(positions[0], positions[-1], len(positions), dtype=float)
    step = abs(even[-1] - even[0]) / max(1, len(even) - 1)
    return bool(step > 0 and np.abs(positions - even).max() <= _UNEVEN * step)


def dim_like_time(dims: Collection[Hashable], coordinates: xr.Dataset) -> str | None:
    """Return a dim that seems to be the time by its name or coordinate, if none is called so."""
    for dim in () if "time" in dims else map(str, dims):
        values = coordinates.variables.get(dim, xr.Variable((), 0))
        axis, name, units = (str(values.attrs.get(k)) for k in ("axis", "standard_name", "units"))
        is_dated = values.dtype.kind == "M" or hasattr(values.values.flat[0], "calendar")
        if dim != "run" and (
            is_clock(dim) or is_dated or axis == "T" or name == "time" or " since " in units
        ):
            return dim
    return None


def time_values(coordinates: xr.Dataset, count: int) -> np.ndarray:
    """Return the saved times; or, if the snapshots have none, their numbers."""
    has_times = "time" in coordinates.variables and coordinates["time"].dims == ("time",)
    return coordinates["time"].values if has_times else np.arange(count)


def as_numbers(times: np.ndarray, origin: Any) -> np.ndarray | None:
    """Return times as floats, and dates as seconds from `origin`; None if they are neither."""
    if times.dtype.kind in "fiu":
        return times.astype(float)
    if times.dtype.kind in "mM":
        return (times - origin) / np.timedelta64(1, "s")
    if hasattr(origin, "calendar"):
        return np.array([(time - origin).total_seconds() for time in times])
    return None


def read_times(wanted: Any, saved: np.ndarray, *, may_pass_end: bool) -> tuple[np.ndarray, Moments]:
    """Return a user's times as a coordinate like the `saved` one, and as moments."""
    numbers = as_numbers(saved, saved[0])
    if numbers is None or len(np.unique(numbers)) < len(numbers):
        raise InputError(
            "The model's times are not distinct numbers or dates, so none lies between."
        )
    try:
        times = like_saved(np.atleast_1d(wanted), saved)
        asked = np.asarray(as_numbers(times, saved[0]))
    except (TypeError, ValueError):
        asked = np.array([np.nan])
    if asked.ndim != 1 or not asked.size or not np.isfinite(asked).all():
        raise InputError(f"times must be a list of times like {saved[0]}, not {wanted!r:.60}.")
    low, high = numbers.min(), numbers.max()
    slack = _SLACK * np.ptp(numbers) / len(numbers) + np.spacing(
        np.abs(numbers).max().astype(saved.dtype if saved.dtype.kind == "f" else float)
    )
    is_later = asked > high + slack
    if (is_outside := (asked < low - slack) | (is_later & (not may_pass_end))).any():
        first = is_outside.argmax()
        raise InputError(
            f"The time {times[first]} is outside the model's times, {saved.min()} to {saved.max()}."
            + " Only learned dynamics go on past the last, for as long as any forcing is given."
            * bool(is_later[first])
        )
    return times, Moments.past_end(numbers, np.where(is_later, asked, asked.clip(low, high)))


def like_saved(wanted: np.ndarray, saved: np.ndarray) -> np.ndarray:
    """Return times in the type of the saved ones, or raise TypeError or ValueError."""
    if saved.dtype.kind in "fiu":
        if wanted.dtype.kind not in "fiuU":
            raise TypeError
        return wanted.astype(float)
    if wanted.dtype.kind in "fiu":
        raise TypeError
    if saved.dtype.kind in "mM":
        return wanted.astype(f"{saved.dtype.kind}8[ns]")
    options = {"periods": 1, "calendar": saved[0].calendar, "use_cftime": True}
    return np.array([xr.date_range(str(time), **options)[0] for time in wanted])
