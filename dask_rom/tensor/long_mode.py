"""Taking the long mode out of a dask array, in tiles, so that what is left is small."""

import math
import tempfile
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory
from dask_rom.store.scratch import Scratch
from dask_rom.tensor import bands
from dask_rom.tensor.bands import Band, Cutting
from dask_rom.tensor.block_bands import BlockRows
from dask_rom.tensor.long_factor import LongFactor, fits_in_memory
from dask_rom.tensor.matrices import Reused
from dask_rom.tensor.scaling import NotFiniteError
from dask_rom.tensor.shared_rows import share_rows
from dask_rom.tensor.tiling import Box, Tiling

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
    cutting = Cutting.within(
        scratch.location, Tiling.within(moved.chunks[-1:]), tol, Memory.of_workers()
    )
    cutting = replace(cutting, highest_rank=highest_rank)
    graph = TaskGraph("Compressing in tiles")
    shared = graph.constant(cutting)
    blocks = graph.map_blocks(_compress_block, moved, mode, shared)
    stacker = bands.Stacker(graph.add, cutting, shared, are_whole=False)
    numbers = np.arange(math.prod(moved.shape[:-1])).reshape(moved.shape[:-1])
    order = []  # the rows as they are stacked, block by block
    for index, region in zip(
        np.ndindex(moved.numblocks[:-1]), da.core.slices_from_chunks(moved.chunks[:-1]), strict=True
    ):
        order.append(numbers[region].ravel())
        for place, rows in enumerate(bands.row_ranges(range(len(order[-1])))):
            stacker.take(
                graph.add(_side_by_side, list(blocks[index]), place), rows.stop - rows.start
            )
    [band] = graph.compute([stacker.finish(cutting.new_folder())])
    found = share_rows([band], _LONG_SHARE, cutting, scratch.location / "basis", local=False)
    cutting.scratch.discard()
    core = np.empty((numbers.size, found.coordinates[0].shape[1]))
    core[np.concatenate(order)] = band.norm * band.left @ found.coordinates[0]
    sheets = {strip: rows.sheet for strip, rows in found.strips.items()}
    return Shortened(
        np.moveaxis(core.reshape(*numbers.shape, -1), -1, mode),
        LongFactor.in_scratch(cutting.tiling, sheets, scratch),
        band.norm,
        band.norm * float(found.errors[0]),
        band.exponent,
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
    triangle = np.sign(largest)[:, None] * np.linalg.cholesky(gram).T
    correction = turn @ np.linalg.inv(triangle)
    parts = (tile.T @ correction for _, tile in factor.tiles())
    if fits_in_memory([replace(factor, rank=rank)]):
        return np.vstack(list(parts)), triangle
    with tempfile.TemporaryFile() as file:
        file.writelines(part.tobytes() for part in parts)
        file.flush()
        return np.memmap(file, float, "r+", shape=(*factor.cells, rank)), triangle


def _compress_block(
    block: np.ndarray, start: tuple[int, ...], mode: int, cutting: Cutting
) -> list[Band]:
    matrix, work = block.reshape(-1, block.shape[-1]), Reused()
    strips = cutting.tiling.strips_of_chunk(start[-1:])

    def band_of(rows: slice) -> Band:
        def read(box: Box) -> np.ndarray:
            return work.copy(matrix[rows, box[0].start - start[-1] : box[0].stop - start[-1]])

        return BlockRows(read, rows, strips, cutting).compress(
            bands.INNER_SHARE, cutting.new_folder()
        )

    try:
        return list(map(band_of, bands.row_ranges(range(len(matrix)))))
    except NotFiniteError as error:
        row, cell = error.index
        index = np.add(np.unravel_index(row, block.shape[:-1]), start[:-1]).tolist()
        raise NotFiniteError((*index[:mode], cell, *index[mode:]), error.value) from None


def _side_by_side(blocks: list[list[Band]], place: int) -> Band:
    return bands.side_by_side([block[place] for block in blocks])
