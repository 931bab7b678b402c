"""Ingesting files: inspect them all, lay out the store, then copy."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory
from dask_rom.cluster.tree import split_evenly
from dask_rom.cluster.workers import check_workers
from dask_rom.errors import InputError, check_known, warn
from dask_rom.formats.cells import POSITION
from dask_rom.formats.readers.choice import is_mesh
from dask_rom.formats.readers.meshes.sequels import unread_sequels
from dask_rom.formats.readers.text.tables import Table
from dask_rom.headings import is_clock
from dask_rom.ingestion.contents.inspection import (
    Inspection,
    Wanted,
    inspect_file,
)
from dask_rom.ingestion.contents.selection import Choices
from dask_rom.ingestion.continuing import (
    in_stored_cell_order,
    in_stored_precision,
    source_names,
    was_once_rounded,
)
from dask_rom.ingestion.copying import SKIP_HINT, copy_runs
from dask_rom.ingestion.destination import Destination
from dask_rom.ingestion.from_shapes import ShapeReader, central_run, morph_runs
from dask_rom.ingestion.launching import block_length
from dask_rom.ingestion.pipeline.assembly import (
    EachFile,
    Entry,
    Run,
    arrange_runs,
    check_same_fields,
    check_same_grid,
)
from dask_rom.ingestion.pipeline.files import NamedFile, find_files
from dask_rom.ingestion.pipeline.meshes import FirstMesh, mark_unstarted
from dask_rom.ingestion.pipeline.outline import (
    Variables,
    add_given,
    describe_runs,
    listed_in,
    read_first,
    split_coordinates,
)
from dask_rom.ingestion.pipeline.reading import Extraction, whole_snapshots
from dask_rom.ingestion.pipeline.resampling import resampling_notes
from dask_rom.ingestion.pipeline.times import coarsest, common_times, mark_short_runs
from dask_rom.ingestion.reference_mesh import reference_for
from dask_rom.morphing.comparing import doubt_of_cloud
from dask_rom.snapshots.times import FEWEST_SNAPSHOTS, ONCE_COUNTED
from dask_rom.store.location import Location
from dask_rom.store.ownership import ROLE
from dask_rom.store.runs.origin import Origin
from dask_rom.store.runs.originals import SOURCE
from dask_rom.store.runs.roles import INPUT
from dask_rom.store.runs.snapshots import SnapshotStore, describe_failures

#: Files are quick to inspect, so this many share a task.
_FILES_PER_TASK = 16
#: If this many files fail from the start, the options are wrong, and not the files.
_TRIED_FILES = 2


def ingest_files(
    sources: Sequence[Location],
    destination: Destination,
    *,
    table: Table | None,
    attributes: Sequence[str],
    choices: Choices,
    coords: Mapping[str, Any],
    each_file: EachFile,
    resample: bool,
    inputs: Sequence[str],
    reference: xr.Dataset | None,
    skip_failed: bool,
) -> xr.Dataset:
    """Copy the files' runs into the destination, and return them.

    Runs that are to be morphed go onto the `reference` mesh, or else onto one of their own.
    """
    in_file, given = split_coordinates(coords, lambda url: Location.of(url, sources[0].options))
    wanted = Wanted(choices, in_file, attributes)
    files = _list_files(sources, skip_failed)
    mesh = _try_first_files(files, wanted, skip_failed)
    entries = _inspect_all(files, wanted, skip_failed, mesh)
    entries = mark_unstarted(entries) if mesh and skip_failed else entries
    if not choices.morph:
        check_same_grid([entry for entry in entries if not entry.found.problem])
    runs = _sound_runs(arrange_runs(entries, table, each_file), resample, skip_failed)
    used = {segment.location.url for run in runs for segment in run.segments}
    entries = [entry for entry in entries if entry.file.location.url in used]
    notes = [note for entry in entries for note in entry.found.notes]
    for note in dict.fromkeys([*notes, *unread_sequels([file.location for _, file in files])]):
        warn(note)
    memory = Memory.of_workers()
    labels, variables = read_first(entries[0].file.location, wanted, memory)
    recipe = {"variables": choices.variables, "axes": [choices.default_dims, choices.dims]}
    if choices.morph:
        check_same_fields(entries, runs)
        reader = ShapeReader(
            wanted, given, common_times(runs, resample=resample), entries[0].file.values
        )
        store, places = _morphed(entries, runs, reader, destination, reference, recipe, inputs)
        return store.dataset(places, skip_failed=skip_failed)
    mesh = _held_to(mesh, entries, wanted, skip_failed)
    _drop_unshared(labels, variables, entries, runs[0].parameters)
    _mark_inputs(variables, inputs)
    times = common_times(runs, resample=resample)
    moving = [POSITION] if mesh and mesh.has_steps and choices.moving_mesh else []
    labels, origins = describe_runs(entries[0], runs[0], times, labels, variables, moving)
    begun = destination.begun() if mesh else None
    if mesh and begun:
        labels, cell_order = in_stored_cell_order(labels, begun)
        mesh = replace(mesh, cell_order=cell_order)
    if "time" in labels.indexes and _was_counted(entries[0]):
        labels["time"].attrs |= ONCE_COUNTED
    points, fields = [run.parameters for run in runs], [one.layout for one in origins.values()]
    add_given(labels, given, fields)
    is_single = all(entry.found.is_single_precision for entry in entries) and not resample
    if mesh and begun and was_once_rounded(mesh.location):
        labels, is_single = in_stored_precision(labels, begun, is_single=is_single)
    dtype = "float32" if is_single else "float64"
    steps = runs[0].steps if times is None else len(times)
    held = mesh.steps_at_once(memory, steps, len(runs)) if mesh else None
    plan = Extraction(choices, origins, times, mesh, held or 1)
    names = _names_if_needed(runs, destination, fewest=1 if inputs else 2)
    if names and not (choices.moving_mesh or inputs or _are_trajectories(runs, plan, table)):
        names = None
    opening = destination.open(labels, points, fields, dtype, recipe, steps=held, sources=names)
    with opening as (store, places):
        copy_runs(store, dict(zip(places, runs, strict=True)), plan, skip_failed=skip_failed)
    for run in coarsest(runs, times) if resample else ():
        for note in resampling_notes(run, plan):
            warn(note)
    snapshots = store.dataset(places, skip_failed=skip_failed)
    if choices.moving_mesh:
        first = snapshots[POSITION].isel(time=0, missing_dims="ignore")
        if doubt := doubt_of_cloud(snapshots, len(first), lambda run: first[run].values):
            warn(doubt)
    return snapshots


def _morphed(
    entries: Sequence[Entry],
    runs: Sequence[Run],
    reader: ShapeReader,
    destination: Destination,
    reference: xr.Dataset | None,
    recipe: Mapping[str, Any],
    inputs: Sequence[str],
) -> tuple[SnapshotStore, list[int]]:
    """Fill a store with morphed runs, and return it with the place of each."""
    reference = reference_for(destination, reference)
    own = reader.read_any([central_run(runs, reader)] if reference is None else runs)
    Memory.of_workers().require(own.working_bytes, "Morphing a run", "fewer workers or threads")
    outline, points = own.outline_on(reference), [run.parameters for run in runs]
    variables = {field.name: (field.attrs, False) for field in outline.fields}
    _drop_unshared(outline.labels, variables, entries, runs[0].parameters)
    _mark_inputs(variables, inputs)
    with destination.open(
        outline.labels,
        points,
        outline.fields,
        outline.dtype,
        {**recipe, "morph": True},
        block_length(outline.fields),
        sources=_names_if_needed(runs, destination, fewest=1),
    ) as (store, places):
        morph_runs(store, dict(zip(places, runs, strict=True)), reader)
    for run in coarsest(runs, reader.times):
        with suppress(InputError):  # it has failed, and that is said
            for note in resampling_notes(run, reader.read(run)[1]):
                warn(note)
    return store, places


def _mark_inputs(variables: Variables, inputs: Sequence[str]) -> None:
    check_known("input among the fields (see --variable):", inputs, variables)
    for name in inputs:
        variables[name][0][ROLE] = INPUT


def _names_if_needed(
    runs: Sequence[Run], destination: Destination, fewest: int
) -> list[str] | None:
    """Name the runs by their files, if parameters do not tell them apart; or did not at first."""
    begun = destination.begun()
    distinct = {tuple(run.parameters.values()) for run in runs if run.parameters}
    is_needed = SOURCE in begun.coordinates if begun else len(distinct) < len(runs) >= fewest
    return source_names(runs, destination.location) if is_needed else None


def _are_trajectories(runs: Sequence[Run], plan: Extraction, table: Table | None) -> bool:
    """Return whether runs with equal parameters begin differently, as in The Well and PDEBench.

    Short runs more likely lack a parameter, unless their file itself says that they share them.
    """
    groups: dict[tuple[Any, ...], list[Run]] = {}
    for run in runs:
        groups.setdefault(tuple(run.parameters.values()), []).append(run)
    if not (pair := max(groups.values(), key=len)[:2])[1:]:
        return True  # they join a store of such runs
    is_said = pair[0].parameters and not table and pair[0].source == pair[1].source
    if pair[0].steps < (2 if is_said else FEWEST_SNAPSHOTS):
        return False
    one, other = (_first_snapshot(run, plan) for run in pair)
    unsteady = [name for name, origin in plan.fields.items() if not origin.layout.is_steady]
    return not all(np.array_equal(one[n], other[n], equal_nan=True) for n in unsteady)


def _first_snapshot(run: Run, plan: Extraction) -> dict[str, np.ndarray]:
    with whole_snapshots(run, plan) as snapshots:
        return next(snapshots)


def _was_counted(first: Entry) -> bool:
    """Return whether release 0.1 passed over the times that these files state."""
    times = first.found.times
    is_stamped = first.source.suffix in (".vtk", ".vtu") and times is not None and times.any()
    return bool(is_stamped) or first.found.was_counted


def _try_first_files(
    files: list[tuple[Location, NamedFile]], wanted: Wanted, skip_failed: bool
) -> FirstMesh | None:
    """Raise for a mistake in the options, before the cluster opens every file and fails in each.

    Returns the first sound file, if that is a mesh.
    """
    problems = []
    for _, file in files[:_TRIED_FILES]:
        try:
            found = inspect_file(file.location, wanted)
        except InputError as error:
            problems.append(error)
            continue
        return FirstMesh.of(file.location, wanted, found) if is_mesh(file.location) else None
    if not skip_failed:
        raise problems[0]
    return None


def _held_to(
    mesh: FirstMesh | None, entries: Sequence[Entry], wanted: Wanted, skip_failed: bool
) -> FirstMesh | None:
    """Return the mesh that all files must be like, if they are all meshes."""
    first, last = entries[0].file.location, entries[-1].file.location
    by_suffix = {entry.file.location.suffix: entry.file.location for entry in entries}
    if not all(map(is_mesh, by_suffix.values())):
        return None
    if mesh is None or mesh.location != first:
        mesh = FirstMesh.of(first, wanted, entries[0].found)
    if mesh.can_stand_for(len(entries)) and not skip_failed:
        with ExitStack() as stack:  # a mesh that moves, or differs by run, shows in the last file
            mesh.open_fields(last, stack, 0, 1)
    return mesh


def _list_files(sources: Sequence[Location], skip_failed: bool) -> list[tuple[Location, NamedFile]]:
    """Return each data file, with the series that lists it or else itself."""
    files = []
    for found in find_files(sources):
        try:
            listed = listed_in(found)
        except InputError:
            if not skip_failed:
                raise
            listed = [found]  # inspecting the broken index fails too, and marks its run
        files += [(found.location, file) for file in listed]
    return files


def _inspect_all(
    files: list[tuple[Location, NamedFile]],
    wanted: Wanted,
    skip_failed: bool,
    mesh: FirstMesh | None,
) -> list[Entry]:
    check_workers(Origin(files[0][0]).check_visible)
    graph = TaskGraph("Inspecting")
    inspect = graph.constant(
        _Inspector(wanted, mesh, bool(mesh and mesh.can_stand_for(len(files))))
    )
    batches = split_evenly([(source, file.location) for source, file in files], _FILES_PER_TASK)
    results = graph.compute([graph.add(_Inspector.inspect, inspect, tuple(b)) for b in batches])
    found = [inspection for batch in results for inspection in batch]
    sound = [item for item in found if isinstance(item, Inspection)]
    if len(sound) < len(found) and not (skip_failed and sound):
        problem = next(item for item in found if isinstance(item, str))
        raise InputError(f"{problem} {SKIP_HINT}" if sound else problem)
    # A broken file keeps its place among the others, since a table's rows may go by their order.
    return [
        Entry(
            *file, replace(sound[0], parameters={}, problem=item) if isinstance(item, str) else item
        )
        for file, item in zip(files, found, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _Inspector:
    wanted: Wanted
    mesh: FirstMesh | None
    presumes: bool

    def inspect(self, files: tuple[tuple[Location, Location], ...]) -> list[Inspection | str]:
        """Describe each file, given with the series that lists it, or say what is wrong with it."""
        found: list[Inspection | str] = []
        for source, location in files:
            try:
                if self.mesh and location == self.mesh.location:
                    found.append(self.mesh.found)
                elif self.mesh and self.presumes:
                    found.append(self.mesh.presume(location, is_listed=source != location))
                else:
                    found.append(inspect_file(location, self.wanted))
            except InputError as error:
                found.append(str(error))
        return found


def _sound_runs(runs: list[Run], resample: bool, skip_failed: bool) -> list[Run]:
    """Return the runs that are neither broken nor cut short, and name the others."""
    if skip_failed and (whole := [run for run in runs if not run.problem]):
        mark_short_runs(whole, resample=resample)
    problems = [run.problem for run in runs if run.problem]
    if len(problems) == len(runs):
        raise InputError(describe_failures(problems, len(runs)))
    for problem in dict.fromkeys(problems):
        warn(f"{problem} Its run is left out.")
    return [run for run in runs if not run.problem]


def _drop_unshared(
    labels: xr.Dataset,
    variables: Variables,
    entries: Sequence[Entry],
    parameters: Mapping[str, float],
) -> None:
    """Remove the first file's attributes and scalars that are not true of every run."""
    numbers = []
    attrs = {"": labels.attrs} | {name: own for name, (own, _) in variables.items()}
    attrs |= {str(name): item.attrs for name, item in labels.variables.items()}
    for (owner, name), first in entries[0].found.metadata.items():
        if owner not in attrs:  # it was on the first run's mesh alone
            continue
        differs = any(entry.found.metadata.get((owner, name)) != first for entry in entries)
        if name in parameters or (differs and name not in ("", "units")):
            is_number = isinstance(attrs[owner].pop(name, None), int | float | np.number)
            numbers += [name] * (is_number and not owner and name not in parameters)
        elif differs and not name and owner not in ("time", *parameters) and not labels[owner].dims:
            del labels[owner]
    lost = [name for name in numbers if not is_clock(name) and name not in variables]
    if lost and entries[0].found.is_mesh:  # where results such as a drag are kept so
        warn(
            f"The numbers {', '.join(lost)} may differ between the files, and are left out. Take "
            "them as parameters with --attribute, or as fields with --variable."
        )
