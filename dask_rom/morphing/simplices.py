"""Segments, triangles and tetrahedra: any cells split into them, and their sizes and faces."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dask_rom.errors import InputError
from dask_rom.formats.cells import POLYHEDRON, Cells

#: So many simplices, with their working copies, stay in the cache.
BATCH = 2**15
#: The nodes of each face of a solid, in order round the face, by VTK's numbering.
_FACES: dict[str, list[tuple[int, ...]]] = {
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [
        (0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7),
    ],
}  # fmt: skip
#: Each shape of cell, with its number of corners and VTK's numbers for it, curved kinds included.
_SHAPES = {
    "line": (2, (3, 21, 35, 68, 75)),
    "triangle": (3, (5, 22, 34, 69, 76)),
    "quad": (4, (8, 9, 23, 28, 30, 70, 77)),
    "tetra": (4, (10, 24, 71, 78)),
    "pyramid": (5, (14, 27, 74, 81)),
    "wedge": (6, (13, 26, 31, 32, 73, 80)),
    "hexahedron": (8, (11, 12, 25, 29, 33, 72, 79)),
}
#: By shape and number of nodes, the straight cells that a curved one consists of. Of any other,
#: only the corners are used.
_PIECES: dict[tuple[str, int], list[tuple[int, ...]]] = {
    ("line", 3): [(0, 2), (2, 1)],
    ("triangle", 6): [(0, 3, 5), (3, 1, 4), (5, 4, 2), (3, 4, 5)],
    ("quad", 8): [(0, 4, 7), (4, 1, 5), (5, 2, 6), (6, 3, 7), (4, 5, 6, 7)],
    ("quad", 9): [(0, 4, 8, 7), (4, 1, 5, 8), (8, 5, 2, 6), (7, 8, 6, 3)],
    ("tetra", 10): [
        (0, 4, 6, 7), (1, 4, 5, 8), (2, 5, 6, 9), (3, 7, 8, 9),
        (4, 5, 6, 8), (5, 6, 8, 9), (6, 7, 8, 9), (4, 6, 7, 8),
    ],
}  # fmt: skip
#: Pixels and voxels list their corners along the axes, and not round the cell.
_ROUND = {8: (0, 1, 3, 2), 11: (0, 1, 3, 2, 4, 5, 7, 6)}
_POLY_LINE = 4
_STRIP = 6
_POLYGON = 7
#: A direction is lost to rounding below this share of its length.
_FLAT = 1e-12


def split(cells: Cells, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells of the highest dimension as simplices, and the cell that each is from.

    Nodes get these `numbers`. Each face and each solid is a fan from its lowest node, so that
    neighbours split a face alike (Dompierre and others, 8th Meshing Roundtable, 1999).
    """
    found = [*_of_listed(cells, numbers), *_of_polyhedra(cells, numbers)]
    corners = max((rows.shape[1] for rows, _ in found), default=0)
    if not corners:
        return np.empty((0, 1), np.int32), np.empty(0, np.int32)
    rows, owners = zip(*(one for one in found if one[0].shape[1] == corners), strict=True)
    simplices, owner = (one[0] if len(one) == 1 else np.concatenate(one) for one in (rows, owners))
    is_proper = np.ones(len(simplices), bool)  # a collapsed cell names a node twice
    for i, j in zip(*np.triu_indices(corners, 1), strict=True):
        is_proper &= simplices[:, i] != simplices[:, j]
    return (simplices, owner) if is_proper.all() else (simplices[is_proper], owner[is_proper])


def _of_listed(cells: Cells, numbers: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for kind in set(np.unique(cells.types).tolist()) - {0, 1, 2, POLYHEDRON}:  # nor vertices
        shape = next((name for name, (_, kinds) in _SHAPES.items() if kind in kinds), None)
        for owners, rows in _tables(cells.sizes, cells.nodes, numbers, cells.types == kind):
            size = rows.shape[1]
            if shape:
                whole = _ROUND.get(kind, range(_SHAPES[shape][0]))
                pieces = _PIECES.get((shape, size), [tuple(whole)])
            elif kind in (_POLY_LINE, _STRIP, _POLYGON):
                width = {_POLY_LINE: 2, _STRIP: 3, _POLYGON: size}[kind]
                pieces = [tuple(range(i, i + width)) for i in range(size - width + 1)]
            else:
                raise InputError(f"Cells of VTK's type {kind} cannot be morphed.")
            for piece in pieces:
                own = rows if piece == tuple(range(size)) else rows[:, piece]
                if shape in _FACES:
                    for face in _FACES[shape]:
                        yield from _cones(own[:, face], own.min(axis=1), owners)
                elif shape == "tetra" or len(piece) < 4:
                    yield own, owners
                else:
                    yield from ((triangles, owners) for triangles in _fans(own))


def _of_polyhedra(cells: Cells, numbers: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    if cells.face_counts is None or cells.face_sizes is None or cells.face_nodes is None:
        return
    owners = np.repeat(np.arange(len(cells.types), dtype=np.int32), cells.face_counts)
    lowest = np.full(len(cells.types), len(numbers), np.int32)
    np.minimum.at(lowest, np.repeat(owners, cells.face_sizes), numbers[cells.face_nodes])
    is_wanted = cells.types[owners] == POLYHEDRON
    for faces, rows in _tables(cells.face_sizes, cells.face_nodes, numbers, is_wanted):
        yield from _cones(rows, lowest[owners[faces]], owners[faces])


def _tables(
    sizes: np.ndarray, nodes: np.ndarray, numbers: np.ndarray, is_wanted: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the wanted items of each size, and a row of nodes for each."""
    for size in np.unique(sizes[is_wanted]):
        is_chosen = is_wanted & (sizes == size)
        own = nodes if is_chosen.all() else nodes[np.repeat(is_chosen, sizes)]
        yield np.flatnonzero(is_chosen).astype(np.int32), numbers[own].reshape(-1, size)


def _fans(polygons: np.ndarray) -> Iterator[np.ndarray]:
    first, size = polygons.argmin(axis=1)[:, None], polygons.shape[1]
    for step in range(1, size - 1):
        yield np.take_along_axis(polygons, (first + np.array([0, step, step + 1])) % size, axis=1)


def _cones(
    faces: np.ndarray, apexes: np.ndarray, owners: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    is_opposite = faces.min(axis=1) != apexes
    for triangles in _fans(faces[is_opposite]):
        yield np.column_stack([apexes[is_opposite], triangles]), owners[is_opposite]


def batches(count: int, size: int = BATCH) -> Iterator[slice]:
    """Yield slices that cover this many items."""
    return (slice(first, first + size) for first in range(0, count, size))


def incidence(simplices: np.ndarray, count: int) -> sparse.csr_array:
    """Return which of `count` nodes each simplex has, as ``(simplex, node)``."""
    ends = np.arange(0, simplices.size + 1, simplices.shape[1], dtype=simplices.dtype)
    entries = np.ones(simplices.size, bool), simplices.ravel(), ends
    return sparse.csr_array(entries, shape=(len(simplices), count))


def neighbours(simplices: np.ndarray, count: int) -> sparse.csr_array:
    """Return which of `count` nodes share a simplex, as ``(node, node)``."""
    members = incidence(simplices, count)
    return members.T.tocsr() @ members


def longest_edges(nodes: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """Return the length of each simplex's longest edge from its first corner."""
    return np.linalg.norm(edges_of(nodes, simplices), axis=2).max(axis=1, initial=0)


def components(pairs: np.ndarray, count: int) -> np.ndarray:
    """Return a number for each item, which is the same for those that these pairs connect."""
    links = sparse.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    return connected_components(links, directed=False)[1]


def random_keys(count: int) -> np.ndarray:
    """Return a key for each node. The sum of some, modulo 2⁶⁴, names that set of nodes."""
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)


def without(simplices: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return each simplex's face opposite one of its corners."""
    others = np.arange(simplices.shape[1] - 1)
    return np.take_along_axis(simplices, others + (others >= corners[:, None]), axis=1)


def unshared_faces(simplices: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the simplex and the opposite corner of each face that no other simplex has."""
    of_nodes = random_keys(count)

    def keys(part: slice) -> np.ndarray:
        own = of_nodes[simplices[part]]
        return own.sum(axis=1, keepdims=True) - own

    ordered = np.empty(simplices.size, np.uint64)
    for part in batches(len(simplices)):
        ordered.reshape(simplices.shape)[part] = keys(part)
    ordered.sort()
    differs = np.concatenate([[True], ordered[1:] != ordered[:-1], [True]])
    single = np.append(ordered[differs[1:] & differs[:-1]], np.iinfo(np.uint64).max)
    is_single = np.empty(simplices.shape, bool)
    for part in batches(len(simplices)):
        is_single[part] = single[single.searchsorted(own := keys(part))] == own
    rows, corners = np.nonzero(is_single)
    return rows, corners


def edges_of(nodes: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """Return the vectors from each simplex's first corner to the others."""
    corners = nodes[simplices]
    return corners[:, 1:] - corners[:, :1]


def normals_of(nodes: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Return the normals of segments in a plane or of triangles in space, as long as their size."""
    edges = edges_of(nodes, facets)
    if nodes.shape[1] == 2:
        return edges[:, 0, ::-1] * [1, -1]
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return vectors with the length 1, or 0."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def orthonormal(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Q and R of ``(edge, axis, simplex)``, by Gram and Schmidt. A flat Q has zeros."""
    q, r = edges.copy(), np.zeros((len(edges), len(edges), edges.shape[2]))
    for i, edge in enumerate(edges):
        for j in range(i):
            r[j, i] = np.einsum("as,as->s", q[j], q[i])
            q[i] -= r[j, i] * q[j]
        squares = np.einsum("as,as->s", q[i], q[i])
        r[i, i] = np.where(squares > _FLAT**2 * np.einsum("as,as->s", edge, edge), squares, np.inf)
        q[i] /= np.sqrt(r[i, i], out=r[i, i])
    return q, r
