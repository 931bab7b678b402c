"""The runs that must be left out together, because they share a value of a parameter, or nearly.

A run that is left out alone is easily predicted from its twin, or along whichever axis of a grid
matters least. That says nothing of the gaps, where a new point has no such neighbours.
"""

from collections.abc import Iterator

import numpy as np

#: Values are one level if the gaps between them are this many times smaller than all other gaps.
_CONTRAST = 10
#: A level with more of the runs leaves too few to predict them from.
_LARGEST_SHARE = 0.5
#: With more distinct values per run, the design is scattered. A grid has at most 1/2.
_MOST_LEVELS_PER_RUN = 2 / 3
#: Runs that extend by less than this share in some direction do not determine a slope along it.
_FLAT = 1e-3


def shared_levels(centred: np.ndarray) -> list[np.ndarray]:
    """Return the groups of runs that agree in one parameter, if the rest can stand in for them."""
    count, whole = len(centred), _dimension(centred)
    groups = {
        tuple(sorted(runs))
        for column in centred.T
        for levels in _groupings(column)
        if 2 < len(levels) <= _MOST_LEVELS_PER_RUN * count
        for runs in levels
        if 1 < len(runs) <= _LARGEST_SHARE * count
    }
    removable = (np.array(runs) for runs in sorted(groups))
    return [runs for runs in removable if _dimension(np.delete(centred, runs, axis=0)) == whole]


def keep_larger(residuals: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return for each run the longer of its two residuals."""
    is_longer = np.vecdot(others, others) > np.vecdot(residuals, residuals)
    return np.where(is_longer[..., None], others, residuals)


def _groupings(column: np.ndarray) -> Iterator[list[np.ndarray]]:
    """Yield the runs split by level, for each clear divide between small gaps and large ones."""
    order = np.argsort(column)
    gaps = np.diff(column[order])
    sizes = np.sort(gaps)
    for largest_within in sizes[:-1][sizes[1:] > _CONTRAST * sizes[:-1]]:
        yield np.split(order, 1 + np.flatnonzero(gaps > largest_within))


def _dimension(points: np.ndarray) -> int:
    offsets = points - points[0]
    return int(np.linalg.matrix_rank(offsets.T @ offsets, rtol=_FLAT**2, hermitian=True))
