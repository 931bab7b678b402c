"""A mesh's boundary, with what must meet its partner: parts, patches, sharp edges and corners.

A *facet* is a segment in a plane, or a triangle in space. Facets meet in *ridges*, which are nodes
or edges. A *part* is a connected set of facets, such as a hole's. A *patch* is a smooth piece of a
part that has one name. A curve in a plane, or a surface in space, is its own boundary.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_rom.errors import InputError
from dask_rom.morphing.domain import Domain
from dask_rom.morphing.locator import Locator
from dask_rom.morphing.simplices import (
    components,
    normals_of,
    random_keys,
    unit,
    unshared_faces,
    without,
)

#: Facets meet in a sharp ridge if they turn by more than this. A circle of 11 segments does not.
_SHARP = np.radians(35)
#: A curve also has a corner where it turns by this much, if it is nearly straight on both sides.
_KINK = np.radians(8)
#: Nearly straight is turning by less than this share of that.
_STRAIGHT = 0.2
#: A face is inside the mesh if this share of its cell's depth beyond it lies another cell.
_BEYOND = 1e-4
#: A facet with less than this share of its longest edge as its width has no normal to speak of.
_SLIVER = 1e-5
#: Normals with a lower product than this are opposite.
_FACE_TO_FACE = -0.99
#: Stands for the missing facet beside a rim.
RIM = -1


@dataclass(frozen=True, eq=False)
class BoundaryPart:
    """A connected part of a boundary."""

    #: The domain's numbers of its nodes, and their positions.
    numbers: np.ndarray
    nodes: np.ndarray
    #: Their normals point out of a solid, and to one side of a surface.
    facets: np.ndarray
    #: For each facet, the number of its named boundary from 1; or 0.
    names: np.ndarray
    #: Whether the facets overlap and have no side, as those of a cloud on a surface.
    is_loose: bool

    @cached_property
    def sizes(self) -> np.ndarray:
        """Each facet's length or area."""
        return np.linalg.norm(normals_of(self.nodes, self.facets), axis=1)

    @cached_property
    def is_sliver(self) -> np.ndarray:
        """Which facets are too narrow to have a normal."""
        corners = self.nodes[self.facets]
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        return self.sizes < _SLIVER * longest ** (self.nodes.shape[1] - 1)

    @cached_property
    def normals(self) -> np.ndarray:
        """Each facet's unit normal; for a sliver, a neighbour's."""
        normals, is_sliver = unit(normals_of(self.nodes, self.facets)), self.is_sliver
        pairs = self.ridges[1][self.ridges[1][:, 1] != RIM]
        for own, other in (pairs.T, pairs.T[::-1]):
            adopts = is_sliver[own] & ~is_sliver[other]
            normals[own[adopts]] = normals[other[adopts]]
        return normals

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of the places on it, which do not depend on its mesh."""
        shares, count = self.sizes / self.sizes.sum(), self.facets.shape[1]
        mean = shares @ self.nodes[self.facets].mean(axis=1)
        corners = self.nodes[self.facets] - mean
        points = np.concatenate([corners, corners.sum(axis=1, keepdims=True)], axis=1)
        return mean, np.einsum("f,fca,fcb->ab", shares, points, points) / (count * (count + 1))

    @property
    def radius(self) -> float:
        """The root mean square of its distance from its mean."""
        return float(np.sqrt(self.moments[1].trace()))

    @property
    def enclosed(self) -> float:
        """The area or volume inside it, which is negative for a hole."""
        offsets = self.nodes[self.facets[:, 0]] - self.moments[0]
        return (
            float(np.vecdot(offsets, normals_of(self.nodes, self.facets)).sum()) / offsets.shape[1]
        )

    @cached_property
    def ridges(self) -> tuple[np.ndarray, np.ndarray]:
        """Each ridge's nodes, and the two facets beside it."""
        nodes, beside, _ = _ridges(self.facets)
        return (nodes[:0], beside[:0]) if self.is_loose else (nodes, beside)

    @cached_property
    def euler_number(self) -> int | None:
        """Nodes less edges plus faces; None if the part branches, or touches itself.

        Each handle of a surface lowers it by 2, and each rim by 1.
        """
        (nodes, beside), size = self.ridges, self.facets.shape[1]
        if self.is_loose or len(np.unique(np.sort(nodes), axis=0)) < len(nodes):
            return None
        if size == 2:
            return len(self.nodes) - len(self.facets)
        # The facets round a node must form one fan. So link their corners across each ridge.
        shared, pairs = nodes[beside[:, 1] != RIM], beside[beside[:, 1] != RIM]
        corners = (self.facets[pairs][:, None] == shared[:, :, None, None]).argmax(axis=3)
        fans = components((size * pairs[:, None] + corners).reshape(-1, 2), self.facets.size)
        is_whole = fans.max() + 1 == len(self.nodes)
        return len(self.nodes) - len(nodes) + len(self.facets) if is_whole else None

    @cached_property
    def is_sharp(self) -> np.ndarray:
        """Which ridges are rims, are sharp, or lie between two names."""
        nodes, (left, right) = self.ridges[0], self.ridges[1].T
        is_marked = (right == RIM) | (self.names[left] != self.names[right])
        if nodes.shape[1] == 1:
            return is_marked | _is_corner(self.nodes, self.facets)[nodes[:, 0]]
        return is_marked | (np.vecdot(self.normals[left], self.normals[right]) < np.cos(_SHARP))

    @cached_property
    def patches(self) -> np.ndarray:
        """The number of each facet's patch."""
        return components(self.ridges[1][~self.is_sharp], len(self.facets))

    @cached_property
    def corners(self) -> np.ndarray:
        """The nodes where sharp ridges are, end, branch or turn."""
        sharp = self.ridges[0][self.is_sharp]
        is_curve = sharp.shape[1] == 1
        return np.unique(sharp) if is_curve else np.flatnonzero(_is_corner(self.nodes, sharp))

    def outward(self, nodes: np.ndarray) -> np.ndarray:
        """Return the mean normal at each node, if the nodes were at these positions."""
        sums, normals = np.zeros_like(nodes), unit(normals_of(nodes, self.facets))
        np.add.at(sums, self.facets, normals[:, None])
        return unit(sums)

    def turned_over(self) -> "BoundaryPart":
        """Return the part with its normals on the other side."""
        return replace(self, facets=self.facets[:, ::-1])


def parts_of(domain: Domain, axes: np.ndarray, names: Sequence[str]) -> list[BoundaryPart]:
    """Return the parts of a domain's boundary, on these axes and with these named boundaries."""
    nodes, is_loose = domain.positions[:, axes], False
    if domain.dimension == len(axes):
        facets = _outer_facets(domain, nodes)
    elif domain.dimension == len(axes) - 1:
        is_loose = domain.is_cloud
        facets = domain.simplices if is_loose else _on_one_side(domain.simplices)
    else:
        raise InputError("It is a curve that leaves every plane of the axes, or a flat solid.")
    named = np.zeros(len(facets), int)
    for number, name in enumerate(names, 1):
        is_on = np.zeros(len(nodes), bool)
        is_on[domain.firsts[domain.boundaries[name]]] = True
        named[is_on[facets].all(axis=1)] = number
    pairs = np.column_stack([facets[:, :-1].ravel(), facets[:, 1:].ravel()])
    groups = components(pairs, len(nodes))[facets[:, 0]] * (not is_loose)
    parts = []
    for group in np.unique(groups):
        numbers, own = np.unique(facets[groups == group], return_inverse=True)
        parts.append(BoundaryPart(numbers, nodes[numbers], own, named[groups == group], is_loose))
    return parts


def _outer_facets(domain: Domain, nodes: np.ndarray) -> np.ndarray:
    rows, corners = unshared_faces(domain.simplices, len(nodes))
    facets = without(domain.simplices[rows], corners)
    # A simplex may be flat where its cell is not, so the way out is taken from the whole cell.
    is_counted = np.isin(domain.owners, domain.owners[rows])
    cells, members = np.unique(domain.owners[is_counted], return_inverse=True)
    behind = np.zeros((len(cells), nodes.shape[1]))
    np.add.at(behind, members, nodes[domain.simplices[is_counted]].mean(axis=1))
    behind = (behind / np.bincount(members)[:, None])[cells.searchsorted(domain.owners[rows])]
    centres, normals = nodes[facets].mean(axis=1), unit(normals_of(nodes, facets))
    depths = np.vecdot(centres - behind, normals)[:, None]
    facets = np.where(depths < 0, facets[:, ::-1], facets)
    # Where a large cell meets several small ones, their faces are unshared, but lie face to face.
    pairs = (beside := _ridges(facets)[1])[beside[:, 1] != RIM]
    if not (np.vecdot(*(np.sign(depths) * normals)[pairs.T]) < _FACE_TO_FACE).any():
        return facets
    beyond = centres + _BEYOND * depths * normals
    gaps = Locator(nodes, domain.simplices[is_counted]).locate(beyond).distances
    return facets[(gaps > 0) | ~normals.any(axis=1)]


def _ridges(facets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each ridge's nodes, its two facets, and whether their normals are on the same side."""
    size = facets.shape[1]
    owners, corners = np.divmod(np.arange(facets.size), size)
    nodes = np.take_along_axis(facets[owners], (corners[:, None] + np.arange(1, size)) % size, 1)
    senses = corners == 0 if size == 2 else nodes[:, 0] < nodes[:, 1]
    keys = random_keys(facets.max() + 1)[nodes].sum(axis=1)
    order = keys.argsort(kind="stable")
    is_shared = np.concatenate([[False], np.diff(keys[order]) == 0, [False]])
    first, second, alone = (
        order[is_shared[1:]],
        order[is_shared[:-1]],
        order[~is_shared[1:] & ~is_shared[:-1]],
    )
    left = np.append(first, alone)
    beside = np.column_stack([owners[left], np.append(owners[second], np.full(len(alone), RIM))])
    return nodes[left], beside, senses[first] != senses[second]


def _on_one_side(facets: np.ndarray) -> np.ndarray:
    """Turn over some facets, so that each agrees with its neighbours."""
    (_, beside, agrees), count = _ridges(facets), len(facets)
    # Each facet stands twice, as it is and turned over. Then a surface falls into its two sides.
    links = beside[: len(agrees)] + np.outer(~agrees, [0, count])
    sides = components(np.vstack([links, (links + count) % (2 * count)]), 2 * count)
    return np.where((sides[:count] > sides[count:])[:, None], facets[:, ::-1], facets)


def _is_corner(nodes: np.ndarray, segments: np.ndarray) -> np.ndarray:
    """Return for each node whether some curves end, branch or turn there."""
    along, sums = unit(nodes[segments[:, 1]] - nodes[segments[:, 0]]), np.zeros_like(nodes)
    np.add.at(sums, segments, np.stack([along, -along], axis=1))
    turns = 2 * np.arcsin((np.linalg.norm(sums, axis=1) / 2).clip(max=1))
    beside = np.zeros(len(nodes))
    np.maximum.at(beside, segments, turns[segments[:, ::-1]])
    counts = np.bincount(segments.ravel(), minlength=len(nodes))
    is_kink = (turns > _KINK) & (beside < _STRAIGHT * turns)
    return (counts > 0) & ((counts != 2) | (turns > _SHARP) | is_kink)
