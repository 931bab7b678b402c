"""Ingesting meshes so that each step is read once.

VTK reads a step whole, however little is wanted of it. So the files of a large series are not
inspected one by one: each is taken to be like the first, and is held to that as it is copied.
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from dask_rom.cluster.memory import Memory
from dask_rom.errors import InputError
from dask_rom.formats.cells import AXES, POSITION
from dask_rom.formats.readers.contents import FileArray
from dask_rom.formats.readers.meshes.kinds import XML_LISTS, XML_MESHES, kind_by_name
from dask_rom.formats.readers.meshes.members import members_of
from dask_rom.formats.readers.meshes.messages import Detail, MeshChecksums, Step
from dask_rom.formats.readers.meshes.source import MeshSource
from dask_rom.formats.readers.meshes.stamps import stamp_in_head
from dask_rom.formats.readers.meshes.steps import Steps, check_same_mesh
from dask_rom.ingestion.contents.inspection import Inspection, Wanted, inspect_file
from dask_rom.ingestion.contents.selection import select_fields
from dask_rom.ingestion.pipeline.assembly import Entry, check_same_grid
from dask_rom.ingestion.pipeline.files import NamedFile
from dask_rom.store.location import Location

#: Fields this small in all are inspected one by one, which finds every fault before the copying.
_SMALL_BYTES = 2**22
#: The steps that a task holds may take this many blocks of memory. VTK's process needs room too.
_BLOCKS_HELD = 2
#: Reading is most of the work, so even one short run is shared among workers.
_FEWEST_TASKS = 4
_ONE_STEP_KINDS = ("vtk", *XML_MESHES, *XML_LISTS)


@dataclass(frozen=True, eq=False)
class FirstMesh:
    """The mesh file that the others must be like."""

    location: Location
    wanted: Wanted
    found: Inspection
    checksums: MeshChecksums
    #: The dims, shape, type and components of each field in the file, chosen or not.
    layout: dict[str, tuple]
    step_bytes: int
    has_steps: bool
    #: For each of the store's cells, its number in the files; None if the numbers are the same.
    cell_order: np.ndarray | None = None

    @classmethod
    def of(cls, location: Location, wanted: Wanted, found: Inspection) -> "FirstMesh":
        """Describe an inspected mesh."""
        with ExitStack() as stack:
            source = MeshSource(location, wanted.choices.block, stack)
            step = source.read(0, "fields")
        count = len(source.times(step))
        if wanted.choices.moving_mesh and count > 1 and found.steps != count:
            raise InputError(f"With --moving-mesh, all the steps of {location} must be taken.")
        size = sum(values.nbytes for _, values in step.fields.values())
        if wanted.choices.moving_mesh:  # three coordinates, and the field that they become
            size += 2 * 8 * math.prod(found.space[POSITION].values())
        return cls(location, wanted, found, step.checksums, _layout(step), size, count > 1)

    def can_stand_for(self, count: int) -> bool:
        """Return whether this many files like this one need not be inspected."""
        return (
            not self.has_steps
            and kind_by_name(self.location.name) in _ONE_STEP_KINDS
            and not (self.wanted.attributes or self.wanted.coords)
            and count * self.step_bytes > _SMALL_BYTES
        )

    def steps_at_once(self, memory: Memory, steps: int, runs: int) -> int:
        """Return how many of a run's steps a task may hold, which share a chunk of each field."""
        most = max(1, min(steps, _BLOCKS_HELD * memory.block_bytes // self.step_bytes))
        if runs * steps * self.step_bytes > _SMALL_BYTES:
            most = min(most, math.ceil(runs * steps / _FEWEST_TASKS))
        return math.ceil(steps / math.ceil(steps / most))

    def presume(self, location: Location, *, is_listed: bool) -> Inspection:
        """Describe another file unread, unless only reading it tells its time."""
        kind = kind_by_name(location.name)
        needs_stamp = self.found.times is not None and not is_listed
        stamp = stamp_in_head(location) if needs_stamp and location.exists() else None
        if kind not in _ONE_STEP_KINDS or not location.exists() or (needs_stamp and stamp is None):
            return inspect_file(location, self.wanted)
        versions = [item.version() for item in (location, *members_of(location, str(kind)))]
        return replace(
            self.found,
            times=None if stamp is None else np.array([stamp]),
            metadata={},  # unknown, so the first file's is not taken to be true of all
            version=" ".join(versions) if all(versions) else "",
        )

    def open_fields(
        self, location: Location, stack: ExitStack, start: int, kept: int
    ) -> dict[str, FileArray]:
        """Return a file's chosen fields, read from step `start` on, with `kept` steps in memory."""
        choices = self.wanted.choices
        selected = [selector.partition("[")[0] for selector in (choices.variables or {}).values()]
        detail: Detail = "nodes" if choices.moving_mesh or set(selected) & set(AXES) else "fields"
        source = MeshSource(location, choices.block, stack)
        start = start if self.has_steps else 0
        step = source.read(start, detail)
        self._check(source, step, start)
        steps = Steps(source, step, start, detail, kept, choices.moving_mesh, self.cell_order)
        names = [name for name in self.found.space if name != POSITION]
        contents = steps.contents_for(
            list(choices.variables.values()) if choices.variables else names
        )
        if not choices.variables:
            if lacking := [name for name in names if name not in contents.arrays]:
                raise InputError(f"{location} lacks {lacking[0]!r} at some of its times.")
            contents = replace(contents, arrays={name: contents.arrays[name] for name in names})
        fields = select_fields(contents, choices, location)
        if choices.moving_mesh and len(steps.times) > 1:
            fields[POSITION] = steps.positions()
        return fields

    def _check(self, source: MeshSource, step: Step, number: int) -> None:
        """Raise unless a step is on the first file's mesh, and has its fields."""
        moves, times = self.wanted.choices.moving_mesh, source.times(step)
        is_same_mesh = step.checksums.cells == self.checksums.cells and (
            moves or step.checksums.nodes == self.checksums.nodes
        )
        if len(times) > 1 and not is_same_mesh:  # inspecting it saw only its first step's mesh
            check_same_mesh(source, source.read(0, "fields"), step, times[number], moves=moves)
        if len(times) > 1 and self.has_steps:
            return
        if len(times) < 2 and is_same_mesh and _layout(step) == self.layout:
            return
        # The same numbers may be stored in another type, so only a close look can tell.
        found = inspect_file(source.location, self.wanted)
        pairs = [(self.location, self.found), (source.location, found)]
        check_same_grid([Entry(file, NamedFile(file), seen) for file, seen in pairs])
        if self.found.is_single_precision and not found.is_single_precision:
            raise InputError(
                f"{source.location} is in double precision, but {self.location} in single. Save "
                "them alike."
            )


def mark_unstarted(entries: Sequence[Entry]) -> list[Entry]:
    """Give a problem to each file with one step only, where others have several."""
    if not any(entry.found.steps for entry in entries):
        return list(entries)
    problem = "{} is cut short: it has a single step."
    return [
        entry
        if entry.found.steps or entry.found.problem
        else replace(entry, found=replace(entry.found, problem=problem.format(entry.file.location)))
        for entry in entries
    ]


def _layout(step: Step) -> dict[str, tuple]:
    return {
        name: (dims, values.shape, values.dtype.str, step.components.get(name))
        for name, (dims, values) in step.fields.items()
    }
