"""The runs that must be left out together, because they share a value of a parameter.

On a grid, a run that is left out alone is easily predicted along whichever axis matters least,
which says nothing of the gaps on the others. A new point has no such neighbours.
"""

import numpy as np

#: A level with more of the runs leaves too few to predict them from.
_LARGEST_SHARE = 0.4
#: A grid has at most 1/2. Well above that, the runs are scattered and agree only by chance.
_MOST_VALUES_PER_RUN = 2 / 3


def shared_levels(centred: np.ndarray) -> list[np.ndarray]:
    """Return the groups of runs that agree in one parameter, if the rest can stand in for them."""
    groups = []
    for column in centred.T:
        # Values that differ by rounding alone, as 0.3 and 3 * 0.1 do, are one level.
        _, level, counts = np.unique(column.round(6), return_inverse=True, return_counts=True)
        if 2 < len(counts) <= _MOST_VALUES_PER_RUN * len(column):
            is_shared = (counts > 1) & (counts <= _LARGEST_SHARE * len(column))
            groups += [np.flatnonzero(level == i) for i in np.flatnonzero(is_shared)]
    whole = _dimension(centred)
    return [runs for runs in groups if _dimension(np.delete(centred, runs, axis=0)) == whole]


def keep_larger(residuals: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return for each run the longer of its two residuals."""
    is_longer = np.vecdot(others, others) > np.vecdot(residuals, residuals)
    return np.where(is_longer[..., None], others, residuals)


def _dimension(points: np.ndarray) -> int:
    offsets = points - points[0]
    return int(np.linalg.matrix_rank(offsets.T @ offsets, rtol=1e-13, hermitian=True))
