"""One field of a model: its compressed runs, and any part of it for given coefficients."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dask_rom.cluster.memory import block_shape
from dask_rom.compression.encoding import Encoding
from dask_rom.compression.tiles.long_factor import LongFactor, fits_in_memory
from dask_rom.compression.tiles.tiling import LEAF_ROWS
from dask_rom.snapshots.coefficients import Coefficients, Paths, Solutions
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.snapshots.times import Moments
from dask_rom.tensor.indexing import Box, Key, lengths_of, sample_key
from dask_rom.tensor.scaling import shift
from dask_rom.tensor.tucker import multiply

#: A rank must fall to this share for a looser tolerance to be worth a hint.
_CLEARLY_LOWER = 0.8
#: A part of this many values, and a few copies of it, stay in the cache.
_PART_VALUES = 2**20
#: This many values of a run tell its order of magnitude.
_SAMPLED_VALUES = 2**12


@dataclass(frozen=True, eq=False)
class CompressedField:
    """A field's runs as one Tucker tensor ``(run, time, *space)``, encoded.

    Run i is ``coefficients[i] @ core``, multiplied by the factors. The core's slices
    are orthonormal, so distances between runs are distances between their coefficients.
    """

    encoding: Encoding
    core: np.ndarray
    coefficients: np.ndarray
    #: For the leading axes, one each.
    factors: tuple[np.ndarray, ...]
    #: For the run mode, then for each factor, the long one last.
    singular_values: tuple[np.ndarray, ...]
    #: A bound on each run's relative error.
    errors: np.ndarray
    #: For all the other axes together, if there are any. It takes the core's last axis.
    long_factor: LongFactor | None = None

    @property
    def nbytes(self) -> int:
        """The size of the compressed runs."""
        short = sum(array.nbytes for array in (self.core, self.coefficients, *self.factors))
        return short + (self.long_factor.nbytes if self.long_factor else 0)

    @property
    def field(self) -> FieldLayout:
        """The field's name, dims and shape."""
        return self.encoding.field

    @property
    def modes(self) -> list[tuple[tuple[str, ...], int, int]]:
        """For each factor: its dims, their number of cells, and its rank."""
        axes = [()] * self.field.is_steady + [(dim,) for dim in self.field.dims]
        count, cells = len(self.factors), [len(factor) for factor in self.factors]
        dims = axes[:count]
        if self.long_factor:
            dims.append(sum(axes[count:], ()))
            cells.append(int(np.prod(self.long_factor.cells)))
        return list(zip(dims, cells, self.core.shape[1:], strict=True))

    def of_runs(self, runs: slice) -> "CompressedField":
        """Return some of the runs, in the basis of all."""
        return replace(self, coefficients=self.coefficients[runs], errors=self.errors[runs])

    @cached_property
    def spread(self) -> float:
        """How much the runs differ from their mean, relative to their size."""
        return relative_spread(self.coefficients)

    @cached_property
    def value_exponent(self) -> int:
        """A power of two, over which the field's values can be squared."""
        if self.field.transform is None:
            return self.encoding.exponent
        key = sample_key(self.field.tensor_shape, _SAMPLED_VALUES)
        values = self.values(self.coefficients[:1], key)
        return math.frexp(np.nanmax(np.abs(values), initial=0))[1]

    def in_norm(self, values: np.ndarray, space: Key) -> np.ndarray:
        """Return values at these cells, scaled and weighted so that their squares add up."""
        return self.encoding.weighted(shift(values, -self.value_exponent), space)

    def would_shrink(self, tol: float) -> bool:
        """Return whether the singular values promise a clearly lower rank at this tolerance."""
        budget = tol**2 * len(self.coefficients) / len(self.singular_values)  # each run has norm 1
        ranks = [
            np.count_nonzero(np.cumsum(values[::-1] ** 2) > budget)
            for values in self.singular_values
        ]
        return bool((np.maximum(ranks, 1) < _CLEARLY_LOWER * np.array(self.core.shape)).any())

    def cuts(self, region: Box) -> list[list[slice]]:
        """Cut a region along each axis, into parts that are cheap to expand one by one."""
        extent = tuple(part.stop - part.start for part in region)
        steps = block_shape(extent, _PART_VALUES, leading=min(extent[0], LEAF_ROWS))
        edges = [np.arange(p.start, p.stop, step) for p, step in zip(region, steps, strict=True)]
        if self.long_factor and self.long_factor.home:  # then each tile is read once
            edges[len(self.factors) :] = self.long_factor.tiling.edges
        inner = [
            [part.start, *(int(edge) for edge in ends if part.start < edge < part.stop), part.stop]
            for part, ends in zip(region, edges, strict=True)
        ]
        return [list(itertools.starmap(slice, itertools.pairwise(ends))) for ends in inner]

    def values(self, coefficients: Coefficients, key: Sequence[Any]) -> np.ndarray:
        """Return part of the field itself for each prediction. The times may be `Moments`."""
        shape = lengths_of(key, self.field.tensor_shape)
        if not (len(coefficients) and all(shape)):
            return np.empty((len(coefficients), *shape))
        encoding, (times, *space) = self.encoding, key
        if isinstance(coefficients, np.ndarray):
            encoding, coefficients = encoding.with_scale_in(coefficients)
        return encoding.decode(self.expand(coefficients, times, space), space)

    def states(self, coefficients: np.ndarray | Paths, times: Any) -> np.ndarray:
        """Return ``(point, time, *space ranks)``, for a field whose time has its own factor."""
        time_factor = self.factors[0]
        if not isinstance(coefficients, np.ndarray):
            return coefficients.states(self.core, time_factor, times)
        rows = times.mix(time_factor) if isinstance(times, Moments) else time_factor[times]
        if len(rows) > 1:
            return multiply(self.core, [coefficients, rows])
        mixed = (coefficients[:, :, None] * rows).reshape(len(coefficients), -1)  # in one pass
        return (mixed @ self.core.reshape(mixed.shape[1], -1)).reshape(-1, 1, *self.core.shape[2:])

    def expand(self, coefficients: Coefficients, times: Any, space: Key) -> np.ndarray:
        """Return part of the encoded tensor."""
        if isinstance(coefficients, Solutions):
            return coefficients.encoded(self, times, space)
        if not isinstance(coefficients, np.ndarray):
            return self.from_states(self.states(coefficients, times), space)
        if len(coefficients) > len(self.core):  # then it is cheaper to mix the expanded slices
            return np.tensordot(coefficients, self.expand(np.eye(len(self.core)), times, space), 1)
        long = self.long_factor
        if long and not self.factors:
            weights = coefficients @ self.core
            if not isinstance(times, Moments):
                return long.combine(weights, [times, *space])
            steps, moments = times.compact()
            mixing = moments.mix(np.eye(len(steps)))
            return multiply(long.combine(weights, [steps, *space]), [None, mixing])
        if not (long or isinstance(times, Moments)) and len(steps := self.factors[0][times]) > 1:
            return multiply(self.core, [coefficients, steps, *self._rows(space)])  # cheapest first
        return self.from_states(self.states(coefficients, times), space)

    def from_states(self, states: np.ndarray, space: Key) -> np.ndarray:
        """Return part of the encoded tensor, given `states`."""
        if self.long_factor:
            return self.long_factor.combine(states, space)
        return multiply(states, [None, None, *self._rows(space)])

    def from_values(self, values: np.ndarray, space: Key) -> np.ndarray:
        """Return part of the encoded tensor, given predicted values at these cells."""
        return self.encoding.of_prediction(values, space)

    def _rows(self, space: Key) -> list[np.ndarray]:
        return [factor[part] for factor, part in zip(self.factors[1:], space, strict=True)]


def relative_spread(runs: np.ndarray) -> float:
    """Return the norm of the runs minus their mean, over their norm."""
    return float(np.linalg.norm(runs - runs.mean(axis=0)) / (np.linalg.norm(runs) or 1))


def loaded_if_small(compressions: Mapping[str, CompressedField]) -> dict[str, CompressedField]:
    """Return a model's fields with their long factors in memory, unless those are too large."""
    if not fits_in_memory(one.long_factor for one in compressions.values()):
        return dict(compressions)
    return {
        name: replace(one, long_factor=one.long_factor.loaded()) if one.long_factor else one
        for name, one in compressions.items()
    }
