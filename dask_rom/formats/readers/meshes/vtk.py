"""Opening the formats that VTK reads for us, and the index files that make series of them."""

import re
from contextlib import ExitStack
from dataclasses import replace

from dask_rom.errors import InputError
from dask_rom.formats.readers.known_layout import KnownLayout, Unreadable
from dask_rom.formats.readers.meshes.kinds import EXODUS_NAME, KINDS, kind_by_name
from dask_rom.formats.readers.meshes.members import SERIES_SUFFIXES, is_foam_case, read_index
from dask_rom.formats.readers.meshes.source import MeshSource
from dask_rom.formats.readers.meshes.steps import Steps
from dask_rom.formats.readers.reader import Reader
from dask_rom.headings import is_clock
from dask_rom.store.location import Location

#: Formats that hold no mesh use these suffixes too, so the file's head must decide.
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
_TEXT_SUFFIXES = (".dat",)
#: An HDF5 file's top group and a Tecplot file's first zone are named within this many bytes.
_HEAD_BYTES = 2**14
_TECPLOT_ZONE = re.compile(
    rb"^\s*ZONE\b(?s:.*?)\b(I|N|NODES|ZONETYPE)\s*=|\bVARIABLES\s*=(?s:.*?)^\s*ZONE\b",
    re.IGNORECASE | re.MULTILINE,
)


def open_mesh(location: Location, stack: ExitStack, block: str | None) -> KnownLayout:
    """Open a mesh: point data along ``node``, cell data along ``cell``, or both on a grid."""
    source = MeshSource(location, block, stack)
    members, first = source.members(), source.read(0, "cells")
    steps = Steps(source, first, 0)
    last = steps.learn(max(len(steps.times) - 1, 0))
    contents, notes = steps.contents(), list(dict.fromkeys((*first.notes, *last.notes)))
    arrays, off_mesh = dict(contents.arrays), first.off_mesh | last.off_mesh
    on_mesh = [name for name in arrays if name not in off_mesh]
    if not on_mesh:
        raise InputError(f"{location} holds a mesh, but no field. {' '.join(notes)}".strip())
    fields = {name: name for name in on_mesh if name in first.fields and name in last.fields}
    for name in (name for name in contents.arrays if name not in fields):
        part = "0" if name in first.fields else "1:"
        remark = f"is in only one of the first and last steps; try --variable '{name}[{part}]'."
        remark = "belongs to no node or cell." if name in off_mesh else remark
        arrays[name] = replace(arrays[name], remark=remark)
    for name, reason in (first.unread | last.unread).items():
        arrays.setdefault(name, Unreadable.because(reason))
    # A number that does not change with time is kept as an attribute.
    settings = {name for name, value in first.attrs.items() if last.attrs.get(name) == value}
    return KnownLayout(
        arrays,
        contents.labels.assign_coords(steps.component_names()),
        members,
        notes,
        has_groups=False,
        fields=fields,
        units=last.units,
        bare=replace(contents, arrays={name: arrays[name] for name in fields}),
        auxiliary=frozenset(
            name for name in off_mesh if name.removesuffix("_global") in settings or is_clock(name)
        ),
    )


def read_series(location: Location) -> list[tuple[float, Location]] | None:
    """Return the time and file of each step in an index; None if a step has several files."""
    entries = read_index(location)
    steps = [(entry.time, entry.location) for entry in entries if entry.time is not None]
    # A file that is listed again under the same time and name is from a restart, not a part.
    is_in_parts = len({(e.time, e.name) for e in entries}) > len({e.time for e in entries})
    return steps if steps and not is_in_parts else None


def _head(location: Location) -> bytes:
    found = location.read_range(0, _HEAD_BYTES)
    return b"" if found is None else found.tobytes()


def _is_mesh_in_hdf5(location: Location) -> bool:
    if location.suffix not in _HDF5_SUFFIXES:
        return False
    return kind_by_name(location.name) == "fluent_hdf5" or b"VTKHDF" in _head(location)


def _is_tecplot(location: Location) -> bool:
    if location.suffix not in _TEXT_SUFFIXES:
        return False
    head = _head(location).replace(b"\0", b"").replace(b"\r", b"\n")  # it may be UTF-16
    return bool(_TECPLOT_ZONE.search(head))


def _is_case_or_piece(location: Location) -> bool:
    return bool(EXODUS_NAME.fullmatch(location.name)) or is_foam_case(location)


_OWN_SUFFIXES = tuple(
    suffix
    for kind in KINDS.values()
    for suffix in kind.suffixes
    if not suffix.endswith(_HDF5_SUFFIXES + _TEXT_SUFFIXES)
)
READERS = (
    Reader((*_OWN_SUFFIXES, *SERIES_SUFFIXES), open_mesh),
    Reader(_HDF5_SUFFIXES, open_mesh, _is_mesh_in_hdf5),
    Reader(_TEXT_SUFFIXES, open_mesh, _is_tecplot),
    Reader((), open_mesh, _is_case_or_piece),
)
