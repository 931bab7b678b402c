"""The POD modes of one or more long axes, in tiles that are read only when they are needed."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dask_rom.cluster.memory import Memory
from dask_rom.compression.tiles.tile_files import TileFile
from dask_rom.compression.tiles.tiling import Tiling
from dask_rom.errors import DamageError
from dask_rom.store.location import Location
from dask_rom.tensor.indexing import Box, Index, Key

if TYPE_CHECKING:  # predicting needs no dask
    from dask_rom.compression.tiles.scratch import Scratch

#: Long factors are held in memory up to this size in all; a worker of 1 GB can still take a copy.
_RESIDENT_BYTES = 200e6
#: Nor may they take more than this share of the client's memory.
_RESIDENT_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class LongFactor:
    """Orthonormal vectors, as an array ``(rank, *cells)``."""

    tiling: Tiling
    rank: int
    #: Returns a tile as ``(rank, *extent)``.
    read: Callable[[Index], np.ndarray]
    #: Where the tiles are; None if they are in memory.
    home: Location | None = None

    @classmethod
    def in_memory(cls, values: np.ndarray) -> "LongFactor":
        """Return an array as a factor of one tile."""
        shape = values.shape[1:]
        return cls(Tiling.within([[n] for n in shape], shape), len(values), _Resident(values))

    @classmethod
    def in_scratch(
        cls, tiling: Tiling, files: dict[int, TileFile], scratch: "Scratch"
    ) -> "LongFactor":
        """Return the factor in these tile files, which keeps their folder alive."""
        return cls(tiling, files[0].height, _TileFiles(tiling, files, scratch), scratch.location)

    @property
    def cells(self) -> Index:
        """The lengths of the long axes."""
        return self.tiling.shape

    @property
    def shape(self) -> Index:
        """The shape as an array."""
        return (self.rank, *self.cells)

    @property
    def nbytes(self) -> int:
        """The size of the whole."""
        return 8 * math.prod(self.shape)

    def loaded(self) -> "LongFactor":
        """Return the factor in memory."""
        return self.in_memory(self[(slice(None),) * len(self.shape)])

    def tiles(self) -> Iterator[tuple[Box, np.ndarray]]:
        """Yield each tile with the cells that it covers."""
        for tile in np.ndindex(*(len(ends) - 1 for ends in self.tiling.edges)):
            yield self.tiling.box(tile), self.read(tile)

    def combine(self, weights: np.ndarray, key: Key) -> np.ndarray:
        """Return ``weights @ factor`` at some cells, reading only the tiles that hold them."""
        flat = weights.reshape(-1, self.rank)
        values = self._gather(lambda part: flat @ part.reshape(self.rank, -1), len(flat), key)
        return values.reshape(*weights.shape[:-1], *values.shape[1:])

    def __getitem__(self, region: Box) -> np.ndarray:
        return self._gather(lambda part: part, self.rank, region[1:])[region[0]]

    def _gather(
        self, function: Callable[[np.ndarray], np.ndarray], height: int, key: Key
    ) -> np.ndarray:
        axes = [_pieces(ends, part) for ends, part in zip(self.tiling.edges, key, strict=True)]
        shape = [length for length, _ in axes]
        visits = list(itertools.product(*(pieces for _, pieces in axes)))
        result = np.empty((height, *shape))
        for visit in visits:
            tile, sources, targets = zip(*visit, strict=True)
            part = self.read(tile)[_outer(sources)]
            values = function(part).reshape(height, *part.shape[1:])
            if len(visits) == 1:
                return values
            result[_outer(targets)] = values
        return result


def fits_in_memory(factors: Iterable[LongFactor | None]) -> bool:
    """Return whether long factors are small enough to be held whole."""
    size = sum(factor.nbytes for factor in factors if factor)
    if not size or size > _RESIDENT_BYTES:
        return not size
    return size <= _RESIDENT_SHARE * Memory.of_client().limit


def _pieces(edges: np.ndarray, part: slice | np.ndarray) -> tuple[int, list[tuple]]:
    """Return how many indices are wanted, and for each tile: its number, which, and where to."""
    if isinstance(part, slice):
        start, stop, step = part.indices(edges[-1])
        if step == 1:
            pieces = []
            for tile in range(np.searchsorted(edges, start, "right") - 1, len(edges) - 1):
                low, high = max(start, edges[tile]), min(stop, edges[tile + 1])
                if low >= high:
                    break
                source = slice(low - edges[tile], high - edges[tile])
                pieces.append((tile, source, slice(low - start, high - start)))
            return max(stop - start, 0), pieces
        part = np.arange(start, stop, step)
    indices = part % edges[-1]
    order = np.argsort(indices, kind="stable")
    groups = np.split(order, np.searchsorted(indices[order], edges[1:-1]))
    return len(indices), [(i, indices[at] - edges[i], at) for i, at in enumerate(groups) if at.size]


def _outer(key: Key) -> tuple:
    """Return an index that takes all of the first axis, and of the others each part on its own."""
    if all(isinstance(part, slice) for part in key):
        return (slice(None), *key)
    arrays = [np.arange(part.start, part.stop) if isinstance(part, slice) else part for part in key]
    return (slice(None), *np.ix_(*arrays))


@dataclass(frozen=True, eq=False)
class _Resident:
    values: np.ndarray

    def __call__(self, _tile: Index) -> np.ndarray:
        return self.values


@dataclass(frozen=True, eq=False)
class _TileFiles:
    tiling: Tiling
    files: dict[int, TileFile]
    scratch: "Scratch"

    def __call__(self, tile: Index) -> np.ndarray:
        strip, position = self.tiling.places[tile]
        try:
            [values] = self.files[strip].read(
                self.tiling.widths(strip), range(position, position + 1)
            )
        except DamageError as error:
            raise DamageError(
                f"{error} A large model keeps its basis there, for the process that fitted it. "
                "To use it elsewhere or later, save it and load it."
            ) from None
        return values.reshape(-1, *self.tiling.extent(tile))
