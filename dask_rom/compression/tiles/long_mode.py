"""Taking the long mode out of a dask array, in tiles, so that what is left is small."""

import math
import tempfile
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory
from dask_rom.compression.tiles import hapod
from dask_rom.compression.tiles.hapod import HapodNode, TilingPlan
from dask_rom.compression.tiles.leaves import BlockRows
from dask_rom.compression.tiles.long_factor import LongFactor, fits_in_memory
from dask_rom.compression.tiles.scratch import Scratch
from dask_rom.compression.tiles.shared_rows import MemberGroup, share_rows
from dask_rom.compression.tiles.tiling import Tiling
from dask_rom.tensor.indexing import Box, shifted
from dask_rom.tensor.reused import Reused
from dask_rom.tensor.scaling import NotFiniteError

#: The long mode's share of the tolerance; its factor is most of the result.
_LONG_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class Shortened:
    """A tensor with one mode in a long basis. Sizes are in units of 2**`exponent`."""

    core: np.ndarray
    factor: LongFactor
    norm: float
    error: float
    exponent: int


def shorten(
    array: da.Array, mode: int, tol: float, highest_rank: int | None = None
) -> Shortened | None:
    """Compress one mode, reading each block once; or return None if workers share no folder."""
    if (scratch := Scratch.create(None, is_local=False)) is None:
        return None
    moved = da.moveaxis(array, mode, -1)
    plan = TilingPlan.within(
        scratch.location, Tiling.within(moved.chunks[-1:]), tol, Memory.of_workers()
    )
    plan = replace(plan, highest_rank=highest_rank)
    graph = TaskGraph("Compressing in tiles")
    shared = graph.constant(plan)
    blocks = graph.map_blocks(_compress_block, moved, mode, shared)
    stacker = hapod.Stacker(graph.add, plan, shared, are_whole=False)
    numbers = np.arange(math.prod(moved.shape[:-1])).reshape(moved.shape[:-1])
    order = []  # the rows as they are stacked, block by block
    for index, region in zip(
        np.ndindex(moved.numblocks[:-1]), da.core.slices_from_chunks(moved.chunks[:-1]), strict=True
    ):
        order.append(numbers[region].ravel())
        for place, rows in enumerate(hapod.row_ranges(range(len(order[-1])))):
            stacker.take(
                graph.add(_side_by_side, list(blocks[index]), place), rows.stop - rows.start
            )
    [node] = graph.compute([stacker.finish(plan.new_folder())])
    members = [MemberGroup.of(node, tol)]
    found = share_rows(members, _LONG_SHARE, plan, scratch.location / "basis", local=False)
    plan.scratch.discard()
    core = np.empty((numbers.size, found.coordinates[0].shape[1]))
    core[np.concatenate(order)] = node.norm * node.left @ found.coordinates[0]
    files = {strip: rows.file for strip, rows in found.strips.items()}
    return Shortened(
        np.moveaxis(core.reshape(*numbers.shape, -1), -1, mode),
        LongFactor.in_scratch(plan.tiling, files, scratch),
        node.norm,
        node.norm * node.error(float(found.spent[0])),
        node.exponent,
    )


def as_columns(factor: LongFactor, turn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Q and a small R with QR = factorᵀ·turn, where each column's largest entry is positive.

    A large Q is mapped from a temporary file, which goes when the array does.
    """
    rank = turn.shape[1]
    gram, largest = np.zeros((rank, rank)), np.zeros(rank)
    for _, tile in factor.tiles():
        rows = turn.T @ tile
        gram += rows @ rows.T
        extremes = rows[np.arange(rank), np.abs(rows).argmax(axis=1)]
        largest = np.where(np.abs(extremes) > np.abs(largest), extremes, largest)
    # The vectors are orthonormal but for rounding, so Cholesky's QR is as good as any.
    r = np.sign(largest)[:, None] * np.linalg.cholesky(gram).T
    correction = turn @ np.linalg.inv(r)
    parts = (tile.T @ correction for _, tile in factor.tiles())
    if fits_in_memory([replace(factor, rank=rank)]):
        return np.vstack(list(parts)), r
    with tempfile.TemporaryFile() as file:
        file.writelines(part.tobytes() for part in parts)
        file.flush()
        return np.memmap(file, float, "r+", shape=(*factor.cells, rank)), r


def _compress_block(
    block: np.ndarray, start: tuple[int, ...], mode: int, plan: TilingPlan
) -> list[HapodNode]:
    matrix, work = block.reshape(-1, block.shape[-1]), Reused()
    strips = plan.tiling.strips_of_chunk(start[-1:])

    def node_of(rows: slice) -> HapodNode:
        def read(box: Box) -> np.ndarray:
            return work.copy(matrix[(rows, *shifted(box, start[-1:]))])

        return BlockRows(read, read, rows, strips, plan).compress(
            hapod.INNER_SHARE, plan.new_folder()
        )

    try:
        return list(map(node_of, hapod.row_ranges(range(len(matrix)))))
    except NotFiniteError as error:
        row, cell = error.index
        index = np.add(np.unravel_index(row, block.shape[:-1]), start[:-1]).tolist()
        raise NotFiniteError((*index[:mode], cell, *index[mode:]), error.value) from None


def _side_by_side(blocks: list[list[HapodNode]], place: int) -> HapodNode:
    return hapod.side_by_side([block[place] for block in blocks])
