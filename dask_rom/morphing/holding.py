"""Laying one part of a boundary exactly onto its partner: corners, then edges, then the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from dask_rom.morphing.boundary import BoundaryPart
from dask_rom.morphing.labels import UNSURE, Elements, labelled
from dask_rom.morphing.locator import Locator
from dask_rom.morphing.pairing import FORBIDDEN, by_moments
from dask_rom.morphing.registration import register
from dask_rom.morphing.simplices import components, edges_of, normals_of
from dask_rom.morphing.spreading import carried, centres_among, relaxed, springs_of

#: An unlabelled corner or edge finds its partner within this share of the part's radius.
_NEAR = 0.1
#: Directions are alike if their product is above this, which is 45°.
_ALIKE = 0.7
#: How much a like normal counts, for `register`. It is what keeps a fillet on its fillet.
_PULL = 1.0
#: The same for a cloud, whose normals are a rough guess.
_ROUGH_PULL = 0.01
#: Enough centres and steps to carry corners and edges over a surface.
_CENTRES = 300
_STEPS = 4
#: Folds are smoothed out so many times, over 1.5 times as many layers of facets each time.
_REPAIRS = 8
#: A facet with less than this share of its due size has collapsed.
_COLLAPSED = 1e-3
#: More corners than this are the bumps of a rough surface, and slow to pair.
_MOST_CORNERS = 2000


@dataclass(frozen=True, eq=False)
class _Track:
    """Some of our nodes, and the elements of theirs on which those must lie."""

    nodes: np.ndarray
    locator: Locator


def laid_onto(
    ours: BoundaryPart, theirs: BoundaryPart, *, is_rough: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return where the nodes of our part go, and which of its facets are then folded over."""
    pairs = labelled(ours, theirs, is_rough=is_rough)
    (corners, partners), *edges, facets = pairs
    springs = springs_of(ours.nodes, ours.facets)

    def following(nodes: np.ndarray, ends: np.ndarray, held: Sequence[np.ndarray]) -> np.ndarray:
        if not held:
            return nodes
        known = np.unique(np.concatenate(held))
        centres = centres_among(nodes[known], _CENTRES)
        return carried(nodes, springs, known, ends[known], centres, _STEPS, degree=0)

    moved = by_moments([ours], [theirs], ours.nodes)
    tracks = _corner_tracks(moved, corners, theirs, partners, 0.0)
    ends, loops = _on_tracks(moved, tracks), []
    for own, other in edges:
        loops = _onto_loops(ends, ours, own, theirs, other)
    moved = following(moved, ends, [*loops, *(track.nodes for track in tracks)])
    pull = _ROUGH_PULL if is_rough else _PULL
    turned = [(own.facing(ours.outward(moved)), other) for own, other in pairs]
    moved = register(moved, theirs.nodes, turned, theirs.radius, pull)

    corners = corners.facing(ours.outward(moved))
    is_chance = is_rough and len(ours.corners) != len(theirs.corners)
    tracks = _corner_tracks(moved, corners, theirs, partners, 0.0 if is_chance else _NEAR)
    moved = following(moved, _on_tracks(moved, tracks), [track.nodes for track in tracks])
    pinned = [track.nodes for track in tracks]
    for own, other in edges:
        unsure = [] if is_rough else _edge_tracks(moved, ours, own, theirs, other)
        tracks = [*_tracks_by_label(own, theirs, other), *unsure, *tracks]
        moved = following(moved, _on_tracks(moved, tracks), [track.nodes for track in tracks])
    return _projected(
        moved, ours, theirs, _tracks_by_label(facets[0], theirs, facets[1]), tracks, pinned
    )


def _projected(
    smooth: np.ndarray,
    ours: BoundaryPart,
    theirs: BoundaryPart,
    faces: Sequence[_Track],
    ridges: Sequence[_Track],
    pinned: Sequence[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Put each node on its track, and smooth out the folds that this makes."""
    if ours.is_loose or theirs.is_loose:
        return _on_tracks(smooth, [*faces, *ridges]), np.zeros(len(ours.facets), bool)
    springs, facing = springs_of(ours.nodes, ours.facets), ours.outward(smooth)
    beneath, numbers = Locator(theirs.nodes, theirs.facets), np.arange(len(smooth))
    is_held = np.isin(numbers, np.concatenate([numbers[:0], *(one.nodes for one in ridges)]))
    is_pinned = np.isin(numbers, np.concatenate([numbers[:0], *pinned]))
    moved, is_new, is_folded = smooth, numbers >= 0, np.zeros(len(ours.facets), bool)
    best = moved, is_folded
    for attempt in range(_REPAIRS + 1):
        free = [replace(one, nodes=one.nodes[(is_new & ~is_held)[one.nodes]]) for one in faces]
        moved = _on_tracks(_on_tracks(moved, free, facing), ridges)
        normals = normals_of(moved, ours.facets)
        sizes, is_changed = np.linalg.norm(normals, axis=1), is_new[ours.facets].any(axis=1)
        is_folded[is_changed] = False
        turned = np.flatnonzero(is_changed & (np.vecdot(normals, ours.normals) < _ALIKE * sizes))
        corners = ours.facets[turned]
        found = beneath.locate(moved[corners].mean(axis=1), facing[corners].sum(axis=1))
        is_folded[turned] = np.vecdot(normals[turned], theirs.normals[found.simplices]) < 0
        is_folded |= sizes / sizes.sum() < _COLLAPSED * ours.sizes / ours.sizes.sum()
        is_folded &= ~ours.is_sliver
        if not attempt or is_folded.sum() < best[1].sum():
            best = moved, is_folded.copy()
        if attempt == _REPAIRS or not is_folded.any():
            break
        is_new = np.isin(numbers, ours.facets[is_folded])
        for _ in range(int(1.5**attempt) - 1):
            is_new |= springs @ is_new > 0
        moved = ours.nodes + relaxed(springs, moved - ours.nodes, is_new & ~is_pinned)
    return best


def _on_tracks(
    nodes: np.ndarray, tracks: Sequence[_Track], facing: np.ndarray | None = None
) -> np.ndarray:
    """Move nodes to the nearest places on their tracks. Of a node's several, the last counts."""
    nodes = nodes.copy()
    for track in tracks:
        own = track.nodes
        found = track.locator.locate(nodes[own], None if facing is None else facing[own])
        nodes[own] = track.locator.places(found)
    return nodes


def _tracks_by_label(ours: Elements, part: BoundaryPart, theirs: Elements) -> list[_Track]:
    return [
        _Track(
            np.unique(ours.simplices[ours.labels == label]),
            Locator(part.nodes, theirs.simplices[theirs.labels == label]),
        )
        for label in np.unique(ours.labels[ours.labels != UNSURE])
    ]


def _onto_loops(
    nodes: np.ndarray, own: BoundaryPart, ours: Elements, part: BoundaryPart, theirs: Elements
) -> list[np.ndarray]:
    """Shift and scale each labelled edge without corners onto its partner; return their nodes."""

    def circle(nodes: np.ndarray, segments: np.ndarray) -> tuple[np.ndarray, float]:
        lengths = np.linalg.norm(edges_of(nodes, segments), axis=(1, 2))
        return np.average(nodes[segments].mean(axis=1), 0, lengths), lengths.sum()

    loops = []
    for label in np.unique(ours.labels[ours.labels != UNSURE]):
        segments = ours.simplices[ours.labels == label]
        if not np.isin(segments, own.corners).any():
            start, before = circle(nodes, segments)
            end, after = circle(part.nodes, theirs.simplices[theirs.labels == label])
            loops.append(np.unique(segments))
            nodes[loops[-1]] = end + (nodes[loops[-1]] - start) * after / before
    return loops


def _corner_tracks(
    nodes: np.ndarray, ours: Elements, part: BoundaryPart, theirs: Elements, reach: float
) -> list[_Track]:
    """Pair corners that have one label; or that have none, but are alike and within reach."""
    if not reach or max(len(ours.labels), len(theirs.labels)) > _MOST_CORNERS:
        ours, theirs = ours[ours.labels != UNSURE], theirs[theirs.labels != UNSURE]
    gaps = cdist(nodes[ours.simplices[:, 0]], part.nodes[theirs.simplices[:, 0]]) / part.radius
    is_near = (gaps < reach) & (ours.directions @ theirs.directions.T > _ALIKE)
    may_pair = (ours.labels[:, None] == theirs.labels) & (is_near | (theirs.labels != UNSURE))
    rows, columns = linear_sum_assignment(np.where(may_pair, gaps**2, FORBIDDEN))
    return [
        _Track(ours.simplices[i], Locator(part.nodes[theirs.simplices[j]], np.zeros((1, 1), int)))
        for i, j in zip(rows, columns, strict=True)
        if may_pair[i, j]
    ]


def _edge_tracks(
    nodes: np.ndarray, own: BoundaryPart, ours: Elements, part: BoundaryPart, theirs: Elements
) -> list[_Track]:
    """Hold each unlabelled curve between two corners to their sharp edges, if it follows those."""
    edges, others = (one.simplices[one.labels == UNSURE] for one in (ours, theirs))
    if not (len(edges) and len(others)):
        return []
    locator, (used, ends) = Locator(part.nodes, others), np.unique(edges, return_inverse=True)
    found, is_through = locator.locate(nodes[used]), ~np.isin(edges, own.corners)
    links = np.column_stack([np.nonzero(is_through)[0], len(edges) + ends[is_through]])
    curves = components(links, len(edges) + len(used))[: len(edges)]
    before, after = (
        np.bincount(curves, np.linalg.norm(edges_of(one, ends), axis=(1, 2)))
        for one in (nodes[used], locator.places(found))
    )
    widest = np.zeros(len(before))
    np.maximum.at(widest, curves, found.distances[ends].max(axis=1))
    follows = (widest < _NEAR * np.minimum(before, part.radius)) & (after > _ALIKE * before)
    return [_Track(np.unique(edges[follows[curves]]), locator)] if follows.any() else []
