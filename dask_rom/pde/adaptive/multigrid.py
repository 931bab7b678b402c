"""An approximate inverse of ``I - c J``, at a cost proportional to the number of cells.

One V-cycle with linear interpolation, Galerkin coarse matrices and a Jacobi smoother that solves
for all the species of a point together (Trottenberg, Oosterlee and Schüller 2001). A line, or a
small grid, is factorised instead.

On 129², factorising is 3 to 8 times slower. Spectral transforms are up to 1.7 times faster where
the diffusion varies little, but hundreds of times slower across layers that differ by 1,000.
"""

import math
from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dask_rom.pde.tables import Grid

Solve = Callable[[np.ndarray], np.ndarray]

#: Up to so many unknowns, a factorisation costs less than the further levels would.
_SMALL = 700
#: Jacobi's best damping for the five-point Laplacian.
_DAMPING = 0.8
#: If points exchange less than this in a step, two sweeps leave a fifth of even smooth errors.
_WEAK_EXCHANGE = 1.0
#: A point smoother leaves errors rough along an axis that is spaced wider than the finest by this.
_ANISOTROPY = 1.5


class Multigrid:
    """The grids from a study's own to the coarsest, and the maps between them."""

    def __init__(self, grid: Grid, species: int) -> None:
        self.species = species
        self.transfers: list[tuple[sparse.csr_array, sparse.csr_array]] = []
        widths = grid.widths()
        while _needs_coarsening([len(width) for width in widths], species):
            finest = min(width.mean() for width in widths if len(width) > 2)
            ups = [
                _interpolation(len(width), kind == "periodic")
                if len(width) > 2 and width.mean() < _ANISOTROPY * finest
                else sparse.eye_array(len(width))
                for width, kind in zip(widths, grid.boundaries, strict=True)
            ]
            # Restriction is the transpose weighted by volumes, so that it keeps constants and mass.
            downs = [up.T * width for up, width in zip(ups, widths, strict=True)]
            widths = [down.sum(axis=1) for down in downs]
            downs = [down / width[:, None] for down, width in zip(downs, widths, strict=True)]
            self.transfers.append((self._on_the_grid(downs), self._on_the_grid(ups)))

    def _on_the_grid(self, axes: list[sparse.sparray]) -> sparse.csr_array:
        return sparse.csr_array(reduce(sparse.kron, axes, sparse.eye_array(self.species)))


class GridLevel:
    """A Jacobian on one of the grids. Those on coarser grids are made when they are needed."""

    def __init__(self, matrix: sparse.csr_array, exchange: float, grids: Multigrid, depth: int = 0):
        self._matrix, self._exchange, self._grids, self._depth = matrix, exchange, grids, depth

    def inverse(self, c: float) -> Solve:
        """Return a function that nearly solves ``(I - c J) x = b``."""
        if self._depth == len(self._grids.transfers):
            return factorised(self._matrix, c)
        species, matrix = self._grids.species, self._matrix
        inverses = _DAMPING * _inverted(np.eye(species)[..., None] - c * self._blocks)
        down, up = self._grids.transfers[self._depth]
        coarse = self._coarser.inverse(c) if c * self._exchange > _WEAK_EXCHANGE else None

        def smoothed(b: np.ndarray) -> np.ndarray:
            return np.einsum("ijn,jn->in", inverses, b.reshape(species, -1)).ravel()

        def residual(b: np.ndarray, x: np.ndarray) -> np.ndarray:
            left = matrix @ x
            left *= c
            left += b
            left -= x
            return left

        def cycle(b: np.ndarray) -> np.ndarray:
            x = smoothed(b)
            if coarse:
                x += up @ coarse(down @ residual(b, x))
            x += smoothed(residual(b, x))
            return x

        return cycle

    @cached_property
    def _coarser(self) -> "GridLevel":
        down, up = self._grids.transfers[self._depth]
        # Diffusion between points twice as far apart is four times slower.
        return GridLevel(
            down @ (self._matrix @ up), self._exchange / 4, self._grids, self._depth + 1
        )

    @cached_property
    def _blocks(self) -> np.ndarray:
        """``(species, species, cells)``: how the species of each point act on each other."""
        species = range(self._grids.species)
        cells = self._matrix.shape[0] // len(species)
        diagonals = {
            k: self._matrix.diagonal(k * cells).reshape(-1, cells)
            for k in range(1 - len(species), len(species))
        }
        return np.array([[diagonals[j - i][min(i, j)] for j in species] for i in species])


def factorised(matrix: sparse.csr_array, c: float) -> Solve:
    """Return a function that solves ``(I - c J) x = b``, or gives NaN if nothing does."""
    try:
        system = sparse.csc_array(sparse.eye_array(matrix.shape[0]) - c * matrix)
        # The sparsity is symmetric, and keeps its low fill unless pivots leave the diagonal.
        return splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve
    except RuntimeError:
        return lambda b: b * np.nan


def _needs_coarsening(points: list[int], species: int) -> bool:
    is_a_line = sum(count > 2 for count in points) < 2
    return not is_a_line and species * math.prod(points) > _SMALL


def _interpolation(count: int, is_periodic: bool) -> sparse.csr_array:
    """Return the linear interpolation onto an axis from every other point of it."""
    fine = np.arange(count)
    last = count if is_periodic else count - 1  # on a ring, the first point once more
    coarse = np.append(np.arange(0, last, 2), last)
    before = np.minimum(fine // 2, len(coarse) - 2)
    share = (fine - coarse[before]) / (coarse[before + 1] - coarse[before])
    columns = np.append(before, before + 1) % (len(coarse) - is_periodic)
    matrix = sparse.csr_array((np.append(1 - share, share), (np.tile(fine, 2), columns)))
    matrix.eliminate_zeros()
    return matrix


def _inverted(blocks: np.ndarray) -> np.ndarray:
    """Invert ``(n, n, cells)`` by Gauss-Jordan; LAPACK takes 20 times as long for tiny matrices."""
    count = len(blocks)
    rows = np.concatenate([blocks, np.broadcast_to(np.eye(count)[..., None], blocks.shape)], axis=1)
    for k in range(count):
        pivot = rows[k] / rows[k, k]
        rows -= rows[:, k, None] * pivot
        rows[k] = pivot
    return rows[:, count:].copy()
