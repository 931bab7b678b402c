"""One unstructured grid as a ``.vtu`` or a legacy ``.vtk`` file.

VTK's own writers are not used. They put names into XML unescaped, and write versions of the formats
that older programs refuse; and a prediction should not need VTK to be installed.
"""

import base64
import re
import string
import zlib
from collections.abc import Sequence
from typing import IO
from urllib.parse import quote
from xml.sax.saxutils import quoteattr

import numpy as np

from dask_rom.errors import InputError, warn
from dask_rom.formats.cells import POLYHEDRON, RENUMBERED, Cells

#: Each has a row per point or cell, and a column per component.
Arrays = dict[str, np.ndarray]

#: The data is compressed in blocks of this size, which bounds a reader's buffer.
_BLOCK_BYTES = 2**20
_XML_TYPES = {"<f8": "Float64", "<i8": "Int64", "u1": "UInt8"}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
#: A legacy reader takes names of 255 characters at most.
_LONGEST_LEGACY_NAME = 255


class XmlWriter:
    """Writes ``.vtu`` files that share their cells, which are encoded once."""

    def __init__(
        self, cells: Cells, roles: dict[str, str], components: dict[str, list[str]]
    ) -> None:
        self._roles, self._components = roles, components
        lists = {"connectivity": cells.nodes, "offsets": np.cumsum(cells.sizes)}
        if cells.face_counts is not None:
            faces, lengths = _face_stream(cells)
            lists |= {"faces": faces, "faceoffsets": np.where(lengths, np.cumsum(lengths), -1)}
        self._cells = [_data_array(name, values, "<i8") for name, values in lists.items()]
        self._cells.append(_data_array("types", cells.types, "u1"))
        self._count = len(cells.types)
        self._version = "2.2" if _is_renumbered(cells) else "0.1"

    def write(
        self, file: IO[bytes], points: np.ndarray, on_points: Arrays, on_cells: Arrays
    ) -> None:
        """Write one snapshot."""
        file.write(
            f'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="{self._version}" '
            'byte_order="LittleEndian" compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{self._count}">\n'.encode()
        )
        file.writelines([b"<Points>\n", _data_array("Points", points, "<f8"), b"</Points>\n"])
        file.writelines([b"<Cells>\n", *self._cells, b"</Cells>\n"])
        for tag, arrays in ((b"PointData", on_points), (b"CellData", on_cells)):
            roles = {role: name for role, name in self._roles.items() if name in arrays}
            file.write(b"<%s%s>\n" % (tag, _attributes(roles).encode()))
            for name, values in arrays.items():
                is_degree = name == roles.get("HigherOrderDegrees")  # VTK would cut 1.999 to 1
                exact = np.round(values) if is_degree else values
                file.write(_data_array(name, exact, "<f8", self._components.get(name, [])))
            file.write(b"</%s>\n" % tag)
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


class LegacyWriter:
    """Writes binary ``.vtk`` files of version 4.2 that share their cells."""

    def __init__(self, cells: Cells) -> None:
        if _is_renumbered(cells):
            raise InputError("A .vtk file would twist this mesh's curved hexahedra. Write .vtu.")
        sizes, items = cells.sizes, cells.nodes
        if cells.face_counts is not None:  # a polyhedron lists its faces in place of its nodes
            faces, lengths = _face_stream(cells)
            is_polyhedron = cells.types == POLYHEDRON
            sizes = np.where(is_polyhedron, lengths, cells.sizes)
            items, in_faces = np.empty(sizes.sum(), np.int64), np.repeat(is_polyhedron, sizes)
            items[in_faces] = faces
            items[~in_faces] = cells.nodes[np.repeat(~is_polyhedron, cells.sizes)]
        stream, self._count = _with_sizes(items, sizes), len(sizes)
        self._cells = [
            _section(f"CELLS {self._count} {len(stream)}", stream, ">i4"),
            _section(f"CELL_TYPES {self._count}", cells.types, ">i4"),
        ]

    def write(
        self, file: IO[bytes], points: np.ndarray, on_points: Arrays, on_cells: Arrays
    ) -> None:
        """Write one snapshot."""
        file.write(b"# vtk DataFile Version 4.2\ndask_rom\nBINARY\nDATASET UNSTRUCTURED_GRID\n")
        file.writelines([_section(f"POINTS {len(points)} double", points, ">f8"), *self._cells])
        for heading, arrays in (
            (f"POINT_DATA {len(points)}", on_points),
            (f"CELL_DATA {self._count}", on_cells),
        ):
            if arrays:
                file.write(f"{heading}\nFIELD FieldData {len(arrays)}\n".encode())
            for name, values in arrays.items():
                label = quote(name, safe=string.punctuation.replace("%", ""))  # as VTK escapes
                if len(label) > _LONGEST_LEGACY_NAME:
                    raise InputError(f"The name {name!r} is too long for .vtk. Write .vtu instead.")
                file.write(
                    _section(f"{label} {values.shape[1]} {len(values)} double", values, ">f8")
                )


def _is_renumbered(cells: Cells) -> bool:
    return not cells.is_from_tables and bool(np.isin(cells.types, RENUMBERED).any())


def _section(heading: str, values: np.ndarray, dtype: str) -> bytes:
    return b"%s\n%s\n" % (heading.encode(), values.astype(dtype).tobytes())


def _attributes(texts: dict[str, str]) -> str:
    written = ""
    for key, text in texts.items():
        label = _NOT_IN_XML.sub(lambda match: f"%{ord(match[0]):02X}", text)
        if label != text:
            warn(f"XML cannot hold the name {text!r}, so it is written as {label!r}.")
        written += f" {key}={quoteattr(label)}"
    return written


def _data_array(name: str, values: np.ndarray, dtype: str, components: Sequence[str] = ()) -> bytes:
    names = {"Name": name} | {f"ComponentName{i}": text for i, text in enumerate(components)}
    content = np.ascontiguousarray(values, dtype).ravel().view(np.uint8).data
    starts = range(0, len(content), _BLOCK_BYTES)
    blocks = [zlib.compress(content[start : start + _BLOCK_BYTES], 1) for start in starts]
    last = len(content) - starts[-1] if starts else 0
    header = np.array([len(blocks), _BLOCK_BYTES, last, *map(len, blocks)], "<u4").tobytes()
    width = f' NumberOfComponents="{values.shape[1]}"' if values.shape[1:] > (1,) else ""
    tag = f'<DataArray type="{_XML_TYPES[dtype]}"{_attributes(names)}{width} format="binary">'
    data = base64.b64encode(header) + base64.b64encode(b"".join(blocks))
    return b"%s\n%s\n</DataArray>\n" % (tag.encode(), data)


def _with_sizes(items: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return consecutive lists of these sizes, each preceded by its size."""
    return np.insert(items, np.cumsum(sizes) - sizes, sizes)


def _face_stream(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Return each polyhedron's number of faces followed by those, and each cell's share of that."""
    counts, sizes, nodes = map(np.asarray, (cells.face_counts, cells.face_sizes, cells.face_nodes))
    face_starts = np.concatenate([[0], np.cumsum(sizes + 1)])
    bounds = face_starts[np.concatenate([[0], np.cumsum(counts)])]
    has_faces = counts > 0
    stream = np.insert(_with_sizes(nodes, sizes), bounds[:-1][has_faces], counts[has_faces])
    return stream, np.diff(bounds) + has_faces
