"""Making a node of rows that are in memory, in two visits: one measures, and one stores.

The first visit finds the short basis W. For that, a sample of the columns does almost as well as
all of them, at a fraction of the work. The second visit projects every column, and so measures what
is really lost: ‖X‖² − ‖WᵀX‖². If the sample has misled, the rows are measured again in full.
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
#: A prime, so that the sample does not fall in step with a grid's rows or a vector's components.
_SAMPLE_STEP = 11
#: A sample has misled if the loss is this many times the one that it promised, and over budget.
_MISLEADING = 1.05


class MisleadingSampleError(Exception):
    """The columns that were not sampled lose more than they may."""


@dataclass(frozen=True, eq=False)
class Measured:
    """The Gram matrix of some strips of some rows, which were first divided by 2**`exponent`."""

    gram: GramOrR
    exponent: int
    strips: list[int]
    #: If so, only the trace of the Gram matrix is exact.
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

    def store(self, pending: PendingLeaf) -> float:
        """Write these strips of a planned node, and return the share of its energy in them."""
        energies, work, combination = [], Reused(), pending.combination
        is_truncated = combination.shape[1] < len(combination)

        def projected(strip: int) -> Iterator[np.ndarray]:
            for tile in self._tiles([strip], pending.node.exponent):
                if is_truncated:
                    rows = work.product(combination.T, tile)
                else:  # a multiple of the identity
                    rows = np.multiply(tile, combination[0, 0], out=work.take(*tile.shape))
                energies.append(energy_of(rows))
                yield rows

        for strip in self.strips:
            pending.node.strips[strip].file.write(projected(strip))
        return math.fsum(energies)

    def _measure(self, exponent: int, may_sample: bool) -> Measured:
        height, tiles = self.rows.stop - self.rows.start, self._tiles(self.strips, exponent)
        is_gram = hapod.gram_suffices(height, self.plan)
        columns = sum(sum(self.plan.tiling.widths(strip)) for strip in self.strips)
        is_worthwhile = (
            height > _SAMPLE_STEP and columns >= _SAMPLE_STEP * _COLUMNS_PER_ROW * height
        )
        if not (may_sample and is_gram and is_worthwhile):
            return Measured(GramOrR.of(tiles, is_gram=is_gram), exponent, self.strips, False)
        gram, energy, samples, products = np.zeros((height, height)), 0.0, Reused(), Reused()
        for tile in tiles:
            sample = samples.copy(tile[:, ::_SAMPLE_STEP])
            gram += products.product(sample, sample.T)
            energy += energy_of(tile)
        return Measured(GramOrR(gram * (energy / gram.trace()), True), exponent, self.strips, True)

    def _boxes(self, strips: list[int]) -> list[Box]:
        tiling = self.plan.tiling
        return [tiling.box(tile) for strip in strips for tile in tiling.strips[strip]]

    def _tiles(self, strips: list[int], exponent: int) -> Iterator[np.ndarray]:
        height = self.rows.stop - self.rows.start
        return (shift(self.read(box), -exponent).reshape(height, -1) for box in self._boxes(strips))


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


def stored_leaf(pending: PendingLeaf, kept: list[float]) -> HapodNode:
    """Return a planned node with its loss, given the shares of its energy that were stored."""
    node, loss = pending.node, pending.loss
    if pending.acceptable is not None:
        loss = math.sqrt(max(1 - math.fsum(kept), 0) + gram_noise(len(pending.combination), 1))
        if loss > pending.acceptable:
            raise unlogged(MisleadingSampleError())
    return replace(node, lost=loss) if pending.is_whole else replace(node, slack=node.slack + loss)
