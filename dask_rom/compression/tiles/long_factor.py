"""The POD modes of one or more long axes, in tiles that are read only when they are needed."""

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import get_ident
from typing import TYPE_CHECKING

import numpy as np

from dask_rom.cluster.memory import Memory
from dask_rom.compression.tiles.checked_once import CheckedOnce, RawPlace
from dask_rom.compression.tiles.tile_files import TileFile
from dask_rom.compression.tiles.tiling import Tiling
from dask_rom.errors import DamageError
from dask_rom.store.drivers.disk import thread_buffer
from dask_rom.store.location import Location, requests_at_once
from dask_rom.tensor.indexing import Box, Index, Key, lengths_of, spread
from dask_rom.tensor.reused import Reused
from dask_rom.tensor.scaling import shift

if TYPE_CHECKING:  # predicting needs no dask
    from dask_rom.compression.tiles.scratch import Scratch

#: Long factors are held in memory up to this size in all; a worker of 1 GB can still take a copy.
_RESIDENT_BYTES = 200e6
#: Nor may they take more than this share of the client's memory.
_RESIDENT_SHARE = 0.2
#: From this many values of a stored basis on, a combination is worth starting threads for.
_STREAMED_VALUES = 2**23
#: This many threads already fill the bandwidth of most memories.
_MOST_THREADS = 8
#: A rough sample takes this many tiles along an axis, however long that is.
_SAMPLED_TILES = 32


@dataclass(frozen=True, eq=False)
class LongFactor:
    """Orthonormal vectors, as an array ``(rank, *cells)``."""

    tiling: Tiling
    rank: int
    #: Returns a tile as ``(rank, *extent)``, which this thread's next read may overwrite.
    read: Callable[[Index], np.ndarray]
    #: Where the tiles are; None if they are in memory.
    home: Location | None = None
    #: The type that holds its values exactly, and in which they are stored.
    dtype: str = "float64"

    @classmethod
    def in_memory(cls, values: np.ndarray, dtype: str = "float64") -> "LongFactor":
        """Return an array of float64 as a factor of one tile."""
        tiling = Tiling.within([[n] for n in values.shape[1:]], values.shape[1:])
        return cls(tiling, len(values), _Resident(values), None, dtype)

    @classmethod
    def in_scratch(
        cls, tiling: Tiling, files: dict[int, TileFile], scratch: "Scratch"
    ) -> "LongFactor":
        """Return the factor in these tile files, which keeps their folder alive."""
        read, dtype = CheckedOnce(_TileFiles(tiling, files, scratch)), np.dtype(files[0].dtype).name
        return cls(tiling, files[0].height, read, scratch.location, dtype)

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
        """The size of the whole, as it is stored."""
        return np.dtype(self.dtype).itemsize * math.prod(self.shape)

    def loaded(self) -> "LongFactor":
        """Return the factor in memory."""
        return self.in_memory(self[(slice(None),) * len(self.shape)], self.dtype)

    def tiles(self) -> Iterator[tuple[Box, np.ndarray]]:
        """Yield each tile with the cells that it covers."""
        for tile in np.ndindex(*(len(ends) - 1 for ends in self.tiling.edges)):
            yield self.tiling.box(tile), self.read(tile).astype(float, copy=bool(self.home))

    def in_few_tiles(self, key: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return a sample of cells like this one, moved so that few tiles need be read for it."""
        moved = list(key)
        for axis, ends in enumerate(self.tiling.edges):
            if len(ends) - 1 > _SAMPLED_TILES:
                tiles = spread(len(ends) - 1, _SAMPLED_TILES)
                cells = np.concatenate([np.arange(ends[tile], ends[tile + 1]) for tile in tiles])
                moved[axis] = cells[spread(len(cells), len(key[axis]))]
        return moved

    def combine(self, weights: np.ndarray, key: Key) -> np.ndarray:
        """Return ``weights @ factor`` at some cells, reading only the tiles that hold them."""
        flat, work = weights.reshape(-1, self.rank), defaultdict[int, Reused](Reused)
        size = self.rank * math.prod(lengths_of(key, self.cells))

        def product(part: np.ndarray) -> np.ndarray:
            doubles = work[get_ident()].copy(part) if self.home else part
            return flat @ doubles.reshape(self.rank, -1)

        if self.home and len(flat) == 1 and size >= _STREAMED_VALUES:
            values = self._streamed(flat, key)
        else:
            values = self._gather(product, len(flat), key)
        return values.reshape(*weights.shape[:-1], *values.shape[1:])

    def __getitem__(self, region: Box) -> np.ndarray:
        return self._gather(lambda part: part, self.rank, region[1:])[region[0]]

    def _streamed(self, weights: np.ndarray, key: Key) -> np.ndarray:
        """Return one large combination, summed in the stored type by several threads."""
        assert isinstance(self.read, CheckedOnce)
        exponent = math.frexp(np.abs(weights).max())[1]  # so that float32 can hold them
        scaled = shift(weights, -exponent).astype(self.dtype)
        threads = 1 if self.read.is_on_worker else _threads()
        values = self._gather(lambda part: scaled @ part.reshape(self.rank, -1), 1, key, threads)
        return shift(values, exponent, in_place=True)

    def _gather(
        self, function: Callable[[np.ndarray], np.ndarray], height: int, key: Key, threads: int = 1
    ) -> np.ndarray:
        axes = [_pieces(ends, part) for ends, part in zip(self.tiling.edges, key, strict=True)]
        visits = list(itertools.product(*(pieces for _, pieces in axes)))

        def values_of(visit: tuple) -> np.ndarray:
            tile, sources, _ = zip(*visit, strict=True)
            part = self.read(tile)[_outer(sources)]
            return function(part).reshape(height, *part.shape[1:])

        if len(visits) == 1 and not self.home:
            return values_of(visits[0])
        result = np.empty((height, *(length for length, _ in axes)))
        if self.home and not self.home.is_local:
            tile_bytes = 8 * self.rank * math.prod(self.tiling.largest_tile)
            threads = max(1, min(requests_at_once(tile_bytes), len(visits)))

        def fill(first: int) -> None:
            for visit in visits[first::threads]:
                result[_outer([target for *_, target in visit])] = values_of(visit)

        with ThreadPoolExecutor(threads) as pool:
            others = pool.map(fill, range(1, threads))
            fill(0)
            list(others)
        return result


def _threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def fits_in_memory(factors: Iterable[LongFactor | None]) -> bool:
    """Return whether long factors are small enough to be held whole."""
    size = sum(8 * math.prod(factor.shape) for factor in factors if factor)
    if not size or size > _RESIDENT_BYTES:
        return not size
    return size <= _RESIDENT_SHARE * Memory.of_client().limit


def _pieces(edges: np.ndarray, part: slice | np.ndarray) -> tuple[int, list[tuple]]:
    """Return how many indices are wanted, and for each tile: its number, which, and where to."""
    if isinstance(part, slice):
        start, stop, step = part.indices(edges[-1])
        if step == 1:
            pieces, ends = [], edges.tolist()
            for tile in range(np.searchsorted(edges, start, "right") - 1, len(ends) - 1):
                low, high = max(start, ends[tile]), min(stop, ends[tile + 1])
                if low >= high:
                    break
                source = slice(low - ends[tile], high - ends[tile])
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
            [values] = self.files[strip].read(self.tiling.widths(strip), [position], thread_buffer)
        except DamageError as error:
            raise DamageError(
                f"{error} A large model keeps its basis there, for the process that fitted it. "
                "To use it elsewhere or later, save it and load it."
            ) from None
        return values.reshape(-1, *self.tiling.extent(tile))

    def raw_place(self, tile: Index) -> RawPlace | None:
        strip, position = self.tiling.places[tile]
        file, offset = self.files[strip].place(self.tiling.widths(strip), position)
        shape = (self.files[strip].height, *self.tiling.extent(tile))
        return RawPlace(file, offset, shape) if file.is_local else None
