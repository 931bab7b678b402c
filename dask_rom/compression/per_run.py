"""Level I of the one-pass method: from a run's blocks to its compressed form."""

from dataclasses import dataclass

import numpy as np

from dask_rom.compression.encoding import Encoding
from dask_rom.compression.plan import Job
from dask_rom.snapshots import masks
from dask_rom.store.runs.origin import RegionReader
from dask_rom.tensor.indexing import Box
from dask_rom.tensor.pieces import CompressedTensor, compress_block, merge
from dask_rom.tensor.scaling import NotFiniteError


@dataclass(frozen=True, eq=False)
class RunRegion:
    """A compressed region of one run of a field: a block at first, in the end the whole run."""

    run: int
    start: tuple[int, ...]
    piece: CompressedTensor
    mask: masks.Mask


def compress(block: np.ndarray, start: tuple[int, ...], job: Job) -> list[RunRegion]:
    """Compress each run's share of a block ``(run, time, *space)``."""
    parts = []
    for run, values in enumerate(block, start[0]):
        label = job.design.label(run)
        prepared, mask = Encoding(job.field).encode(values, start[1:], label)
        try:
            piece = compress_block(prepared, start[1:], job.tol)
        except NotFiniteError as error:
            raise masks.not_finite(job.field, label, error.index, error.value) from None
        job.check_low_rank(piece)
        parts.append(RunRegion(run, start[1:], piece, mask))
    return parts


def compress_stored(
    read: RegionReader, regions: tuple[Box, ...], axis: int, share: float, job: Job
) -> list[RunRegion]:
    """Read and compress neighbouring blocks, one at a time, and merge them along `axis`."""
    neighbours = [compress(read(box), tuple(part.start for part in box), job) for box in regions]
    return merge_blocks(neighbours, axis, share, job) if len(regions) > 1 else neighbours[0]


def merge_blocks(
    neighbours: list[list[RunRegion]], axis: int, share: float, job: Job
) -> list[RunRegion]:
    """Merge regions that follow each other along `axis`, run by run."""
    merged = []
    for parts in zip(*neighbours, strict=True):
        mask = _steady_mask(parts, job) if axis == 0 else _joined_mask(parts, axis - 1)
        piece = merge([part.piece for part in parts], axis, job.tol, share, job.memory)
        job.check_low_rank(piece)
        merged.append(RunRegion(parts[0].run, parts[0].start, piece, mask))
    return merged


def _steady_mask(parts: tuple[RunRegion, ...], job: Job) -> masks.Mask:
    first, run = (parts[0].mask, parts[0].start), job.design.label(parts[0].run)
    for later in parts[1:]:
        masks.check_unmoved(job.field, run, first, (later.mask, later.start))
    return parts[0].mask


def _joined_mask(parts: tuple[RunRegion, ...], axis: int) -> masks.Mask:
    if all(part.mask is None for part in parts):
        return None
    filled = [
        np.zeros([len(factor) for factor in part.piece.factors[1:]], bool)
        if part.mask is None
        else part.mask
        for part in parts
    ]
    return np.concatenate(filled, axis)
