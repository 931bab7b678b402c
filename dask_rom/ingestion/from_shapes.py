"""Ingesting files whose runs each have a mesh of their own. Each run is one task."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from dask_rom.cluster.graph import TaskGraph
from dask_rom.errors import InputError, warn
from dask_rom.formats.cells import POSITION
from dask_rom.formats.readers.choice import is_mesh
from dask_rom.ingestion.contents.inspection import Wanted, inspect_file
from dask_rom.ingestion.continuing import check_unchanged, drop_relabelled, source_of
from dask_rom.ingestion.pipeline.assembly import Entry, Run
from dask_rom.ingestion.pipeline.files import NamedFile
from dask_rom.ingestion.pipeline.meshes import FirstMesh
from dask_rom.ingestion.pipeline.morphing import MeshedRun, morphed
from dask_rom.ingestion.pipeline.outline import add_given, describe_runs, read_first
from dask_rom.ingestion.pipeline.reading import Extraction, whole_snapshots
from dask_rom.morphing.datasets import domain_of
from dask_rom.morphing.reference import Sketch, most_central
from dask_rom.solvers.external import Outline, fields_of
from dask_rom.solvers.protocol import Note
from dask_rom.solvers.sinks import StoreSink
from dask_rom.store.runs.records import Provenance, RunWriters
from dask_rom.store.runs.snapshots import SnapshotStore
from dask_rom.tensor.indexing import spread

logger = logging.getLogger(__name__)

#: Among this many runs, one is near enough to the middle of all.
_SURVEYED_RUNS = 64


@dataclass(frozen=True, eq=False)
class ShapeReader:
    """Reads any run on its own mesh."""

    wanted: Wanted
    #: The coordinates whose values the user gives.
    given: Mapping[str, object]
    times: np.ndarray | None
    #: The placeholders in the first file's name.
    named: dict[str, float]

    def read(self, run: Run) -> tuple[MeshedRun, Extraction]:
        """Return a run, and what to take from its files."""
        first, choices = run.segments[0], self.wanted.choices
        found = inspect_file(first.location, self.wanted)
        mesh = FirstMesh.of(first.location, self.wanted, found) if is_mesh(first.location) else None
        labels, variables = read_first(first.location, self.wanted)
        labels = labels.isel(run=first.index, missing_dims="ignore")
        entry = Entry(run.source, NamedFile(first.location, self.named), found)
        moving = [POSITION] if mesh and mesh.has_steps and choices.moving_mesh else []
        labels, origins = describe_runs(entry, run, self.times, labels, variables, moving)
        fields = [origin.layout for origin in origins.values()]
        add_given(labels, self.given, fields)
        outline = Outline(labels.drop_vars("run", errors="ignore"), fields)
        extraction = Extraction(choices, origins, self.times, mesh)
        return MeshedRun.of(outline, first.location, choices.block), extraction

    def read_any(self, runs: Sequence[Run]) -> MeshedRun:
        """Return the first of these runs that can be read, or raise the last one's error."""
        for run in runs[:-1]:
            with suppress(InputError):
                return self.read(run)[0]
        with naming(runs[-1]):
            return self.read(runs[-1])[0]


def central_run(runs: Sequence[Run], reader: ShapeReader) -> Run:
    """Return the run whose mesh suits best as the reference."""
    some, graph = [runs[i] for i in spread(len(runs), _SURVEYED_RUNS)], TaskGraph("Surveying")
    shared = graph.constant(reader)
    found = graph.compute([graph.add(_sketch, run, shared) for run in some])
    if not (sound := [i for i, one in enumerate(found) if isinstance(one, Sketch)]):
        raise InputError(found[0])
    chosen = some[sound[most_central([found[i] for i in sound])]]
    logger.info("The reference is the mesh of %s, which is the most central", name_of(chosen))
    return chosen


def _sketch(run: Run, reader: ShapeReader) -> Sketch | str:
    try:
        with naming(run):
            return Sketch.of(domain_of(reader.read(run)[0].mesh))
    except InputError as error:
        return str(error)


def morph_runs(store: SnapshotStore, runs: Mapping[int, Run], reader: ShapeReader) -> None:
    """Morph the runs that the store lacks, and check those that it has. A failure is recorded."""
    done = sorted(store.status().done & runs.keys())
    logger.info("%d of %d runs are still to be morphed", len(runs) - len(done), len(runs))

    def agree(places: Collection[int]) -> list[bool]:
        graph, stored = TaskGraph("Comparing"), [store.writer(p).attached("cost") for p in places]
        shared = graph.constant(reader)
        found = graph.compute([graph.add(_checksum, runs[place], shared) for place in places])
        return [now == cost["digest"] for now, cost in zip(found, stored, strict=True)]

    check_unchanged(store, {place: runs[place] for place in done}, agree)
    graph = TaskGraph("Morphing")
    shared = graph.constant((reader, store.writers))
    pending = sorted(runs.keys() - set(done))
    sources = {place: source_of(runs[place], store) for place in pending}
    notes = graph.compute([graph.add(_morph, p, runs[p], sources[p], shared) for p in pending])
    for note in dict.fromkeys(note for own in notes for note in own):
        warn(note)
    drop_relabelled(store, runs)


def _checksum(run: Run, reader: ShapeReader) -> int:
    with naming(run):
        own, extraction = reader.read(run)
        with whole_snapshots(run, extraction) as snapshots:
            return own.checksum(snapshots)


def _morph(
    place: int, run: Run, source: Provenance, shared: tuple[ShapeReader, RunWriters]
) -> list[str]:
    reader, writers = shared
    sink, notes = StoreSink(writers, place), []
    sink.writer.check_current()
    reference = SnapshotStore.open(writers.store).coordinates
    try:
        with naming(run):
            own, extraction = reader.read(run)
            with whole_snapshots(run, extraction) as snapshots:
                for item in morphed(own, snapshots, reference, fields_of(writers), sink.lengths):
                    if isinstance(item, Note):
                        notes.append(item.text)
                    else:
                        sink.take(item)
    except InputError as error:
        sink.fail(str(error))
        return []
    sink.finish(source)
    return notes


def name_of(run: Run) -> str:
    """Name a run by its file, and by its place there if that is not the first."""
    index = run.segments[0].index
    return f"run {index} of {run.source}" if index else str(run.source)


@contextmanager
def naming(run: Run) -> Iterator[None]:
    """Say of an error which run it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot morph {name_of(run)}. {error}") from None
