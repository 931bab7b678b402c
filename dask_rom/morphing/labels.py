"""Labels that say which facets, sharp edges and corners of two paired parts may meet."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from dask_rom.morphing.boundary import RIM, BoundaryPart
from dask_rom.morphing.pairing import FORBIDDEN, by_moments
from dask_rom.morphing.simplices import components, random_keys, unit

#: More patches than this are the bumps of a rough surface.
_MOST_PATCHES = 1000
#: The label of an edge or a corner whose neighbours do not tell where it belongs.
UNSURE = 0


@dataclass(frozen=True, eq=False)
class Elements:
    """Corners, sharp edges or facets. Each may only meet those that have its label."""

    simplices: np.ndarray
    labels: np.ndarray
    #: Unit vectors out of the body.
    directions: np.ndarray

    def facing(self, outward: np.ndarray) -> "Elements":
        """Return the elements with the directions that their nodes have now."""
        return replace(self, directions=unit(outward[self.simplices].sum(axis=1)))

    def __getitem__(self, key: np.ndarray) -> "Elements":
        return Elements(self.simplices[key], self.labels[key], self.directions[key])


def labelled(
    ours: BoundaryPart, theirs: BoundaryPart, *, is_rough: bool
) -> list[tuple[Elements, Elements]]:
    """Return the corners of both parts; then, in space, their sharp edges; and then their facets.

    Facets are labelled by their patch, or else by their name. An edge or a corner is labelled by
    the set of labels that meet there.
    """
    regions = (None if is_rough else _paired_patches(ours, theirs)) or (ours.names, theirs.names)
    here, there = map(_elements, (ours, theirs), regions, _paired_rims(ours, theirs))
    return [(_if_shared(a, b), _if_shared(b, a)) for a, b in zip(here, there, strict=True)]


def _paired_patches(
    ours: BoundaryPart, theirs: BoundaryPart
) -> tuple[np.ndarray, np.ndarray] | None:
    """Number the patches of both alike, if all have partners with the same neighbours."""
    count = ours.patches.max() + 1
    if not 1 < count <= _MOST_PATCHES or count != theirs.patches.max() + 1:
        return None
    here, there = (
        _means(
            np.column_stack([nodes[part.facets].mean(axis=1) / theirs.radius, part.normals]),
            part.patches,
            part.sizes,
        )
        for part, nodes in (
            (ours, by_moments([ours], [theirs], ours.nodes)),
            (theirs, theirs.nodes),
        )
    )
    names = [part.names[np.unique(part.patches, return_index=True)[1]] for part in (ours, theirs)]
    differs = names[0][:, None] != names[1]
    rows, partners = linear_sum_assignment(cdist(here, there) ** 2 + FORBIDDEN * differs)
    patches = partners[ours.patches], theirs.patches
    neighbours = [
        {(a, b) for a, b in np.sort(np.hstack([own, RIM])[part.ridges[1]]).tolist() if a != b}
        for part, own in zip((ours, theirs), patches, strict=True)
    ]
    return patches if neighbours[0] == neighbours[1] and not differs[rows, partners].any() else None


def _paired_rims(ours: BoundaryPart, theirs: BoundaryPart) -> tuple[np.ndarray, np.ndarray]:
    """Number the rims of two open surfaces alike, by place and size. Each node gets its rim's."""
    numbers, places = [], []
    for part, nodes in (ours, by_moments([ours], [theirs], ours.nodes)), (theirs, theirs.nodes):
        ridges = part.ridges[0][part.ridges[1][:, 1] == RIM]
        groups = components(ridges[:, [0, -1]], len(nodes))[ridges[:, 0]]
        rims, ends = np.unique(groups, return_inverse=True)[1], nodes[ridges[:, [0, -1]]]
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) + np.finfo(float).tiny
        radii = np.bincount(rims, lengths) / (2 * np.pi)
        places.append(np.column_stack([_means(ends.mean(axis=1), rims, lengths), radii]))
        numbers.append(np.zeros(len(nodes), int))
        numbers[-1][ridges] = rims[:, None]
    if not 0 < len(places[0]) == len(places[1]):
        return 0 * numbers[0], 0 * numbers[1]
    return linear_sum_assignment(cdist(*places) ** 2)[1][numbers[0]], numbers[1]


def _means(values: np.ndarray, groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    totals = np.bincount(groups, weights).clip(np.finfo(float).tiny)
    return np.transpose([np.bincount(groups, weights * column) / totals for column in values.T])


def _elements(part: BoundaryPart, regions: np.ndarray, rims: np.ndarray) -> list[Elements]:
    ridges, facets = (one[part.is_sharp] for one in part.ridges)
    # Regions get the even numbers, and rims the odd ones.
    beside = np.where(facets == RIM, 2 * rims[ridges[:, :1]] + 1, 2 * regions[facets])
    keys = random_keys(2 * max(regions.max(), rims.max()) + 2)
    meetings = np.stack(np.broadcast_arrays(ridges[:, :, None], beside[:, None]), axis=-1)
    nodes, met = np.unique(meetings.reshape(-1, 2), axis=0).T
    sums = np.zeros(len(part.nodes), np.uint64)
    np.add.at(sums, nodes, keys[met])
    sums[np.bincount(nodes, minlength=len(sums)) < 2] = UNSURE
    corners, outward = part.corners, part.outward(part.nodes)
    found = [Elements(corners[:, None], sums[corners], outward[corners])]
    if ridges.shape[1] == 2:
        labels = np.where(beside[:, 0] != beside[:, 1], keys[beside].sum(axis=1), UNSURE)
        found.append(Elements(ridges, labels, unit(outward[ridges].sum(axis=1))))
    return [*found, Elements(part.facets, keys[2 * regions], part.normals)]


def _if_shared(own: Elements, other: Elements) -> Elements:
    """Keep the labels that both have; of corners, those that both have equally often."""
    is_shared = np.isin(own.labels, other.labels)
    if own.simplices.shape[1] == 1:
        counts = Counter(own.labels.tolist()), Counter(other.labels.tolist())
        is_shared = np.array([counts[0][x] == counts[1][x] for x in own.labels.tolist()], bool)
    return replace(own, labels=np.where(is_shared, own.labels, UNSURE))
