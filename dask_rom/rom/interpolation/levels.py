"""The runs that must be left out together, because they share a value of a parameter, or nearly.

A run that is left out alone is easily predicted from its twin, or along whichever axis of a grid
matters least. That says nothing of the gaps, where a new point has no such neighbours.
"""

from collections.abc import Iterator

import numpy as np

from dask_rom.rom.layout import Sampling

#: Values are one level if the gaps between them are this many times smaller than all other gaps.
_CONTRAST = 10
#: A level with more of the runs leaves too few to predict them from.
_LARGEST_SHARE = 0.5
#: A grid has at most 1/2. Well above that, the runs are scattered and agree only by chance.
_MOST_LEVELS_PER_RUN = 2 / 3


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


def two_valued(sampling: Sampling) -> list[str]:
    """Return the parameters that were run at the two ends of their range alone."""
    columns = zip(sampling.names, sampling.points.T, strict=True)
    return [name for name, column in columns if np.ptp(column) and not inside(column, column).any()]


def inside(values: np.ndarray, trained: np.ndarray) -> np.ndarray:
    """Return which values lie within a parameter's range, clear of both ends on any scale."""
    low, high = trained.min(), trained.max()
    margin = 0.01 * (high - low)
    above_low = low + (min(margin, 0.1 * low) if low > 0 else margin)
    return (values > above_low) & (values < high - margin)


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
    return int(np.linalg.matrix_rank(offsets.T @ offsets, rtol=1e-13, hermitian=True))
