"""Level I for runs that cannot shrink: they are checked and measured, and left where they are.

A steady run is a single row, which has nothing to lose until it meets the others. So level II
reads its tiles from the snapshots themselves, and no copy is written.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.tree import split_evenly
from dask_rom.cluster.workers import parallel_tasks
from dask_rom.compression.encoding import Encoding
from dask_rom.compression.plan import Job
from dask_rom.compression.tiles import row_space
from dask_rom.compression.tiles.hapod import HapodNode, TilingPlan
from dask_rom.compression.tiles.row_space import Rows
from dask_rom.compression.tiles.shared_rows import MemberGroup
from dask_rom.compression.tiles.tiled_runs import TiledBlock, TiledRun, pack_mask, run_mask
from dask_rom.compression.tiles.tiling import Span, Tiling
from dask_rom.snapshots import masks
from dask_rom.snapshots.source import Blocks
from dask_rom.store.location import Location
from dask_rom.store.runs.origin import PartReader
from dask_rom.tensor.indexing import Box
from dask_rom.tensor.reused import Reused
from dask_rom.tensor.scaling import NotFiniteError, common_exponent, rescale

#: Small runs share a task, but each thread keeps this many tasks, so that they share out evenly.
_TASKS_PER_THREAD = 4
#: A task surveys at most this many values, unless one run has more. That takes about 0.05 s.
_VALUES_PER_TASK = 2**23
#: Runs are read in groups, so that Python has little to do for each; at most this many.
_RUNS_PER_GROUP = 32
#: A bucket serves groups side by side, and a merge takes several. So there are at least this many.
_FEWEST_GROUPS = 8


@dataclass(frozen=True, eq=False)
class SurveyedRun(TiledRun):
    """A run whose node has no strips, and the reader's note on each of its blocks."""

    notes: list[Any]


@dataclass(frozen=True, eq=False)
class RunsInPlace:
    """Some runs in one block of cells, as rows that are encoded while they are read."""

    reader: PartReader
    encoding: Encoding
    dtype: str
    runs: list[int]
    notes: list[Any]
    exponents: np.ndarray
    has_mask: bool
    rows_per_request: int = 1

    @property
    def height(self) -> int:
        """The number of runs."""
        return len(self.runs)

    @property
    def location(self) -> Location | None:
        """Where they are, unless they are in memory."""
        return self.reader.location

    def tiles(self, tiling: Tiling, pieces: Sequence[Span], buffer: Reused) -> Iterator[np.ndarray]:
        """Yield the tiles of some spans, reading a span at a time into a buffer of bytes."""
        is_steady, is_scaled = self.encoding.field.is_steady, self.exponents.any()
        for boxes in map(tiling.boxes, pieces):
            own = [box[is_steady:] for box in boxes]
            read = self.reader.read_boxes(self.runs, self.notes, own, buffer.take)
            for box, values in zip(boxes, read, strict=True):
                tile = self.encoding.encode_again(values, box[1:], has_mask=self.has_mask)
                tile = tile.reshape(self.height, -1)
                yield np.ldexp(tile, -self.exponents[:, None], dtype=float) if is_scaled else tile


def survey(job: Job, blocks: Blocks, *, local: bool) -> list[SurveyedRun]:
    """Check every run, and find its norm and its mask."""
    graph, count = TaskGraph("Measuring the runs", local=local), job.design.count
    spare = count // (_TASKS_PER_THREAD * parallel_tasks(local=local))
    size = max(1, min(spare, _VALUES_PER_TASK // math.prod(job.field.shape)))
    shared = graph.share((blocks.part_reader, job, _boxes(blocks)))
    tasks = [
        graph.add(_survey, shared, tuple(runs)) for runs in split_evenly([*range(count)], size)
    ]
    return [run for runs in graph.compute(tasks) for run in runs]


def member_groups(
    runs: list[SurveyedRun], job: Job, blocks: Blocks, plan: TilingPlan
) -> list[MemberGroup]:
    """Return surveyed runs as level II takes them."""
    assert blocks.part_reader is not None
    most = min(len(runs), row_space.most_rows(plan.memory)) // _FEWEST_GROUPS
    groups, encoding = [], Encoding(job.field)
    for group in split_evenly(runs, int(np.clip(most, 1, _RUNS_PER_GROUP))):
        scales = np.array([[1 / (run.node.norm or 1.0)] for run in group])
        strips: dict[int, Rows] = {}
        for number, box in enumerate(_boxes(blocks)):
            stored = RunsInPlace(
                blocks.part_reader,
                encoding,
                blocks.array.dtype.str,
                runs=[run.run for run in group],
                notes=[run.notes[number] for run in group],
                exponents=np.array([run.node.exponent for run in group]),
                has_mask=bool(runs[0].packed_mask),
            )
            covered = plan.tiling.strips_of_chunk([part.start for part in box])
            strips |= dict.fromkeys(covered, Rows(stored, scales))
        ones = np.ones(len(group), int)
        groups.append(MemberGroup(strips, ones, plan.tol * ones, np.zeros(len(group))))
    return groups


def _boxes(blocks: Blocks) -> list[Box]:
    """Return the times and cells of each of a run's blocks."""
    return [blocks.region((0, *index))[1:] for index in np.ndindex(blocks.grid[1:])]


def _survey(shared: tuple[PartReader, Job, list[Box]], runs: tuple[int, ...]) -> list[SurveyedRun]:
    (reader, job, boxes), work = shared, Reused()
    field, encoding = job.field, Encoding(job.field)

    def surveyed(run: int) -> SurveyedRun:
        label, notes, sizes, seen = job.design.label(run), [], [], []
        for box in boxes:
            values, note = reader.survey((slice(run, run + 1), *box[field.is_steady :]))
            start = tuple(part.start for part in box)
            block = work.copy(values if field.is_steady else values[0])
            block, mask = encoding.encode(block, start, label)
            try:
                sizes.append(rescale(block, start)[1:])
            except NotFiniteError as error:
                raise masks.not_finite(field, label, error.index, error.value) from None
            notes.append(note)
            seen.append(TiledBlock(run, start, block.shape, {}, pack_mask(mask)))
        exponent = common_exponent(sizes)
        energy = math.fsum(math.ldexp(size, 2 * (own - exponent)) for size, own in sizes)
        node = HapodNode({}, None, math.sqrt(energy), exponent, 0.0)
        return SurveyedRun(run, node, run_mask(seen, job), notes)

    return list(map(surveyed, runs))
