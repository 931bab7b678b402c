"""Linear interpolation between the nodes of a mesh, at a few places."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from dask_rom.errors import InputError, format_point
from dask_rom.formats.cells import Cells
from dask_rom.formats.mesh import SLACK
from dask_rom.tensor.polynomials import monomials

#: How many nearest nodes are searched for the cell around a place: first, and then for long cells.
_NEAREST = (16, 256)
#: In a cloud, a place is in a hole if its nearest node has this many nodes nearer than the place.
_HOLE_NEIGHBOURS = 12
#: Nodes lie on a surface or a curve if they spread across it by less than this share of their
#: spread along it. A place on it may be as far off, as a flat cell cuts across the true shape.
_FLAT = 0.2
#: Above the seam of two cells that meet at an angle, a place lies this far outside both.
_SEAM = 0.05


class _Simplex(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray
    #: Orthonormal rows along which it extends, and the place's distance from it.
    directions: np.ndarray
    distance: float


def on_mesh(
    names: Sequence[str], nodes: np.ndarray, cells: Cells | None, wanted: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return for each place the nodes of a simplex around it, and its barycentric weights.

    If some lie between nodes, also return the nodes and weights of a quadratic fit.
    """
    places, where = np.unique(wanted, axis=0, return_inverse=True)
    tree = KDTree(nodes, balanced_tree=False, compact_nodes=False)  # built for a few queries
    gaps, nearest = tree.query(places)
    corners = np.tile(nearest[:, None], nodes.shape[1] + 1)
    weights = np.eye(1, corners.shape[1]).repeat(len(places), axis=0)
    is_between = gaps > SLACK * np.ptp(nodes, axis=0).max()
    # For each place, what projects onto the directions in which the mesh extends there.
    tangents = np.tile(np.eye(nodes.shape[1]), (len(places), 1, 1))
    is_solid = cells is not None and cells.dimension >= nodes.shape[1]
    for row in np.flatnonzero(is_between):
        if (found := _around(tree, cells, places[row], is_solid)) is None:
            place = format_point(dict(zip(names, places[row], strict=True)))
            raise InputError(f"A measurement at {place} is off the model's mesh.")
        weights[row] = 0
        count, tangents[row] = len(found.nodes), found.directions.T @ found.directions
        corners[row, :count], weights[row, :count] = found.nodes, found.weights
    stencils = [
        (corners, weights),
        *([quadratic_stencil(tree, places, is_between, tangents)] if is_between.any() else []),
    ]
    return [(around[where.ravel()], shares[where.ravel()]) for around, shares in stencils]


def quadratic_stencil(
    tree: KDTree, places: np.ndarray, is_between: np.ndarray, tangents: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit by least squares, to twice as many of the nearest nodes as a quadratic has terms."""
    gaps, near = tree.query(places, min(2 * monomials(places[0], 2).size, tree.n))
    offsets = (tree.data[near] - places[:, None]) @ tangents / gaps[:, -1:, None]
    dimensions = np.trace(tangents, axis1=1, axis2=2).round()[:, None]
    is_used = np.arange(near.shape[1]) < (dimensions + 1) * (dimensions + 2)
    weights = np.linalg.pinv(monomials(offsets, 2) * is_used[..., None], rtol=SLACK)[:, 0]
    return near, np.where(is_between[:, None], weights, np.eye(1, near.shape[1]))


def _groups_near(
    tree: KDTree, cells: Cells | None, place: np.ndarray, count: int
) -> Iterator[np.ndarray]:
    """Yield sets of nodes that may surround a place: cells, or else its `count` nearest nodes."""
    gaps, near = tree.query(place, min(count, tree.n))
    if cells is not None:
        ends, is_near = np.cumsum(cells.sizes), np.zeros(tree.n, bool)
        is_near[near] = True
        for cell in np.unique(np.searchsorted(ends, np.flatnonzero(is_near[cells.nodes]), "right")):
            yield cells.nodes[ends[cell] - cells.sizes[cell] : ends[cell]]
    elif gaps[0] <= tree.query(tree.data[near[0]], min(_HOLE_NEIGHBOURS + 1, tree.n))[0][-1]:
        yield near


def _around(
    tree: KDTree, cells: Cells | None, place: np.ndarray, is_solid: bool
) -> _Simplex | None:
    """Return the solid around a place; or else the nearest piece of a surface or a curve."""
    flat: list[_Simplex] = []
    for count in _NEAREST:
        for group in _groups_near(tree, cells, place, count):
            offsets = tree.data[group] - place
            if len(group) > len(place) and (found := _simplex(group, offsets, np.eye(len(place)))):
                return found
            flat += filter(
                None,
                (_simplex(group, offsets, one) for one in (() if is_solid else _tangents(offsets))),
            )
        if flat and cells is not None:  # but the nearest nodes of a solid cloud may lie in a plane
            break
    return min(flat, key=lambda simplex: simplex.distance, default=None)


def _tangents(offsets: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the directions of each plane or line in which some nodes nearly lie."""
    _, spreads, axes = np.linalg.svd(offsets - offsets.mean(axis=0), full_matrices=False)
    for count in range(1, min(offsets.shape[1] - 1, np.sum(spreads > SLACK * spreads[0])) + 1):
        if spreads[count:].max(initial=0) < _FLAT * spreads[count - 1]:
            yield axes[:count]


def _simplex(group: np.ndarray, offsets: np.ndarray, directions: np.ndarray) -> _Simplex | None:
    """Return the simplex of these nodes that holds the origin, seen along these directions."""
    seen = offsets @ directions.T
    slack = SLACK if len(directions) == offsets.shape[1] else _SEAM
    reach = slack * np.abs(seen).max()
    if (seen.min(axis=0) > reach).any() or (seen.max(axis=0) < -reach).any():
        return None
    if len(directions) == 1:
        order = np.argsort(seen[:, 0])
        first = np.clip(seen[order, 0].searchsorted(0) - 1, 0, len(order) - 2)
        corners = order[first : first + 2]
        if not np.ptp(ends := seen[corners, 0]):
            return None
        weights = np.array([ends[1], -ends[0]]) / np.ptp(ends)
    else:
        corners = None
        with suppress(QhullError):  # a face or an edge among the cells has no volume
            pieces = Delaunay(seen)
            maps = np.nan_to_num(pieces.transform, nan=np.inf)
            with np.errstate(invalid="ignore"):
                shares = np.vecdot(maps[:, :-1], -maps[:, -1:])
                shares = np.column_stack([shares, 1 - shares.sum(axis=1)])
            least = np.nan_to_num(shares.min(axis=1), nan=-np.inf)
            if least.max() >= -slack:
                corners, weights = pieces.simplices[least.argmax()], shares[least.argmax()]
        if corners is None:
            return None
    inside = weights.clip(0) / weights.clip(0).sum()
    distance = float(np.linalg.norm(inside @ offsets[corners]))
    size = np.linalg.norm(np.ptp(offsets[corners], axis=0))
    return (
        _Simplex(group[corners], weights, directions, distance)
        if distance <= _FLAT * size
        else None
    )
