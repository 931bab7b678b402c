"""The SVD, or POD, of a wide matrix that is only ever seen a tile of columns at a time.

For X = [X₁ X₂ …], the left singular vectors V and the singular values follow from a small matrix:
the Gram matrix Σ XⱼXⱼᵀ (Sirovich's method of snapshots) or, where that is too coarse, the R of a
tall-skinny QR of Xᵀ. A second visit to each tile then gives its part VᵀXⱼ of the long factor.
"""

import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dask_rom.cluster.memory import Memory
from dask_rom.compression.tiles.tile_files import TileFile
from dask_rom.compression.tiles.tiling import TILE_CELLS, Span, Tiling
from dask_rom.store.location import Location, concurrently
from dask_rom.tensor.matrices import r_factor
from dask_rom.tensor.reused import Reused
from dask_rom.tensor.scaling import shift
from dask_rom.tensor.svd import gram_noise

#: The Gram matrices that one task adds. A power of two, as `merge_gram_or_r` asks.
GRAMS_PER_SUM = 4
#: Tiles are read ahead until a request has this size: from a disk, and from a bucket.
_LOCAL_REQUEST_BYTES = 2**19
_REMOTE_REQUEST_BYTES = 2**22
#: What is read ahead takes at most the memory of this many blocks.
_BLOCKS_AHEAD = 2
#: A task has this many requests to a bucket under way, since each mostly waits.
_REQUESTS_AT_ONCE = 8
#: A task holds a tile as read, as stacked, and as transformed.
_TILE_COPIES = 3
#: The Gram matrix, its eigenvectors, LAPACK's work space, and the others that wait to be added.
_GRAM_COPIES = 6
#: A Gram matrix serves if its rounding takes at most this part of the energy that may be lost.
_NOISE_SHARE = 0.25


class StoredRows(Protocol):
    """Rows that can be read a tile at a time: a file of tiles, or runs where they are."""

    @property
    def height(self) -> int:
        """The number of rows."""

    @property
    def dtype(self) -> str:
        """The type in which they are stored."""

    @property
    def rows_per_request(self) -> int:
        """How many of them one read returns."""

    @property
    def location(self) -> Location | None:
        """Where they are, unless they are in memory."""

    def tiles(self, tiling: Tiling, pieces: Sequence[Span], buffer: Reused) -> Iterator[np.ndarray]:
        """Yield the tiles of some spans, reading a span at a time into a buffer of bytes."""


@dataclass(frozen=True, eq=False)
class Rows:
    """One strip of a matrix, in a store: ``scale * mixing @ stored``."""

    stored: StoredRows
    #: A number, or a column with one for each row.
    scale: float | np.ndarray = 1.0
    #: With orthonormal columns. None stands for the identity.
    mixing: np.ndarray | None = None

    @property
    def height(self) -> int:
        """The number of rows."""
        return self.stored.height if self.mixing is None else len(self.mixing)

    @property
    def file(self) -> TileFile:
        """The stored rows, where they are known to be our own."""
        assert isinstance(self.stored, TileFile)
        return self.stored


@dataclass(frozen=True, eq=False)
class GramOrR:
    """All that the columns of a matrix X say of its rows: XXᵀ, or an R with RᵀR = XXᵀ."""

    matrix: np.ndarray
    is_gram: bool

    @classmethod
    def of(cls, tiles: Iterable[np.ndarray], *, is_gram: bool) -> "GramOrR":
        """Return that of tiles that lie side by side."""
        grams = (cls(tile @ tile.T if is_gram else r_factor(tile.T), is_gram) for tile in tiles)
        return merge_gram_or_r(grams, in_place=True)

    def beside(self, other: "GramOrR", *, in_place: bool) -> "GramOrR":
        """Return that of the two matrices side by side."""
        both = self.matrix, other.matrix
        if not self.is_gram:
            return GramOrR(r_factor(np.vstack(both)), False)
        return GramOrR(np.add(*both, out=self.matrix if in_place else None), True)

    @property
    def energy(self) -> float:
        """The squared norm of X."""
        return float(self.matrix.trace() if self.is_gram else np.vdot(self.matrix, self.matrix))

    def shifted(self, exponent: int) -> "GramOrR":
        """Return that of X·2**exponent."""
        return GramOrR(shift(self.matrix, exponent * (1 + self.is_gram)), self.is_gram)

    def spectrum(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Return X's left singular vectors, their energies, and the rounding of their sums."""
        if self.is_gram:
            energies, vectors = np.linalg.eigh(self.matrix)
            noise = gram_noise(len(energies), self.energy)
            return vectors[:, ::-1], energies[::-1].clip(0), noise
        _, values, rows = np.linalg.svd(self.matrix, full_matrices=False)
        return rows.T, values**2, 0.0


def merge_gram_or_r(grams: Iterable[GramOrR], *, in_place: bool = False) -> GramOrR:
    """Return the Gram matrix of matrices that lie side by side.

    They are added in pairs, pairs of pairs, and so on. So the result is the same to the last bit
    if they are first merged in groups of a power of two, as tasks of any size do.
    """
    waiting: list[GramOrR] = []
    for count, gram in enumerate(grams, 1):
        waiting.append(gram)
        for _ in range((count & -count).bit_length() - 1):  # once for each factor of 2
            waiting[-2:] = [waiting[-2].beside(waiting[-1], in_place=in_place)]
    while len(waiting) > 1:
        waiting[-2:] = [waiting[-2].beside(waiting[-1], in_place=in_place)]
    return waiting[0]


def gram_suffices(height: int, energy: float, budget: float) -> bool:
    """Return whether a Gram matrix resolves a loss of `budget`."""
    return gram_noise(height, energy) <= _NOISE_SHARE * budget


def unless_noise(rank: int, above_noise: int, height: int) -> int:
    """Return `rank`, unless it keeps most rows where a far larger loss would keep only a few.

    The others are then a floor of noise. Twice those few are kept, to spare faint signal.
    """
    return 2 * above_noise if rank > max(height / 2, 4 * above_noise) else rank


def most_rows(memory: Memory) -> int:
    """Return the largest height h that a task can decompose: `task_bytes(h)` solved for h."""
    roots = np.roots([_GRAM_COPIES, _TILE_COPIES * TILE_CELLS, -max(memory.per_task, 0) / 8])
    return int(roots.max())


def task_bytes(height: int) -> int:
    """Return the memory that a task needs for a matrix of this height, however wide it is."""
    return 8 * height * (_TILE_COPIES * TILE_CELLS + _GRAM_COPIES * height)


@dataclass(frozen=True, eq=False)
class StripStack:
    """One strip of matrices that stand on top of each other."""

    parts: Sequence[Rows]
    tiling: Tiling
    memory: Memory

    @property
    def remote(self) -> Location | None:
        """A bucket that holds some of the rows, if one does."""
        places = (rows.stored.location for rows in self.parts)
        return next((place for place in places if place and not place.is_local), None)

    @property
    def request_bytes(self) -> float:
        """The size of a typical request for one tile."""
        requests = sum(rows.stored.height / rows.stored.rows_per_request for rows in self.parts)
        return self.tile_bytes / requests

    @property
    def tile_bytes(self) -> int:
        """The size of a whole tile as it is stored."""
        return sum(_tile_bytes(rows.stored) for rows in self.parts)

    def stored_gram_or_r(self, span: Span, is_gram: bool) -> GramOrR:
        """Return the Gram matrix of the stored rows in a span."""
        return GramOrR.of(self._stored_tiles(span), is_gram=is_gram)

    def gram_or_r(self, of_stored: GramOrR) -> GramOrR:
        """Return the stack's Gram matrix, given that of the stored rows."""
        mixed = self._mix(of_stored.matrix.T)
        return GramOrR(self._mix(mixed.T) if of_stored.is_gram else mixed.T, of_stored.is_gram)

    def combine(self, combination: np.ndarray, span: Span, target: TileFile) -> None:
        """Store ``combination.T @ stack`` for a span."""
        parts = np.split(combination, np.cumsum([rows.height for rows in self.parts])[:-1])
        of_stored = np.vstack(
            [
                rows.scale * (part if rows.mixing is None else rows.mixing.T @ part)
                for rows, part in zip(self.parts, parts, strict=True)
            ]
        )
        work, tiles = Reused(), self._stored_tiles(span)
        target.write((work.product(of_stored.T, tile) for tile in tiles), span.positions.start)

    def _stored_tiles(self, span: Span) -> Iterator[np.ndarray]:
        height, remote = sum(rows.stored.height for rows in self.parts), self.remote
        wanted = (_REMOTE_REQUEST_BYTES if remote else _LOCAL_REQUEST_BYTES) / self.request_bytes
        ahead = _BLOCKS_AHEAD * self.memory.block_bytes
        fitting = min(ahead, self.memory.per_task - task_bytes(height)) / self.tile_bytes
        step = max(1, min(math.ceil(wanted), int(fitting)))
        pieces, stored = span.split(step), [rows.stored for rows in self.parts]
        # A little more than the values, for their checksums.
        sizes = [len(pieces[0].positions) * (_tile_bytes(one) + 8) for one in stored]
        pairs = zip(stored, Reused.side_by_side(sizes), strict=True)
        readers = [one.tiles(self.tiling, pieces, buffer) for one, buffer in pairs]
        work = Reused()
        for count in range(len(span.positions)):
            if remote and count % step == 0:
                tiles = concurrently(next, readers, remote, _REQUESTS_AT_ONCE)
            else:
                tiles = list(map(next, readers))
            yield np.concatenate(tiles, out=work.take(height, tiles[0].shape[1]))

    def _mix(self, stored: np.ndarray) -> np.ndarray:
        """Turn a matrix with a row per stored row into one with a row per row of the stack."""
        if all(rows.mixing is None for rows in self.parts):
            scales = [np.broadcast_to(rows.scale, (rows.height, 1)) for rows in self.parts]
            return np.vstack(scales) * stored
        parts = np.split(stored, np.cumsum([rows.stored.height for rows in self.parts])[:-1])
        return np.vstack(
            [
                rows.scale * (part if rows.mixing is None else rows.mixing @ part)
                for rows, part in zip(self.parts, parts, strict=True)
            ]
        )


def _tile_bytes(stored: StoredRows) -> int:
    return TILE_CELLS * stored.height * np.dtype(stored.dtype).itemsize


def tile_files_for(
    combination: np.ndarray,
    folder: Location,
    strips: Iterable[int],
    dtype: str,
    tiles_per_part: int | None = None,
) -> dict[int, TileFile]:
    """Name the files that will hold a combination of rows, stamped with it and their folder."""
    stamp = hashlib.sha256(folder.name.encode() + combination.tobytes()).hexdigest()[:16]
    rank = combination.shape[1]
    return {s: TileFile(folder / str(s), rank, dtype, stamp, tiles_per_part) for s in strips}
