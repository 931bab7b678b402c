"""The cells of a mesh, and the coordinates that hold them. Needs only NumPy.

Cells that come sorted by the name of their type are held as tables: ``cells_<type>`` has a row of
node numbers per cell, with meshio's names and order of corners. All others, and all polygons and
polyhedra, are held as VTK lists them: ``cells_types``, ``cells_sizes`` and so on, one for each
entry of `Cells`. Either way, cell data is in the order of the file that it came from.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dask_rom.errors import unknown

AXES = ("x", "y", "z")
CELLS = "cells_"
POSITION = "node_position"
PLACES = ("node", "cell")
POLYHEDRON = 42
#: The components of vectors and tensors in VTK's order, by their number.
COMPONENTS = {
    2: ("x", "y"),
    3: AXES,
    6: ("xx", "yy", "zz", "xy", "yz", "xz"),
    9: ("xx", "xy", "xz", "yx", "yy", "yz", "zx", "zy", "zz"),
}
#: The attributes of a Dataset that name the fields which give curved cells their shape; each with
#: that field's place, and the role that VTK knows it by.
CURVING = {
    "vtk_rational_weights": ("node", "RationalWeights"),
    "vtk_higher_order_degrees": ("cell", "HigherOrderDegrees"),
}
#: Marks a table of wedges from a file, whose order of corners is that file's own.
AS_IN_FILE = {"corners": "as in the file"}

_SHAPES = ("CURVE", "TRIANGLE", "QUADRILATERAL", "TETRAHEDRON", "HEXAHEDRON", "WEDGE", "PYRAMID")
#: VTK's number for each type of cell.
_NUMBERS = {
    **{"empty": 0, "vertex": 1, "line": 3, "triangle": 5, "polygon": 7, "pixel": 8, "quad": 9},
    **{"tetra": 10, "voxel": 11, "hexahedron": 12, "wedge": 13, "pyramid": 14},
    **{"penta_prism": 15, "hexa_prism": 16, "line3": 21, "triangle6": 22, "quad8": 23},
    **{"tetra10": 24, "hexahedron20": 25, "wedge15": 26, "pyramid13": 27, "quad9": 28},
    **{"hexahedron27": 29, "quad6": 30, "wedge12": 31, "wedge18": 32, "hexahedron24": 33},
    **{"triangle7": 34, "line4": 35},
    **{f"VTK_LAGRANGE_{shape}": number for number, shape in enumerate(_SHAPES, 68)},
    **{f"VTK_BEZIER_{shape}": number for number, shape in enumerate(_SHAPES, 75)},
}
_FACES = {
    number
    for name, number in _NUMBERS.items()
    if re.search("(?i)^quad|_quad|triangle|polygon|pixel", name)
}
_CURVES = {
    number for name, number in _NUMBERS.items() if re.search("(?i)line|curve|vertex|empty", name)
}
#: VTK renumbered the nodes of these in version 2.1 of its XML files. Tables have the older order.
RENUMBERED = (_NUMBERS["VTK_LAGRANGE_HEXAHEDRON"], _NUMBERS["VTK_BEZIER_HEXAHEDRON"])
_NEVER_IN_TABLES = (_NUMBERS["empty"], _NUMBERS["polygon"], *RENUMBERED)
_TABLE_NAMES = {number: name for name, number in _NUMBERS.items() if number not in _NEVER_IN_TABLES}
#: Turns a wedge inside out. That is the step from meshio's order to VTK's before 9.7, and back.
WEDGE_ORDER = [0, 2, 1, 3, 5, 4]
_LIST_DIMS = {
    "types": "mesh_cell",
    "sizes": "mesh_cell",
    "nodes": "mesh_corner",
    "face_counts": "mesh_cell",
    "face_sizes": "mesh_face",
    "face_nodes": "mesh_face_corner",
}

Coordinates = dict[str, tuple[tuple[str, ...], np.ndarray]]


def place_of(dims: tuple[str, ...]) -> str | None:
    """Return "node" or "cell" for a field on those."""
    return next((dim for dim in dims if dim in PLACES), None)


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells as VTK lists them: the type and number of nodes of each, then all their nodes."""

    types: np.ndarray
    sizes: np.ndarray
    nodes: np.ndarray
    #: If there are polyhedra: each cell's number of faces, and those faces' sizes and nodes.
    face_counts: np.ndarray | None = None
    face_sizes: np.ndarray | None = None
    face_nodes: np.ndarray | None = None
    is_from_tables: bool = False

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray]) -> "Cells":
        """Return the cells that these coordinates hold, named without ``cells_``."""
        if "types" in arrays:
            lists = {name: arrays[name] for name in _LIST_DIMS if name in arrays}
            return cls(**lists, is_from_tables=False)
        names = sorted(arrays)
        if strangers := [name for name in names if name not in _NUMBERS]:
            raise unknown("type of cell", strangers[0], _NUMBERS)
        counts, widths = np.transpose([arrays[name].shape for name in names])
        nodes = [_turned(name, arrays[name]).ravel() for name in names]
        return cls(
            np.repeat(np.array([_NUMBERS[name] for name in names], np.uint8), counts),
            np.repeat(widths.astype(np.int32), counts),
            np.concatenate(nodes) if nodes[1:] else nodes[0],
            is_from_tables=True,
        )

    def coordinates(self) -> Coordinates:
        """Return the coordinates that hold these cells, in this order."""
        if np.array_equal(self.order_of_tables(), np.arange(len(self.types))):
            return self.tables()
        lists = {name: getattr(self, name) for name in _LIST_DIMS}
        return {CELLS + n: ((_LIST_DIMS[n],), v) for n, v in lists.items() if v is not None}

    def order_of_tables(self) -> np.ndarray:
        """Return the cells' numbers in the order that tables have. Empty if none can hold them."""
        numbers = np.flatnonzero(np.bincount(self.types)).tolist()
        if any(n not in _TABLE_NAMES or np.ptp(self.sizes[self.types == n]) for n in numbers):
            return np.empty(0, int)
        numbers.sort(key=_TABLE_NAMES.__getitem__)
        return np.concatenate([np.flatnonzero(self.types == number) for number in numbers])

    def tables(self) -> Coordinates:
        """Return a table for each type of cell."""
        numbers, tables = np.flatnonzero(np.bincount(self.types)).tolist(), {}
        for number in numbers:
            name, is_chosen = _TABLE_NAMES[number], self.types == number
            nodes = self.nodes[np.repeat(is_chosen, self.sizes)] if numbers[1:] else self.nodes
            rows = _turned(name, nodes.reshape(is_chosen.sum(), -1))
            tables[CELLS + name] = (table_dims(name), rows)
        return tables

    @property
    def dimensions(self) -> np.ndarray:
        """For each cell, 3 if it is a solid, 2 if it is a face, and else 1."""
        return 3 - np.isin(self.types, list(_FACES)) - 2 * np.isin(self.types, list(_CURVES))

    @property
    def dimension(self) -> int:
        """The highest of those."""
        return int(self.dimensions.max(initial=1))

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return for each cell the mean over its nodes of a value; NaN for a cell with none."""
        means, is_filled = np.full(len(self.sizes), np.nan), self.sizes > 0
        starts = (np.cumsum(self.sizes) - self.sizes)[is_filled]
        means[is_filled] = np.add.reduceat(values[self.nodes], starts) / self.sizes[is_filled]
        return means


def table_dims(name: str) -> tuple[str, ...]:
    """Return the dims of the table of one type of cell."""
    return f"{name}_cell", f"{name}_corner"


def _turned(name: str, rows: np.ndarray) -> np.ndarray:
    return rows[:, WEDGE_ORDER] if name == "wedge" else rows
