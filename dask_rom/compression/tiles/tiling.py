"""Cutting the long axes of a tensor into tiles, which are small boxes of cells."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_rom.cluster.memory import block_shape
from dask_rom.cluster.tree import split_evenly
from dask_rom.tensor.indexing import Box, Index

#: Wide enough for matrix products to run at full speed; 2,000 rows of a tile are still only 66 MB.
TILE_CELLS = 4096
#: The basis of a longer axis is kept in tiles, unless all the data is no larger than SMALL_BYTES.
LONG_AXIS = 2 * TILE_CELLS
SMALL_BYTES = 64e6
#: A strip of this many tiles is a file of level I, and the most that a task of level II takes.
TILES_PER_STRIP = 32
#: The most rows in a leaf of the HAPOD tree. A Gram matrix's cost per value grows with its rows.
LEAF_ROWS = 256


@dataclass(frozen=True)
class Span:
    """Consecutive tiles of a strip, by their positions in it."""

    strip: int
    positions: range

    def split(self, step: int) -> list["Span"]:
        """Cut the span after every `step` tiles."""
        firsts = range(0, len(self.positions), step)
        return [Span(self.strip, self.positions[first : first + step]) for first in firsts]


@dataclass(frozen=True, eq=False)
class Tiling:
    """A grid of tiles, none of which straddles two chunks of the source."""

    #: For each axis, where the tiles begin, and where the last one ends.
    edges: tuple[np.ndarray, ...]
    #: The same for the source's chunks.
    chunk_edges: tuple[np.ndarray, ...]

    @classmethod
    def within(cls, chunks: Sequence[Sequence[int]], tile: Index | None = None) -> "Tiling":
        """Cut chunks, given by their lengths along each axis as dask gives them, into tiles."""
        tile = tile or block_shape(tuple(map(max, chunks)), TILE_CELLS)
        chunk_edges = tuple(np.cumsum([0, *lengths]) for lengths in chunks)
        edges = tuple(
            np.concatenate(
                [*(np.arange(*span, step) for span in itertools.pairwise(ends)), ends[-1:]]
            )
            for ends, step in zip(chunk_edges, tile, strict=True)
        )
        return cls(edges, chunk_edges)

    @property
    def shape(self) -> Index:
        """The lengths of the axes."""
        return tuple(int(ends[-1]) for ends in self.edges)

    @property
    def largest_tile(self) -> Index:
        """The shape of the largest tile."""
        return tuple(int(np.diff(ends).max()) for ends in self.edges)

    def box(self, tile: Index) -> Box:
        """Return the cells that a tile covers."""
        axes = zip(self.edges, tile, strict=True)
        return tuple(slice(int(ends[i]), int(ends[i + 1])) for ends, i in axes)

    def extent(self, tile: Index) -> Index:
        """Return a tile's shape."""
        return tuple(part.stop - part.start for part in self.box(tile))

    def widths(self, strip: int) -> list[int]:
        """Return the number of cells in each tile of a strip."""
        if strip not in self._widths:
            self._widths[strip] = [math.prod(self.extent(tile)) for tile in self.strips[strip]]
        return self._widths[strip]

    def span(self, strip: int) -> Span:
        """Return a whole strip."""
        return Span(strip, range(len(self.strips[strip])))

    def boxes(self, span: Span) -> list[Box]:
        """Return the cells that each tile of a span covers."""
        return [self.box(self.strips[span.strip][position]) for position in span.positions]

    @cached_property
    def strips(self) -> list[list[Index]]:
        """The tiles in groups. A strip lies within one chunk."""
        spans = [
            list(itertools.starmap(range, itertools.pairwise(np.searchsorted(ends, chunk_ends))))
            for ends, chunk_ends in zip(self.edges, self.chunk_edges, strict=True)
        ]
        return [
            strip
            for chunk in itertools.product(*spans)
            for strip in split_evenly(list(itertools.product(*chunk)), TILES_PER_STRIP)
        ]

    def strips_of_chunk(self, start: Sequence[int]) -> list[int]:
        """Return the numbers of the strips in the chunk that begins at this cell."""
        return self._strips_by_chunk[tuple(start)]

    @cached_property
    def places(self) -> dict[Index, tuple[int, int]]:
        """For each tile, its strip and its position in that strip."""
        return {
            tile: (number, position)
            for number, strip in enumerate(self.strips)
            for position, tile in enumerate(strip)
        }

    @cached_property
    def _widths(self) -> dict[int, list[int]]:
        return {}

    @cached_property
    def _strips_by_chunk(self) -> dict[Index, list[int]]:
        found: dict[Index, list[int]] = {}
        for number, strip in enumerate(self.strips):
            axes = zip(self.chunk_edges, self.box(strip[0]), strict=True)
            start = tuple(int(ends[ends <= part.start][-1]) for ends, part in axes)
            found.setdefault(start, []).append(number)
        return found
