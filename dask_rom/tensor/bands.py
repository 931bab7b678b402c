"""Compressing one wide matrix, such as a run's snapshots, while its long side stays in tiles.

A *band* is some consecutive rows X ≈ W·L. W is short and has orthonormal columns, and L waits in
a store. Blocks are compressed where they are read; their bands are set side by side, then stacked
and compressed again in a tree. This is the hierarchical POD of Himpe, Leibner and Rave (HAPOD),
with each of its SVDs done by tiles.

Stacking projects on the left, so what it loses is orthogonal to W, and so to all that is lost
later: those losses add as squares. What a block loses apart from its neighbours, and rounding,
add linearly. In all,

    error ≤ slack + √(lost² + later²).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

import numpy as np

from dask_rom.cluster.graph import Adder
from dask_rom.cluster.memory import Memory
from dask_rom.cluster.tree import reduce_tree, split_evenly
from dask_rom.store.location import Location
from dask_rom.tensor import row_space
from dask_rom.tensor.row_space import Rows, Square
from dask_rom.tensor.scaling import common_exponent
from dask_rom.tensor.svd import tail_sums
from dask_rom.tensor.tiling import BAND_ROWS, Tiling

#: The widths of the two trees. Wider ones write less, and hold more at once.
_BANDS_PER_STACK = 4
_SQUARES_PER_SUM = 4
#: Shares of the tolerance. The first, for part of the strips, adds linearly and so is small. The
#: last leaves √(1 − 0.65²), or 76 %, to the basis that runs share, which would drop the same modes.
BLOCK_SHARE, INNER_SHARE, LAST_SHARE = 0.05, 0.25, 0.65
#: What may be spent to get above a floor of noise, which those shares would not remove.
_NOISE_SHARE = 0.9
#: Tiles wait as float32 where its rounding takes under 1 % of the tolerance.
_FLOAT32_ROUNDING = 2.0**-24
_FLOAT32_TOL = 1e-5


@dataclass(frozen=True, eq=False)
class Cutting:
    """How a matrix is cut and compressed."""

    tiling: Tiling
    tol: float
    memory: Memory
    #: Where tiles wait between steps.
    scratch: Location
    #: Keep no more rows than this, whatever that loses.
    highest_rank: int | None = None

    @classmethod
    def within(cls, scratch: Location, tiling: Tiling, tol: float, memory: Memory) -> "Cutting":
        """Return a cutting with a folder of its own in `scratch`."""
        return cls(tiling, tol, memory, scratch / uuid4().hex)

    @property
    def dtype(self) -> str:
        """The type in which a band's tiles are stored."""
        return "<f4" if self.tol >= _FLOAT32_TOL else "<f8"

    @property
    def rounding(self) -> float:
        """The relative error of storing them."""
        return _FLOAT32_ROUNDING if self.tol >= _FLOAT32_TOL else 0.0

    def new_folder(self) -> Location:
        """Return an unused place for tiles."""
        return self.scratch / uuid4().hex


@dataclass(frozen=True, eq=False)
class Band:
    """Rows of a matrix, as ``2**exponent * norm * left @ strips``. Errors are relative to them."""

    strips: dict[int, Rows]
    #: None stands for the identity.
    left: np.ndarray | None
    norm: float
    exponent: int
    slack: float
    lost: float = 0.0

    @property
    def height(self) -> int:
        """The number of rows that the strips stand for: the band's rank."""
        return next(iter(self.strips.values())).height


def side_by_side(blocks: list[Band]) -> Band:
    """Join blocks that hold other strips of the same rows."""
    if len(blocks) == 1:
        return blocks[0]
    shares, norm, exponent = _shares(blocks)
    strips = {
        strip: replace(rows, scale=share * rows.scale)
        for block, share in zip(blocks, shares, strict=True)
        for strip, rows in block.strips.items()
    }
    return Band(strips, None, norm, exponent, _combined(shares, [b.slack for b in blocks]))


class Stacker:
    """Adds the tasks that reduce bands, which it takes from top to bottom, to a single one."""

    def __init__(self, add: Adder, cutting: Cutting, shared: Any, *, are_whole: bool) -> None:
        """Take `cutting` also as the tasks take it, which is `shared`.

        If the bands `are_whole`, each was planned over all its strips, and one alone is finished.
        """
        self._add, self._cutting, self._shared, self._are_whole = add, cutting, shared, are_whole
        self._stacked: list[Any] = []
        self._waiting: list[Any] = []
        self._waiting_rows = 0

    def take(self, band: Any, rows: int) -> None:
        """Take the next band, which stands for this many rows."""
        if self._waiting and self._waiting_rows + rows > BAND_ROWS:
            self._stacked.append(self._stack(self._waiting))
            self._waiting, self._waiting_rows = [], 0
        self._waiting.append(band)
        self._waiting_rows += rows

    def finish(self, folder: Location) -> Any:
        """Return the band of all the rows, with its tiles in `folder`."""
        top = self._waiting
        if self._stacked:
            lower = [*self._stacked, self._stack(self._waiting)]
            top = reduce_tree(lower, self._stack, _BANDS_PER_STACK, until=_BANDS_PER_STACK)
        return self._stack(top, LAST_SHARE, folder)

    def _stack(
        self, group: list[Any], share: float = INNER_SHARE, folder: Location | None = None
    ) -> Any:
        if self._are_whole and len(group) == 1:
            return group[0]
        add, shared, strips = self._add, self._shared, range(len(self._cutting.tiling.strips))
        squares = [add(_square, group, strip, shared) for strip in strips]
        [square] = reduce_tree(squares, lambda s: add(row_space.add_squares, s), _SQUARES_PER_SUM)
        plan = add(_truncate, group, square, share, shared, folder or self._cutting.new_folder())
        written = [add(_combine, group, plan, strip, shared) for strip in strips]
        return add(_discard, group, add(_stacked, plan, written))


def row_ranges(rows: range) -> Iterator[slice]:
    """Cut a block's rows evenly into bands of at most `BAND_ROWS`."""
    return (slice(part[0], part[-1] + 1) for part in split_evenly(list(rows), BAND_ROWS))


def _stack_of(bands: list[Band], strip: int) -> list[Rows]:
    pairs = zip((band.strips[strip] for band in bands), _shares(bands)[0], strict=True)
    return [replace(rows, scale=share * rows.scale) for rows, share in pairs]


def gram_suffices(height: int, cutting: Cutting) -> bool:
    """Return whether a Gram matrix resolves even the smallest share of the tolerance."""
    return row_space.gram_suffices(height, 1, (BLOCK_SHARE * cutting.tol) ** 2)


def _square(bands: list[Band], strip: int, cutting: Cutting) -> Square:
    height = sum(band.height for band in bands)
    cutting.memory.require(row_space.task_bytes(height), "Compressing a run", "a larger tol")
    is_gram = gram_suffices(height, cutting)
    return row_space.square_of_strip(_stack_of(bands, strip), cutting.tiling, strip, is_gram)


def _truncate(
    bands: list[Band], square: Square, share: float, cutting: Cutting, folder: Location
) -> tuple[Band, np.ndarray]:
    """Return the band that the stack will be, and the combination of rows that fills its tiles."""
    shares, norm, exponent = _shares(bands)
    slack = _combined(shares, [band.slack for band in bands]) + cutting.rounding
    vectors, losses = losses_by_rank(square, 1.0)
    losses += _combined(shares, [band.lost for band in bands]) ** 2
    rank = rank_above_noise(losses, share, slack, cutting)
    basis = np.ascontiguousarray(vectors[:, :rank])
    parts = np.split(basis, np.cumsum([band.height for band in bands])[:-1])
    pairs = zip(bands, parts, strict=True)
    left = np.vstack([part if band.left is None else band.left @ part for band, part in pairs])
    sheets = row_space.sheets_for(basis, folder, bands[0].strips, cutting.dtype)
    strips = {strip: Rows(sheet) for strip, sheet in sheets.items()}
    return Band(strips, left, norm, exponent, slack, math.sqrt(losses[rank])), basis


def _combine(
    bands: list[Band], plan: tuple[Band, np.ndarray], strip: int, cutting: Cutting
) -> None:
    band, basis = plan
    target = band.strips[strip].sheet
    row_space.combine_strip(_stack_of(bands, strip), basis, cutting.tiling, strip, target)


def _stacked(plan: tuple[Band, np.ndarray], _written: list[None]) -> Band:
    return plan[0]


def _discard(used: list[Band], result: Band) -> Band:
    for band in used:
        for rows in band.strips.values():
            rows.sheet.location.remove()
    return result


def losses_by_rank(square: Square, energy: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the left singular vectors, and the share of `energy` that each rank loses."""
    vectors, energies, noise = square.spectrum()
    losses = tail_sums(energies)
    losses[:-1] += noise
    return vectors, losses / (energy or 1.0)


def rank_above_noise(losses: np.ndarray, share: float, slack: float, cutting: Cutting) -> int:
    """Return the rank that loses `share` of the tolerance; or a far lower one that drops noise."""
    rank = rank_within(losses, (share * cutting.tol) ** 2, cutting)
    above_noise = rank_within(losses, (_NOISE_SHARE * (cutting.tol - slack)) ** 2, cutting)
    return row_space.unless_noise(rank, above_noise, len(losses) - 1)


def rank_within(losses: np.ndarray, budget: float, cutting: Cutting) -> int:
    """Return the lowest rank that keeps a budget, or the lowest that loses nothing more."""
    rank = max(1, int(np.count_nonzero(losses[:-1] > max(budget, losses[-1]))))
    return min(rank, cutting.highest_rank or rank)


def _shares(bands: list[Band]) -> tuple[list[float], float, int]:
    """Return each band's norm as a share of the norm of all, and that norm with its exponent."""
    exponent = common_exponent((band.norm, band.exponent) for band in bands)
    norms = [math.ldexp(band.norm, band.exponent - exponent) for band in bands]
    total = math.hypot(*norms)
    return [norm / (total or 1.0) for norm in norms], total, exponent


def _combined(shares: list[float], errors: list[float]) -> float:
    return math.hypot(*np.multiply(shares, errors))
