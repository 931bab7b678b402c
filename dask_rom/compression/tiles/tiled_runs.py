"""Level I in tiles: from a run's blocks to a node whose long side waits in a store."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dask_rom.cluster.graph import Adder
from dask_rom.compression.encoding import Encoding
from dask_rom.compression.plan import Form, Job
from dask_rom.compression.tiles import hapod, row_space
from dask_rom.compression.tiles.hapod import HapodNode, TilingPlan
from dask_rom.compression.tiles.leaves import BlockRows, PendingLeaf, plan_leaf, stored_leaf
from dask_rom.snapshots import masks
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.store.location import Location
from dask_rom.tensor.indexing import Box, shifted
from dask_rom.tensor.reused import Reused
from dask_rom.tensor.scaling import NotFiniteError

#: With fewer snapshots, a high rank is no sign of noise.
_TELLING_SNAPSHOTS = 32
#: Snapshots whose rank is this share of their number do not compress in time.
_NOISE_RANK = 0.9


@dataclass(frozen=True, eq=False)
class TiledJob:
    """A job in tiles, with the place of each run's finished tiles."""

    job: Job
    plan: TilingPlan
    folders: list[Location]

    @property
    def is_one_chunk(self) -> bool:
        """Whether each block holds all the strips."""
        return all(len(ends) == 2 for ends in self.plan.tiling.chunk_edges)

    def target(self, run: int, rows: slice, is_whole: bool) -> tuple[float, Location]:
        """Return the share of the tolerance and the folder for a node of these rows."""
        has_all_times = rows.stop - rows.start == self.job.field.tensor_shape[0]
        if self.job.form is Form.RUN or (is_whole and has_all_times):  # it will not be stacked
            return hapod.LAST_SHARE, self.folders[run]
        return hapod.INNER_SHARE, self.plan.new_folder()


@dataclass(frozen=True, eq=False)
class TiledBlock:
    """One run's share of a block: what became of each range of its rows, by the first."""

    run: int
    start: tuple[int, ...]
    shape: tuple[int, ...]
    nodes: dict[int, Any]
    packed_mask: bytes


@dataclass(frozen=True, eq=False)
class TiledRun:
    """A whole run as one node."""

    run: int
    node: HapodNode
    packed_mask: bytes


def pack_mask(mask: masks.Mask) -> bytes:
    """Return a mask in a form that is small enough to keep for each run."""
    return b"" if mask is None else zlib.compress(np.packbits(mask).tobytes(), 1)


def unpack_mask(packed: bytes, shape: tuple[int, ...]) -> masks.Mask:
    """Undo `pack_mask`."""
    if not packed:
        return None
    bits = np.frombuffer(zlib.decompress(packed), np.uint8)
    return np.unpackbits(bits, count=int(np.prod(shape))).reshape(shape).astype(bool)


def compress(block: np.ndarray, start: tuple[int, ...], tiled: TiledJob) -> list[TiledBlock]:
    """Compress each run's share of a block ``(run, time, *space)`` into tiles."""

    def node_of(rows: BlockRows, run: int) -> HapodNode:
        return rows.compress(*tiled.target(run, rows.rows, tiled.is_one_chunk))

    return _for_each_leaf(node_of, block, start, tiled)


def measure(
    block: np.ndarray, start: tuple[int, ...], tiled: TiledJob, may_sample: bool
) -> list[TiledBlock]:
    """Measure a block, which will be read again to be stored."""
    return _for_each_leaf(lambda rows, _run: rows.measure(may_sample), block, start, tiled)


def store(
    block: np.ndarray, start: tuple[int, ...], pending_leaves: list[PendingLeaf], tiled: TiledJob
) -> list[TiledBlock]:
    """Write a block of one run into the nodes that were planned for its times."""
    remaining = iter(pending_leaves)
    return _for_each_leaf(lambda rows, _run: rows.store(next(remaining)), block, start, tiled)


class RunJoiner:
    """Adds the tasks that join a run's blocks, which it takes in order of time."""

    def __init__(
        self, add: Adder, run: int, tiled: TiledJob, shared: Any, *, rereads: bool
    ) -> None:
        """Take `tiled` also as the tasks take it, which is `shared`.

        If it `rereads`, the blocks go to `take_measured`; otherwise to `take`.
        """
        self._add, self._run, self._tiled, self._shared = add, run, tiled, shared
        plan, are_whole = add(getattr, shared, "plan"), rereads or tiled.is_one_chunk
        self._stacker = hapod.Stacker(add, tiled.plan, plan, are_whole=are_whole)
        self._blocks: list[Any] = []

    def take(self, times: range, blocks: list[Any]) -> None:
        """Take the compressed blocks that hold these snapshots."""
        self._blocks += blocks
        if self._tiled.job.form is Form.SPACE:
            for rows in hapod.row_ranges(times):
                node = self._add(_side_by_side, blocks, self._run, rows.start)
                self._stacker.take(node, rows.stop - rows.start)

    def take_measured(
        self, times: range, blocks: list[Any], add_stores: Callable[[list[Any]], list[Any]]
    ) -> None:
        """Take measured blocks, and what adds the tasks that store them by a list of plans."""
        add, ranges = self._add, list(hapod.row_ranges(times))
        self._blocks += blocks
        targets = [self._tiled.target(self._run, rows, is_whole=True) for rows in ranges]
        pending_leaves = [
            add(_plan, blocks, rows.start, *target, self._shared)
            for rows, target in zip(ranges, targets, strict=True)
        ]
        written = add_stores(pending_leaves)
        for rows, pending in zip(ranges, pending_leaves, strict=True):
            self._stacker.take(add(_stored, pending, written, rows.start), rows.stop - rows.start)

    def finish(self) -> Any:
        """Return the whole run."""
        add, run = self._add, self._run
        if self._tiled.job.form is Form.SPACE:
            node = self._stacker.finish(self._tiled.folders[run])
        else:  # the run is a single row
            node = add(_side_by_side, self._blocks, run, 0)
        mask = add(_run_mask, self._blocks, run, self._shared)
        return add(_finish_run, run, node, mask, self._shared)


def _for_each_leaf(
    action: Callable[[BlockRows, int], Any],
    block: np.ndarray,
    start: tuple[int, ...],
    tiled: TiledJob,
) -> list[TiledBlock]:
    done, work = [], Reused()
    for run, values in enumerate(block, start[0]):
        field, label, mask = tiled.job.field, tiled.job.design.label(run), masks.mask_of(values)
        read = partial(_prepared, values, start[1:], mask, field, label, work)
        sample = partial(_sampled, values, start[1:], field, mask is not None, work)
        try:
            results = {
                rows.rows.start: action(rows, run)
                for rows in _rows_of(read, sample, start[1:], len(values), tiled)
            }
        except NotFiniteError as error:
            raise masks.not_finite(field, label, error.index[-values.ndim :], error.value) from None
        done.append(TiledBlock(run, start[1:], values.shape, results, pack_mask(mask)))
    return done


def _rows_of(
    read: Callable[[Box], np.ndarray],
    sample: Callable[[Box], np.ndarray],
    start: tuple[int, ...],
    snapshots: int,
    tiled: TiledJob,
) -> list[BlockRows]:
    plan = tiled.plan
    if tiled.job.form is Form.RUN:
        strips = plan.tiling.strips_of_chunk(start)
        return [BlockRows(lambda box: read(box)[None], None, slice(0, 1), strips, plan)]
    strips = plan.tiling.strips_of_chunk(start[1:])

    def at(times: slice, function: Callable[[Box], np.ndarray]) -> Callable[[Box], np.ndarray]:
        return lambda box: function((times, *box))

    return [
        BlockRows(at(rows, read), at(rows, sample), rows, strips, plan)
        for rows in hapod.row_ranges(range(start[0], start[0] + snapshots))
    ]


def _prepared(
    values: np.ndarray,
    start: tuple[int, ...],
    mask: masks.Mask,
    field: FieldLayout,
    label: str,
    work: Reused,
    box: Box,
) -> np.ndarray:
    """Return a box of a block encoded, having checked it against `mask`."""
    corner, own = [part.start for part in box], shifted(box, start)
    tile, tile_mask = Encoding(field).encode(work.copy(values[own]), corner, label)
    expected = None if mask is None else np.asarray(mask[own[1:]])
    masks.check_unmoved(field, label, (expected, [start[0], *corner[1:]]), (tile_mask, corner))
    return tile


def _sampled(
    values: np.ndarray,
    start: tuple[int, ...],
    field: FieldLayout,
    has_mask: bool,
    work: Reused,
    box: Box,
) -> np.ndarray:
    sample = work.copy(values[shifted(box, start)])
    return Encoding(field).encode_again(sample, box[1:], has_mask=has_mask)


def _plan(
    blocks: list[list[TiledBlock]], first_row: int, share: float, folder: Location, tiled: TiledJob
) -> PendingLeaf:
    measured = [block.nodes[first_row] for [block] in blocks]
    return plan_leaf(measured, share, tiled.plan, folder)


def _stored(pending: PendingLeaf, written: list[list[TiledBlock]], first_row: int) -> HapodNode:
    return stored_leaf(pending, [block.nodes[first_row] for [block] in written])


def _of_run(blocks: list[list[TiledBlock]], run: int) -> list[TiledBlock]:
    return [shares[run - shares[0].run] for shares in blocks]


def _side_by_side(blocks: list[list[TiledBlock]], run: int, first_row: int) -> HapodNode:
    return hapod.side_by_side([block.nodes[first_row] for block in _of_run(blocks, run)])


def _run_mask(blocks: list[list[TiledBlock]], run: int, tiled: TiledJob) -> bytes:
    return run_mask(_of_run(blocks, run), tiled.job)


def run_mask(blocks: list[TiledBlock], job: Job) -> bytes:
    """Return the mask of a run's blocks, having checked that it is the same at all times."""
    if not any(block.packed_mask for block in blocks):
        return b""
    field, label = job.field, job.design.label(blocks[0].run)
    whole = np.zeros(field.tensor_shape[1:], bool)
    first: dict[tuple[int, ...], TiledBlock] = {}
    for block in blocks:
        earliest = first.setdefault(block.start[1:], block)
        if block is earliest and block.packed_mask:
            cells = masks.region(block.start, block.shape)[1:]
            whole[cells] = unpack_mask(block.packed_mask, block.shape[1:])
        elif block.packed_mask != earliest.packed_mask:
            one, other = (
                (unpack_mask(b.packed_mask, b.shape[1:]), b.start) for b in (earliest, block)
            )
            masks.check_unmoved(field, label, one, other)
    return pack_mask(whole)


def _finish_run(run: int, node: HapodNode, packed_mask: bytes, tiled: TiledJob) -> TiledRun:
    job, times = tiled.job, tiled.job.field.tensor_shape[0]
    is_noise = times >= _TELLING_SNAPSHOTS and node.height >= _NOISE_RANK * times
    if is_noise and node.height * len(tiled.folders) > row_space.most_rows(job.memory):
        job.give_up("it does not compress in time")
    return TiledRun(run, node, packed_mask)
