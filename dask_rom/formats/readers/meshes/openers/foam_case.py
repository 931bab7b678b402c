"""An OpenFOAM case, whole or decomposed, with its regions, patches and clouds.

We read the fields ourselves. VTK rounds them to single precision, names them by a header that
OpenFOAM ignores, keeps an earlier step's where one is missing, and knows no macros.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.vtkCommonDataModel import vtkPolyData

from dask_rom.formats.cells import COMPONENTS
from dask_rom.formats.readers.meshes.blocks import Leaf, paths_named
from dask_rom.formats.readers.meshes.kinds import foam_times, is_processor
from dask_rom.formats.readers.meshes.messages import Part, Unreadable
from dask_rom.formats.readers.meshes.openers.base import (
    Reading,
    add_array,
    as_cell_array,
    as_points,
)
from dask_rom.formats.readers.meshes.openers.foam_mesh import TOPOLOGY, PolyMesh
from dask_rom.formats.readers.meshes.openers.foam_syntax import (
    WIDTHS,
    Entries,
    FoamFile,
    NotPlain,
    numbers_in,
)

_CELLS, _PATCHES, _CLOUDS = "internalMesh", "boundary", "lagrangian"
_FIELD_CLASS = re.compile(
    r"(vol|point|)(Scalar|SphericalTensor|Vector|SymmTensor|Tensor|Label)Field(::Internal|::DimensionedInternalField)?",
    re.IGNORECASE,
)
_BACKUP = re.compile(r".*(~|\.(bak|old|orig|save))|\..*", re.IGNORECASE)
#: OpenFOAM has xx, xy, xz, yy, yz, zz. Stores have always had VTK's order.
_SYMMETRIC_ORDER = [0, 3, 5, 1, 4, 2]
#: Patches of these types have the values of the cells behind them.
_LIKE_THEIR_CELLS = ("zeroGradient", "empty")
#: No file that a person writes is larger, and those that programs write have no macros.
_LONGEST_BY_HAND = 2**20

_Path = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Field:
    path: Path
    #: "vol" or "point".
    place: str
    kind: str
    entries: Entries

    def values(self, entry: list[Any], count: int) -> np.ndarray:
        """Return an entry such as ``uniform (1 0 0)``, with a row for each of `count` places."""
        is_listed = isinstance(entry[0], str) and entry[0] == "nonuniform"
        if isinstance(entry[-1], np.ndarray):
            rows = entry[-1]
        else:
            given = entry[-1:] if is_listed else entry[entry[0] == "uniform" :]
            rows = numbers_in(given, self.path).reshape(1, -1)
            rows = rows.reshape(-1, WIDTHS[self.kind]) if is_listed else rows.repeat(count, axis=0)
        if rows.shape != (count, WIDTHS[self.kind]):
            raise Unreadable(f"{self.path} has {rows.size} numbers for {count} of {self.kind}")
        if "referenceLevel" in self.entries:
            rows = rows + numbers_in(self.entries["referenceLevel"], self.path)
        return rows

    def inside(self, count: int) -> np.ndarray:
        if not (entry := self.entries.get("internalField", self.entries.get("value"))):
            raise NotPlain(f"{'/'.join(self.path.parts[-2:])} has no internalField")
        return self.values(entry, count)

    def condition(self, name: str, patch: Entries) -> Entries:
        """Return its entry: by its name, else by a group, else by the last pattern to fit."""
        listed = self.entries.get("boundaryField", {})
        groups = [*patch.get("inGroups", [[]])[-1], *patch["type"]]
        keys = [key for key in (name, f'"{name}"') if key in listed]
        keys += [key for key in reversed(listed) if key in groups]
        keys += [k for k in reversed(listed) if k.startswith('"') and re.fullmatch(k[1:-1], name)]
        return listed[keys[0]] if keys else {"type": patch["type"]}


@dataclass(eq=False)
class _Region:
    """A region of the whole case, or of one processor's part."""

    case: Path
    root: Path
    name: str
    folders: dict[float, Path]
    _mesh: PolyMesh | None = None
    #: What the latest reading left out, and its doubts.
    unread: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def files(self, time: float | None, *inner: str) -> dict[str, Path]:
        """Return the files of a time, by the names of the fields that they may hold."""
        found = (
            self.folders[time].joinpath(self.name, *inner).glob("*") if time in self.folders else ()
        )
        named = {
            file.name.removesuffix(".gz"): file for file in sorted(found)[::-1] if file.is_file()
        }
        return {name: named[name] for name in sorted(named) if not _BACKUP.fullmatch(name)}

    def blocks(self, time: float | None) -> list[_Path]:
        """Return the paths of its cells, its patches and its clouds."""
        clouds = (
            self.folders[time].glob(f"{self.name or '.'}/{_CLOUDS}/*/")
            if time in self.folders
            else ()
        )
        patches = [(_PATCHES, name) for name in self._mesh_at(time).patches]
        return [(_CELLS,), *patches, *((_CLOUDS, cloud.name) for cloud in sorted(clouds))]

    def read(self, block: _Path, time: float | None, fields: dict[str, _Field]) -> Any:
        """Return a block with its fields."""
        if block[0] == _CLOUDS:
            return self._cloud(self.files(time, *block))
        poly, points = self._mesh_at(time), self._latest("points", time)
        mesh, nodes, cells = (
            (poly.cells(points), None, None) if block[0] == _CELLS else poly.patch(block[1], points)
        )
        for name, one in fields.items() if mesh.GetNumberOfCells() else ():
            if one.place == "point":
                values = one.inside(len(poly.nodes(points)))
                _add(mesh.GetPointData(), name, values if nodes is None else values[nodes])
            elif cells is None:
                _add(mesh.GetCellData(), name, one.inside(mesh.GetNumberOfCells()))
            elif "boundaryField" in one.entries:
                _add(mesh.GetCellData(), name, self._on_patch(one, block[1], poly, cells))
        return mesh

    def fields(self, time: float | None) -> dict[str, _Field]:
        """Return the fields on the cells and nodes, and note the other files."""
        fields, self.unread, self.notes = {}, {}, []
        for name, path in (files := self.files(time)).items():
            file = FoamFile(path, self.case)
            match = _FIELD_CLASS.fullmatch(file.kind)
            if name.endswith("_0") and name.removesuffix("_0") in files:
                self.unread[name] = "is kept for a restart, and is of an earlier time."
            elif match and match[1]:
                fields[name] = _Field(path, match[1], _kind(match), file.entries())
            elif file.kind.startswith("surface"):
                self.unread[name] = "lies on the faces, whose fields are not read."
            else:
                self.unread[name] = "is no field on the cells or the nodes."
        return fields

    def _on_patch(self, one: _Field, name: str, poly: PolyMesh, cells: np.ndarray) -> np.ndarray:
        condition = one.condition(name, poly.patches[name])
        kind, constant = condition.get("type", [""])[0], condition.get("uniformValue")
        if "value" in condition and kind not in _LIKE_THEIR_CELLS:
            return one.values(condition["value"], len(cells))
        if kind == "noSlip":
            return np.zeros((len(cells), WIDTHS[one.kind]))
        if isinstance(constant, list) and constant[0] == "constant":
            return one.values(constant[1:], len(cells))
        if kind not in _LIKE_THEIR_CELLS:
            self.notes.append(
                f"OpenFOAM saves no values of {one.path.name} on the patch {name!r}, whose type is "
                f"{kind:.40}. Those of the cells behind it are taken."
            )
        return one.inside(poly.cell_count)[cells]

    def _cloud(self, files: dict[str, Path]) -> Any:
        places = FoamFile(files["positions"], self.case).positions() if files else np.empty((0, 3))
        mesh = vtkPolyData()
        mesh.SetPoints(as_points(places))
        mesh.SetVerts(as_cell_array(np.ones(len(places)), np.arange(len(places))))
        for name, path in files.items():
            if match := _FIELD_CLASS.fullmatch((file := FoamFile(path, self.case)).kind):
                _add(mesh.GetPointData(), name, file.array(_kind(match)))
        return mesh

    def _mesh_at(self, time: float | None) -> PolyMesh:
        files = {name: self._latest(name, time) for name in TOPOLOGY}
        if self._mesh is None or any(self._mesh.files[name] != files[name] for name in TOPOLOGY):
            self._mesh = PolyMesh(files | {"points": self._latest("points", time)}, self.case)
        return self._mesh

    def _latest(self, name: str, time: float | None) -> Path:
        """Return a file of the mesh from the latest time that has it."""
        earlier = [self.folders[t] for t in self._remeshed if time is not None and t <= time]
        for folder in (*earlier[::-1], self.root / "constant"):
            for path in (folder / self.name / "polyMesh" / (name + end) for end in ("", ".gz")):
                if path.is_file():
                    return path
        raise Unreadable(
            f"it lacks {Path(self.root.name, 'constant', self.name, 'polyMesh', name)}"
        )

    def __post_init__(self) -> None:
        times = sorted(self.folders)
        self._remeshed = [t for t in times if (self.folders[t] / self.name / "polyMesh").is_dir()]


class FoamCase:
    """A case, given by its folder or by any file in that."""

    def __init__(self, part: Part, block: str | None) -> None:
        case = Path(part.path) if Path(part.path).is_dir() else Path(part.path).parent
        self._block, self._notes = block, list[str]()
        roots, whole, decomposed = [case], foam_times(case), foam_times(case / "processor0")
        if decomposed.keys() - whole.keys():
            roots = [path for path in case.glob("processor*") if is_processor(path.name)]
            roots.sort(key=lambda path: int(path.name.removeprefix("processor")))
            if lost := sorted(whole.keys() - decomposed.keys()):
                self._notes.append(
                    f"An OpenFOAM case is read from its processor folders, which lack {len(lost)} "
                    f"of its times, from {lost[0]:g} to {lost[-1]:g}. Run reconstructPar to have "
                    "them all."
                )
        self.times = tuple(sorted(foam_times(roots[0])))
        names = _region_names(roots[0])
        self._regions = {
            n: [_Region(case, root, n, foam_times(root)) for root in roots] for n in names
        }
        self._skip_start_unless_plain()

    def read(self, step: int) -> Reading:
        """Return a step."""
        time = self.times[step] if self.times else None
        leaves, unread, notes = [], dict[str, str](), list(self._notes)
        for name, blocks in self._chosen(time).items():
            parts = [(part, part.fields(time)) for part in self._regions[name]]
            for block, path in blocks.items():
                meshes = [
                    p.read(block, time, fields) for p, fields in parts if block in p.blocks(time)
                ]
                leaves += [Leaf(path, mesh) for mesh in meshes if mesh.GetNumberOfPoints()]
            for part, _ in parts:
                unread |= part.unread
                notes += part.notes
                for block in part.blocks(time) if self._block is None else ():
                    if block[0] == _CLOUDS:
                        unread["/".join(block)] = "is a cloud of particles. Choose it with --block."
        return Reading(leaves, unread=unread, notes=notes)

    def _chosen(self, time: float | None) -> dict[str, dict[_Path, _Path]]:
        """Return the blocks to read of each region, with their paths in the whole case."""
        paths = dict(self._paths(time))
        wanted = list(paths) if self._block is None else paths_named(list(paths), self._block)
        if any(paths[path][1] == (_CELLS,) for path in wanted):  # a region stands for its cells
            wanted = [path for path in wanted if paths[path][1] == (_CELLS,)]
        if (
            self._block is None and self.times
        ):  # the mesh from which regions were split has no results
            wanted = [
                p for p in wanted if self._regions[paths[p][0]][0].files(self.times[-1])
            ] or wanted
        chosen: dict[str, dict[_Path, _Path]] = {}
        for path in wanted:
            chosen.setdefault(paths[path][0], {})[paths[path][1]] = path
        return chosen

    def _paths(self, time: float | None) -> Iterator[tuple[_Path, tuple[str, _Path]]]:
        for name, parts in self._regions.items():
            prefix = () if list(self._regions) == [""] else (name or "defaultRegion",)
            blocks = dict.fromkeys(block for part in parts for block in part.blocks(time))
            yield from (((*prefix, *block), (name, block)) for block in blocks)

    def _skip_start_unless_plain(self) -> None:
        """Begin with the solver's first output, if the folder before it has code for values."""
        regions = [parts[0] for parts in self._regions.values()] if self.times[1:] else []
        sizes = [file.stat().st_size for r in regions for file in r.files(self.times[0]).values()]
        try:
            if min(sizes, default=np.inf) < _LONGEST_BY_HAND:
                self.read(0)
        except NotPlain as error:
            self._notes.append(
                f"The time {self.times[0]:g} of an OpenFOAM case is left out: {error}, which only "
                "OpenFOAM can work out."
            )
            self.times = self.times[1:]


def _region_names(root: Path) -> list[str]:
    """Return the regions that have a mesh. The default one has no name."""
    folders = [
        root / "constant",
        *(foam_times(root)[time] for time in sorted(foam_times(root))[:1]),
    ]
    meshes = [
        m
        for folder in folders
        for pattern in ("polyMesh/faces*", "*/polyMesh/faces*")
        for m in folder.glob(pattern)
    ]
    names = {"" if mesh.parents[1] in folders else mesh.parents[1].name for mesh in meshes}
    if not names:
        raise Unreadable("it has no mesh in constant/polyMesh")
    return sorted(names)


def _kind(match: re.Match[str]) -> str:
    return match[2][0].lower() + match[2][1:]


def _add(data: Any, name: str, rows: np.ndarray) -> None:
    width = rows.shape[1]
    ordered = rows[:, _SYMMETRIC_ORDER] if width == len(_SYMMETRIC_ORDER) else rows
    add_array(data, name, ordered, COMPONENTS.get(width, ()))
