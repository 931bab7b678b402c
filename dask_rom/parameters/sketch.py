"""An input field of any size as a few thousand numbers, taken block by block.

Each value is added, with a pseudo-random sign, to one of K sums. That is a CountSketch (Charikar,
Chen and Farach-Colton, 2002): it is linear, misses no cell, needs no basis, and keeps the distance
between two fields to about 1 / √(2K), which is 1 %. A field of at most K values stays as it is.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.cluster.memory import block_shape
from dask_rom.errors import InputError

#: The K of the module's text. The client holds this many numbers for each run. Saved models
#: depend on it, and on `_hashed`.
_SUMS = 4096
#: This many values are hashed at once (8 MB).
_PART_VALUES = 2**20
#: A task takes at most this many runs, so that its sums are no larger than a block (16 MB).
_RUNS_PER_TASK = 256
#: What is counted after the sums: values that are not positive, infinite ones, and NaN.
_TALLIES = 3
#: Coordinates may differ by float32's rounding, but by at most this share of their range.
_MOST_SLACK = 0.01
_LONGER = (
    " A longer history is only for predict, uncertainty and gradient, and only if the model has "
    "learned dynamics."
)


@dataclass(frozen=True, eq=False)
class Sketches:
    """The sums of some runs, with a row for each."""

    plain: np.ndarray
    #: Those of the logarithms, unless some value has none.
    logarithmic: np.ndarray | None
    #: For each run, a number that tells where it has NaN; 0 if nowhere.
    masks: np.ndarray

    @classmethod
    def of(cls, name: str, runs: xr.Variable) -> "Sketches":
        """Read a variable whose first dim is ``run``: in tasks if it is in dask."""
        if runs.dtype.kind not in "fiub":
            raise InputError(f"The input {name!r} is {runs.dtype}, not real numbers.")
        found = _in_turn(runs) if runs.chunks is None else _in_tasks(runs.data)
        plain, logarithmic = np.hsplit(found[:, :-_TALLIES], 2)
        not_positive, infinite, masks = found[:, -_TALLIES:].T
        if infinite.any():
            raise InputError(f"The input {name!r} of run {infinite.argmax()} has infinite values.")
        return cls(plain, None if not_positive.any() else logarithmic, masks)


def sketch_bytes(shape: Sequence[int]) -> int:
    """Return the memory that it takes to sketch runs of this shape, with a copy."""
    return 2 * 8 * shape[0] * _width(shape[1:])


def _width(shape: Sequence[int]) -> int:
    return 2 * min(math.prod(shape), _SUMS) + _TALLIES


def _in_turn(runs: Any, start: Sequence[int] = (), shape: Sequence[int] = ()) -> np.ndarray:
    """Return the sums of runs; or of a block of them, which begins at `start` in that `shape`."""
    shape, start = shape or runs.shape[1:], start or (0,) * (runs.ndim - 1)
    found = np.zeros((len(runs), _width(shape)))
    part = block_shape(runs.shape[1:], _PART_VALUES)
    for corner in np.ndindex(*(-(-n // m) for n, m in zip(runs.shape[1:], part, strict=True))):
        spans = zip(corner, part, runs.shape[1:], strict=True)
        box = [slice(i * m, min(i * m + m, n)) for i, m, n in spans]
        ranges = (np.arange(b.start, b.stop) + at for b, at in zip(box, start, strict=True))
        hashed = _hashed(np.ravel_multi_index(np.ix_(*ranges), shape).ravel(), math.prod(shape))
        step = _PART_VALUES // math.prod(part)
        for first in range(0, len(runs), step):
            block = np.asarray(runs[(slice(first, first + step), *box)])
            for out, values in zip(found[first:], block, strict=False):
                out += _sums(
                    values.astype(float).ravel(), *hashed, count=(len(out) - _TALLIES) // 2
                )
    return found


def _in_tasks(runs: Any) -> np.ndarray:
    if runs.chunksize[0] > _RUNS_PER_TASK:
        runs = runs.rechunk({0: _RUNS_PER_TASK})
    shape, axes = runs.shape[1:], tuple(range(1, runs.ndim))
    chunks = (runs.chunks[0], *((1,) * n for n in runs.numblocks[1:]), (_width(shape),))
    sums = runs.map_blocks(
        partial(_of_block, shape=shape),
        chunks=chunks,
        new_axis=runs.ndim,
        meta=np.empty((0,) * len(chunks)),
    )
    return np.asarray(sums.sum(axes))


def _of_block(block: np.ndarray, shape: Sequence[int], block_info: Any = None) -> np.ndarray:
    start = [first for first, _ in block_info[0]["array-location"][1:]]
    found = _in_turn(block, start, shape) if block.size else np.zeros((len(block), _width(shape)))
    return np.expand_dims(found, tuple(range(1, block.ndim)))


def _hashed(cells: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each cell's sum, sign and key, by SplitMix64 (Steele, Lea and Flood, 2014)."""
    z = (cells.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    keys = 1 + (z >> np.uint64(44)) / 2**20  # of so few bits that their sums are exact
    if size <= _SUMS:
        return cells, np.ones(1), keys
    return (z % np.uint64(_SUMS)).astype(int), 1.0 - 2 * (z >> np.uint64(43) & np.uint64(1)), keys


def _sums(
    values: np.ndarray, places: np.ndarray, signs: np.ndarray, keys: np.ndarray, count: int
) -> np.ndarray:
    is_finite, is_positive = np.isfinite(values), values > 0
    both = np.where(is_finite, values, 0), np.log(np.where(is_finite & is_positive, values, 1))
    tallies = (values <= 0).sum(), np.isinf(values).sum(), keys[np.isnan(values)].sum()
    return np.concatenate([*(np.bincount(places, signs * one, count) for one in both), tallies])


@dataclass(frozen=True, eq=False)
class InputGrid:
    """Where an input's values lie, so that no other array is taken for one."""

    name: str
    #: Without ``run``.
    sizes: Mapping[str, int]
    #: Those along these dims, which a given array must share if it has them.
    coordinates: xr.Dataset

    def arranged(self, given: Any, *, may_be_longer: bool = False) -> tuple[xr.Variable, bool]:
        """Return a user's array along ``run`` and these dims, and whether it had a ``run`` dim."""
        if isinstance(given, xr.Dataset):
            raise InputError(f"Give the input {self.name!r} as one array, and not as a Dataset.")
        if isinstance(given, list | tuple) and any(hasattr(one, "dims") for one in given):
            parts = [self.arranged(one, may_be_longer=may_be_longer)[0] for one in given]
            if len({one.shape[1:] for one in parts}) > 1:
                raise self._misfit("arrays of several shapes")
            return xr.Variable.concat(parts, "run"), True
        dims = ("run", *self.sizes)
        if set(getattr(given, "dims", ())) - {"run"} == set(self.sizes):
            variable = xr.as_variable(given).transpose(*dims, missing_dims="ignore")
        else:
            variable = self._plain(given)
        is_batch, found = "run" in variable.dims, dict(variable.sizes)
        if may_be_longer and found["time"] > self.sizes["time"]:
            found["time"] = self.sizes["time"]
        if not found.pop("run", 1) or found != self.sizes:
            raise self._misfit(dict(variable.sizes))
        for name in self.coordinates.variables.keys() & getattr(given, "coords", {}):
            self._check_coordinate(str(name), given[name].variable)
        return variable if is_batch else variable.set_dims(dims), is_batch

    def _plain(self, given: Any) -> xr.Variable:
        names = map(str, getattr(given, "dims", ()))
        if not all(name.startswith("dim_") for name in names):  # as xarray calls unnamed ones
            raise self._misfit(dict(given.sizes))
        try:
            values = np.asarray(given)
        except ValueError:
            raise self._misfit("arrays of several shapes") from None
        if values.ndim - len(self.sizes) not in (0, 1):
            raise self._misfit(f"the shape {values.shape}")
        return xr.Variable(("run", *self.sizes)[-values.ndim :], values)

    def _misfit(self, found: object) -> InputError:
        hint = _LONGER * ("time" in self.sizes)
        return InputError(
            f"The input {self.name!r} must have the sizes {dict(self.sizes)}, after any 'run', and "
            f"not {found}. Interpolate it onto that grid.{hint}"
        )

    def _check_coordinate(self, name: str, given: xr.Variable) -> None:
        own = self.coordinates.variables[name]
        ours, theirs = own.values, given.transpose(*own.dims, ..., missing_dims="ignore").values
        if name == "time" and theirs.size > ours.size:
            ours = continued(ours, theirs.size)
        if ours.shape == theirs.shape and {ours.dtype.kind, theirs.dtype.kind} <= set("fiu"):
            known = np.nan_to_num(ours.astype(float))
            slack = np.abs(known).max() * 2 * np.finfo(np.float32).eps
            slack = min(slack, _MOST_SLACK * np.ptp(known) or np.inf)
            agree = np.allclose(ours, theirs, rtol=0, atol=slack, equal_nan=True)
        else:
            agree = np.array_equal(ours, theirs)
        if not agree:
            raise InputError(
                f"The coordinate {name!r} of the input {self.name!r} is not the model's, which "
                f"goes from {ours.flat[0]} to {ours.flat[-1]} in {ours.size} values. Interpolate "
                "it onto that."
            )


def continued(times: np.ndarray, count: int) -> np.ndarray:
    """Return `count` times, which begin with these even ones and go on in the same steps."""
    step = (times[-1] - times[0]) / (len(times) - 1)
    return np.append(times, times[-1] + step * np.arange(1, count - len(times) + 1))
