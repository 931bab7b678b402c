"""Spreading the displacement of some nodes smoothly over the others.

Radial basis functions carry most of it (de Boer, van der Schoot and Bijl, *Computers and
Structures* 85, 2007). They pass through only some of the known nodes, and springs along the edges
take up the little that they miss at the rest.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import RBFInterpolator
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.distance import cdist

from dask_rom.morphing.simplices import batches, neighbours

#: Each step of conjugate gradients reaches one layer of cells further. No boundary layer has more.
_MOST_STEPS = 100
#: Evenly spread centres are chosen among this many nodes.
_CANDIDATES = 20_000
#: A ridge, as a share of the extent, with which two centres may meet.
_RIDGE = 1e-12


def farthest_points(points: np.ndarray, most: int, spacing: float = 0.0) -> np.ndarray:
    """Return the numbers of evenly spread points: at most so many, and no nearer than `spacing`."""
    chosen, gaps = [0], cdist(points[:1], points)[0]
    while len(chosen) < most and gaps.max() > spacing:
        chosen.append(int(gaps.argmax()))
        np.minimum(gaps, cdist(points[chosen[-1:]], points)[0], out=gaps)
    return np.array(chosen)


def centres_among(nodes: np.ndarray, most: int) -> np.ndarray:
    """Choose nodes: half evenly in space, and half as densely as the mesh is."""
    if len(nodes) <= most:
        return np.arange(len(nodes))
    shuffled = np.random.default_rng(0).permutation(len(nodes))
    even = shuffled[farthest_points(nodes[shuffled[:_CANDIDATES]], most // 2)]
    return np.union1d(even, shuffled[: most // 2])


def springs_of(nodes: np.ndarray, simplices: np.ndarray) -> sparse.csr_array:
    """Return a stiffness of 1 / length² for each edge, so that thin layers move as one."""
    links = neighbours(simplices, len(nodes))
    stiffness = np.empty(links.nnz)
    for part in batches(len(nodes)):
        ends = links.indptr[part.start : part.stop + 1]
        own = slice(ends[0], ends[-1])
        edges = nodes[links.indices[own]] - nodes[part].repeat(np.diff(ends), axis=0)
        squares = np.vecdot(edges, edges)
        stiffness[own] = 1 / np.where(squares > 0, squares, np.inf)
    return sparse.csr_array((stiffness, links.indices, links.indptr), links.shape)


def relaxed(springs: sparse.csr_array, moves: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Return the displacements with the free ones drawn to the mean of their neighbours'."""
    totals = springs.sum(axis=1)
    free = np.flatnonzero(is_free & (totals > 0))
    rows = springs if 2 * len(free) > len(totals) else springs[free]
    picks = free if rows is springs else slice(None)
    scales, whole = totals[free] ** -0.5, np.zeros(len(totals))  # Jacobi's preconditioner

    def laplacian(scaled: np.ndarray) -> np.ndarray:
        whole[free] = scales * scaled
        return scaled - scales * (rows @ whole)[picks]

    moves, operator = moves.copy(), LinearOperator((len(free),) * 2, laplacian, dtype=float)
    for column in moves.T:
        forces = scales * (springs @ column - totals * column)[free]
        column[free] += scales * cg(operator, forces, rtol=1e-6, maxiter=_MOST_STEPS)[0]
    return moves


def carried(
    nodes: np.ndarray,
    springs: sparse.csr_array,
    known: np.ndarray,
    ends: np.ndarray,
    centres: np.ndarray,
    steps: int,
    degree: int,
) -> np.ndarray:
    """Return where all nodes go, if the `known` go to these ends; `centres` are some of those.

    In several steps the mesh flows round what moves, where in one it might be run over. A
    polynomial of `degree` 1 carries an affine map exactly, but needs centres all round the nodes.
    """
    moved, starts = nodes.copy(), nodes[known[centres]]
    step, ridge = (ends[centres] - starts) / steps, _RIDGE * np.ptp(nodes, axis=0).max()
    for number in range(steps):
        field = RBFInterpolator(starts + number * step, step, None, ridge, "linear", degree=degree)
        moved += field(moved)
    rest, is_free = np.zeros_like(nodes), np.ones(len(nodes), bool)
    rest[known], is_free[known] = ends - moved[known], False
    return moved + relaxed(springs, rest, is_free)
