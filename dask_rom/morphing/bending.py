"""Bending a reference mesh onto another mesh's shape: first its boundary, and then its inside.

Fields on the bent mesh change smoothly with the shape, where those at fixed places do not. That is
the idea of Casenave, Staber and Roynard (arXiv:2305.12871).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dask_rom.errors import InputError
from dask_rom.morphing.boundary import BoundaryPart, parts_of
from dask_rom.morphing.domain import Domain, axes_of
from dask_rom.morphing.holding import laid_onto
from dask_rom.morphing.locator import Locator
from dask_rom.morphing.pairing import paired_parts
from dask_rom.morphing.simplices import batches, edges_of
from dask_rom.morphing.spreading import carried, centres_among, relaxed, springs_of

#: The inside follows this many nodes of the boundary. Each costs a nanosecond or two for each node.
_CENTRES = 1000
#: But each hole has enough of them for its size and its stretching.
_FEWEST_CENTRES = 12
#: The inside is moved in a few steps, and in many if that turns cells inside out. Both give much
#: the same mesh, where a single step would give another, and so a jump between the runs.
_STEPS = (4, 16)
#: Cells that are still inside out are then smoothed, with up to this many layers round them.
_REPAIRS = 6
#: A tetrahedron with less than this share of a cube on its edges is a sliver, which any bend turns.
_SLIVER = 0.03
#: A mesh is refused if more than this share of its cells are inside out.
_MOST_INVERTED = 1e-3
#: The same for a surface, where a fold is a detail that only one of the two has; and for a cloud.
_MOST_FOLDED = 0.02
_KINDS = {1: "a curve", 2: "an area or a surface", 3: "a volume"}


@dataclass(frozen=True, eq=False)
class Bent:
    """The reference in another shape."""

    domain: Domain
    #: The greatest distance from a node of the other's boundary to ours, over its part's radius.
    gap: float
    #: How many cells are inside out, slivers apart.
    inverted: int
    #: The reference's named boundaries that the other lacks.
    unmatched: list[str]

    def doubts(self) -> Iterator[str]:
        """Yield what a user should know of it."""
        if self.inverted:
            yield "A few cells of the bent mesh are inside out, which may blur the fields there."
        if self.unmatched:
            yield (
                f"A mesh lacks the reference's named boundaries {', '.join(self.unmatched):.200}, "
                "so they are held only where they end in corners."
            )


def bend(reference: Domain, target: Domain) -> Bent:
    """Return the reference in the target's shape. An error speaks of the target as "it"."""
    if reference.dimension != target.dimension:
        ours, theirs = _KINDS[reference.dimension], _KINDS[target.dimension]
        raise InputError(f"It has another topology: it is {theirs}, and the reference {ours}.")
    axes = axes_of(reference.positions, target.positions)
    is_solid, is_rough = reference.dimension == len(axes), reference.is_cloud or target.is_cloud
    names = sorted(reference.boundaries.keys() & target.boundaries.keys())
    parts = (parts_of(one, axes, names) for one in (reference, target))
    pairs = paired_parts(*parts, is_solid=is_solid, is_rough=is_rough)
    nodes, own = reference.positions[:, axes], [ours for ours, _ in pairs]
    ends, folds = zip(*(laid_onto(*pair, is_rough=is_rough) for pair in pairs), strict=True)
    if is_solid:
        moved, inverted = _inside(reference, nodes, own, ends)
    else:
        moved, inverted = nodes.copy(), int(np.concatenate(folds).sum())
        moved[np.concatenate([part.numbers for part in own])] = np.vstack(ends)
    count = len(reference.cells.types if is_solid and reference.cells else reference.simplices)
    if inverted > count * (_MOST_INVERTED if is_solid and not is_rough else _MOST_FOLDED):
        raise InputError(
            f"Its shape is too far from the reference's: bending that onto it turns {inverted:,} "
            f"of {count:,} cells inside out."
        )
    positions = np.tile(target.positions[0], (len(nodes), 1))
    positions[:, axes] = _with_other_nodes(reference, nodes, moved)
    gaps = [
        Locator(end, ours.facets).locate(theirs.nodes).distances.max() / theirs.radius
        for (ours, theirs), end in zip(pairs, ends, strict=True)
    ]
    inverted = 0 if reference.is_cloud else inverted  # those cells are only our own
    unmatched = sorted(reference.boundaries.keys() - set(names))
    return Bent(reference.moved_to(positions), float(max(gaps)), inverted, unmatched)


def _inside(
    reference: Domain, nodes: np.ndarray, parts: Sequence[BoundaryPart], ends: Sequence[np.ndarray]
) -> tuple[np.ndarray, int]:
    """Return where all the nodes go, and how many cells that turns inside out."""
    known, share = np.concatenate([one.numbers for one in parts]), _CENTRES // max(len(parts), 2)
    chosen = [one.numbers[centres_among(one.nodes, max(share, _FEWEST_CENTRES))] for one in parts]
    centres = np.flatnonzero(np.isin(known, np.concatenate(chosen)))
    springs, is_inner = springs_of(nodes, reference.simplices), np.ones(len(nodes), bool)
    is_inner[known], best, fewest = False, nodes, len(reference.simplices) + 1
    for steps in _STEPS:
        moved = carried(nodes, springs, known, np.vstack(ends), centres, steps, degree=1)
        for layers in range(_REPAIRS + 1):
            is_inverted = _is_inverted(reference, nodes, moved)
            if is_inverted.sum() < fewest:
                best, fewest = moved, int(is_inverted.sum())
            # A wide fold needs more steps; smoothing mends a few cells.
            if not 0 < is_inverted.mean() <= _MOST_FOLDED:
                break
            is_free = np.zeros(len(nodes), bool)
            is_free[reference.simplices[is_inverted[reference.owners]]] = True
            for _ in range(layers):
                is_free |= springs @ is_free > 0
            moved = nodes + relaxed(springs, moved - nodes, is_free & is_inner)
        if fewest <= _MOST_INVERTED * len(is_inverted) / 4:  # slivers that no map would spare
            break
    return best, fewest


def _is_inverted(reference: Domain, nodes: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Return for each cell whether its volume has changed sign."""
    volumes = np.zeros(reference.owners.max() + 1)
    is_sound = np.zeros(len(volumes), bool)
    for part in batches(len(reference.simplices)):
        before, after = (edges_of(one, reference.simplices[part]) for one in (nodes, moved))
        sizes, owners = np.linalg.det(before), reference.owners[part]
        np.add.at(volumes, owners, np.sign(sizes) * np.linalg.det(after))
        cubes = np.sqrt(np.vecdot(before, before).prod(axis=1))
        is_sound[owners[np.abs(sizes) > _SLIVER * cubes]] = True
    return is_sound & (volumes <= 0)


def _with_other_nodes(reference: Domain, nodes: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Also move the nodes that no simplex has: copies, and some of a curved cell's."""
    is_used = np.zeros(len(nodes), bool)
    is_used[reference.simplices] = True
    if (others := np.flatnonzero(~is_used[reference.firsts])).size:
        found = Locator(nodes, reference.simplices).locate(nodes[others])
        moves = (moved - nodes)[reference.simplices[found.simplices]]
        moved[others] = nodes[others] + np.einsum("pc,pca->pa", found.weights, moves)
    return moved[reference.firsts]
