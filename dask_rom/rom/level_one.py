"""Level I of the one-pass method: from a run's blocks to its compressed form."""

from dataclasses import dataclass
from operator import mul

import numpy as np

from dask_rom.cluster.memory import Memory
from dask_rom.rom import masks
from dask_rom.rom.layout import FieldLayout, Sampling
from dask_rom.store.origin import BlockReader
from dask_rom.tensor.pieces import Piece, compress_block, merge
from dask_rom.tensor.scaling import NotFiniteError


@dataclass(frozen=True, eq=False)
class Part:
    """A compressed region of one run of a field: a block at first, in the end the whole run."""

    run: int
    start: tuple[int, ...]
    piece: Piece
    mask: masks.Mask


@dataclass(frozen=True, eq=False)
class Job:
    """What every task of one field's compression needs to know."""

    field: FieldLayout
    sampling: Sampling
    tol: float
    memory: Memory


def compress(block: np.ndarray, start: tuple[int, ...], job: Job) -> list[Part]:
    """Compress each run's share of a block ``(run, time, *space)``."""
    parts = []
    for run, values in enumerate(block, start[0]):
        label = job.sampling.label(run)
        prepared, mask = masks.prepare_block(values, start[1:], job.field, label)
        try:
            piece = compress_block(prepared, start[1:], job.tol)
        except NotFiniteError as error:
            raise masks.not_finite(job.field, label, error.index, error.value) from None
        parts.append(Part(run, start[1:], piece, mask))
    return parts


def compress_stored(
    read: BlockReader,
    indices: tuple[tuple[int, ...], ...],
    chunk: tuple[int, ...],
    axis: int,
    share: float,
    job: Job,
) -> list[Part]:
    """Read and compress neighbouring chunks, one at a time, and merge them along `axis`."""
    neighbours = [compress(read(index), tuple(map(mul, index, chunk)), job) for index in indices]
    return merge_blocks(neighbours, axis, share, job) if len(indices) > 1 else neighbours[0]


def merge_blocks(neighbours: list[list[Part]], axis: int, share: float, job: Job) -> list[Part]:
    """Merge regions that follow each other along `axis`, run by run."""
    merged = []
    for parts in zip(*neighbours, strict=True):
        mask = _steady_mask(parts, job) if axis == 0 else _joined_mask(parts, axis - 1)
        piece = merge([part.piece for part in parts], axis, job.tol, share, job.memory)
        merged.append(Part(parts[0].run, parts[0].start, piece, mask))
    return merged


def _steady_mask(parts: tuple[Part, ...], job: Job) -> masks.Mask:
    first, run = (parts[0].mask, parts[0].start), job.sampling.label(parts[0].run)
    for later in parts[1:]:
        masks.check_unmoved(job.field, run, first, (later.mask, later.start))
    return parts[0].mask


def _joined_mask(parts: tuple[Part, ...], axis: int) -> masks.Mask:
    if all(part.mask is None for part in parts):
        return None
    filled = [
        np.zeros([len(factor) for factor in part.piece.factors[1:]], bool)
        if part.mask is None
        else part.mask
        for part in parts
    ]
    return np.concatenate(filled, axis)
