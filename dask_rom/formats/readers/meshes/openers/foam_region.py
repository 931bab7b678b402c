"""The blocks and fields of one region of an OpenFOAM case."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.vtkCommonDataModel import vtkPolyData

from dask_rom.formats.cells import COMPONENTS
from dask_rom.formats.readers.meshes.blocks import BlockPath
from dask_rom.formats.readers.meshes.messages import MeshError
from dask_rom.formats.readers.meshes.openers.base import add_array, as_cell_array, as_points
from dask_rom.formats.readers.meshes.openers.foam_mesh import TOPOLOGY, PolyMesh
from dask_rom.formats.readers.meshes.openers.foam_syntax import (
    WIDTHS,
    Entries,
    FoamFile,
    NotPlain,
    numbers_in,
)

#: OpenFOAM's blocks, under the names that ParaView shows.
CELLS = "internalMesh"
PATCHES = "boundary"
CLOUDS = "lagrangian"
_FIELD_CLASS = re.compile(rf"(vol|point|)({'|'.join(WIDTHS)})Field(::\w+)?", re.IGNORECASE)
_BACKUP = re.compile(r".*(~|\.(bak|old|orig|save))|\..*", re.IGNORECASE)
#: OpenFOAM's patterns are POSIX's, which has names for these.
_CLASSES = {"alpha": "a-zA-Z", "alnum": "a-zA-Z0-9", "digit": "0-9", "lower": "a-z", "upper": "A-Z"}
#: OpenFOAM has xx, xy, xz, yy, yz, zz. Stores have always had VTK's order.
_SYMMETRIC_ORDER = [0, 3, 5, 1, 4, 2]
#: Patches of these types have the values of the cells behind them.
_LIKE_THEIR_CELLS = ("zeroGradient", "empty")


@dataclass(frozen=True, eq=False)
class _Field:
    path: Path
    #: "vol" or "point".
    place: str
    kind: str
    entries: Entries

    @property
    def unit(self) -> str:
        """The powers of kg, m, s and the rest, without the zeros that may be left off the end."""
        with suppress(NotPlain):  # later versions may name them instead
            if (powers := numbers_in(self.entries.get("dimensions", []), self.path)).size:
                return f"[{' '.join(f'{power:g}' for power in np.trim_zeros(powers, 'b'))}]"
        return ""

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
            raise MeshError(f"{self.path} has {rows.size} numbers for {count} of {self.kind}")
        if "referenceLevel" in self.entries:
            rows = rows + numbers_in(self.entries["referenceLevel"], self.path)
        return rows

    def inside(self, count: int) -> np.ndarray:
        if not (entry := self.entries.get("internalField", self.entries.get("value"))):
            raise NotPlain(f"{'/'.join(self.path.parts[-2:])} has no internalField")
        return self.values(entry, count)

    def condition(self, name: str, patch: Entries) -> Entries:
        """Return a patch's entry: by its name, else its group, else the last pattern to fit."""
        listed = self.entries.get("boundaryField", {})
        groups = [*patch.get("inGroups", [[]])[-1], *patch["type"]]
        keys = [key for key in (name, f'"{name}"') if key in listed]
        keys += [key for key in reversed(listed) if key in groups]
        keys += [k for k in reversed(listed) if k.startswith('"') and _matches(k[1:-1], name)]
        return listed[keys[0]] if keys else {"type": patch["type"]}


@dataclass(eq=False)
class Region:
    """A region of the whole case, or of one processor's part."""

    case: Path
    root: Path
    name: str
    folders: dict[float, Path]
    _mesh: PolyMesh | None = None
    #: What the latest reading left out, and its doubts.
    unread: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._remeshed = [time for time in sorted(self.folders) if self._inside(time, "polyMesh")]

    def files(self, time: float | None, *inner: str) -> dict[str, Path]:
        """Return the files of a time, by the names of the fields that they may hold."""
        found = [file for file in self._inside(time, "/".join([*inner, "*"])) if file.is_file()]
        named = {file.name.removesuffix(".gz"): file for file in reversed(found)}
        return {name: named[name] for name in sorted(named) if not _BACKUP.fullmatch(name)}

    def blocks(self, time: float | None) -> list[BlockPath]:
        """Return the paths of its cells, its patches and its clouds."""
        patches = [(PATCHES, name) for name in self.mesh_at(time).patches]
        clouds = [(CLOUDS, cloud.name) for cloud in self._inside(time, f"{CLOUDS}/*/")]
        return [(CELLS,), *patches, *clouds]

    def read(self, block: BlockPath, time: float | None, fields: dict[str, _Field]) -> Any:
        """Return a block with its fields."""
        if block[0] == CLOUDS:
            return self._cloud(self.files(time, *block))
        poly, points = self.mesh_at(time), self._latest("points", time)
        mesh, nodes, cells = (
            (poly.cells(points), None, None) if block[0] == CELLS else poly.patch(block[1], points)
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

    def _inside(self, time: float | None, pattern: str) -> list[Path]:
        return (
            sorted((self.folders[time] / self.name).glob(pattern)) if time in self.folders else []
        )

    def _on_patch(self, one: _Field, name: str, poly: PolyMesh, cells: np.ndarray) -> np.ndarray:
        condition = one.condition(name, poly.patches[name])
        kind, constant = condition.get("type", [""])[0], condition.get("uniformValue")
        if kind == "noSlip":  # whatever value it states
            return np.zeros((len(cells), WIDTHS[one.kind]))
        if "value" in condition and kind not in _LIKE_THEIR_CELLS:
            return one.values(condition["value"], len(cells))
        if isinstance(constant, list) and constant[0] == "constant":
            return one.values(constant[1:], len(cells))
        if kind not in _LIKE_THEIR_CELLS:
            self.notes.append(
                f"OpenFOAM saves no values of {one.path.name} on the patch {name!r}, whose type is "
                f"{kind:.40}. Those of the cells behind it are taken."
            )
        return one.inside(poly.cell_count)[cells]

    def _cloud(self, files: dict[str, Path]) -> Any:
        if files and "positions" not in files:
            raise MeshError("its cloud has no file of positions. Run reconstructPar")
        places = FoamFile(files["positions"], self.case).positions() if files else np.empty((0, 3))
        mesh = vtkPolyData()
        mesh.SetPoints(as_points(places))
        mesh.SetVerts(as_cell_array(np.ones(len(places)), np.arange(len(places))))
        for name, path in files.items():
            if match := _FIELD_CLASS.fullmatch((file := FoamFile(path, self.case)).kind):
                _add(mesh.GetPointData(), name, file.array(_kind(match)))
        return mesh

    def mesh_at(self, time: float | None) -> PolyMesh:
        """Return the mesh that holds at a time."""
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
        raise MeshError(f"it lacks {Path(self.root.name, 'constant', self.name, 'polyMesh', name)}")


def _matches(pattern: str, name: str) -> bool:
    for posix, python in _CLASSES.items():
        pattern = pattern.replace(f"[:{posix}:]", python)
    return bool(re.fullmatch(pattern, name))


def _kind(match: re.Match[str]) -> str:
    return match[2][0].lower() + match[2][1:]


def _add(data: Any, name: str, rows: np.ndarray) -> None:
    width = rows.shape[1]
    ordered = rows[:, _SYMMETRIC_ORDER] if width == len(_SYMMETRIC_ORDER) else rows
    add_array(data, name, ordered, COMPONENTS.get(width, ()))
