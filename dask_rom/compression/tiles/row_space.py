"""The SVD, or POD, of a wide matrix that is only ever seen a tile of columns at a time.

For X = [X₁ X₂ …], the left singular vectors V and the singular values follow from a small matrix:
the Gram matrix Σ XⱼXⱼᵀ (Sirovich's method of snapshots) or, where that is too coarse, the R of a
tall-skinny QR of Xᵀ. A second visit to each tile then gives its part VᵀXⱼ of the long factor.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dask_rom.cluster.memory import Memory
from dask_rom.compression.tiles.tile_files import TileFile
from dask_rom.compression.tiles.tiling import TILE_CELLS, Tiling
from dask_rom.store.location import Location
from dask_rom.tensor.matrices import Reused, r_factor
from dask_rom.tensor.scaling import shift
from dask_rom.tensor.svd import gram_noise

#: Tiles of few rows are read several at a time, up to this size.
_READ_BYTES = 16 * 2**20
#: A task holds a tile as read, as stacked, and as transformed.
_TILE_COPIES = 3
#: The Gram matrix, its eigenvectors, LAPACK's work space, and the others that wait to be added.
_GRAM_COPIES = 6
#: A Gram matrix serves if its rounding takes at most this part of the energy that may be lost.
_NOISE_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Rows:
    """One strip of a matrix, in a store: ``scale * mixing @ file``."""

    file: TileFile
    scale: float = 1.0
    #: With orthonormal columns. None stands for the identity.
    mixing: np.ndarray | None = None

    @property
    def height(self) -> int:
        """The number of rows."""
        return self.file.height if self.mixing is None else len(self.mixing)


@dataclass(frozen=True, eq=False)
class GramOrR:
    """All that the columns of a matrix X say of its rows: XXᵀ, or an R with RᵀR = XXᵀ."""

    matrix: np.ndarray
    is_gram: bool

    @classmethod
    def of(cls, tiles: Iterable[np.ndarray], *, is_gram: bool) -> "GramOrR":
        """Return that of tiles that lie side by side."""
        if not is_gram:
            return merge_gram_or_r(cls(r_factor(tile.T), is_gram) for tile in tiles)
        work, total = Reused(), np.zeros(())
        for tile in tiles:
            gram = work.product(tile, tile.T)
            total = np.add(total, gram, out=total if total.ndim else None)
        return cls(total, is_gram)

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


def merge_gram_or_r(grams: Iterable[GramOrR]) -> GramOrR:
    """Return the Gram matrix of matrices that lie side by side."""
    grams = iter(grams)
    total = next(grams)
    for gram in grams:
        both = total.matrix, gram.matrix
        total = GramOrR(
            np.add(*both) if total.is_gram else r_factor(np.vstack(both)), total.is_gram
        )
    return total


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


def gram_or_r_of_strip(stack: Sequence[Rows], tiling: Tiling, strip: int, is_gram: bool) -> GramOrR:
    """Return the Gram matrix of one strip of matrices that stand on top of each other."""
    stored = GramOrR.of(_stacked_tiles(stack, tiling.widths(strip)), is_gram=is_gram).matrix
    mixed = _mix(stack, stored.T)
    return GramOrR(_mix(stack, mixed.T) if is_gram else mixed.T, is_gram)


def combine_strip(
    stack: Sequence[Rows], combination: np.ndarray, tiling: Tiling, strip: int, target: TileFile
) -> None:
    """Store ``combination.T @ stack`` for one strip."""
    parts = np.split(combination, np.cumsum([rows.height for rows in stack])[:-1])
    of_stored = np.vstack(
        [
            rows.scale * (part if rows.mixing is None else rows.mixing.T @ part)
            for rows, part in zip(stack, parts, strict=True)
        ]
    )
    work, tiles = Reused(), _stacked_tiles(stack, tiling.widths(strip))
    target.write(work.product(of_stored.T, tile) for tile in tiles)


def tile_files_for(
    combination: np.ndarray, folder: Location, strips: Iterable[int], dtype: str
) -> dict[int, TileFile]:
    """Name the files that will hold a combination of rows, stamped with it and their folder."""
    stamp = hashlib.sha256(folder.name.encode() + combination.tobytes()).hexdigest()[:16]
    return {
        strip: TileFile(folder / str(strip), combination.shape[1], dtype, stamp) for strip in strips
    }


def _stacked_tiles(stack: Sequence[Rows], widths: list[int]) -> Iterator[np.ndarray]:
    height = sum(rows.file.height for rows in stack)
    step, work = max(1, _READ_BYTES // (8 * height * max(widths))), Reused()
    for first in range(0, len(widths), step):
        positions = range(first, min(first + step, len(widths)))
        for tiles in zip(*(rows.file.read(widths, positions) for rows in stack), strict=True):
            yield np.concatenate(tiles, out=work.take(height, tiles[0].shape[1]))


def _mix(stack: Sequence[Rows], stored: np.ndarray) -> np.ndarray:
    """Turn a matrix with a row per stored row into one with a row per row of the stack."""
    parts = np.split(stored, np.cumsum([rows.file.height for rows in stack])[:-1])
    return np.vstack(
        [
            rows.scale * (part if rows.mixing is None else rows.mixing @ part)
            for rows, part in zip(stack, parts, strict=True)
        ]
    )
