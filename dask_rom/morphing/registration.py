"""Laying one part of a boundary roughly onto its partner, by non-rigid iterative closest points.

Each element x is matched to the nearest y of the other part that has its label and a like
direction, and the reverse. A displacement u = Σ cₖ φₖ then minimises

    Σ w |(x + u(x) − y) across the partner|² + 0.03 Σ w |x + u(x) − y|² + α Σ |cₖ|²,

so it may slide along the partner almost freely (after Amberg, Romdhani and Vetter, CVPR 2007). The
φₖ are Matérn kernels, whose width is halved from level to level. Narrow ones are put only where a
gap is left, so that a small body on a large wall is reached in the end.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dask_rom.morphing.labels import UNSURE, Elements
from dask_rom.morphing.simplices import (
    batches,
    edges_of,
    longest_edges,
    normals_of,
    orthonormal,
    unit,
)
from dask_rom.morphing.spreading import farthest_points

#: The first kernels are this many radii of the part wide, and so move it nearly as a whole.
_WIDEST = 2.0
#: The last of these levels has kernels of a thousandth of the radius.
_LEVELS = 12
#: The first levels cover the whole part.
_WHOLE_LEVELS = 4
#: A level's matches hardly change after this many rounds.
_ROUNDS = 4
#: Kernels lie this share of their width apart, which resolves them amply.
_SPACING = 1 / 6
#: A round takes time in the square of the kernels, times the elements.
_MOST_KERNELS = 120
_MOST_ELEMENTS = 3000
#: The weight of a miss along the partner.
_SLIDING = 0.03
#: The α of a kernel as wide as the part, whose weights w sum to 1.
_STIFFNESS = 1e-3
#: A gap below this share of an element's length is that between a chord and its arc.
_CLOSE = 0.05
#: A kernel must be this many elements wide, or it would follow the mesh and not the shape.
_FINEST = 2


@dataclass(frozen=True, eq=False)
class _Subset:
    """Some elements, with the share of the whole that each stands for."""

    elements: Elements
    weights: np.ndarray
    #: How far each reaches: half of its own length, or of the way to the next that was drawn.
    reaches: np.ndarray

    @classmethod
    def of(cls, elements: Elements, nodes: np.ndarray) -> "_Subset":
        """Weigh half by size and half by label, so that a small patch counts too."""
        edges = edges_of(nodes, elements.simplices)
        sizes = np.sqrt(np.linalg.det(edges @ edges.mT).clip(0)) + np.finfo(float).tiny
        labels, groups = np.unique(elements.labels, return_inverse=True)
        weights = (
            sizes / sizes.sum() + sizes / np.bincount(groups, sizes)[groups] / len(labels)
        ) / 2
        # Half are drawn by weight, and half as densely as the mesh is, which is where it matters.
        chances = (_MOST_ELEMENTS * (weights + 1 / len(sizes)) / 2).clip(max=1)
        chances[:] = chances if len(sizes) > _MOST_ELEMENTS else 1
        order = np.lexsort([np.random.default_rng(0).random(len(sizes)), groups])
        kept = order[np.diff(np.floor(np.cumsum(chances[order])), prepend=0) > 0]
        spacings = longest_edges(nodes, elements.simplices) / chances ** (
            1 / max(1, edges.shape[1])
        )
        return cls(elements[kept], (weights / chances)[kept], spacings[kept] / 2)


def register(
    nodes: np.ndarray,
    targets: np.ndarray,
    pairs: Sequence[tuple[Elements, Elements]],
    radius: float,
    pull: float,
) -> np.ndarray:
    """Return where our nodes go, given the partner's nodes and each kind of element of both.

    Directions that differ by a radian count as a distance of `pull` times the kernels' width.
    """
    subsets = [
        (_Subset.of(a[a.labels != UNSURE], nodes), _Subset.of(b[b.labels != UNSURE], targets))
        for a, b in pairs
        if (a.labels != UNSURE).any()
    ]
    used = np.unique(np.concatenate([ours.elements.simplices.ravel() for ours, _ in subsets]))
    nodes = nodes.copy()
    for level in range(_LEVELS):
        width, start = radius * _WIDEST / 2**level, nodes.copy()
        matchers = [_Matcher(ours, theirs, targets, pull * width) for ours, theirs in subsets]
        places, lengths, gaps, metrics, pulls = _matched(matchers, nodes)
        if not (is_open := (gaps > _CLOSE) & (_FINEST * lengths < width)).any():
            break
        centres = places if level < _WHOLE_LEVELS else places[is_open]
        centres = centres[farthest_points(centres, _MOST_KERNELS, _SPACING * width)]
        basis, of_nodes = _matern(places, centres, width), _matern(start[used], centres, width)
        stiffness = _STIFFNESS * min(1, width / radius) ** (nodes.shape[1] - 1)
        total = _solved(basis, metrics, pulls, stiffness)
        for _ in range(_ROUNDS - 1):
            nodes[used] = start[used] + of_nodes @ total
            *_, metrics, pulls = _matched(matchers, nodes)
            total += _solved(basis, metrics, pulls, stiffness)
        for part in batches(len(nodes)):
            nodes[part] = start[part] + _matern(start[part], centres, width) @ total
    return nodes


def _matern(points: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    distances = cdist(points, centres) / width
    return np.exp(-distances) * (1 + distances)


def _matched(matchers: Sequence["_Matcher"], nodes: np.ndarray) -> list[np.ndarray]:
    return [np.concatenate(one) for one in zip(*(m.match(nodes) for m in matchers), strict=True)]


def _solved(basis: np.ndarray, metrics: np.ndarray, pulls: np.ndarray, alpha: float) -> np.ndarray:
    """Return the c of the module's formula, from its normal equations."""
    axes = range(pulls.shape[1])
    blocks = {(a, b): (basis.T * metrics[:, a, b]) @ basis for a in axes for b in axes if a <= b}
    matrix = np.block([[blocks[min(a, b), max(a, b)] for b in axes] for a in axes])
    matrix += alpha * np.eye(len(matrix))
    return np.linalg.solve(matrix, (pulls.T @ basis).ravel()).reshape(len(axes), -1).T


class _Matcher:
    """Matches one kind of element."""

    def __init__(self, ours: _Subset, theirs: _Subset, targets: np.ndarray, pull: float) -> None:
        self._ours, self._theirs, self._pull = ours.elements, theirs.elements, pull
        self._weights = np.append(ours.weights, theirs.weights)
        self._reaches = ours.reaches, theirs.reaches
        simplices = theirs.elements.simplices
        self._centres, self._lengths = (
            targets[simplices].mean(axis=1),
            longest_edges(targets, simplices),
        )
        along = orthonormal(edges_of(targets, simplices).transpose(1, 2, 0))[0]
        self._across = np.eye(targets.shape[1]) - np.einsum("eas,ebs->sab", along, along)
        self._labels = np.union1d(self._ours.labels, self._theirs.labels)
        self._apart = 100 * (pull + np.ptp(targets, axis=0).max())
        self._tree = KDTree(self._lifted(self._centres, self._theirs.directions, self._theirs))

    def match(self, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return our elements' centres, lengths and gaps, and their terms in the equations."""
        ours, size = self._ours, nodes.shape[1]
        centres, lengths = nodes[ours.simplices].mean(axis=1), longest_edges(nodes, ours.simplices)
        are_facets = ours.simplices.shape[1] == size
        directions = unit(normals_of(nodes, ours.simplices)) if are_facets else ours.directions
        here = self._lifted(centres, directions, ours)
        i = np.append(np.arange(len(here)), KDTree(here).query(self._tree.data)[1])
        j = np.append(self._tree.query(here)[1], np.arange(self._tree.n))
        weights = self._weights * (ours.labels[i] == self._theirs.labels[j])
        misses = (self._centres[j] - centres[i])[..., None]
        # Within the reach of what was found, a miss along it comes from the meshes, not the shapes.
        reaches = np.append(self._reaches[1][j[: len(here)]], self._reaches[0][i[len(here) :]])
        along = misses - self._across[j] @ misses
        slips = np.linalg.norm(along, axis=(1, 2)).clip(np.finfo(float).tiny)
        misses -= along * (np.minimum(reaches, slips) / slips)[:, None, None]
        terms = weights[:, None, None] * (self._across[j] + _SLIDING * np.eye(size))
        metrics, pulls = np.zeros((len(here), size, size)), np.zeros_like(centres)
        np.add.at(metrics, i, terms)
        np.add.at(pulls, i, (terms @ misses)[..., 0])
        gaps, longer = np.zeros(len(here)), np.maximum(self._lengths[j], lengths[i])
        across = np.linalg.norm(self._across[j] @ misses, axis=(1, 2))
        np.maximum.at(gaps, i, across / np.where(longer > 0, longer, np.inf))
        return centres, lengths, gaps, metrics, pulls

    def _lifted(self, centres: np.ndarray, directions: np.ndarray, own: Elements) -> np.ndarray:
        """Return coordinates in which the nearest element is near, alike, and of the same label."""
        far = self._apart * self._labels.searchsorted(own.labels)
        return np.column_stack([centres, self._pull * directions, far])
