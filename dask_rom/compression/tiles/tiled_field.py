"""The task graphs that compress a field in tiles, so that no process holds its long basis."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from dask.task_spec import TaskRef

from dask_rom.cluster.graph import TaskGraph
from dask_rom.compression import by_axes
from dask_rom.compression.checkpoint import Checkpoint
from dask_rom.compression.compressed_field import CompressedField
from dask_rom.compression.per_run import RunRegion
from dask_rom.compression.plan import Form, Job
from dask_rom.compression.tiles import in_place, tiled_runs
from dask_rom.compression.tiles.hapod import TilingPlan
from dask_rom.compression.tiles.leaves import MisleadingSampleError
from dask_rom.compression.tiles.long_factor import LongFactor
from dask_rom.compression.tiles.scratch import Scratch
from dask_rom.compression.tiles.shared_rows import MemberGroup, share_rows
from dask_rom.compression.tiles.tiled_runs import RunJoiner, TiledJob, TiledRun
from dask_rom.errors import DamageError
from dask_rom.snapshots import masks
from dask_rom.snapshots.source import Blocks
from dask_rom.store.location import Location
from dask_rom.tensor.indexing import Index
from dask_rom.tensor.pieces import CompressedTensor

logger = logging.getLogger(__name__)

#: The long basis gets a share of the tolerance in proportion to its size, within these limits.
_LONG_SHARES = 0.6, 0.98


@dataclass(frozen=True, eq=False)
class TiledField:
    """One field's compression in tiles."""

    job: Job
    #: The runs' names in the checkpoint.
    names: list[str]
    checkpoint: Checkpoint | None
    scratch: Scratch
    is_local: bool

    @cached_property
    def tiled(self) -> TiledJob:
        """The job as the tasks take it."""
        return tiled_job(self.job, self.names, self.checkpoint, self.scratch.location)

    def compress(self, blocks: Blocks | None) -> CompressedField:
        """Compress the runs that the checkpoint lacks, and then find the basis for all."""
        job, plan = self.job, self.tiled.plan
        try:
            runs, groups = self._members(blocks)
            mask = _common_mask(sorted(runs, key=lambda run: run.run), job)
            cells, rows = math.prod(plan.tiling.shape), sum(group.height for group in groups)
            share = float(np.clip(cells / (cells + rows), *_LONG_SHARES))
            folder = self.scratch.location / f"basis-{plan.scratch.name}"
            shared = share_rows(groups, share, plan, folder, local=self.is_local)
            self._discard_tiles()
        except DamageError as error:
            raise (self.checkpoint.forget_damaged(error) if self.checkpoint else error) from None
        finally:
            plan.scratch.discard()
        parts = list(map(_short_part, runs, shared.coordinates, shared.spent))
        compression = by_axes.compress_parts(parts, job)
        files = {strip: rows.file for strip, rows in shared.strips.items()}
        return replace(
            compression,
            long_factor=LongFactor.in_scratch(plan.tiling, files, self.scratch),
            singular_values=(*compression.singular_values, shared.values),
            encoding=replace(compression.encoding, mask=mask),
        )

    def _discard_tiles(self) -> None:
        """Have the workers delete the tiles that were merged, which takes one process long."""
        graph, used = TaskGraph("Deleting tiles", local=self.is_local), self.tiled.plan.scratch
        if len(names := used.names()) > 1:
            graph.compute([graph.add(Location.discard, used / name) for name in names])

    def _members(self, blocks: Blocks | None) -> tuple[Sequence[TiledRun], list[MemberGroup]]:
        """Return the runs after level I, and their rows as level II takes them."""
        job, plan = self.job, self.tiled.plan
        # Neighbours in parameter space have much in common, whatever the source's order.
        order = job.design.order()
        # Not even a checkpoint gets a copy, which would take as long to read as the runs do.
        if blocks and blocks.part_reader and job.form is Form.RUN:
            logger.info("%s: its runs are read where they are, and not copied", job.field.name)
            found = in_place.survey(job, blocks, local=self.is_local)
            surveyed = [found[run] for run in order]
            return surveyed, in_place.member_groups(surveyed, job, blocks, plan)
        try:
            runs = self._level_one(blocks, may_sample=True)
        except MisleadingSampleError:
            logger.info("%s: a sample of its cells misled; measuring them all", job.field.name)
            runs = self._level_one(blocks, may_sample=False)
        runs = [runs[run] for run in order]
        return runs, [MemberGroup.of(run.node, plan.tol) for run in runs]

    def _level_one(self, blocks: Blocks | None, *, may_sample: bool) -> list[TiledRun]:
        graph, checkpoint = TaskGraph("Compressing in tiles", local=self.is_local), self.checkpoint
        saved, shared = checkpoint.names() if checkpoint else set(), graph.constant(self.tiled)
        is_saved = [name in saved for name in self.names] or [False] * len(self.tiled.folders)
        made = {} if blocks is None else self._add_runs(graph, blocks, is_saved, shared, may_sample)
        if checkpoint:
            made = {
                run: graph.add(checkpoint.save_tiled, made[run], name)
                if run in made
                else graph.add(checkpoint.load_tiled, run, name)
                for run, name in enumerate(self.names)
            }
        return graph.compute(list(made.values()))

    def _add_runs(
        self,
        graph: TaskGraph,
        blocks: Blocks,
        is_saved: list[bool],
        shared: TaskRef,
        may_sample: bool,
    ) -> dict[int, TaskRef]:
        # Blocks that are cut in space compress far better together than apart. That takes a second
        # read, which is known to be cheap and repeatable only for our own stores.
        rereads = (
            bool(blocks.reader) and self.job.form is Form.SPACE and not self.tiled.is_one_chunk
        )
        if rereads:
            visit = blocks.tasks(graph, tiled_runs.measure, shared, may_sample)
        else:
            visit = blocks.tasks(graph, tiled_runs.compress, shared)

        def add_stores(indices: list[Index], plans: list[TaskRef]) -> list[TaskRef]:
            return list(map(blocks.tasks(graph, tiled_runs.store, plans, shared), indices))

        (run_edges, time_edges, *_), made = blocks.edges, {}
        for row, runs in enumerate(map(range, run_edges, run_edges[1:])):
            for run in (run for run in runs if not is_saved[run]):
                joiner = RunJoiner(graph.add, run, self.tiled, shared, rereads=rereads)
                for i, times in enumerate(map(range, time_edges, time_edges[1:])):
                    indices = [(row, i, *j) for j in np.ndindex(blocks.grid[2:])]
                    visited = list(map(visit, indices))
                    if rereads:
                        joiner.take_measured(times, visited, partial(add_stores, indices))
                    else:
                        joiner.take(times, visited)
                made[run] = joiner.finish()
        return made


def tiled_job(
    job: Job, names: list[str], checkpoint: Checkpoint | None, scratch: Location
) -> TiledJob:
    """Give a job a folder of its own in `scratch`, and a place for each run's tiles."""
    assert job.tiling is not None
    plan = TilingPlan.within(scratch, job.tiling, job.tol, job.memory)
    if checkpoint:
        return TiledJob(job, plan, [checkpoint.tiles_of(name) for name in names])
    return TiledJob(job, plan, [plan.new_folder() for _ in job.design.points])


def _common_mask(runs: list[TiledRun], job: Job) -> masks.Mask:
    differing = [run for run in runs if run.packed_mask != runs[0].packed_mask]
    compared = [runs[0], *differing[:1]]
    found = [
        tiled_runs.unpack_mask(run.packed_mask, job.field.tensor_shape[1:]) for run in compared
    ]
    masks.check_runs_agree(job.field, found, [job.design.label(run.run) for run in compared])
    return found[0]


def _short_part(run: TiledRun, coordinates: np.ndarray, spent: float) -> RunRegion:
    """Return a run in the long basis: a core, and its time factor if time is not in that basis."""
    node = run.node
    factors: tuple[np.ndarray, ...]
    weights: tuple[np.ndarray, ...]
    if node.left is None:
        core, factors, weights = coordinates[0], (), ()
    else:
        rotation, values, rows = np.linalg.svd(coordinates, full_matrices=False)
        core = values[:, None] * rows
        factors, weights = (node.left @ rotation,), (node.norm * values,)
    piece = CompressedTensor(
        node.norm * core, factors, weights, node.norm, node.norm * node.error(spent), node.exponent
    )
    return RunRegion(run.run, (), piece, None)
