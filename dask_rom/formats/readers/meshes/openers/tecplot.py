"""Tecplot's text format, which we read ourselves.

VTK takes some blocks for rows and some fields for coordinates, and rounds to single precision.
Names are as VTK makes them, since stores and programs have them so.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.vtkCommonCore import vtkIdList
from vtkmodules.vtkCommonDataModel import vtkStructuredGrid, vtkUnstructuredGrid

from dask_rom.formats.cells import AXES, POLYHEDRON
from dask_rom.formats.readers.meshes.blocks import Leaf
from dask_rom.formats.readers.meshes.messages import MeshError, Part
from dask_rom.formats.readers.meshes.openers.base import (
    Reading,
    add_array,
    as_cell_array,
    as_points,
    notes_on_order,
)
from dask_rom.formats.readers.text.delimited import NUMBER
from dask_rom.formats.readers.text.fortran import read_numbers, to_float
from dask_rom.headings import split_heading
from dask_rom.text import decode

#: VTK's number for each type of element, and its number of nodes.
_ELEMENTS = {
    "LINESEG": (3, 2),
    "TRIANGLE": (5, 3),
    "QUADRILATERAL": (9, 4),
    "TETRAHEDRON": (10, 4),
    "BRICK": (12, 8),
}
_POLYGON = 7
_AS_VTK_SPELLS = str.maketrans("()/", "[]_")
_KEYWORDS = "TITLE|VARIABLES|FILETYPE|ZONE|TEXT|GEOMETRY|CUSTOMLABELS|DATASETAUXDATA|VARAUXDATA"
_RECORD = re.compile(rf"\n[ \t]*({_KEYWORDS})\b", re.IGNORECASE)
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_ENTRY = re.compile(
    rf"[\s,]*(AUXDATA\s+)?([A-Z][\w.]*)\s*=\s*({_QUOTED}|'[^']*'|\([^)]*\)|\[[^]]*\]|[^\s,]+)",
    re.IGNORECASE,
)
#: What may follow the x in a coordinate's name: a unit, or a scale as in x/c. Y(OH) is a species.
_LENGTH = r"(?:[kcmµun]?m|met(?:er|re)s?|in|inch(?:es)?|ft|feet|deg|rad|-|1|)"
_UNIT = re.compile(rf"\s*(?:[\[(,]\s*{_LENGTH}\s*[\])]?|/\s*\w+)")


@dataclass(eq=False)
class _Zone:
    """A zone's header, with its keys in upper case; and the text of its numbers."""

    header: dict[str, str]
    text: str
    settings: dict[str, str] = field(default_factory=dict)
    #: By the number of each variable that it shares, the zone that has the values.
    sources: dict[int, int] = field(default_factory=dict)

    def entry(self, *keys: str) -> str:
        return next((self.header[key].upper() for key in keys if key in self.header), "")

    def count(self, *keys: str, default: int = 0) -> int:
        if not (text := self.entry(*keys) or str(default)).isdecimal():
            raise MeshError(f"{keys[0]}={text:.20} in a zone's header is not a count")
        return int(text)

    @property
    def time(self) -> float | None:
        return to_float(text) if (text := self.entry("SOLUTIONTIME")) else None

    @property
    def element(self) -> str:
        """The type of its elements; empty if it is ordered."""
        kind = self.entry("ZONETYPE", "ET").removeprefix("FE").replace("ORDERED", "")
        is_unordered = self.entry("F").startswith("FE") or self.entry("N", "NODES")
        return kind or ("QUADRILATERAL" if is_unordered else "")

    @property
    def shape(self) -> list[int]:
        return [self.count(key, default=1) for key in "IJK"]

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of nodes and of cells."""
        if self.element:
            return self.count("N", "NODES", "I"), self.count("E", "ELEMENTS", "J")
        return math.prod(self.shape), math.prod(max(1, n - 1) for n in self.shape)


class TecplotFile:
    """A file whose zones are its blocks. Those with one SOLUTIONTIME are a step."""

    def __init__(self, part: Part, block: str | None) -> None:
        data = Path(part.path).read_bytes()
        if data.startswith(b"#!TDV"):
            raise MeshError("only Tecplot's text format is read. Save it as text")
        text = re.sub(r"\n[ \t]*#.*", "", "\n" + decode(data, "it")[0])
        self._names: list[str] = []
        self._zones: list[_Zone] = []
        self._settings: dict[str, str] = {}
        _, *records = _RECORD.split(text)
        for keyword, rest in zip(records[::2], records[1::2], strict=True):
            self._take(keyword.upper(), rest)
        if not self._names or not self._zones:
            raise MeshError("it lacks Tecplot's VARIABLES or ZONE line")
        self._axes, self._notes = _axes(self._names)
        # Strand 0 is that of the zones which stand still, and Tecplot gives those the time 0.
        is_stranded = any(zone.count("STRANDID") for zone in self._zones)
        self._times = [
            None if is_stranded and zone.entry("STRANDID") == "0" else zone.time
            for zone in self._zones
        ]
        self._superseded: set[int] = set()
        self._drop_repeated_times()
        self.times = tuple(sorted({time for time in self._times if time is not None}))

    def read(self, step: int) -> Reading:
        """Return a step."""
        wanted = (None, *self.times[step : step + 1])
        numbers = [number for number, time in enumerate(self._times) if time in wanted]
        numbers = [number for number in numbers if number not in self._superseded]
        if len(self.times) > 1:  # a strand is one block, wherever it stands in each step
            numbers.sort(key=lambda number: self._zones[number].count("STRANDID"))
        zones = [self._zones[number] for number in numbers]
        leaves = [
            Leaf((zone.header.get("T", f"zone{number:05d}"),), self._mesh(number))
            for number, zone in zip(numbers, zones, strict=True)
        ]
        settings = (self._settings | zones[0].settings).items()
        off_mesh = {name: np.array(to_float(v)) for name, v in settings if _is_number(v)}
        passive = [set(_listed(zone.entry("PASSIVEVARLIST"))) for zone in zones]
        unread = {
            name: "is passive, and so has no values."
            for i, name in enumerate(self._names)
            if all(i in own for own in passive) and i not in self._axes
        }
        units = {AXES[axis]: split_heading(self._names[i]).unit for i, axis in self._axes.items()}
        units = {axis: unit for axis, unit in units.items() if unit}
        return Reading(leaves, off_mesh, unread, list(self._notes), units=units)

    def _drop_repeated_times(self) -> None:
        """Keep the later, where a strand of single zones has two at one time."""
        keys = [(zone.count("STRANDID"), zone.time) for zone in self._zones]
        counts, latest = Counter(keys), {key: number for number, key in enumerate(keys)}
        single = {strand for (strand, _), count in counts.items() if count == 1}
        for strand in single:
            times = [time for own, time in keys if own == strand and time is not None]
            self._notes += notes_on_order(times)
        self._superseded |= {
            number
            for number, key in enumerate(keys)
            if key[0] in single and key[1] is not None and latest[key] != number
        }

    def _take(self, keyword: str, rest: str) -> None:
        if keyword == "TITLE" and (
            inner := re.search(rf"{_QUOTED}[ \t,]*(VARIABLES)\b", rest, re.I)
        ):
            keyword, rest = "VARIABLES", rest[inner.end() :]
        if keyword == "VARIABLES":
            names = _names(rest)
            if self._names not in ([], names):
                raise MeshError("its zones have different VARIABLES. Save a file for each")
            self._names = names
        elif keyword == "DATASETAUXDATA" and (entry := _ENTRY.match(rest)):
            self._settings[entry[2]] = entry[3].strip('"')
        elif keyword == "ZONE":
            zone, end = _Zone({}, ""), 0
            while entry := _ENTRY.match(rest, end):
                target, key = (
                    (zone.settings, entry[2]) if entry[1] else (zone.header, entry[2].upper())
                )
                target[key], end = entry[3].strip("\"'"), entry.end()
            zone.text = rest[end:]
            zone.sources = self._sources(zone)
            self._zones.append(zone)

    def _mesh(self, number: int) -> Any:
        zone, (columns, _) = self._zones[number], self._columns(number)
        nodes, centred = np.zeros((zone.sizes[0], 3)), _centred(zone)
        for column, axis in self._axes.items():
            if column in centred:
                raise MeshError(f"its coordinate {self._names[column]} is not at the nodes")
            nodes[:, axis] = columns.get(column, 0)
        if zone.element:
            mesh = self._elements(number)
        else:
            mesh = vtkStructuredGrid()
            mesh.SetDimensions(zone.shape)
        mesh.SetPoints(as_points(nodes))
        for column in sorted(columns.keys() - self._axes.keys()):
            data = mesh.GetCellData() if column in centred else mesh.GetPointData()
            add_array(data, self._names[column].translate(_AS_VTK_SPELLS), columns[column])
        return mesh

    def _columns(self, number: int) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """Return a zone's variables by their number from 0, and the numbers that follow them."""
        zone = self._zones[number]
        shared = zone.sources
        absent = {*shared, *_listed(zone.entry("PASSIVEVARLIST"))}
        own, centred = [i for i in range(len(self._names)) if i not in absent], _centred(zone)
        lengths = [zone.sizes[i in centred] for i in own]
        values = read_numbers(zone.text.encode(), sum(lengths) + len(zone.text))
        if not zone.element and not {"I", "J", "K"} & zone.header.keys() and own:
            zone.header["I"] = str(len(values) // len(own))  # a list of points need not be counted
            lengths = [zone.sizes[0]] * len(own)
        if len(values) < sum(lengths):
            raise _cut_short(number, len(values), sum(lengths))
        values, rest = np.split(values, [sum(lengths)])
        if len(rest) and not zone.element and not zone.count("FACENEIGHBORCONNECTIONS"):
            raise MeshError(f"zone {number + 1} has {len(rest)} numbers more than its header says")
        if self._is_in_blocks(zone, len(own)):
            columns = dict(zip(own, np.split(values, np.cumsum(lengths)[:-1]), strict=False))
        else:
            columns = dict(zip(own, values.reshape(-1, len(own) or 1).T, strict=False))
        for source in set(shared.values()):
            theirs = self._columns(source)[0]
            columns |= {i: theirs[i] for i, at in shared.items() if at == source and i in theirs}
        if any(len(values) != zone.sizes[i in centred] for i, values in columns.items()):
            raise MeshError(f"zone {number + 1} shares a variable with a zone of another size")
        return columns, rest

    def _is_in_blocks(self, zone: _Zone, width: int) -> bool:
        if packing := zone.entry("DATAPACKING", "F"):
            if "POINT" in packing and _centred(zone):
                raise MeshError("a zone has values on its cells, and so cannot be packed by POINT")
            return "BLOCK" in packing
        if _centred(zone) or zone.element.startswith("POLY"):
            return True
        if len(zone.text.lstrip().partition("\n")[0].replace(",", " ").split()) != width:
            self._notes.append(
                "A Tecplot zone does not say how it is packed, and is read a node at a time. If it "
                "lists a variable at a time, add DATAPACKING=BLOCK to its header."
            )
        return False

    def _sources(self, zone: _Zone) -> dict[int, int]:
        """Return the zone that has each variable which the next zone shares."""
        number = len(self._zones)
        shared = {int(i) - 1: number - 1 for i in re.findall(r"\d+", zone.entry("D"))}
        for listed, source in re.findall(r"(\[.*?\])\s*(?:=\s*(\d+))?", zone.entry("VARSHARELIST")):
            shared |= dict.fromkeys(_listed(listed), int(source or number) - 1)
        if not all(0 <= source < number for source in shared.values()):
            raise MeshError(f"zone {number + 1} shares variables with no zone before it")
        return {i: self._zones[at].sources.get(i, at) for i, at in shared.items()}

    def _elements(self, number: int) -> Any:
        zone = self._zones[number]
        while source := zone.count(
            "CONNECTIVITYSHAREZONE", default=number * ("FECONNECT" in zone.entry("D"))
        ):
            if source > number:
                raise MeshError(f"zone {number + 1} shares its elements with no zone before it")
            number, zone = source - 1, self._zones[source - 1]
        rest, count = self._columns(number)[1], zone.sizes[1]
        if (rest != np.round(rest)).any():
            raise MeshError(f"zone {number + 1} has more values than its header says")
        if zone.element.startswith("POLY"):
            return _polytopes(zone, rest.astype(np.int64), number)
        if zone.element not in _ELEMENTS:
            raise MeshError(f"its zones of the type {zone.element:.20} are not read")
        kind, corners = _ELEMENTS[zone.element]
        if len(rest) < count * corners:
            raise _cut_short(number, len(rest), count * corners)
        if len(rest) > count * corners and not zone.count("FACENEIGHBORCONNECTIONS"):
            raise MeshError(f"zone {number + 1} has more numbers than its header says")
        mesh = vtkUnstructuredGrid()
        mesh.SetCells(kind, as_cell_array(np.full(count, corners), rest[: count * corners] - 1))
        return mesh


def _cut_short(number: int, count: int, needed: int) -> MeshError:
    return MeshError(f"it is cut short: zone {number + 1} has {count} of {needed} numbers")


def _is_number(text: str) -> bool:
    return bool(NUMBER.fullmatch(text.strip())) and "," not in text


def _names(text: str) -> list[str]:
    """Return the variables' names. Those without quotes are in upper case."""
    words = re.findall(rf"""{_QUOTED}|'[^']*'|[^\s,"=]+""", text)
    names = [word[1:-1] if word[0] in "\"'" else word.upper() for word in words]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise MeshError(
            f"it has two variables called {repeated[0]!r}. Without quotes, case is ignored"
        )
    return names


def _axes(names: Sequence[str]) -> tuple[dict[int, int], list[str]]:
    """Return the axis of each variable that is a coordinate, and notes on any doubt."""
    plain = [name.strip().lower().removeprefix("coordinate") for name in names]
    found: dict[int, int] = {}
    for axis, letter in enumerate("xyz"):
        tails = {i: name[1:] for i, name in enumerate(plain) if name.startswith(letter)}
        fitting = [i for i, tail in tails.items() if not tail]
        fitting += [i for i, tail in tails.items() if _UNIT.fullmatch(tail)]
        # X-Coordinate and Y-Coordinate come first and end alike, unlike the field Z-Vorticity.
        if re.match(r"[\W_]", tail := tails.get(axis, "")) and plain[0] == f"x{tail}":
            fitting.append(axis)
        if fitting:
            found[fitting[0]] = axis
    if not found:  # a grid that has only its indices
        found = {
            i: i for i in range(min(3, len(names))) if "".join(names[: i + 1]) == "IJK"[: i + 1]
        }
    if not found:
        return {}, ["A Tecplot file has no variable X, Y or Z, so all its nodes lie at the origin."]
    cases = {names[i].strip()[0].isupper() for i in found}
    if max(found) - min(found) >= len(found) or len(cases) > 1:
        listed = ", ".join(names[i] for i in found)
        return found, [f"{listed} are taken as the coordinates. If one is a field, rename it."]
    return found, []


def _listed(text: str) -> list[int]:
    """Return the variables in a list such as ``[1-3,5]``, counted from 0."""
    ranges = re.findall(r"(\d{1,6})(?:\s*-\s*(\d{1,6}))?", text)
    return [i for first, last in ranges for i in range(int(first) - 1, int(last or first))]


def _centred(zone: _Zone) -> set[int]:
    """Return the variables that have a value for each cell."""
    text = zone.entry("VARLOCATION")
    if "[" in text:
        return set(_listed(" ".join(re.findall(r"(\[[^]]*\])\s*=\s*CELLCENTERED", text))))
    return {i for i, word in enumerate(re.findall("[A-Z]+", text)) if word == "CELLCENTERED"}


def _polytopes(zone: _Zone, numbers: np.ndarray, number: int) -> Any:
    """Build cells from their faces: each face's size, its nodes, and the cells on its two sides."""
    count, is_solid = zone.count("FACES"), zone.element == "POLYHEDRON"
    sizes, numbers = np.split(numbers, [count]) if is_solid else (np.full(count, 2), numbers)
    if len(numbers) < sizes.sum() + 2 * count:
        raise _cut_short(number, len(numbers), sizes.sum() + 2 * count)
    nodes, left, right, _ = np.split(numbers, sizes.sum() + count * np.arange(3))
    faces_of = defaultdict(list)
    listed = [face.tolist() for face in np.split(nodes - 1, np.cumsum(sizes)[:-1])]
    for face, cell in zip(listed * 2, [*left, *right], strict=True):
        faces_of[cell].append(face)  # 0 and below stand for the outside
    mesh = vtkUnstructuredGrid()
    mesh.Allocate(zone.sizes[1])
    for faces in (faces_of[cell + 1] for cell in range(zone.sizes[1])):
        if is_solid:
            stream = vtkIdList()
            for item in (len(faces), *(item for face in faces for item in (len(face), *face))):
                stream.InsertNextId(item)
            mesh.InsertNextCell(POLYHEDRON, stream)
        else:
            mesh.InsertNextCell(_POLYGON, len(faces), list(_ring(faces)))
    return mesh


def _ring(edges: list[list[int]]) -> Iterator[int]:
    """Yield a polygon's nodes in turn, given its edges in any order."""
    node = edges[0][0] if edges else 0
    for _ in range(len(edges := list(edges))):
        yield node
        if (edge := next((edge for edge in edges if node in edge), None)) is None:
            raise MeshError("the edges of one of its polygons do not close")
        edges.remove(edge)
        node = sum(edge) - node
