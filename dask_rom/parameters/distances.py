"""Distances between parameter points, in batches of bounded size."""

from collections.abc import Iterable, Iterator

import numpy as np

#: This many values stay in the cache.
_BATCH_VALUES = 2**17
#: From this many differences on, SciPy's speed repays its import. One point seldom needs them.
_WORTH_SCIPY = 2**15


def distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return all Euclidean distances, from differences so that near points stay distinct.

    Points lie along the last axis but one; axes before that are a batch.
    """
    squares = _squares(points, others)
    return np.sqrt(squares, out=squares)


def _squares(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    # SciPy sums the same terms in the same order, several times faster, but is slow to import.
    if points.ndim == 2 and points.size * len(others) >= _WORTH_SCIPY:
        from scipy.spatial.distance import cdist

        return cdist(points, others, "sqeuclidean")
    if points.ndim == 2 and len(points) == 1 < len(others):  # the same sums, in three calls
        gaps = np.subtract(points.T, others.T, order="C", dtype=float)
        return np.square(gaps, out=gaps).sum(axis=0, keepdims=True)
    squares = np.zeros((*points.shape[:-1], others.shape[-2]))
    for axis in range(points.shape[-1]):
        gaps = points[..., axis, None] - others[..., None, :, axis]
        squares += np.square(gaps, out=gaps)
    return squares


def batches(count: int, width: int) -> Iterator[np.ndarray]:
    """Yield the numbers up to `count` in batches, for work that takes `width` values for each."""
    step = max(1, _BATCH_VALUES // width)
    return (np.arange(first, min(first + step, count)) for first in range(0, count, step))


def nearest_columns(gaps: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for each row the columns of its smallest entries, in order, and those entries."""
    rows = np.arange(len(gaps))[:, None]
    near = np.argpartition(gaps, count - 1, axis=1)[:, :count]
    near = near[rows, np.argsort(gaps[rows, near], axis=1)]
    return near, gaps[rows, near]


def nearest_runs(points: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for each point the nearest of the runs, and its distance."""
    nearest = np.empty(len(points), int)
    for part in batches(len(points), len(runs)):
        nearest[part] = _squares(points[part], runs).argmin(axis=1)
    return nearest, np.linalg.norm(points - runs[nearest], axis=1)


def left_out_distances(
    runs: np.ndarray, groups: Iterable[np.ndarray], width: int = 1
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield runs with their distances to all runs, which are infinite to those left out.

    Each run is left out alone, and again with each of its `groups`.
    """
    width = max(width, len(runs))
    for part in batches(len(runs), width):
        gaps = distances(runs[part], runs)
        gaps[np.arange(len(part)), part] = np.inf
        yield part, gaps
    for group in groups:
        for part in batches(len(group), width):
            gaps = distances(runs[group[part]], runs)
            gaps[:, group] = np.inf
            yield group[part], gaps
