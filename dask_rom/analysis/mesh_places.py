"""Linear interpolation between the nodes of a mesh, at a few places."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from dask_rom.errors import InputError, format_point
from dask_rom.formats.cells import Cells
from dask_rom.formats.mesh import SLACK
from dask_rom.tensor.polynomials import monomials

#: The cell around a place has one of the first so many nearest nodes; or, if long, of the second.
_NEAREST = (16, 256)
#: Without cells, a place lies in a hole if its nearest node has so many others that are nearer.
_HOLE_NEIGHBOURS = 12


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
    for row in np.flatnonzero(is_between):
        groups = _groups_near(tree, cells, places[row])
        found = next(filter(None, (_simplex(nodes, group, places[row]) for group in groups)), None)
        if found is None:
            place = format_point(dict(zip(names, places[row], strict=True)))
            raise InputError(f"A measurement at {place} is off the model's mesh.")
        corners[row], weights[row] = found
    stencils = [
        (corners, weights),
        *([_quadratic(tree, places, is_between)] if is_between.any() else []),
    ]
    return [(around[where.ravel()], shares[where.ravel()]) for around, shares in stencils]


def _quadratic(
    tree: KDTree, places: np.ndarray, is_between: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit by least squares, to twice as many of the nearest nodes as a quadratic has terms."""
    gaps, near = tree.query(places, min(2 * monomials(places[0], 2).size, tree.n))
    offsets = (tree.data[near] - places[:, None]) / gaps[:, -1:, None]
    weights = np.linalg.pinv(monomials(offsets, 2), rtol=SLACK)[:, 0]
    return near, np.where(is_between[:, None], weights, np.eye(1, near.shape[1]))


def _groups_near(tree: KDTree, cells: Cells | None, place: np.ndarray) -> Iterator[np.ndarray]:
    """Yield sets of nodes that may surround a place: cells, or else its nearest nodes."""
    for count in _NEAREST:
        gaps, near = tree.query(place, min(count, tree.n))
        if cells is not None:
            ends, is_near = np.cumsum(cells.sizes), np.zeros(tree.n, bool)
            is_near[near] = True
            for cell in np.unique(
                np.searchsorted(ends, np.flatnonzero(is_near[cells.nodes]), "right")
            ):
                yield cells.nodes[ends[cell] - cells.sizes[cell] : ends[cell]]
        elif gaps[0] <= tree.query(tree.data[near[0]], min(_HOLE_NEIGHBOURS + 1, tree.n))[0][-1]:
            yield near


def _simplex(
    nodes: np.ndarray, group: np.ndarray, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    offsets = nodes[group] - place
    reach = SLACK * np.abs(offsets).max()
    if (offsets.min(axis=0) > reach).any() or (offsets.max(axis=0) < -reach).any():
        return None
    with suppress(QhullError):  # a face or an edge among the cells has no volume
        pieces = Delaunay(offsets)
        if (found := int(pieces.find_simplex(0 * place, tol=SLACK))) >= 0:
            shares = pieces.transform[found, :-1] @ -pieces.transform[found, -1]
            return group[pieces.simplices[found]], np.append(shares, 1 - shares.sum())
    return None
