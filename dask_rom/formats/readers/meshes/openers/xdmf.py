"""XDMF. We follow the document's includes, collections and times; VTK reads one grid at a time.

Left to itself, VTK crashes on DOLFINx's XInclude, gives a grid the fields or the time of another,
pads short lists with zeros, and rounds doubles to single precision unless their type is stated.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import chdir
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import h5py
import numpy as np
from lxml import etree

from dask_rom.formats.cells import COMPONENTS
from dask_rom.formats.readers.meshes.blocks import Leaf
from dask_rom.formats.readers.meshes.geometry import checksums_of
from dask_rom.formats.readers.meshes.messages import MeshError, Part
from dask_rom.formats.readers.meshes.openers.base import (
    Reading,
    fields_on,
    name_components,
    notes_on_order,
)
from dask_rom.formats.readers.meshes.openers.plain import field_data, new_reader
from dask_rom.formats.readers.text.fortran import read_numbers, to_float

#: References that lead on further than this lead in a circle.
_DEEPEST = 32


@dataclass(frozen=True, eq=False)
class _LeafGrid:
    """A grid that holds no others. Without a time, it belongs to every step."""

    element: Any
    path: tuple[str, ...]
    time: float | None

    @property
    def fields(self) -> frozenset[str]:
        return frozenset(item.get("Name", "") for item in self.element.iter("Attribute"))

    @property
    def series(self) -> object:
        """What it has in common with itself at other times."""
        return self.path, self.element.get("Name"), self.fields


class XdmfFile:
    """The first domain of a document."""

    def __init__(self, part: Part, block: str | None) -> None:
        self._block, self._notes = block, list[str]()
        self._folder, self._root = Path(part.path).parent, _document(Path(part.path))
        domain, *others = self._root.findall("Domain") or [self._root]
        self._unread = {
            f"Domain {other.get('Name', number)}": "is not the first domain, which alone is read."
            for number, other in enumerate(others, 2)
        }
        with chdir(self._folder):
            grids = list(self._grids_in(domain, (), None))
        # A grid without fields is there for the others to refer to.
        grids = [grid for grid in grids if grid.fields] or grids
        self._grids = list({(g.time, g.series): g for g in grids}.values())
        series: dict[object, list[float]] = {}
        for grid in grids:
            if grid.time is not None:
                series.setdefault(grid.series, []).append(grid.time)
        self._notes += [note for times in series.values() for note in notes_on_order(times)]
        self.times = tuple(sorted({grid.time for grid in grids if grid.time is not None}))

    def read(self, step: int) -> Reading:
        """Return a step."""
        time, unread = self.times[step] if self.times else None, dict(self._unread)
        with chdir(self._folder):  # VTK takes a colon in a path, as after a drive, for its end
            meshes = {g: self._mesh_of(g, unread) for g in self._grids if g.time in (time, None)}
        timed = [grid for grid in meshes if grid.time is not None]
        if timed and len(timed) < len(meshes) and self._block is None:
            for grid in _apart_from(timed, meshes):
                reason = f"is on the grid {'/'.join(grid.path)!r}. Choose that with --block."
                unread |= dict.fromkeys(grid.fields, reason)
                del meshes[grid]
        leaves = [Leaf(grid.path, mesh) for grid, mesh in meshes.items()]
        numbers = {name: v for mesh in meshes.values() for name, v in field_data(mesh).items()}
        return Reading(leaves, numbers, unread, self._notes)

    def _grids_in(
        self, parent: Any, path: tuple[str, ...], time: float | None
    ) -> Iterator[_LeafGrid]:
        members = [self._target(member) for member in parent.findall("Grid")]
        is_series = _entry(parent, "CollectionType") == "temporal"
        times = self._times_in(parent)
        if is_series and not times and parent.find(".//Time") is None and len(members) > 1:
            self._notes.append("An XDMF series states no times, so its steps are counted from 0.")
            times = list(range(len(members)))
        if is_series and len(times) > 1 and len(times) != len(members):
            raise MeshError(f"a series lists {len(times)} times for {len(members)} grids")
        seen: Counter[str] = Counter()
        for number, member in enumerate(members):
            own = self._times_in(member)[:1] or times[number:] or times or [time]
            name = member.get("Name", str(number))
            label = f"{name}[{seen[name]}]" if seen[name] else name
            seen[name] += 1
            inner = path if is_series else (*path, label)
            if member.find("Grid") is None:
                yield _LeafGrid(member, inner, own[0])
            else:
                yield from self._grids_in(member, inner, own[0])

    def _times_in(self, grid: Any) -> list[Any]:
        """Return a grid's own time, or the times that a series lists."""
        if (time := grid.find("Time")) is None:
            return []
        if (time := self._target(time)).get("Value"):
            return [to_float(time.get("Value"))]
        values = _values(self._target(time.find("DataItem"))).ravel()
        if (kind := _entry(time, "TimeType", "Type")) == "hyperslab":  # start, step and count
            values = values[0] + values[1] * np.arange(min(int(values[2]), len(grid)))
        return values[: 1 if kind == "range" else None].astype(float).tolist()

    def _target(self, element: Any, depth: int = 0) -> Any:
        """Return the element that a reference leads to, or else the element itself."""
        if not (reference := element.get("Reference")):
            return element
        path = (element.text or "").strip() if reference.upper() == "XML" else reference
        if not (found := self._root.xpath(path)) or depth > _DEEPEST:
            raise MeshError(f"the reference {path!r:.100} leads nowhere")
        return self._target(found[0], depth + 1)

    def _written_out(self, element: Any, depth: int = 0) -> Any:
        """Return a copy without references, in which each item has the type of its values."""
        if depth > _DEEPEST:
            raise MeshError("its references lead in a circle")
        element = self._target(element)
        if element.tag == "DataItem" and element.find("DataItem") is None:
            return _typed(element)
        copy = etree.Element(element.tag, {k: v for k, v in element.items() if "}" not in k})
        inner = element.iterchildren("Topology", "Geometry", "Attribute", "DataItem", "Grid")
        copy.extend(self._written_out(item, depth + 1) for item in inner)
        if element.tag == "DataItem" and _is_float(element):  # a part or a function of others
            copy.set("Precision", "8")
        return copy

    def _mesh_of(self, grid: _LeafGrid, unread: dict[str, str]) -> Any:
        element, shaped = self._written_out(grid.element), set()
        keys = Counter(
            (item.get("Name"), _entry(item, "Center")) for item in element.iter("Attribute")
        )
        if repeated := [name for (name, _), count in keys.items() if count > 1]:
            self._notes.append(f"An XDMF grid has {repeated[0]!r} twice. The later is taken.")
        for item in element.findall("Attribute"):
            name, centre = item.get("Name", ""), _entry(item, "Center") or "node"
            if centre not in ("node", "cell", "grid"):
                unread[name] = f"is centred on {centre!r}, which is not read."
                element.remove(item)
            elif _entry(item, "AttributeType", "Type").startswith(("vector", "tensor")):
                shape = _shape(item[0])
                if shape[1:] in ([4], [2, 2]):  # VTK takes every tensor for one in three dims
                    item.set("AttributeType", "Matrix")
                    item[0].set("Dimensions", f"{shape[0]} 1 4")  # VTK 9.5 misreads 2 2
                else:
                    shaped.add(name)
        if any(_entry(item, "GeometryType", "Type") == "origin_dxdy" for item in element):
            self._notes.append("The x and y of an XDMF grid with ORIGIN_DXDY are called y and z.")
        root = etree.Element("Xdmf", Version="2.0")
        etree.SubElement(root, "Domain").append(element)
        reader = new_reader("xdmf")
        reader.ReadFromInputStringOn()
        reader.SetInputString(etree.tostring(root).decode())
        reader.Update()
        mesh = reader.GetOutputDataObject(0)
        if mesh is None or not mesh.IsA("vtkDataSet"):
            raise MeshError(f"VTK finds no mesh in its grid {'/'.join(grid.path)!r}")
        for array in fields_on(mesh):
            if array.GetName() in shaped:
                name_components(array, COMPONENTS.get(array.GetNumberOfComponents(), ()))
        return mesh


def _apart_from(timed: list[_LeafGrid], meshes: dict[_LeafGrid, Any]) -> list[_LeafGrid]:
    """Return the grids that share neither mesh nor field with these, as DOLFINx's tags may not."""
    prints = {checksums_of(meshes[g]) for g in timed}
    fields = {f for g in timed for f in g.fields}
    return [g for g in meshes if not g.fields & fields and checksums_of(meshes[g]) not in prints]


class _LocalFiles(etree.Resolver):
    """Gives the parser documents on the disk, and nothing for a DTD or a URL."""

    def resolve(self, url: str, _public_id: str, context: Any) -> Any:
        path = Path(unquote(url))
        is_document = "://" not in url and path.suffix.lower() != ".dtd" and path.is_file()
        return self.resolve_string(_text_of(path) if is_document else b" ", context, base_url=url)


def _text_of(path: Path) -> bytes:
    wrong, right = (b"%s://www.w3.org/2001/XInclude" % scheme for scheme in (b"https", b"http"))
    return path.read_bytes().replace(wrong, right)


def _document(path: Path) -> Any:
    parser = etree.XMLParser(huge_tree=True, no_network=True, remove_comments=True)
    parser.resolvers.add(_LocalFiles())
    try:
        with chdir(path.parent):
            tree = etree.fromstring(_text_of(path), parser, base_url=path.name).getroottree()
            tree.xinclude()
    except etree.LxmlError as error:
        raise MeshError(f"its XML is damaged ({error})") from None
    return tree.getroot()


def _entry(element: Any, *names: str) -> str:
    """Return the first of these attributes that is given, in lower case."""
    return next((element.get(name).strip().lower() for name in names if element.get(name)), "")


def _is_float(item: Any) -> bool:
    return _entry(item, "NumberType", "DataType") in ("", "float")


def _heavy_file(item: Any, name: str) -> str:
    """Return the path of a file that an item names, which may be in an included document."""
    base = item.xpath("string(ancestor::*[@xml:base][1]/@xml:base)")
    return Path(Path(unquote(base)).parent, name.strip().replace("\\", "/")).as_posix()


def _dataset(item: Any) -> tuple[str, str]:
    file, _, name = (item.text or "").strip().rpartition(":")
    return _heavy_file(item, file), name


def _values(item: Any) -> np.ndarray:
    if _entry(item, "Format") != "hdf":
        return read_numbers((item.text or "").encode(), math.prod(_shape(item)))
    path, name = _dataset(item)
    with h5py.File(path, "r", locking=False) as file:
        return np.asarray(file[name][()])


def _shape(item: Any) -> list[int]:
    return [int(length) for length in item.get("Dimensions", "1").split()]


def _typed(item: Any) -> Any:
    """Return a copy of an item that states its type. Raises unless it is as long as it says."""
    copy, storage, count = deepcopy(item), _entry(item, "Format"), math.prod(_shape(item))
    if storage == "hdf":
        path, name = _dataset(item)
        with h5py.File(path, "r", locking=False) as file:
            if not isinstance(found := file.get(name), h5py.Dataset):
                raise MeshError(f"{path} lacks {name}")
            shape, size, dtype = found.shape, found.size, found.dtype
        if item.getparent().tag == "DataItem" and len(shape) == len(_shape(item)):
            copy.set("Dimensions", " ".join(map(str, shape)))  # a part is taken of it
            count = size
        copy.text = f"{path}:{name}"
        copy.attrib.pop("DataType", None)
        copy.set("NumberType", "Float" if dtype.kind == "f" else "Int")
        copy.set("Precision", "4" if dtype.kind == "f" and dtype.itemsize <= 4 else "8")
    elif storage == "binary":
        copy.text = name = _heavy_file(item, item.text or "")
        room = Path(name).stat().st_size - int(item.get("Seek", 0))
        width = 1 if "char" in _entry(item, "NumberType", "DataType") else item.get("Precision", 4)
        size = (
            min(count, room // int(width)) if _entry(item, "Compression") in ("", "raw") else count
        )
    else:
        values, name = _values(item), f"a list in {item.getparent().get('Name', 'it')}"
        whole = values.astype(np.int64) if not _is_float(item) else values
        size, copy.text = values.size, " ".join(map(repr, whole.tolist()))
        copy.set("Precision", item.get("Precision", "8" if _is_float(item) else "4"))
    if size != count:
        raise MeshError(f"{name} has {size} values, where its Dimensions say {count}")
    return copy
