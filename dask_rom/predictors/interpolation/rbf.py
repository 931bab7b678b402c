"""Solving for a radial basis interpolant, and its leave-one-out errors in closed form."""

from typing import Any

import numpy as np

from dask_rom.parameters.distances import distances
from dask_rom.parameters.leave_out_groups import keep_larger
from dask_rom.predictors.interpolation.kernels import KERNELS
from dask_rom.tensor.polynomials import monomials

_EPSILON = float(np.finfo(float).eps)
#: The points do not determine a direction of the tail whose singular value is below this share.
_UNDETERMINED = 1e-7
#: Points with this leverage, which is 1 but for rounding, alone determine a direction.
_FULL_LEVERAGE = 1 - 1e-8


def can_spare(centred: np.ndarray, degree: int, levels: list[np.ndarray]) -> bool:
    """Return whether a tail of this degree is still determined with any point or level gone."""
    return _can_spare(_tail(centred, degree)[0], levels)


def _tail(centred: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal basis of the tail at the points, and the monomials' pseudoinverse."""
    span, values, rows = np.linalg.svd(monomials(centred, degree), full_matrices=False)
    rank = int((values > _UNDETERMINED * values[:1]).sum())
    return span[:, :rank], rows[:rank].T / values[:rank] @ span[:, :rank].T


def _can_spare(span: np.ndarray, levels: list[np.ndarray]) -> bool:
    shares = [np.linalg.norm(span[runs], 2) ** 2 for runs in levels if span.size]
    return bool(max(*np.square(span).sum(axis=1), *shares, 0) < _FULL_LEVERAGE)


class RbfSystem:
    """The interpolation equations, diagonalised once so that any ridge is cheap.

    The kernel matrix is restricted to the weights that the tail allows. A tail term that the
    points cannot determine, as on a line in a plane, is left out.
    """

    def __init__(self, nodes: np.ndarray, centred: np.ndarray, kind: str, degree: int) -> None:
        """Take the points as the kernel sees them (`nodes`) and as the tail does (`centred`)."""
        self._kernel = kernel = KERNELS[kind].function(distances(nodes, nodes))
        self.norm = float(np.linalg.norm(kernel)) or 1.0
        span, self._tail_solver = _tail(centred, degree)
        self._span, rank = span, span.shape[1]
        # Project the tail out, and give its directions the lowest eigenvalues, to be dropped.
        image = kernel @ span
        image -= span @ (span.T @ image - self.norm * np.eye(rank)) / 2
        projected = np.hstack([image, span]) @ np.hstack([span, image]).T
        eigenvalues, vectors = np.linalg.eigh(np.subtract(kernel, projected, out=projected))
        self._eigenvalues, self._vectors = eigenvalues[rank:].clip(0), vectors[:, rank:]
        self._squares = self._vectors**2

    def can_leave_out(self, levels: list[np.ndarray]) -> bool:
        """Whether the tail is still determined with any one point gone, or any of these groups."""
        return _can_spare(self._span, levels)

    def solve(self, values: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the kernels' weights and the tail's coefficients."""
        weights = self._vectors @ (self._gains(ridge)[:, None] * (self._vectors.T @ values))
        return weights, self._tail_solver @ (values - self._kernel @ weights)

    def leave_one_out(
        self, values: np.ndarray, ridges: np.ndarray, levels: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return, per ridge, each value minus its prediction from the rest (Rippa's formula).

        A run is also left out with each of its `levels`, and the worst miss counts. Also returns
        the rounding error of a prediction, which that formula does not see.
        """
        gains, spectrum = self._gains(ridges[:, None]), self._vectors.T @ values
        # All the ridges in one product, which is twice as fast as a product for each.
        scaled = (gains.T[:, :, None] * spectrum[:, None]).reshape(
            -1, len(ridges) * values.shape[1]
        )
        weights = (self._vectors @ scaled).reshape(len(values), len(ridges), -1).swapaxes(0, 1)
        diagonals = np.maximum(gains @ self._squares.T, 1e-300)
        rounding = _EPSILON * self.norm / len(values) * np.linalg.norm(weights, axis=(1, 2))
        residuals, roots = weights / diagonals[:, :, None], np.sqrt(gains)[:, :, None]
        for runs in levels:
            # The formula's block form, as least squares, which does not square the condition.
            basis, r = np.linalg.qr(roots * self._vectors[runs].T)
            together = np.linalg.solve(r, basis.mT @ (roots * spectrum))
            residuals[:, runs] = keep_larger(residuals[:, runs], together)
        return residuals, rounding

    def nugget(self, ridge: Any) -> Any:
        """Return what a ridge adds to the diagonal; never less than the eigenvalues' rounding."""
        return np.maximum(ridge, _EPSILON) * self.norm

    def _gains(self, ridge: float | np.ndarray) -> np.ndarray:
        return 1 / (self._eigenvalues + self.nugget(ridge))
