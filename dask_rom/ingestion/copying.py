"""Copying runs from their files into a store, a few chunks per task."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory
from dask_rom.errors import InputError
from dask_rom.formats.readers.choice import open_file
from dask_rom.formats.readers.contents import FileArray
from dask_rom.ingestion.contents.selection import Choices, select_fields
from dask_rom.ingestion.continuing import changed, drop_relabelled, source_of, was_once_rounded
from dask_rom.ingestion.pipeline.assembly import Run, Segment
from dask_rom.ingestion.pipeline.meshes import FirstMesh
from dask_rom.ingestion.pipeline.times import same_times
from dask_rom.snapshots import masks
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.store.location import Location
from dask_rom.store.runs.records import Checksums, Provenance, RunWriter
from dask_rom.store.runs.snapshots import SnapshotStore

#: Small runs share a task, up to this many, so that a file is not opened for each.
_CHUNKS_PER_TASK = 64
#: A mesh is read with its fields, so that this much of them is already worth a task.
_MESH_BYTES_PER_TASK = 2**21

#: So many runs are looked at for the mask, since the first may be one that blew up.
_MASK_CANDIDATES = 3
SKIP_HINT = "To go on without such runs, give --skip-failed (skip_failed=True)."

#: For each chunk: its run; and its field with its checksum by its number, or why the run failed.
_Written = list[tuple[int, tuple[str, dict[int, int]] | str]]
#: Each field's mask, and the file that they are from.
_Reference = tuple[dict[str, masks.Mask], str]


@dataclass(frozen=True)
class Target:
    """A field of the store, and the selected variable that it is, or is one complex part of."""

    layout: FieldLayout
    variable: str
    part: str | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """What all the copying tasks share."""

    choices: Choices
    targets: Mapping[str, Target]
    times: np.ndarray | None
    skip_failed: bool = False
    #: Of files that VTK reads: the first, and how many steps share a chunk.
    mesh: FirstMesh | None = None
    steps_at_once: int = 1


@dataclass(frozen=True, eq=False)
class _Chunk:
    run: Run
    writer: RunWriter
    field: str
    #: In ``(time, *space)``, where a steady field has one time.
    region: tuple[slice, ...]

    @property
    def label(self) -> str:
        return f"run {self.writer.run} ({self.run.source})"


def copy_runs(store: SnapshotStore, runs: Mapping[int, Run], plan: Plan) -> None:
    """Copy the runs that the store lacks, each to its place, having checked those that it has."""
    done = sorted(store.status().done & runs.keys())
    _check_unchanged(store, {place: runs[place] for place in done}, plan)
    graph = TaskGraph("Ingesting")
    shared = graph.constant(plan)
    # Any run may be the one that failed, so the mask is the smallest of a few, stored ones first.
    candidates = list(dict.fromkeys([*done, *runs]))[: _MASK_CANDIDATES if plan.skip_failed else 1]
    firsts = [tuple(_chunks(store, place, runs[place], plan, steps=1)) for place in candidates]
    reference = graph.add(_reference, tuple(firsts), shared)
    tasks: dict[int, list] = {place: [] for place in sorted(runs.keys() - set(done))}
    chunks = [chunk for place in tasks for chunk in _chunks(store, place, runs[place], plan)]
    for batch in _batches(chunks, Memory.of_workers().block_bytes, plan):
        task = graph.add(_copy, tuple(batch), shared, reference)
        for place in {chunk.writer.run for chunk in batch}:
            tasks[place].append(task)
    graph.compute(
        [
            graph.add(_finish, store.writer(place), source_of(runs[place], store), copies)
            for place, copies in tasks.items()
        ]
    )
    drop_relabelled(store, runs)


def _check_unchanged(store: SnapshotStore, runs: Mapping[int, Run], plan: Plan) -> None:
    """Raise if a stored run differs from its files. They are read unless nothing touched them."""
    records = dict(zip(runs, store.records(list(runs)), strict=True))
    sources = {place: source_of(run, store) for place, run in runs.items()}
    doubtful = [p for p, now in sources.items() if not now.stamp or now != records[p].source]
    if not doubtful:
        return
    graph, block_bytes = TaskGraph("Comparing"), Memory.of_workers().block_bytes
    shared, tasks = graph.constant(plan), []
    for place in doubtful:
        known = graph.constant(records[place].checksums)
        batches = _batches(list(_chunks(store, place, runs[place], plan)), block_bytes, plan)
        tasks.append(graph.add(all, [graph.add(_agree, tuple(b), shared, known) for b in batches]))
    for place, agrees in zip(doubtful, graph.compute(tasks), strict=True):
        if not agrees:
            raise changed(store, place, runs[place])
        store.writer(place).mark_done(records[place].checksums, sources[place])


def _agree(chunks: tuple[_Chunk, ...], plan: Plan, known: Checksums) -> bool:
    with ExitStack() as stack:
        reader = _Reader(plan, stack)
        for chunk in chunks:
            spec = chunk.writer.fields[chunk.field].spec
            starts = [part.start for part in chunk.region][
                len(chunk.region) + 1 - len(spec.shape) :
            ]
            index = tuple(start // n for start, n in zip(starts, spec.chunks[1:], strict=True))
            stored = chunk.writer.read_chunk(chunk.field, index, known)
            given = reader.read(chunk).astype(spec.dtype).reshape(stored.shape)
            is_rounded = plan.mesh and was_once_rounded(plan.mesh.location)
            forms = (given, given.astype(np.float32)) if is_rounded else (given,)
            if not any(np.array_equal(form, stored, equal_nan=True) for form in forms):
                return False
    return True


def _chunks(
    store: SnapshotStore, place: int, run: Run, plan: Plan, steps: int = 0
) -> Iterator[_Chunk]:
    """Yield a run's chunks in time order; or with `steps`, just its first snapshots."""
    writer, chunks = store.writer(place), []
    for name, array in store.fields.items():
        is_steady = plan.targets[name].layout.is_steady
        for index in np.ndindex(array.spec.grid[1:]):
            region = array.spec.region((place, *index))[1:]
            time, *space = (slice(0, 1), *region) if is_steady else region
            if not (steps and time.start):
                chunks.append(
                    _Chunk(run, writer, name, (slice(0, steps) if steps else time, *space))
                )
    yield from sorted(chunks, key=lambda chunk: chunk.region[0].start)


def _batches(chunks: Sequence[_Chunk], block_bytes: int, plan: Plan) -> Iterator[list[_Chunk]]:
    """Yield the chunks of each task. Those of the same steps of a mesh stay together."""
    groups = itertools.groupby(
        chunks, lambda chunk: (chunk.writer.run, chunk.region[0].start) if plan.mesh else chunk
    )
    batch: list[_Chunk] = []
    size, enough = 0, min(block_bytes, _MESH_BYTES_PER_TASK) if plan.mesh else block_bytes
    for _, group in groups:
        for chunk in group:
            batch.append(chunk)
            size += 8 * math.prod(part.stop - part.start for part in chunk.region)
        if size >= enough or len(batch) >= _CHUNKS_PER_TASK:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _reference(firsts: tuple[tuple[_Chunk, ...], ...], plan: Plan) -> _Reference:
    """Return the masks of the run whose first snapshot has the fewest NaN."""
    found, problems = [], []
    for chunks in firsts:
        try:
            found.append((_first_masks(chunks, plan), str(chunks[0].run.source)))
        except InputError as error:
            problems.append(error)
    if not found:
        raise InputError(f"{problems[0]} {'' if plan.skip_failed else SKIP_HINT}")
    return min(
        found, key=lambda one: sum(np.sum(mask) for mask in one[0].values() if mask is not None)
    )


def _first_masks(chunks: Sequence[_Chunk], plan: Plan) -> dict[str, masks.Mask]:
    found = {
        name: np.zeros(target.layout.tensor_shape[1:], bool)
        for name, target in plan.targets.items()
    }
    with ExitStack() as stack:
        reader = _Reader(plan, stack)
        for chunk in chunks:
            found[chunk.field][chunk.region[1:]] = np.isnan(reader.read(chunk)[0])
    for name, mask in found.items():
        masks.check_runs_agree(
            plan.targets[name].layout, [mask], [f"the first snapshot of {chunks[0].label}"]
        )
    return {name: mask if mask.any() else None for name, mask in found.items()}


def _copy(chunks: tuple[_Chunk, ...], plan: Plan, reference: _Reference) -> _Written:
    chunks[0].writer.check_current()
    written: _Written = []
    for run, of_run in itertools.groupby(chunks, lambda chunk: chunk.writer.run):
        try:
            with ExitStack() as stack:
                reader = _Reader(plan, stack)
                written += [
                    (run, (c.field, _copy_chunk(c, reader, plan, reference))) for c in of_run
                ]
        except InputError as error:
            if not plan.skip_failed:
                raise InputError(f"{error} {SKIP_HINT}") from None
            written.append((run, str(error)))
    return written


def _copy_chunk(
    chunk: _Chunk, reader: "_Reader", plan: Plan, reference: _Reference
) -> dict[int, int]:
    field, start = plan.targets[chunk.field].layout, [part.start for part in chunk.region]
    block, whole = reader.read(chunk), reference[0][chunk.field]
    expected = None if whole is None else np.asarray(whole[chunk.region[1:]])
    masks.check_values(block, start, field, chunk.label, expected, reference[1])
    values = block[0] if field.is_steady else block
    return chunk.writer.write(chunk.field, tuple(start[field.is_steady :]), values)


def _finish(writer: RunWriter, source: Provenance, copies: list[_Written]) -> None:
    checksums: Checksums = {name: {} for name in writer.fields}
    for run, outcome in itertools.chain.from_iterable(copies):
        if run == writer.run and isinstance(outcome, str):
            return writer.mark_failed(outcome)
        if run == writer.run and not isinstance(outcome, str):
            checksums[outcome[0]] |= outcome[1]
    return writer.mark_done(checksums, source)


class _Reader:
    """Reads regions of runs, keeping the latest file open; or of a mesh, the latest steps."""

    def __init__(self, plan: Plan, stack: ExitStack) -> None:
        self._plan, self._stack = plan, stack
        self._open: dict[str, dict[str, FileArray]] = {}

    def read(self, chunk: _Chunk) -> np.ndarray:
        """Return a chunk's values as ``(time, *space)``, at the store's times."""
        run, times = chunk.run, self._plan.times
        steps, *space = chunk.region
        is_steady = self._plan.targets[chunk.field].layout.is_steady
        if is_steady or times is None or run.times is None or same_times(run, times, len(times)):
            return self._read_steps(run, chunk.field, steps, space)
        snapshots = []
        for time in times[steps]:
            left = min(int(np.searchsorted(run.times, time, "right")) - 1, len(run.times) - 2)
            share = (time - run.times[left]) / (run.times[left + 1] - run.times[left])
            pair = self._read_steps(run, chunk.field, slice(left, left + 2), space)
            before, after = pair.astype(float, copy=False)
            snapshots.append((1 - share) * before + share * after)
        return np.stack(snapshots)

    def _read_steps(self, run: Run, name: str, steps: slice, space: list[slice]) -> np.ndarray:
        parts, first = [], 0
        for segment in run.segments:
            start, stop = max(steps.start - first, 0), min(steps.stop - first, segment.steps)
            if start < stop:
                parts.append(self._read_segment(segment, name, slice(start, stop), space))
            first += segment.steps
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _read_segment(
        self, segment: Segment, name: str, steps: slice, space: list[slice]
    ) -> np.ndarray:
        target = self._plan.targets[name]
        array = self._fields(segment.location, steps.start)[target.variable]
        space_dims = [dim for dim in target.layout.dims if dim != "time"]
        wanted = {"run": slice(segment.index, segment.index + 1), "time": steps}
        wanted |= dict(zip(space_dims, space, strict=True))
        dims = array.dims or ()
        values = np.asarray(array.read(tuple(wanted[dim] for dim in dims)))
        values = values.transpose([dims.index(dim) for dim in wanted if dim in dims])
        if target.part:
            values = getattr(values, target.part)
        elif np.iscomplexobj(values):
            raise InputError(
                f"{name!r} is complex in {segment.location}, but real in the first file."
            )
        values = values if values.dtype == np.float32 else values.astype(float, copy=False)
        return values.reshape([part.stop - part.start for part in (steps, *space)])

    def _fields(self, location: Location, step: int) -> dict[str, FileArray]:
        if location.url in self._open:
            return self._open[location.url]
        mesh, choices = self._plan.mesh, self._plan.choices
        # One more than a chunk has, since a resampled time lies between two steps.
        kept = self._plan.steps_at_once + 1
        self._stack.close()  # a mesh of one step is in memory, and so outlives its file
        if len(self._open) >= (kept if mesh and not mesh.has_steps else 1):
            del self._open[next(iter(self._open))]
        if mesh:
            fields = mesh.open_fields(location, self._stack, step, kept)
        else:
            contents = self._stack.enter_context(open_file(location, choices.block))
            fields = select_fields(contents, choices, location)
        self._open[location.url] = fields
        return fields
