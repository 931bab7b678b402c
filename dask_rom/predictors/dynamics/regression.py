"""Least squares that are affine in the parameters, from one R factor for each run.

A run's rows X enter only as the factor R of X = QR, since ‖Xc‖ = ‖Rc‖. If its parameters give
the features θ = (1, μ₁, μ₂, …), its rows in the joint problem are θ ⊗ R.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from dask_rom.parameters.design import Design

#: Runs are left out in at most this many groups, since each takes a regression of its own.
_MOST_FOLDS = 8
#: Keeps columns that are equal up to rounding from getting huge coefficients of opposite signs.
_ROUNDING = 1e-13
#: R factors are stacked and factorised this many at a time, which bounds the memory.
_STACKED = 8
#: Forward selection is for finding short equations, so it stops at this many terms.
_MOST_ADDED = 16
#: Swapping a term must lower the residual to this share, which is more than rounding does.
_CLEARLY_LOWER = 0.999


def features_of(points: np.ndarray, design: Design) -> np.ndarray:
    """Return θ for each point: 1, and then the `named_features`."""
    return np.column_stack([np.ones(len(points)), *named_features(points, design).values()])


def named_features(points: np.ndarray, design: Design) -> dict[str, np.ndarray]:
    """Return the columns that vary, but for a forcing's; and 0 or 1 for a category's levels."""
    space = design.space
    is_plain = design.varies & ~space.is_of([*space.forcings, *space.categories])
    features = {space.columns[i]: points[:, i] for i in np.flatnonzero(is_plain)}
    for name, one in space.categories.items():
        given = one.decode(points[:, space.slices[name]])
        features |= {f"[{name}={one.label(x, 0)}]": given == x for x in one.levels[1:].tolist()}
    return features


def folds_of(design: Design) -> np.ndarray:
    """Return for each run the group with which it is left out; neighbours are in different ones."""
    folds = np.empty(design.count, int)
    folds[design.order()] = np.arange(len(folds)) % _MOST_FOLDS
    return folds


def can_leave_out(design: Design) -> bool:
    """Return whether the other runs still tell the parameters apart, whichever group is gone."""
    features, folds = features_of(design.points, design), folds_of(design)
    varying = features[:, 1:]
    features[:, 1:] = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    rests = [features[folds != fold] for fold in set(folds)]
    return all(len(rest) and np.linalg.matrix_rank(rest) == rest.shape[1] for rest in rests)


def r_factor_of(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Return the R factor of some blocks of rows."""
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))


def joined(r_factors: Sequence[np.ndarray], features: np.ndarray) -> np.ndarray:
    """Return the joint problem's R factor, as ``(row, feature, column)``."""
    total = np.empty((0, features.shape[1] * r_factors[0].shape[1]))
    for first in range(0, len(r_factors), _STACKED):
        pairs = zip(features[first : first + _STACKED], r_factors[first:], strict=False)
        total = r_factor_of([total, *(np.kron(own, r) for own, r in pairs)])
    return total.reshape(len(total), features.shape[1], -1)


def least_squares(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the best coefficients, whatever the columns' units."""
    sizes = _sizes(columns)
    return np.linalg.lstsq(columns / sizes, target, rcond=_ROUNDING)[0].T / sizes


def pruned(columns: np.ndarray, target: np.ndarray, growths: Sequence[float]) -> list[np.ndarray]:
    """Return, for each of `growths`, the fewest columns that raise the residual by at most that.

    Where columns are nearly alike, either of two greedy searches may go astray, so both are made.
    They are from Miller, *Subset Selection in Regression*.
    """
    unit = np.linalg.norm(target) or 1.0
    scaled = np.column_stack([columns / _sizes(columns), target / unit])
    r = r_factor_of([scaled, _ROUNDING * np.eye(scaled.shape[1])])
    limits = abs(r[-1, -1]) * np.array(growths)
    found = list(_eliminated(r, limits.max()))
    enough = min(len(kept) for residual, kept in found if residual <= limits.min())
    found += itertools.islice(_replaced(r), min(enough, _MOST_ADDED))
    return [min((k for residual, k in found if residual <= limit), key=len) for limit in limits]


def _eliminated(r: np.ndarray, limit: float) -> Iterator[tuple[float, np.ndarray]]:
    """Yield residuals with ever fewer columns. Dropping column j adds cⱼ² / (XᵀX)⁻¹ⱼⱼ."""
    from scipy.linalg import solve_triangular  # slow to import

    kept = np.arange(len(r) - 1)
    while (residual := abs(r[-1, -1])) <= limit:
        yield residual, kept
        if not kept.size:
            return
        inverse = solve_triangular(r[:-1, :-1], np.eye(len(kept)))
        weakest = np.argmin((inverse @ r[:-1, -1]) ** 2 / np.vecdot(inverse, inverse))
        kept, r = np.delete(kept, weakest), r_factor_of([np.delete(r, weakest, 1)])


def _replaced(r: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Yield residuals with ever more columns. After each is added, any may give way to a better."""

    def with_best(kept: list[int]) -> tuple[float, list[int]]:
        span = np.linalg.qr(r[:, kept]).Q
        rest = r - span @ (span.T @ r)
        columns, misses = rest[:, :-1] / _sizes(rest[:, :-1]), rest[:, -1]
        residuals = np.linalg.norm(misses[:, None] - columns * (misses @ columns), axis=0)
        residuals[kept] = np.inf
        return residuals.min(), [*kept, int(residuals.argmin())]

    kept: list[int] = []
    while True:
        (residual, kept), unchanged = with_best(kept), 0
        while unchanged < len(kept):  # each in turn leaves the queue, and the best joins it
            lower, again = with_best(kept[1:])
            is_better = lower < _CLEARLY_LOWER * residual
            residual, unchanged = (lower, 0) if is_better else (residual, unchanged + 1)
            kept = again if is_better else [*kept[1:], kept[0]]
        yield residual, np.sort(kept)


def _sizes(columns: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(columns, axis=0)
    return np.where(sizes > 0, sizes, 1)
