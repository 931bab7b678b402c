"""Cells for a cloud of points, which may fill an area or a volume, or lie on a curve or surface."""

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from dask_rom.errors import InputError
from dask_rom.morphing.simplices import components, edges_of
from dask_rom.tensor.indexing import spread

#: A point's neighbourhood has this many others for each dimension of the space.
_NEIGHBOURS = 4
#: This many points tell a property of the whole cloud.
_SURVEYED = 1000
#: Neighbourhoods are flat if they typically spread across by less than this share of their width.
_FLAT = 0.25
#: A simplex may be part of a void if its circumsphere's radius is this many spacings of the points.
_LOOSE = 1.2
#: Or, among uneven points, this many times the upper quartile of those radii.
_UNUSUAL = 1.8
#: A void is a hole if some radius in it is this many times as large again.
_HOLE = 2
#: Two neighbours make no triangle with a point if they are further apart round it than this.
_WIDEST_ANGLE = 0.9 * np.pi


def triangulate(points: np.ndarray) -> np.ndarray:
    """Return simplices between distinct points, which leave out holes and bays."""
    count, dimension = points.shape
    if count <= dimension + 1:
        raise InputError(f"Its {count} points are too few to show a shape.")
    gaps, near = KDTree(points).query(points, min(_NEIGHBOURS * dimension + 1, count))
    some = points[near[spread(count, _SURVEYED)]]
    widths = np.linalg.svd(some - some.mean(axis=1, keepdims=True), compute_uv=False)
    if np.median(widths[:, -1] / widths[:, 0]) < _FLAT:
        return _fans(points, near).astype(np.int32)
    spacings = gaps[:, 1 : 2 * dimension + 1].mean(axis=1)
    return _alpha_shape(points, spacings).astype(np.int32)


def _alpha_shape(points: np.ndarray, spacings: np.ndarray) -> np.ndarray:
    """Return Delaunay's simplices but for voids (Edelsbrunner's α-shape, with a local α)."""
    try:
        whole = Delaunay(points - points.mean(axis=0))
    except QhullError:
        raise InputError("Its points cannot be joined into cells. Give it cells.") from None
    edges = edges_of(points, whole.simplices)
    centres = np.linalg.pinv(edges, rtol=1e-9) @ np.square(edges).sum(axis=2, keepdims=True) / 2
    looseness = np.linalg.norm(centres, axis=(1, 2)) / spacings[whole.simplices].mean(axis=1)
    looseness /= max(_LOOSE, _UNUSUAL * np.quantile(looseness, 0.75))
    is_loose = np.append(looseness > 1, True)  # the last stands for the outside
    own = np.arange(len(looseness)).repeat(whole.neighbors.shape[1])
    pairs = np.column_stack([own, whole.neighbors.ravel() % len(is_loose)])
    voids = components(pairs[is_loose[pairs].all(axis=1)], len(is_loose))
    return whole.simplices[~np.isin(voids[:-1], voids[np.append(looseness > _HOLE, True)])]


def _fans(points: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Join each point to its neighbours in its tangent plane. The fans of neighbours overlap."""
    offsets = points[near[:, 1:]] - points[:, None]
    axes = np.linalg.eigh(offsets.mT @ offsets).eigenvectors[..., ::-1]
    along, across = np.moveaxis((offsets @ axes)[..., :2], -1, 0)
    rows = np.arange(len(points))[:, None]
    if points.shape[1] == 2:
        sides = [  # the nearest neighbour on each
            np.hstack([rows, near[rows, 1 + side.argmax(axis=1)[:, None]]])[side.any(axis=1)]
            for side in (along > 0, along < 0)
        ]
        return np.unique(np.sort(np.vstack(sides)), axis=0)
    angles = np.arctan2(across, along)[:, : 2 * _NEIGHBOURS]
    order = angles.argsort(axis=1)
    ring, angles = near[rows, 1 + order], angles[rows, order]
    is_narrow = (np.roll(angles, -1, axis=1) - angles) % (2 * np.pi) < _WIDEST_ANGLE
    fans = np.stack(np.broadcast_arrays(rows, ring, np.roll(ring, -1, axis=1)), axis=-1)
    return np.unique(np.sort(fans[is_narrow]), axis=0)
