"""Copying runs from their files into a store, a few chunks per task."""

import itertools
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory
from dask_rom.errors import InputError
from dask_rom.ingestion.continuing import (
    check_unchanged,
    drop_relabelled,
    source_of,
    was_once_rounded,
)
from dask_rom.ingestion.pipeline.assembly import Run
from dask_rom.ingestion.pipeline.reading import Extraction, SnapshotReader
from dask_rom.snapshots import masks
from dask_rom.store.runs.records import Checksums, Provenance, Record, RunWriter
from dask_rom.store.runs.snapshots import SnapshotStore

logger = logging.getLogger(__name__)

#: Small runs share a task, up to this many, so that a file is not opened for each.
_CHUNKS_PER_TASK = 64
#: A mesh is read with its fields, so that this much of them is already worth a task.
_MESH_BYTES_PER_TASK = 2**21

#: This many runs are sampled for the mask, since the first may be one that blew up.
_MASK_CANDIDATES = 3
SKIP_HINT = "To go on without such runs, give --skip-failed (skip_failed=True)."

#: For each chunk: its run; and its field with its checksum by its number, or why the run failed.
_Written = list[tuple[int, tuple[str, dict[int, int]] | str]]
#: Each field's mask, and the file that they are from.
_Reference = tuple[dict[str, masks.Mask], str]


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

    def read(self, reader: SnapshotReader) -> np.ndarray:
        return reader.block(self.run, self.field, self.region[0], self.region[1:])


def copy_runs(
    store: SnapshotStore, runs: Mapping[int, Run], plan: Extraction, *, skip_failed: bool
) -> None:
    """Copy the runs that the store lacks, each to its place, having checked those that it has."""
    done = sorted(store.status().done & runs.keys())
    logger.info("%d of %d runs are still to be copied", len(runs) - len(done), len(runs))
    for name, array in store.fields.items():
        logger.info("%s: stored as %s, in chunks of %s", name, array.spec.dtype, array.spec.chunks)
    check_unchanged(
        store, {place: runs[place] for place in done}, partial(_compared, store, runs, plan)
    )
    graph = TaskGraph("Ingesting")
    shared = graph.constant(plan)
    # Any run may be the one that failed, so the mask is the smallest of a few, stored ones first.
    candidates = list(dict.fromkeys([*done, *runs]))[: _MASK_CANDIDATES if skip_failed else 1]
    firsts = [tuple(_chunks(store, place, runs[place], plan, steps=1)) for place in candidates]
    reference = graph.add(_reference, tuple(firsts), shared, skip_failed)
    tasks: dict[int, list] = {place: [] for place in sorted(runs.keys() - set(done))}
    chunks = [chunk for place in tasks for chunk in _chunks(store, place, runs[place], plan)]
    for batch in _batches(chunks, Memory.of_workers().block_bytes, plan):
        task = graph.add(_copy, tuple(batch), shared, reference, skip_failed)
        for place in {chunk.writer.run for chunk in batch}:
            tasks[place].append(task)
    graph.compute(
        [
            graph.add(_finish, store.writer(place), source_of(runs[place], store), copies)
            for place, copies in tasks.items()
        ]
    )
    drop_relabelled(store, runs)


def _compared(
    store: SnapshotStore, runs: Mapping[int, Run], plan: Extraction, records: Mapping[int, Record]
) -> Sequence[bool]:
    """Return for each of these stored runs whether its files still hold its values."""
    graph, block_bytes = TaskGraph("Comparing"), Memory.of_workers().block_bytes
    shared, tasks = graph.constant(plan), []
    for place, record in records.items():
        known = graph.constant(record.checksums)
        batches = _batches(list(_chunks(store, place, runs[place], plan)), block_bytes, plan)
        tasks.append(graph.add(all, [graph.add(_agree, tuple(b), shared, known) for b in batches]))
    return graph.compute(tasks)


def _agree(chunks: tuple[_Chunk, ...], plan: Extraction, known: Checksums) -> bool:
    with ExitStack() as stack:
        reader = SnapshotReader(plan, stack)
        for chunk in chunks:
            spec = chunk.writer.fields[chunk.field].spec
            starts = [part.start for part in chunk.region][
                len(chunk.region) + 1 - len(spec.shape) :
            ]
            index = tuple(start // n for start, n in zip(starts, spec.chunks[1:], strict=True))
            stored = chunk.writer.read_chunk(chunk.field, index, known)
            given = chunk.read(reader).astype(spec.dtype).reshape(stored.shape)
            is_rounded = plan.mesh and was_once_rounded(plan.mesh.location)
            forms = (given, given.astype(np.float32)) if is_rounded else (given,)
            if not any(np.array_equal(form, stored, equal_nan=True) for form in forms):
                return False
    return True


def _chunks(
    store: SnapshotStore, place: int, run: Run, plan: Extraction, steps: int = 0
) -> Iterator[_Chunk]:
    """Yield a run's chunks in time order; or with `steps`, just its first snapshots."""
    writer, chunks = store.writer(place), []
    for name, array in store.fields.items():
        is_steady = plan.fields[name].layout.is_steady
        for index in np.ndindex(array.spec.grid[1:]):
            region = array.spec.region((place, *index))[1:]
            time, *space = (slice(0, 1), *region) if is_steady else region
            if not (steps and time.start):
                chunks.append(
                    _Chunk(run, writer, name, (slice(0, steps) if steps else time, *space))
                )
    yield from sorted(chunks, key=lambda chunk: chunk.region[0].start)


def _batches(
    chunks: Sequence[_Chunk], block_bytes: int, plan: Extraction
) -> Iterator[list[_Chunk]]:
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


def _reference(
    firsts: tuple[tuple[_Chunk, ...], ...], plan: Extraction, skip_failed: bool
) -> _Reference:
    """Return the masks of the run whose first snapshot has the fewest NaN."""
    found, problems = [], []
    for chunks in firsts:
        try:
            found.append((_first_masks(chunks, plan), str(chunks[0].run.source)))
        except InputError as error:
            problems.append(error)
    if not found:
        raise InputError(f"{problems[0]} {'' if skip_failed else SKIP_HINT}")
    return min(
        found, key=lambda one: sum(np.sum(mask) for mask in one[0].values() if mask is not None)
    )


def _first_masks(chunks: Sequence[_Chunk], plan: Extraction) -> dict[str, masks.Mask]:
    found = {
        name: np.zeros(target.layout.tensor_shape[1:], bool) for name, target in plan.fields.items()
    }
    with ExitStack() as stack:
        reader = SnapshotReader(plan, stack)
        for chunk in chunks:
            found[chunk.field][chunk.region[1:]] = np.isnan(chunk.read(reader)[0])
    for name, mask in found.items():
        masks.check_runs_agree(
            plan.fields[name].layout, [mask], [f"the first snapshot of {chunks[0].label}"]
        )
    return {name: mask if mask.any() else None for name, mask in found.items()}


def _copy(
    chunks: tuple[_Chunk, ...], plan: Extraction, reference: _Reference, skip_failed: bool
) -> _Written:
    chunks[0].writer.check_current()
    written: _Written = []
    for run, of_run in itertools.groupby(chunks, lambda chunk: chunk.writer.run):
        try:
            with ExitStack() as stack:
                reader = SnapshotReader(plan, stack)
                written += [
                    (run, (c.field, _copy_chunk(c, reader, plan, reference))) for c in of_run
                ]
        except InputError as error:
            if not skip_failed:
                raise InputError(f"{error} {SKIP_HINT}") from None
            written.append((run, str(error)))
    return written


def _copy_chunk(
    chunk: _Chunk, reader: SnapshotReader, plan: Extraction, reference: _Reference
) -> dict[int, int]:
    field, start = plan.fields[chunk.field].layout, [part.start for part in chunk.region]
    block, whole = chunk.read(reader), reference[0][chunk.field]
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
