"""Least squares that are affine in the parameters, from one R factor for each run.

A run's rows X enter only as the triangle R of X = QR, since ‖Xc‖ = ‖Rc‖. If its parameters give
the features θ = (1, μ₁, μ₂, …), its rows in the joint problem are θ ⊗ R.
"""

from collections.abc import Sequence

import numpy as np

from dask_rom.snapshots.sampling import Sampling

#: Runs are left out in at most this many groups, since each takes a regression of its own.
_MOST_FOLDS = 8
#: Keeps columns that are equal up to rounding from getting huge coefficients of opposite signs.
_ROUNDING = 1e-13
#: Triangles are stacked and factorised this many at a time, which bounds the memory.
_STACKED = 8


def features_of(points: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Return θ for each point: 1, and then each parameter that varies in the runs."""
    return np.column_stack([np.ones(len(points)), points[:, np.ptp(sampling.points, axis=0) > 0]])


def folds_of(sampling: Sampling) -> np.ndarray:
    """Return for each run the group with which it is left out; neighbours are in different ones."""
    folds = np.empty(len(sampling.points), int)
    folds[sampling.order()] = np.arange(len(folds)) % _MOST_FOLDS
    return folds


def can_leave_out(sampling: Sampling) -> bool:
    """Return whether the other runs still tell the parameters apart, whichever group is gone."""
    features, folds = features_of(sampling.points, sampling), folds_of(sampling)
    varying = features[:, 1:]
    features[:, 1:] = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    rests = [features[folds != fold] for fold in set(folds)]
    return all(len(rest) and np.linalg.matrix_rank(rest) == rest.shape[1] for rest in rests)


def triangle_of(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Return the R factor of some blocks of rows."""
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))


def joined(triangles: Sequence[np.ndarray], features: np.ndarray) -> np.ndarray:
    """Return the joint problem's R factor, as ``(row, feature, column)``."""
    total = np.empty((0, features.shape[1] * triangles[0].shape[1]))
    for first in range(0, len(triangles), _STACKED):
        pairs = zip(features[first : first + _STACKED], triangles[first:], strict=False)
        total = triangle_of([total, *(np.kron(own, triangle) for own, triangle in pairs)])
    return total.reshape(len(total), features.shape[1], -1)


def least_squares(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the best coefficients, whatever the columns' units."""
    sizes = _sizes(columns)
    return np.linalg.lstsq(columns / sizes, target, rcond=_ROUNDING)[0].T / sizes


def pruned(columns: np.ndarray, target: np.ndarray, growths: Sequence[float]) -> list[np.ndarray]:
    """Return, for each of `growths`, the few columns that raise the residual by at most that.

    This is backward elimination: dropping column j adds cⱼ² / (XᵀX)⁻¹ⱼⱼ to the squared residual,
    and the column that adds least goes first (Miller, *Subset Selection in Regression*).
    """
    from scipy.linalg import solve_triangular  # slow to import

    kept, unit = np.arange(columns.shape[1]), np.linalg.norm(target) or 1.0
    scaled = np.column_stack([columns / _sizes(columns), target / unit])
    triangle = triangle_of([scaled, _ROUNDING * np.eye(len(kept) + 1)])
    path = [(abs(triangle[-1, -1]), kept)]
    while kept.size and path[-1][0] <= max(growths) * path[0][0]:
        inverse = solve_triangular(triangle[:-1, :-1], np.eye(len(kept)))
        weakest = np.argmin((inverse @ triangle[:-1, -1]) ** 2 / np.vecdot(inverse, inverse))
        kept, triangle = np.delete(kept, weakest), triangle_of([np.delete(triangle, weakest, 1)])
        path.append((abs(triangle[-1, -1]), kept))
    return [
        next(kept for residual, kept in reversed(path) if residual <= growth * path[0][0])
        for growth in growths
    ]


def _sizes(columns: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(columns, axis=0)
    return np.where(sizes > 0, sizes, 1)
