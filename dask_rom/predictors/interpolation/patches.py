"""Overlapping patches of runs, for when the runs are too many for one kernel matrix.

This is a partition of unity (Wendland, *Scattered Data Approximation*), built as a tree. The runs
are split along one parameter into two sets that share a middle band, again and again. Each patch
gets an interpolant, and across a band the weight passes smoothly from one side to the other. A run
is in every patch that has weight at it, so the blend still passes through the runs.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

#: The kernel's matrices take 56 n² bytes: 500 MB for one system of this many runs.
MOST_RUNS_AT_ONCE = 3000
#: Patches are smaller, as there are many, and the time for each grows as n³.
_RUNS_PER_PATCH = 1500
#: The quantiles between which two patches overlap: the middle fifth of the runs.
_BAND = 0.4, 0.6
#: A split that leaves more of the runs on one side would not end the tree soon enough.
_LARGEST_SIDE = 0.8


@dataclass(frozen=True, eq=False)
class Patches:
    """A tree with a row ``(axis, low, high)`` per node, parents first; a leaf's axis is -1."""

    tree: np.ndarray

    @classmethod
    def of(cls, centred: np.ndarray, stretch: np.ndarray) -> "Patches":
        """Split runs where they extend furthest, as a kernel with this `stretch` sees it."""

        def rows(points: np.ndarray, most: int) -> Iterator[tuple[float, float, float]]:
            if len(points) <= most:
                yield -1, 0, 0
                return
            axis, low, high = _split(points, stretch)
            yield axis, low, high
            yield from rows(points[points[:, axis] < high], _RUNS_PER_PATCH)
            yield from rows(points[points[:, axis] > low], _RUNS_PER_PATCH)

        return cls(np.array(list(rows(centred, MOST_RUNS_AT_ONCE)), float))

    @classmethod
    def whole(cls) -> "Patches":
        """Return the single patch of all the runs."""
        return cls(np.array([[-1.0, 0, 0]]))

    def cover(self, centred: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return for each patch which of the points it reaches, and its weight at each."""
        nodes = iter(self.tree.tolist())

        def descend(inside: np.ndarray, weights: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
            axis, low, high = next(nodes)
            if axis < 0:
                return [(inside, weights)]
            x = centred[inside, int(axis)]
            # Only across the middle half, since a patch is least accurate at its rim.
            s = (2 * (x - low) / (high - low) - 0.5).clip(0, 1)
            upper = s**3 * (10 - 15 * s + 6 * s * s)  # rises from 0 to 1, smooth to second order
            below, above = x < high, x > low
            lower_side = descend(inside[below], (weights * (1 - upper))[below])
            return lower_side + descend(inside[above], (weights * upper)[above])

        return descend(np.arange(len(centred)), np.ones(len(centred)))


def _split(points: np.ndarray, stretch: np.ndarray) -> tuple[int, float, float]:
    """Return an axis and a band, such that the sides ``x < high`` and ``x > low`` are smaller."""
    candidates = []
    for axis in np.argsort(-np.ptp(points, axis=0) * stretch, kind="stable").tolist():
        column = points[:, axis]
        levels = np.unique(column)
        if len(levels) == 1:
            continue
        # The band reaches to the next level each way, so that on a grid it holds a level at least.
        first, last = np.searchsorted(levels, np.quantile(column, _BAND, method="nearest"))
        low, high = levels[max(first - 1, 0)], levels[min(last + 1, len(levels) - 1)]
        side = max(np.mean(column < high), np.mean(column > low))
        if side <= _LARGEST_SIDE:
            return axis, low, high
        candidates.append((side, axis, low, high))
    return min(candidates)[1:]
