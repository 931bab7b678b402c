"""The nearest place on some simplices, for many points at once.

A k-d tree gives a node to start from. Of the simplices round it, the nearest is taken, and the
search moves to the corner of that which is nearest the point, until nothing is gained. Unlike a
search among the nearest centres, this works where cells are a thousand times longer than thick.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dask_rom.morphing.simplices import BATCH, batches, incidence, normals_of, orthonormal

#: A thin wall may lie between a point and its nearest node. So a point that is not reached from
#: there is also sought from its second nearest, and so on.
_STARTS = (1, 2, 5, 14)
#: A barycentric weight may be this far below zero by rounding.
_ROUNDING = 1e-10
#: A point is on the simplices if it is this near, as a share of their extent.
_ON_IT = 1e-14


@dataclass(frozen=True, eq=False)
class Located:
    """For each point a simplex, the barycentric weights of its nearest place, and the distance."""

    simplices: np.ndarray
    weights: np.ndarray
    distances: np.ndarray


class Locator:
    """Finds places on simplices of any dimension."""

    def __init__(self, nodes: np.ndarray, simplices: np.ndarray) -> None:
        self.nodes, self.simplices = nodes, simplices
        self._rings = incidence(simplices, len(nodes)).tocsc()
        self._used = np.flatnonzero(np.diff(self._rings.indptr))
        self._tree = KDTree(nodes[self._used], balanced_tree=False)
        self._size = float(np.linalg.norm(self._tree.maxes - self._tree.mins))

    def locate(self, points: np.ndarray, facing: np.ndarray | None = None) -> Located:
        """Find the points. With `facing`, a facet whose normal opposes that is a last resort."""
        count, corners = len(points), self.simplices.shape[1]
        found = Located(
            np.zeros(count, np.int32), np.zeros((count, corners)), np.full(count, np.inf)
        )
        size = BATCH * len(self._used) // self.simplices.size + 1
        enough = self._size * (_ON_IT if facing is None else 1)
        for start in (start for start in _STARTS if start <= len(self._used)):
            sought = np.flatnonzero(found.distances >= enough)
            for part in batches(len(sought), size):
                rows = sought[part]
                pivots = self._used[self._tree.query(points[rows], [start])[1][:, 0]]
                self._descend(points, facing, rows, pivots, found)
        return found

    def places(self, found: Located) -> np.ndarray:
        """Return the places that were found."""
        return np.einsum("pc,pca->pa", found.weights, self.nodes[self.simplices[found.simplices]])

    def _descend(
        self,
        points: np.ndarray,
        facing: np.ndarray | None,
        rows: np.ndarray,
        pivots: np.ndarray,
        found: Located,
    ) -> None:
        reached = np.full(len(rows), np.inf)
        while rows.size:
            simplices, weights, distances = self._nearest_round(
                pivots, points[rows], None if facing is None else facing[rows]
            )
            is_best = distances < found.distances[rows]
            best = rows[is_best]
            found.simplices[best], found.weights[best] = simplices[is_best], weights[is_best]
            found.distances[best] = distances[is_best]
            heaviest = self.simplices[simplices, weights.argmax(axis=1)]
            goes_on = (distances < reached) & (distances > 0) & (heaviest != pivots)
            rows, pivots, reached = rows[goes_on], heaviest[goes_on], distances[goes_on]

    def _nearest_round(
        self, pivots: np.ndarray, points: np.ndarray, facing: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return for each point the nearest of the simplices that have its pivot as a corner."""
        firsts = self._rings.indptr[pivots]
        counts = self._rings.indptr[pivots + 1] - firsts
        starts, owners = np.cumsum(counts) - counts, np.repeat(np.arange(len(pivots)), counts)
        tried = self._rings.indices[(firsts - starts)[owners] + np.arange(len(owners))]
        # As (corner, axis, simplex), since NumPy is slow along a short last axis.
        offsets = np.ascontiguousarray(self.nodes[self.simplices[tried]].transpose(1, 2, 0))
        offsets -= points[owners].T
        if len(offsets) > offsets.shape[1]:  # solids: where one holds the point, no other matters
            weights, is_solid = _projection(offsets)
            is_inside = is_solid & (weights.min(axis=0) >= -_ROUNDING)
            distances = np.where(is_inside, 0, np.inf)
            rest = ~np.logical_or.reduceat(is_inside, starts)[owners]
            weights[:, rest], distances[rest] = _nearest(offsets[..., rest])
        else:
            weights, distances = _nearest(offsets)
        if facing is not None:
            normals = normals_of(self.nodes, self.simplices[tried])
            distances += self._size * (np.vecdot(normals, facing[owners]) < 0)
        least = np.flatnonzero(distances == np.minimum.reduceat(distances, starts)[owners])
        best = least[least.searchsorted(starts)]
        return tried[best], weights[:, best].T.clip(0), distances[best]


def _projection(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights of the origin's foot on each simplex's plane, and which are not flat."""
    q, r = orthonormal(offsets[1:] - offsets[0])
    weights = np.empty((len(offsets), offsets.shape[2]))
    along = -np.einsum("eas,as->es", q, offsets[0])
    for i in reversed(range(len(q))):
        later = np.einsum("es,es->s", r[i, i + 1 :], weights[i + 2 :])
        weights[i + 1] = (along[i] - later) / r[i, i]
    weights[0] = 1 - weights[1:].sum(axis=0)
    return weights, np.isfinite(np.einsum("ees->s", r))


def _nearest(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights and the distance of each simplex's place nearest to the origin.

    If the foot lies outside, that place is on a face whose opposite corner has a negative weight.
    """
    weights, _ = _projection(offsets)
    is_beyond = weights < 0
    distances = np.linalg.norm(np.einsum("cs,cas->as", weights, offsets), axis=0)
    distances[is_beyond.any(axis=0)] = np.inf
    for corner in np.flatnonzero(is_beyond.any(axis=1)):
        which, others = np.flatnonzero(is_beyond[corner]), np.delete(range(len(offsets)), corner)
        on_face, gaps = _nearest(offsets[..., which][others])
        is_nearer = gaps < distances[which]
        which = which[is_nearer]
        distances[which], weights[corner, which] = gaps[is_nearer], 0
        weights[others[:, None], which] = on_face[:, is_nearer]
    return weights, distances
