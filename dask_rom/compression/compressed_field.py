"""One field of a model: its compressed runs, and any part of it for given coefficients."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dask_rom.cluster.memory import block_shape
from dask_rom.compression.encoding import Encoding
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.tensor.long_factor import Key, LongFactor, fits_in_memory
from dask_rom.tensor.tiling import BAND_ROWS, Box
from dask_rom.tensor.tucker import multiply

#: A part of this many values, and a few copies of it, stay in the cache.
_PART_VALUES = 2**20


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

    def cuts(self, region: Box) -> list[list[slice]]:
        """Cut a region along each axis, into parts that are cheap to expand one by one."""
        extent = tuple(part.stop - part.start for part in region)
        steps = block_shape(extent, _PART_VALUES, leading=min(extent[0], BAND_ROWS))
        edges = [np.arange(p.start, p.stop, step) for p, step in zip(region, steps, strict=True)]
        if self.long_factor and self.long_factor.home:  # then each tile is read once
            edges[len(self.factors) :] = self.long_factor.tiling.edges
        inner = [
            [part.start, *(int(edge) for edge in ends if part.start < edge < part.stop), part.stop]
            for part, ends in zip(region, edges, strict=True)
        ]
        return [list(itertools.starmap(slice, itertools.pairwise(ends))) for ends in inner]

    def expand(self, coefficients: np.ndarray, key: Key) -> np.ndarray:
        """Return part of the encoded tensor for each row of `coefficients`."""
        short = self.expand_short(coefficients, key[: len(self.factors)])
        return (
            self.long_factor.combine(short, key[len(self.factors) :]) if self.long_factor else short
        )

    def expand_short(self, coefficients: np.ndarray, key: Key) -> np.ndarray:
        """Expand along the axes that have factors of their own, and not along the long one."""
        rows = [factor[part] for factor, part in zip(self.factors, key, strict=True)]
        if rows and len(rows[0]) == 1:  # one snapshot takes one pass over the core
            mixed = (coefficients[:, :, None] * rows[0]).reshape(len(coefficients), -1)
            cores = mixed @ self.core.reshape(mixed.shape[1], -1)
            return multiply(cores.reshape(-1, 1, *self.core.shape[2:]), [None, None, *rows[1:]])
        return multiply(self.core, [coefficients, *rows])

    def values(self, coefficients: np.ndarray, key: Key) -> np.ndarray:
        """Return part of the field itself for each row of `coefficients`."""
        shape = [
            len(range(n)[part] if isinstance(part, slice) else part)
            for n, part in zip(self.field.tensor_shape, key, strict=True)
        ]
        if not (len(coefficients) and all(shape)):
            return np.empty((len(coefficients), *shape))
        encoding, coefficients = self.encoding.with_scale_in(coefficients)
        return encoding.decode(self.expand(coefficients, key), key[1:])


def loaded_if_small(compressions: Mapping[str, CompressedField]) -> dict[str, CompressedField]:
    """Return a model's fields with their long factors in memory, unless those are too large."""
    if not fits_in_memory(one.long_factor for one in compressions.values()):
        return dict(compressions)
    return {
        name: replace(one, long_factor=one.long_factor.loaded()) if one.long_factor else one
        for name, one in compressions.items()
    }
