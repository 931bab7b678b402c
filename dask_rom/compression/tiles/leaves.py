"""Making a node of rows that are in memory, in two visits: one measures, and one stores.

The first visit finds the short basis W. For that, a sample of the columns does almost as well as
all of them, at a fraction of the work. The second visit projects every column, and so measures the
norm and what is really lost: ‖X‖² − ‖WᵀX‖². If the sample has misled, the rows are measured again
in full.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from dask_rom.cluster.workers import unlogged
from dask_rom.compression.tiles import hapod, row_space
from dask_rom.compression.tiles.hapod import HapodNode, TilingPlan
from dask_rom.compression.tiles.row_space import GramOrR, Rows
from dask_rom.store.location import Location
from dask_rom.tensor.indexing import Box
from dask_rom.tensor.matrices import energy_of
from dask_rom.tensor.reused import Reused
from dask_rom.tensor.scaling import common_exponent, is_safe_energy, rescale, shift
from dask_rom.tensor.svd import gram_noise

#: A basis from a sample with this many columns per row loses only a percent more on the rest.
_COLUMNS_PER_ROW = 100
#: Primes, so that the sample does not fall in step with a grid's rows.
_SAMPLE_STEPS = (3, 5, 7, 11)
#: With fewer rows, a Gram matrix costs no more than reading them.
_FEWEST_SAMPLED_ROWS = 12
#: A sample has misled if the loss is this many times the one that it promised, and over budget.
_MISLEADING = 1.05
#: Or if its energy is off by this factor. Within it, rows scaled by the sample's norm suit float32.
_WRONG_ENERGY = 1e6


class MisleadingSampleError(Exception):
    """The columns that were not sampled lose more than they may."""


@dataclass(frozen=True, eq=False)
class Measured:
    """The Gram matrix of some strips of some rows, which were first divided by 2**`exponent`."""

    gram: GramOrR
    exponent: int
    strips: list[int]
    #: If so, the Gram matrix is only an estimate.
    is_sampled: bool


@dataclass(frozen=True, eq=False)
class PendingLeaf:
    """A node whose tiles are still to be written, and whose loss is still to be entered."""

    node: HapodNode
    #: The combination of the block's rows that gives the tiles.
    combination: np.ndarray
    is_whole: bool
    #: Relative losses: the one expected, and the largest to accept if that is from a sample.
    loss: float
    acceptable: float | None


@dataclass(frozen=True, eq=False)
class BlockRows:
    """Some rows of a block in memory. ``read(box)`` gives them in a box of cells, as float64."""

    read: Callable[[Box], np.ndarray]
    #: The same for a box with steps, and without checking the values.
    sample: Callable[[Box], np.ndarray] | None
    rows: slice
    strips: list[int]
    plan: TilingPlan

    def compress(self, share: float, folder: Location) -> HapodNode:
        """Store the rows as a node, without regard to their other strips."""

        def attempt(may_sample: bool) -> HapodNode:
            pending = plan_leaf([self.measure(may_sample)], share, self.plan, folder)
            return stored_leaf(pending, [self.store(pending)])

        try:
            return attempt(may_sample=True)
        except MisleadingSampleError:
            return attempt(may_sample=False)

    def measure(self, may_sample: bool) -> Measured:
        """Return the Gram matrix; or raise if a value is not finite."""
        with np.errstate(all="ignore"):
            measured = self._measure(0, may_sample)
            if is_safe_energy(measured.gram.energy):
                return measured
        exponent = common_exponent(
            rescale(self.read(box), (self.rows.start, *(part.start for part in box)))[1:]
            for box in self._boxes(self.strips)
        )
        return self._measure(exponent, may_sample=False)

    def store(self, pending: PendingLeaf) -> tuple[float, float]:
        """Write these strips of a planned node. Returns their energy, and how much was stored.

        Both are shares of the planned energy.
        """
        totals, kept, work, combination = [], [], Reused(), pending.combination
        is_truncated = combination.shape[1] < len(combination)

        def projected(strip: int) -> Iterator[np.ndarray]:
            for tile in self._tiles([strip], pending.node.exponent):
                if is_truncated:
                    rows = work.product(combination.T, tile)
                else:  # a multiple of the identity
                    rows = np.multiply(tile, combination[0, 0], out=work.take(*tile.shape))
                if pending.acceptable is not None:
                    totals.append(energy_of(tile))
                    kept.append(energy_of(rows))
                yield rows

        with np.errstate(all="ignore"):  # a value that no sample has seen may be anything
            for strip in self.strips:
                pending.node.strips[strip].file.write(projected(strip))
        return sum(totals) / (pending.node.norm or 1.0) ** 2, sum(kept)

    def _measure(self, exponent: int, may_sample: bool) -> Measured:
        height, tiles = self.rows.stop - self.rows.start, self._tiles(self.strips, exponent)
        is_gram = hapod.gram_suffices(height, self.plan)
        columns = sum(sum(self.plan.tiling.widths(strip)) for strip in self.strips)
        steps = [step for step in _SAMPLE_STEPS if columns >= step * _COLUMNS_PER_ROW * height]
        is_worthwhile = steps and height >= _FEWEST_SAMPLED_ROWS
        if not (may_sample and is_gram and is_worthwhile and self.sample):
            return Measured(GramOrR.of(tiles, is_gram=is_gram), exponent, self.strips, False)
        gram, seen, products = np.zeros((height, height)), 0, Reused()
        for number, box in enumerate(self._boxes(self.strips)):
            sample = self.sample(_thinned(box, steps[-1], number)).reshape(height, -1)
            gram += products.product(sample, sample.T)
            seen += sample.shape[1]
        return Measured(GramOrR(gram * (columns / seen), True), exponent, self.strips, True)

    def _boxes(self, strips: list[int]) -> list[Box]:
        tiling = self.plan.tiling
        return [tiling.box(tile) for strip in strips for tile in tiling.strips[strip]]

    def _tiles(self, strips: list[int], exponent: int) -> Iterator[np.ndarray]:
        height = self.rows.stop - self.rows.start
        return (shift(self.read(box), -exponent).reshape(height, -1) for box in self._boxes(strips))


def _thinned(box: Box, step: int, number: int) -> Box:
    """Return a box with steps along its longest axis, which begin elsewhere for each `number`."""
    lengths = [part.stop - part.start for part in box]
    axis = int(np.argmax(lengths))
    first = box[axis].start + number % min(step, lengths[axis])
    return (*box[:axis], slice(first, box[axis].stop, step), *box[axis + 1 :])


def plan_leaf(
    parts: list[Measured], share: float, plan: TilingPlan, folder: Location
) -> PendingLeaf:
    """Plan the node of rows that were measured in these parts.

    It may lose `share` of the tolerance if the parts hold all the strips; otherwise far less.
    """
    exponent = common_exponent((part.gram.energy, part.exponent) for part in parts)
    gram = row_space.merge_gram_or_r(part.gram.shifted(part.exponent - exponent) for part in parts)
    strips = [strip for part in parts for strip in part.strips]
    is_whole, norm = len(strips) == len(plan.tiling.strips), math.sqrt(gram.energy)
    vectors, losses = hapod.losses_by_rank(gram, gram.energy)
    if is_whole:
        rank = hapod.rank_above_noise(losses, share, plan.rounding, plan)
    else:
        share = hapod.BLOCK_SHARE
        rank = hapod.rank_within(losses, (share * plan.tol) ** 2, plan)
    basis = np.eye(rank) if rank == len(vectors) else np.ascontiguousarray(vectors[:, :rank])
    combination, loss = basis / (norm or 1.0), math.sqrt(losses[rank])
    files = row_space.tile_files_for(combination, folder, strips, plan.dtype)
    short = None if len(vectors) == 1 else basis
    left, mixing = (short, None) if is_whole else (None, short)
    stored = {strip: Rows(file, 1.0, mixing) for strip, file in files.items()}
    is_sampled = any(part.is_sampled for part in parts)
    acceptable = _MISLEADING * max(loss, share * plan.tol) if is_sampled else None
    node = HapodNode(stored, left, norm, exponent, plan.rounding)
    return PendingLeaf(node, combination, is_whole, loss, acceptable)


def stored_leaf(pending: PendingLeaf, energies: list[tuple[float, float]]) -> HapodNode:
    """Return a planned node with its true norm and loss, given what `store` found in its parts."""
    node, loss = pending.node, pending.loss
    if pending.acceptable is not None:
        total, kept = map(sum, zip(*energies, strict=True))
        if not 1 / _WRONG_ENERGY < total < _WRONG_ENERGY:  # or not finite
            raise unlogged(MisleadingSampleError())
        loss = math.sqrt(max(1 - kept / total, 0) + gram_noise(len(pending.combination), 1))
        if not loss <= pending.acceptable:
            raise unlogged(MisleadingSampleError())
        strips = {strip: replace(rows, scale=total**-0.5) for strip, rows in node.strips.items()}
        node = replace(node, strips=strips, norm=node.norm * math.sqrt(total))
    return replace(node, lost=loss) if pending.is_whole else replace(node, slack=node.slack + loss)
