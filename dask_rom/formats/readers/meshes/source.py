"""A mesh source as arrays, which are read a time step at a time."""

import os
import re
import shutil
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from dask_rom.errors import InputError
from dask_rom.formats.readers.contents import FileContents
from dask_rom.formats.readers.meshes.kinds import kind_by_name
from dask_rom.formats.readers.meshes.members import (
    SERIES_SUFFIXES,
    Listed,
    local_path,
    members_of,
    read_index,
)
from dask_rom.formats.readers.meshes.messages import Detail, Part, Question, Step, Unreadable
from dask_rom.formats.readers.meshes.process import ask_vtk
from dask_rom.formats.readers.meshes.stamps import stamp_in
from dask_rom.formats.readers.meshes.steps import Steps, check_same_mesh
from dask_rom.store.location import Location

#: A version line, a title of 256 characters at most, and "ASCII" or "BINARY".
_LEGACY_HEADER_BYTES = 320


class MeshSource:
    """A file with all that it refers to; or an index, whose files of one time are one mesh."""

    def __init__(self, location: Location, block: str | None, stack: ExitStack) -> None:
        self.location, self._block = location, block
        is_index = location.suffix in SERIES_SUFFIXES
        entries = read_index(location) if is_index else [Listed(None, location)]
        by_time: dict[float | None, list[Listed]] = {}
        for entry in sorted(entries, key=lambda entry: entry.time or 0):
            by_time.setdefault(entry.time, []).append(entry)
        self._groups = list(by_time.values())
        self._listed_times = tuple(time for time in by_time if time is not None)
        self._copies = stack.enter_context(ExitStack())
        self._open: tuple[int, tuple[Part, ...], str] | None = None

    def members(self) -> list[Location]:
        """Return the other files and folders that the source consists of."""
        files = [entry.location for group in self._groups for entry in group]
        found = [item for file in files for item in (file, *members_of(file, _kind(file)))]
        return [item for item in found if item != self.location]

    def read(self, step: int, detail: Detail) -> Step:
        """Return a step."""
        group, inner = (step, 0) if len(self._groups) > 1 else (0, step)
        parts, version = self._local(group)
        try:
            return ask_vtk(Question(parts, version, self._block, inner, detail))
        except Unreadable as error:
            reason = str(error).rstrip(".")
            raise InputError(f"Cannot read {self._groups[group][0].location}: {reason}.") from None

    def times(self, step: Step) -> tuple[float, ...]:
        """Return the source's times, given any of its steps."""
        if self._listed_times and (len(self._groups) > 1 or len(step.times) < 2):
            return self._listed_times
        stamp = stamp_in(step.attrs)
        return step.times if len(step.times) > 1 or stamp is None else (stamp,)

    def _local(self, group: int) -> tuple[tuple[Part, ...], str]:
        if self._open is None or self._open[0] != group:
            self._copies.close()
            parts, versions = [], []
            for entry in self._groups[group]:
                file, kind = entry.location, _kind(entry.location)
                if not file.exists():
                    raise InputError(f"There is no file {file}.")
                members = members_of(file, kind)
                versions += [item.version() for item in (file, *members)]
                path = local_path(file, members, self._copies)
                if kind == "fluent_hdf5":
                    path = f"{path[: -len('.cas.h5')]}.cas.h5"
                if kind == "vtk":
                    path = _with_final_newline(Path(path), self._copies)
                parts.append(Part(path, kind, entry.name))
            # A copy's path is new each time, and so stands for its version.
            version = str(hash(tuple(versions))) if self.location.is_local else parts[0].path
            self._open = (group, tuple(parts), version)
        return self._open[1:]


def open_mesh(location: Location, stack: ExitStack, block: str | None) -> FileContents:
    """Open a mesh: point data along ``node``, cell data along ``cell``, or both on a grid."""
    source = MeshSource(location, block, stack)
    members, first = source.members(), source.read(0, "cells")
    times, names, notes = source.times(first), list(first.fields), list(first.notes)
    if len(times) > 1:
        last = source.read(len(times) - 1, "fields")
        check_same_mesh(source, first, last, times[-1], moves=True)
        names = [name for name in names if name in last.fields]
        if lost := [name for name in first.fields | last.fields if name not in names]:
            notes.append(
                f"Only one of the first and last steps holds {', '.join(map(repr, lost))}, which "
                "is left out."
            )
    if not names:
        raise InputError(f"{location} holds a mesh, but no field. {' '.join(notes)}".strip())
    return replace(Steps(source, first, 0).contents(names), members=members, notes=notes)


def _with_final_newline(path: Path, stack: ExitStack) -> str:
    """Return a legacy file, or a copy. VTK pads text that stops within a line with zeros."""
    with path.open("rb") as file:
        is_text = bool(re.search(rb"\n\s*ascii\s", file.read(_LEGACY_HEADER_BYTES), re.IGNORECASE))
        if not is_text or (file.seek(-1, os.SEEK_END) and file.read().isspace()):
            return str(path)
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dask_rom-")), path.name)
    shutil.copyfile(path, copy)
    with copy.open("ab") as end:
        end.write(b"\n")
    return str(copy)


def _kind(location: Location) -> str:
    if kind := kind_by_name(location.name):
        return kind
    if {"system", "constant"} & set(location.names()):
        return "foam"
    raise InputError(f"{location} is not a mesh that VTK reads.")
