"""Where a run goes: into a snapshot store, or compressed into a checkpoint."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from dask_rom.cluster.graph import call_now
from dask_rom.compression import per_run
from dask_rom.compression.checkpoint import Checkpoint
from dask_rom.compression.plan import Job
from dask_rom.compression.tiles import tiled_runs
from dask_rom.compression.tiles.tiled_runs import TiledJob
from dask_rom.solvers.protocol import Attachment, Block, Lengths
from dask_rom.store.runs.records import Checksums, Provenance, RunWriters
from dask_rom.tensor.pieces import merge_grid


class StoreSink:
    """Writes a run into a snapshot store."""

    def __init__(self, writers: RunWriters, run: int) -> None:
        self.writer = writers[run]
        self._checksums: Checksums = {}
        self._is_begun = False

    @property
    def lengths(self) -> Lengths:
        """The store's chunks along time."""
        specs = {name: array.spec for name, array in self.writer.fields.items()}
        return {name: spec.chunks[1] if "time" in spec.dims else 1 for name, spec in specs.items()}

    def taken(self, total: int) -> int:
        """Return how many leading snapshots are stored."""
        self.writer.check_current()
        if (record := self.writer.record("begun") or self.writer.record("done")) is None:
            return 0
        self._checksums, self._is_begun = record.checksums, True
        return total if record.snapshots is None else record.snapshots

    def snapshot(self, field: str, step: int) -> np.ndarray:
        """Read a snapshot back."""
        return self.writer.read_snapshot(field, step, self._checksums)

    def take(self, block: Block | Attachment) -> None:
        """Store a block."""
        if isinstance(block, Attachment):
            self.writer.attach(block.name, block.arrays)
            return
        corner = (0,) * (block.values.ndim - 1)
        if "time" in self.writer.fields[block.field].spec.dims:
            written = self.writer.write(block.field, (block.first, *corner), block.values)
        else:
            written = self.writer.write(block.field, corner, block.values[0])
        self._checksums.setdefault(block.field, {}).update(written)

    def note_progress(self, count: int) -> None:
        """Record how many snapshots are stored."""
        self.writer.mark_partial(count, self._checksums)
        self._is_begun = True

    def finish(self, source: Provenance | None = None) -> None:
        """Record that the run is complete."""
        self.writer.mark_done(self._checksums, source or Provenance())
        if self._is_begun:
            self.writer.forget("begun")

    def fail(self, reason: str) -> str:
        """Record the failure, without any credential that it quotes."""
        self.writer.mark_failed(reason := self.writer.store.redact(reason))
        return reason


class CompressingSink:
    """Compresses each block as it comes, and saves the whole run in a checkpoint."""

    def __init__(
        self,
        plans: Mapping[str, Job | TiledJob],
        names: Mapping[str, list[str]],
        checkpoint: Checkpoint,
        length: int,
        run: int,
    ) -> None:
        """Take for each field its plan and its runs' names, and the snapshots in a block."""
        self.lengths = dict.fromkeys(plans, length)
        self._names, self._checkpoint, self._run = names, checkpoint, run
        self._fields = {
            name: _ByAxes(plan, len(plans)) if isinstance(plan, Job) else _InTiles(plan, run)
            for name, plan in plans.items()
        }

    def take(self, block: Block | Attachment) -> None:
        """Compress a block."""
        assert isinstance(block, Block)  # only a command's runs have attachments
        corner = (0,) * (block.values.ndim - 1)
        self._fields[block.field].take(block.values[None], (self._run, block.first, *corner))

    def finish(self) -> None:
        """Merge each field's blocks, and save them."""
        for name, field in self._fields.items():
            field.save(self._checkpoint, self._names[name][self._run])

    def fail(self, reason: str) -> str:
        """Return the reason, without any credential that it quotes."""
        return self._checkpoint.location.redact(reason)


class _ByAxes:
    """Collects a run's compressed blocks in memory."""

    def __init__(self, job: Job, field_count: int) -> None:
        self.job, self._field_count = job, field_count
        self._blocks: list[list[per_run.RunRegion]] = []

    def take(self, block: np.ndarray, start: tuple[int, ...]) -> None:
        self._blocks.append(per_run.compress(block, start, self.job))
        held = 8 * self._field_count * sum(part.piece.size for [part] in self._blocks)
        self.job.memory.require(held, "Holding a compressed run", "a larger tol")

    def save(self, checkpoint: Checkpoint, name: str) -> None:
        length = len(self._blocks[0][0].piece.factors[0])
        merge = partial(per_run.merge_blocks, job=self.job)
        [part] = merge_grid(np.fromiter(self._blocks, object), length, merge)
        checkpoint.save(part, name)


class _InTiles:
    """Keeps a run's compressed blocks as tiles in the scratch folder."""

    def __init__(self, tiled: TiledJob, run: int) -> None:
        self.job, self._tiled = tiled.job, tiled
        self._joiner = tiled_runs.RunJoiner(call_now, run, tiled, tiled, rereads=False)

    def take(self, block: np.ndarray, start: tuple[int, ...]) -> None:
        times = range(start[1], start[1] + block.shape[1])
        self._joiner.take(times, [tiled_runs.compress(block, start, self._tiled)])

    def save(self, checkpoint: Checkpoint, name: str) -> None:
        checkpoint.save_tiled(self._joiner.finish(), name)
