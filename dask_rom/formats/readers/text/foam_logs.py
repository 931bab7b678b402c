"""What OpenFOAM's function objects write: a row for each time, with vectors in brackets."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.formats.cells import AXES, COMPONENTS
from dask_rom.formats.readers.contents import FileArray
from dask_rom.formats.readers.known_layout import KnownLayout
from dask_rom.formats.readers.text.columns import Columns, read_columns
from dask_rom.formats.readers.text.delimited import to_number

_PROBE = re.compile(r"^#\s*Probe \d+ \(([^)]*)\)", re.MULTILINE)
_HEADER = re.compile(r"^#\s*Time\b(.*)", re.MULTILINE)
_FIRST_ROW = re.compile(r"^\s*[-+.\d].*", re.MULTILINE)
#: A heading: a name, the names of a vector's parts in brackets, or both.
_HEADING = re.compile(r"([^\s()]*)\(([^()]*\s[^()]*)\)|\S+")
#: A probe outside the mesh reads about the lowest number of the build: −1e300 in double precision.
_NOT_FOUND = -1e36
_FOAM_COMPONENTS = COMPONENTS | {6: ("xx", "xy", "xz", "yy", "yz", "zz")}


def is_foam_log(text: str) -> bool:
    """Return whether text begins with comments that lead to a column of times."""
    row = _FIRST_ROW.search(text)
    return bool(row and text.lstrip().startswith("#") and _HEADER.search(text, 0, row.start()))


def has_probes(text: str) -> bool:
    """Return whether a log begins with the places of probes."""
    return bool(_PROBE.match(text.lstrip()))


def has_brackets(text: str) -> bool:
    """Return whether a log's rows have vectors."""
    row = _FIRST_ROW.search(text)
    return bool(row and "(" in row[0])


def read_probes(text: str, name: str) -> KnownLayout:
    """Return one field at the probes, as (time, node) and perhaps its components."""
    listed = _PROBE.findall(text, 0, _first_row(text).start())
    places = np.array([[to_number(cell) for cell in place.split()] for place in listed])
    columns = _numbers(text)
    table = np.stack(columns.values, axis=1)  # type: ignore[arg-type]
    count = len(_cells(_first_row(text)[0])) - 1
    if count != len(places):  # some versions leave out the probes that lie outside the mesh
        raise InputError(f"It lists {len(places)} probes, and has values of {count}.")
    values = np.where(table[:, 1:] < _NOT_FOUND, np.nan, table[:, 1:]).reshape(
        len(table), count, -1
    )
    coords = {"time": ("time", table[:, 0])} | {
        x: ("node", v) for x, v in zip(AXES, places.T, strict=True)
    }
    if (width := values.shape[2]) == 1:
        field = FileArray.in_memory(values[..., 0], ("time", "node"))
    else:
        dim = "component" if width == len(AXES) else f"component_{width}"
        field = FileArray.in_memory(values, ("time", "node", dim))
        coords[f"{dim}_name"] = (dim, np.array(_FOAM_COMPONENTS.get(width, range(width))))
    return KnownLayout(
        {"data": FileArray.in_memory(table), name: field},
        xr.Dataset(coords=coords),
        notes=columns.notes,
        has_groups=False,
        fields={name: name},
        auxiliary=frozenset({"data"}),
    )


def read_vector_columns(text: str) -> Columns:
    """Return a column for each component, such as ``total_x`` or ``forces_pressure_x``."""
    row = _first_row(text)
    headings = list(_HEADING.finditer(_HEADER.findall(text, 0, row.start())[-1]))
    if len(headings) != len(cells := _cells(row[0])[1:]):
        raise InputError(f"It has {len(headings)} headings for {len(cells)} values or vectors.")
    names = [name for pair in zip(headings, cells, strict=True) for name in _names(*pair)]
    columns = _numbers(text)
    if 1 + len(names) != len(columns.values):
        raise InputError(f"Its headings, {' '.join(names):.200}, do not fit its rows.")
    return replace(columns, header=["time", *names])


def _names(heading: re.Match[str], cell: str) -> Iterator[str]:
    groups = re.findall(r"\(([^()]*)\)", cell) or [cell]
    width = len(groups[0].split())
    components = _FOAM_COMPONENTS.get(width, [str(i) for i in range(width)]) if width > 1 else [""]
    if not heading[2]:
        parts = [[heading[0]], components]
    elif cell.count("(") > 1:
        parts = [[heading[1]], heading[2].split(), components]
    else:
        parts = [[heading[1]], heading[2].split()]
    return ("_".join(filter(None, words)) for words in itertools.product(*parts))


def _first_row(text: str) -> re.Match[str]:
    row = _FIRST_ROW.search(text)
    assert row
    return row


def _cells(row: str) -> list[str]:
    """Return a row's numbers, vectors and groups of vectors."""
    return re.findall(r"\((?:[^()]|\([^()]*\))*\)|[^\s()]+", row)


def _numbers(text: str) -> Columns:
    """Read the rows without their brackets. Lines keep their numbers, for messages."""
    start = max(header.end() for header in _HEADER.finditer(text, 0, _first_row(text).start()))
    rows = text[start:].translate(str.maketrans("()\t", "   "))
    columns = read_columns("\n" * text.count("\n", 0, start) + rows)
    if any(values is None for values in columns.values):
        raise InputError("It has a column of text among its vectors.")
    return columns
