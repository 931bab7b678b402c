"""The task graph that gives each axis of a field its own POD basis, reading each block once."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from dask.task_spec import TaskRef

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory
from dask_rom.cluster.tree import reduce_tree, split_evenly, tree_depth
from dask_rom.cluster.workers import parallel_tasks
from dask_rom.compression import per_run, shared_bases
from dask_rom.compression.checkpoint import Checkpoint
from dask_rom.compression.compressed_field import CompressedField
from dask_rom.compression.per_run import RunRegion
from dask_rom.compression.plan import Job
from dask_rom.snapshots.source import Blocks
from dask_rom.store.runs.origin import RegionReader
from dask_rom.tensor.pieces import merge_grid
from dask_rom.tensor.subspaces import unite

#: Up to this many cores go to the client as they are; more are first reduced on the cluster.
_GATHERED_CORES = 64
#: A merge holds all its cores at once, several times over.
_CORES_PER_MERGE = 8
#: A mode longer than this has large factors.
_LONG_MODE = 2**15
#: The number of runs' bases that one task merges.
_FAN_IN = 16
#: The same where a mode is long, so that the task still fits in memory.
_LONG_FAN_IN = 4
#: With this many blocks of a field per thread, tasks of several blocks still share out evenly.
_MANY_BLOCKS = 96
#: Small runs share a task, up to this many: enough for the work to outweigh its scheduling.
_RUNS_PER_TASK = 32


@dataclass(frozen=True)
class _RunBatch:
    """Runs of a field that one task yields, and their names in the checkpoint."""

    runs: tuple[int, ...]
    compressed: TaskRef
    saved_as: tuple[str, ...] = ()


def compress(
    jobs: Mapping[str, Job],
    blocks: Mapping[str, Blocks],
    names: Mapping[str, list[str]],
    checkpoint: Checkpoint | None,
    *,
    is_local: bool,
) -> dict[str, CompressedField]:
    """Compress fields, taking the runs that a checkpoint has under these `names` from there."""
    graph, plans = TaskGraph("Compressing" if blocks else "Merging", local=is_local), {}
    saved = checkpoint.names() if checkpoint else set()
    for name, job in jobs.items():
        settings, groups = graph.constant(job), []
        for runs, add_runs in _level_one(graph, job, blocks.get(name), settings):
            files = tuple(names[name][run] for run in runs) if checkpoint else ()
            groups.append(
                _RunBatch(runs, _add_group(graph, runs, add_runs, files, saved, checkpoint), files)
            )
        plans[name] = _add_level_two(graph, groups, job, settings, checkpoint)
    results = graph.compute([graph.add(list, plan) for plan in plans.values()])
    return {
        name: shared_bases.assemble(everything, cores, jobs[name].field, jobs[name].tol)
        for name, (everything, *cores) in zip(plans, results, strict=True)
    }


def compress_parts(parts: list[RunRegion], job: Job) -> CompressedField:
    """Do level II in this process, for compressed runs that are here and in parameter order."""
    graph = TaskGraph("Merging", local=True)
    job = replace(job, memory=Memory.of_client().about(job.field.name))
    size = 1 if len(parts) <= _GATHERED_CORES else _RUNS_PER_TASK
    groups = [
        _RunBatch(tuple(part.run for part in batch), graph.constant(batch))
        for batch in split_evenly(parts, size)
    ]
    everything, *cores = graph.compute(
        _add_level_two(graph, groups, job, graph.constant(job), None)
    )
    return shared_bases.assemble(everything, cores, job.field, job.tol)


#: Adds the tasks that compress some of a group's runs, or all of them if it cannot choose.
_AddRuns = Callable[[tuple[int, ...]], TaskRef]


def _add_group(
    graph: TaskGraph,
    runs: tuple[int, ...],
    add_runs: _AddRuns | None,
    names: tuple[str, ...],
    saved: set[str],
    checkpoint: Checkpoint | None,
) -> TaskRef:
    if checkpoint is None:
        assert add_runs is not None
        return add_runs(runs)
    missing = tuple(run for run, name in zip(runs, names, strict=True) if name not in saved)
    if add_runs is None or not missing:
        return graph.add(checkpoint.load, runs, names)
    return graph.add(checkpoint.complete, add_runs(missing), runs, names)


def _level_one(
    graph: TaskGraph, job: Job, blocks: Blocks | None, settings: TaskRef
) -> Iterator[tuple[tuple[int, ...], _AddRuns | None]]:
    """Yield the runs in groups, each with what adds the tasks to compress it.

    In a large store, one task does several small runs, or all the blocks of a first merge. The
    client and the scheduler, which are serial, then have nothing to do per block.
    """
    if blocks is None:
        yield from (((run,), None) for run in range(job.design.count))
        return
    read = graph.constant(blocks.reader)
    if blocks.reader and blocks.grid[0] == np.prod(blocks.grid) > _GATHERED_CORES:
        size = job.memory.block_bytes // (8 * int(np.prod(job.field.shape)))
        for batch in split_evenly(job.design.order().tolist(), np.clip(size, 1, _RUNS_PER_TASK)):
            yield tuple(batch), lambda runs: graph.add(_compress_runs, read, runs, settings)
        return
    is_bundled = blocks.reader and np.prod(blocks.grid) >= _MANY_BLOCKS * parallel_tasks()
    compress_block = blocks.tasks(graph, per_run.compress, settings)
    # A block is known by its index until a task takes it.
    indices = np.fromiter(np.ndindex(blocks.grid), object).reshape(blocks.grid)

    def as_task(item: TaskRef | tuple[int, ...]) -> TaskRef:
        return item if isinstance(item, TaskRef) else compress_block(item)

    def combine(neighbours: list, axis: int, share: float) -> TaskRef:
        if not is_bundled or any(isinstance(item, TaskRef) for item in neighbours):
            tasks = list(map(as_task, neighbours))
            return graph.add(per_run.merge_blocks, tasks, axis, share, settings)
        regions = tuple(map(blocks.region, neighbours))
        return graph.add(per_run.compress_stored, read, regions, axis, share, settings)

    run_edges = blocks.edges[0]
    for row, runs in enumerate(map(range, run_edges, run_edges[1:])):

        def add_row(_runs: tuple[int, ...], row: int = row) -> TaskRef:
            return as_task(merge_grid(indices[row], max(blocks.chunks[1]), combine))

        yield tuple(runs), add_row


def _compress_runs(read: RegionReader, runs: tuple[int, ...], job: Job) -> list[RunRegion]:
    whole = tuple(slice(0, n) for n in job.field.tensor_shape)
    regions = [(slice(run, run + 1), *whole) for run in runs]
    return [per_run.compress_stored(read, (region,), 0, 0.0, job)[0] for region in regions]


def _add_level_two(
    graph: TaskGraph,
    groups: list[_RunBatch],
    job: Job,
    settings: TaskRef,
    checkpoint: Checkpoint | None,
) -> list[TaskRef]:
    """Add the tasks that give a field's shared bases, followed by those that give its cores."""
    # The runs are merged in the order of their parameters, since neighbours have much in common.
    place = np.argsort(job.design.order())
    groups = sorted(groups, key=lambda group: place[list(group.runs)].min())
    everything = _add_bases(graph, [group.compressed for group in groups], job, settings)
    cores = [
        graph.add(checkpoint.load, group.runs, group.saved_as, everything)
        if checkpoint
        else graph.add(shared_bases.keep_cores, group.compressed)
        for group in groups
    ]
    are_few = len(place) <= _GATHERED_CORES
    per_group = max(len(group.runs) for group in groups)
    batches = split_evenly(cores, 1 if are_few else max(1, _CORES_PER_MERGE // per_group))
    gathered = _GATHERED_CORES if are_few else _CORES_PER_MERGE
    share = shared_bases.CORES_SHARE / (
        1 + tree_depth(len(batches), _CORES_PER_MERGE, until=gathered)
    )
    vectors = reduce_tree(
        [
            graph.add(shared_bases.project_runs, batch, everything, share, settings)
            for batch in batches
        ],
        lambda sets: graph.add(unite, sets, job.tol, share, job.memory),
        _CORES_PER_MERGE,
        until=gathered,
    )
    return [everything, *vectors]


def _add_bases(graph: TaskGraph, runs: list[TaskRef], job: Job, settings: TaskRef) -> TaskRef:
    fan_in = _FAN_IN if max(job.field.tensor_shape) <= _LONG_MODE else _LONG_FAN_IN
    share = shared_bases.INNER_SHARE / max(1, tree_depth(len(runs), fan_in, until=fan_in))
    top = reduce_tree(
        runs,
        lambda sets: graph.add(shared_bases.unite_runs, sets, share, settings),
        fan_in,
        until=fan_in,
    )
    everything = graph.add(shared_bases.unite_runs, top, shared_bases.BASES_SHARE, settings)
    cores = min(job.design.count, _GATHERED_CORES)
    client = Memory.of_client().about(job.field.name)
    return graph.add(shared_bases.check_gatherable, everything, cores, client)
