"""The task graph of the default method, which reads each block of snapshots once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory
from dask_rom.cluster.tree import reduce_tree, split_evenly, tree_depth
from dask_rom.cluster.workers import parallel_tasks
from dask_rom.rom import level_one, level_two
from dask_rom.rom.checkpoint import Checkpoint, saved_name
from dask_rom.rom.field import Compression
from dask_rom.rom.layout import FieldLayout, Layout
from dask_rom.rom.level_one import Job
from dask_rom.rom.source import Source
from dask_rom.store.origin import BlockReader
from dask_rom.tensor.decompose import SPENDABLE
from dask_rom.tensor.pieces import merge_grid
from dask_rom.tensor.subspaces import unite

#: Up to this many cores go to the client as they are; more are first reduced on the cluster.
_GATHERED_CORES = 64
_CORES_PER_MERGE = 8
#: Beyond this length a mode's factors are large, and fewer are merged at a time.
_LONG_MODE = 2**15
#: With this many blocks of a field per thread, tasks of several blocks still share out evenly.
_MANY_BLOCKS = 96


@dataclass(frozen=True)
class _Group:
    """The runs of a field that share their blocks, and where their compressed form is."""

    runs: range
    compressed: TaskRef
    saved_as: tuple[str, ...] = ()


def make_job(layout: Layout, field: FieldLayout, tol: float, memory: Memory) -> Job:
    """Return the settings for compressing a field within `tol`."""
    return Job(field, layout.sampling, SPENDABLE * tol, memory)


def compress_source(
    layout: Layout, source: Source, tol: float, checkpoint: Checkpoint | None
) -> dict[str, Compression]:
    """Compress every field, taking the runs that a checkpoint has from there."""
    graph = TaskGraph("Compressing", local=source.is_local)
    saved = checkpoint.names() if checkpoint else set()
    plans = {}
    for name, field in layout.fields.items():
        job, array = make_job(layout, field, tol, source.memory), source.arrays[name]
        settings = graph.constant(job)
        add_level_one = _level_one(graph, array, source.reader(name), settings)
        ids = source.run_ids(name) if checkpoint else []
        files = [saved_name(run_id, field, tol) for run_id in ids]
        edges = np.cumsum((0, *array.chunks[0])).tolist()
        groups = []
        for row, runs in enumerate(map(range, edges, edges[1:])):
            names = tuple(files[runs.start : runs.stop])
            if checkpoint and saved.issuperset(names):
                compressed = graph.add(checkpoint.load, runs, names)
            else:
                compressed = add_level_one(row)
                if checkpoint:
                    compressed = graph.add(checkpoint.save, compressed, names)
            groups.append(_Group(runs, compressed, names))
        plans[name] = _add_level_two(graph, groups, job, settings, checkpoint)
    return _gather(graph, plans, tol)


def compress_saved(
    layout: Layout, run_ids: Sequence[str], tol: float, checkpoint: Checkpoint
) -> dict[str, Compression]:
    """Compress every field from runs that are all in a checkpoint."""
    graph, memory, plans = TaskGraph("Merging"), Memory.of_workers(), {}
    for name, field in layout.fields.items():
        groups = []
        for run, run_id in enumerate(run_ids):
            runs, names = range(run, run + 1), (saved_name(run_id, field, tol),)
            groups.append(_Group(runs, graph.add(checkpoint.load, runs, names), names))
        job = make_job(layout, field, tol, memory)
        plans[name] = _add_level_two(graph, groups, job, graph.constant(job), checkpoint)
    return _gather(graph, plans, tol)


def _level_one(
    graph: TaskGraph, array: da.Array, reader: BlockReader | None, settings: TaskRef
) -> Callable[[int], TaskRef]:
    """Return a function that adds the tasks to compress one row of blocks along ``run``.

    In a large store, one task does all the blocks of a first merge. The client and the scheduler,
    which are serial, then have nothing to do per block.
    """
    chunk = tuple(map(int, array.chunksize))
    if reader is None or array.npartitions < _MANY_BLOCKS * parallel_tasks():
        blocks = graph.map_blocks(level_one.compress, array, settings)
    else:  # a block is known by its index until a task takes it
        blocks = np.fromiter(np.ndindex(array.numblocks), object).reshape(array.numblocks)
    read = graph.constant(reader)

    def as_task(item: TaskRef | tuple[int, ...]) -> TaskRef:
        return item if isinstance(item, TaskRef) else combine([item], 0, 0.0)

    def combine(neighbours: list, axis: int, share: float) -> TaskRef:
        if any(isinstance(item, TaskRef) for item in neighbours):
            tasks = list(map(as_task, neighbours))
            return graph.add(level_one.merge_blocks, tasks, axis, share, settings)
        indices = tuple(neighbours)
        return graph.add(level_one.compress_stored, read, indices, chunk, axis, share, settings)

    return lambda row: as_task(merge_grid(blocks[row], chunk[1], combine))


def _add_level_two(
    graph: TaskGraph,
    groups: list[_Group],
    job: Job,
    settings: TaskRef,
    checkpoint: Checkpoint | None,
) -> list[TaskRef]:
    """Add the tasks that give a field's shared bases, followed by those that give its cores."""
    # Neighbours in parameter space have much in common, and their order is not the source's.
    place = np.argsort(job.sampling.order())
    groups = sorted(groups, key=lambda group: place[group.runs.start : group.runs.stop].min())
    everything = _add_bases(graph, [group.compressed for group in groups], job, settings)
    cores = [
        graph.add(checkpoint.load, group.runs, group.saved_as, everything)
        if checkpoint
        else graph.add(level_two.keep_cores, group.compressed)
        for group in groups
    ]
    are_few = len(cores) <= _GATHERED_CORES
    batches = split_evenly(cores, 1 if are_few else _CORES_PER_MERGE)
    gathered = _GATHERED_CORES if are_few else _CORES_PER_MERGE
    share = 0.5 / (1 + tree_depth(len(batches), _CORES_PER_MERGE, until=gathered))
    vectors = reduce_tree(
        [
            graph.add(level_two.project_runs, batch, everything, share, settings)
            for batch in batches
        ],
        lambda sets: graph.add(unite, sets, job.tol, share, job.memory),
        _CORES_PER_MERGE,
        until=gathered,
    )
    return [everything, *vectors]


def _add_bases(graph: TaskGraph, runs: list[TaskRef], job: Job, settings: TaskRef) -> TaskRef:
    fan_in = 16 if max(job.field.tensor_shape) <= _LONG_MODE else 4
    share = level_two.INNER_SHARE / max(1, tree_depth(len(runs), fan_in, until=fan_in))
    top = reduce_tree(
        runs,
        lambda sets: graph.add(level_two.unite_runs, sets, share, settings),
        fan_in,
        until=fan_in,
    )
    everything = graph.add(level_two.unite_runs, top, level_two.BASES_SHARE, settings)
    cores = min(len(job.sampling.points), _GATHERED_CORES)
    return graph.add(level_two.check_gatherable, everything, cores, Memory.of_client())


def _gather(
    graph: TaskGraph, plans: dict[str, list[TaskRef]], tol: float
) -> dict[str, Compression]:
    results = graph.compute([task for plan in plans.values() for task in plan])
    compressions = {}
    for name, plan in plans.items():
        (everything, *cores), results = results[: len(plan)], results[len(plan) :]
        compressions[name] = level_two.assemble(everything, cores, SPENDABLE * tol)
    return compressions
