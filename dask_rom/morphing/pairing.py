"""Which part of one boundary is which of another."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dask_rom.errors import InputError
from dask_rom.morphing.boundary import BoundaryPart

#: Added to a covariance, as a share of its trace, so that a flat part's can be inverted.
_THICKNESS = 1e-6
#: The cost of a pair that is ruled out; the others are about 1.
FORBIDDEN = 1e9


def by_moments(
    ours: Sequence[BoundaryPart], theirs: Sequence[BoundaryPart], points: np.ndarray
) -> np.ndarray:
    """Move points by the affine map that gives our parts the mean and covariance of theirs.

    Of all such maps, it is the one that moves them least (Olkin and Pukelsheim, *Linear Algebra
    and its Applications* 48, 1982). So a slender body is turned, and a round one is not.
    """
    (start, before), (end, after) = _pooled(ours), _pooled(theirs)
    root = matrix_root(before)
    inverse = np.linalg.inv(root)
    return (points - start) @ (inverse @ matrix_root(root @ after @ root) @ inverse) + end


def _pooled(parts: Sequence[BoundaryPart]) -> tuple[np.ndarray, np.ndarray]:
    shares = np.array([part.sizes.sum() for part in parts])
    means, covariances = (np.array(one) for one in zip(*(p.moments for p in parts), strict=True))
    mean = np.average(means, 0, shares)
    whole = np.average(covariances + np.einsum("pa,pb->pab", *[means - mean] * 2), 0, shares)
    return mean, whole + _THICKNESS * whole.trace() * np.eye(len(mean))


def matrix_root(matrix: np.ndarray) -> np.ndarray:
    """Return the symmetric square root of a covariance."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


def paired_parts(
    ours: Sequence[BoundaryPart], theirs: Sequence[BoundaryPart], *, is_solid: bool, is_rough: bool
) -> list[tuple[BoundaryPart, BoundaryPart]]:
    """Pair the parts by their kind and names, and then by place and size; or raise.

    The sum of the *squared* distances is least, so a row of holes that shifts keeps its order.
    """

    def is_alike(a: BoundaryPart, b: BoundaryPart) -> bool:
        numbers = {a.euler_number, b.euler_number} - {None}
        is_same_side = not is_solid or (a.enclosed < 0) == (b.enclosed < 0)
        return is_same_side and (is_rough or len(numbers) < 2) and set(a.names) == set(b.names)

    scale = np.sqrt(_pooled(theirs)[1].trace())
    growth = scale / np.sqrt(_pooled(ours)[1].trace())
    here = by_moments(ours, theirs, np.array([part.moments[0] for part in ours]))
    here = np.column_stack([here, [growth * part.radius for part in ours]])
    there = np.array([[*part.moments[0], part.radius] for part in theirs])
    may_pair = np.array([[is_alike(a, b) for b in theirs] for a in ours])
    is_flaw = [np.array([is_solid and _is_flaw(part) for part in one]) for one in (ours, theirs)]
    costs = cdist(here, there) ** 2 / scale**2 + np.add.outer(*is_flaw) * np.sqrt(FORBIDDEN)
    rows, columns = linear_sum_assignment(np.where(may_pair, costs, FORBIDDEN))
    rows, columns = rows[may_pair[rows, columns]], columns[may_pair[rows, columns]]
    if not (np.delete(is_flaw[0], rows).all() and np.delete(is_flaw[1], columns).all()):
        said = [topology(one, is_solid=is_solid, is_rough=is_rough) for one in (ours, theirs)]
        raise InputError(
            f"It has another topology: {said[1]}, where the reference has {said[0]}."
            + " A cloud's cells are guessed, which may lose a small hole; give cells." * is_rough
            if said[0] != said[1]
            else "Its named boundaries lie on other parts than those of the reference."
        )
    pairs = [(ours[i], theirs[j]) for i, j in zip(rows, columns, strict=True)]
    return pairs if is_solid else [(a, _facing_like(a, b)) for a, b in pairs]


def topology(parts: Sequence[BoundaryPart], *, is_solid: bool, is_rough: bool) -> str:
    """Say how many pieces and holes a mesh has, and what tells the handles and rims of each."""
    holes = sum(is_solid and part.enclosed < 0 for part in parts)
    words = f"{len(parts) - holes} piece(s)" + f" and {holes} closed hole(s)" * is_solid
    numbers = sorted(str(p.euler_number) for p in parts if p.euler_number is not None)
    is_telling = numbers and not (is_rough or (is_solid and parts[0].nodes.shape[1] == 2))
    return words + f", with the Euler number(s) {', '.join(numbers)}" * bool(is_telling)


def _is_flaw(part: BoundaryPart) -> bool:
    """Return whether a part encloses no more than a cell or two that the mesher has lost."""
    dimension = part.nodes.shape[1]
    return abs(part.enclosed) < part.sizes.max() ** (dimension / (dimension - 1))


def _facing_like(ours: BoundaryPart, theirs: BoundaryPart) -> BoundaryPart:
    """Return their surface with its normals on the side where ours are."""
    centres = by_moments([ours], [theirs], ours.nodes[ours.facets].mean(axis=1))
    nearest = KDTree(theirs.nodes[theirs.facets].mean(axis=1)).query(centres)[1]
    agreement = ours.sizes @ np.vecdot(ours.normals, theirs.normals[nearest])
    return theirs.turned_over() if agreement < 0 else theirs
