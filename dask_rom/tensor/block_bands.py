"""Making a band of rows that are in memory, in two visits: one measures, and one stores.

The first visit finds the short basis W. For that, a sample of the columns does almost as well as
all of them, at a fraction of the work. The second visit projects every column, and so measures what
is really lost: ‖X‖² − ‖WᵀX‖². If the sample has misled, the rows are measured again in full.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dask_rom.cluster.workers import unlogged
from dask_rom.store.location import Location
from dask_rom.tensor import bands, row_space
from dask_rom.tensor.bands import Band, Cutting
from dask_rom.tensor.matrices import Reused, energy_of
from dask_rom.tensor.row_space import Rows, Square
from dask_rom.tensor.scaling import common_exponent, is_safe_energy, rescale, shift
from dask_rom.tensor.svd import gram_noise
from dask_rom.tensor.tiling import Box

#: With this many columns per row, a basis loses only a percent more on the other columns.
_COLUMNS_PER_ROW = 100
#: A prime, so that the sample does not fall in step with a grid's rows or a vector's components.
_SAMPLE_STEP = 11
#: A sample has misled if the loss is this many times the one that it promised, and over budget.
_MISLEADING = 1.05


class MisleadingSampleError(Exception):
    """The columns that were not sampled lose more than they may."""


@dataclass(frozen=True, eq=False)
class Measured:
    """The square of some strips of some rows, which were first divided by 2**`exponent`."""

    square: Square
    exponent: int
    strips: list[int]
    #: Then only the square's energy is exact.
    is_sampled: bool


@dataclass(frozen=True, eq=False)
class Plan:
    """A band whose tiles are still to be written, and whose loss is still to be entered."""

    band: Band
    #: Of the block's rows; it gives the tiles.
    combination: np.ndarray
    is_whole: bool
    #: Relative losses: the one expected, and the largest to accept if that is from a sample.
    loss: float
    acceptable: float | None


@dataclass(frozen=True, eq=False)
class BlockRows:
    """Some rows of a block in memory. ``read(box)`` gives them in a box of cells, as float64."""

    read: Callable[[Box], np.ndarray]
    rows: slice
    strips: list[int]
    cutting: Cutting

    def compress(self, share: float, folder: Location) -> Band:
        """Store the rows as a band, without regard to their other strips."""

        def attempt(may_sample: bool) -> Band:
            plan = plan_band([self.measure(may_sample)], share, self.cutting, folder)
            return stored_band(plan, [self.store(plan)])

        try:
            return attempt(may_sample=True)
        except MisleadingSampleError:
            return attempt(may_sample=False)

    def measure(self, may_sample: bool) -> Measured:
        """Return the square; or raise if a value is not finite."""
        with np.errstate(all="ignore"):
            measured = self._measure(0, may_sample)
            if is_safe_energy(measured.square.energy):
                return measured
        exponent = common_exponent(
            rescale(self.read(box), (self.rows.start, *(part.start for part in box)))[1:]
            for box in self._boxes(self.strips)
        )
        return self._measure(exponent, may_sample=False)

    def store(self, plan: Plan) -> float:
        """Write these strips of a planned band, and return the share of its energy in them."""
        energies, work, stored = [], Reused(), Reused(self.cutting.dtype)

        def projected(strip: int) -> Iterator[np.ndarray]:
            for tile in self._tiles([strip], plan.band.exponent):
                rows = work.product(plan.combination.T, tile)
                energies.append(energy_of(rows))
                yield stored.copy(rows)

        for strip in self.strips:
            plan.band.strips[strip].sheet.write(projected(strip))
        return math.fsum(energies)

    def _measure(self, exponent: int, may_sample: bool) -> Measured:
        height, tiles = self.rows.stop - self.rows.start, self._tiles(self.strips, exponent)
        is_gram = bands.gram_suffices(height, self.cutting)
        columns = sum(sum(self.cutting.tiling.widths(strip)) for strip in self.strips)
        is_worthwhile = (
            height > _SAMPLE_STEP and columns >= _SAMPLE_STEP * _COLUMNS_PER_ROW * height
        )
        if not (may_sample and is_gram and is_worthwhile):
            return Measured(Square.of(tiles, is_gram=is_gram), exponent, self.strips, False)
        gram, energy, samples, products = np.zeros((height, height)), 0.0, Reused(), Reused()
        for tile in tiles:
            sample = samples.copy(tile[:, ::_SAMPLE_STEP])
            gram += products.product(sample, sample.T)
            energy += energy_of(tile)
        return Measured(Square(gram * (energy / gram.trace()), True), exponent, self.strips, True)

    def _boxes(self, strips: list[int]) -> list[Box]:
        tiling = self.cutting.tiling
        return [tiling.box(tile) for strip in strips for tile in tiling.strips[strip]]

    def _tiles(self, strips: list[int], exponent: int) -> Iterator[np.ndarray]:
        height = self.rows.stop - self.rows.start
        return (shift(self.read(box), -exponent).reshape(height, -1) for box in self._boxes(strips))


def plan_band(parts: list[Measured], share: float, cutting: Cutting, folder: Location) -> Plan:
    """Plan the band of rows that were measured in these parts.

    It may lose `share` of the tolerance if the parts hold all the strips; otherwise far less.
    """
    exponent = common_exponent((part.square.energy, part.exponent) for part in parts)
    square = row_space.add_squares(part.square.shifted(part.exponent - exponent) for part in parts)
    strips = [strip for part in parts for strip in part.strips]
    is_whole, norm = len(strips) == len(cutting.tiling.strips), math.sqrt(square.energy)
    vectors, losses = bands.losses_by_rank(square, square.energy)
    if is_whole:
        rank = bands.rank_above_noise(losses, share, cutting.rounding, cutting)
    else:
        share = bands.BLOCK_SHARE
        rank = bands.rank_within(losses, (share * cutting.tol) ** 2, cutting)
    basis = np.eye(rank) if rank == len(vectors) else np.ascontiguousarray(vectors[:, :rank])
    combination, loss = basis / (norm or 1.0), math.sqrt(losses[rank])
    sheets = row_space.sheets_for(combination, folder, strips, cutting.dtype)
    short = None if len(vectors) == 1 else basis
    left, mixing = (short, None) if is_whole else (None, short)
    stored = {strip: Rows(sheet, 1.0, mixing) for strip, sheet in sheets.items()}
    is_sampled = any(part.is_sampled for part in parts)
    acceptable = _MISLEADING * max(loss, share * cutting.tol) if is_sampled else None
    band = Band(stored, left, norm, exponent, cutting.rounding)
    return Plan(band, combination, is_whole, loss, acceptable)


def stored_band(plan: Plan, kept: list[float]) -> Band:
    """Return a planned band with its loss, given the shares of its energy that were stored."""
    band, loss = plan.band, plan.loss
    if plan.acceptable is not None:
        loss = math.sqrt(max(1 - math.fsum(kept), 0) + gram_noise(len(plan.combination), 1))
        if loss > plan.acceptable:
            raise unlogged(MisleadingSampleError())
    return replace(band, lost=loss) if plan.is_whole else replace(band, slack=band.slack + loss)
