"""Noticing a sweep whose halves are mirror images, which leave-one-out cannot judge.

If a field is the same at p and −p, its runs at four values ±a and ±b lie exactly on a parabola,
whatever it does between them. Every test of the interpolator then finds no error. With a fifth
value, or with unequal halves, a parabola no longer fits by itself.
"""

import numpy as np

from dask_rom.predictors.protocol import TrainingRuns

#: Halves that differ by more than this share of the change within a half give a usable estimate.
_UNEQUAL_SHARE = 0.05


def mirrored_parameters(runs: TrainingRuns) -> list[str]:
    """Return the numbers that have four values, of which the upper two repeat the lower two."""
    design, rows, found = runs.design, runs.coefficients, []
    lost = runs.errors * np.linalg.norm(rows, axis=1)
    for name in design.space.numbers:
        levels, level = np.unique(design.columns[name], return_inverse=True)
        if len(levels) != 4:
            continue
        # A line is the four runs that differ in nothing else.
        others = np.where([column == name for column in design.columns], 0, design.points)
        line = np.unique(others, axis=0, return_inverse=True)[1]
        lines = np.full((4, line.max() + 1), -1)
        lines[level, line] = np.arange(design.count)
        lines = lines[:, (lines >= 0).all(axis=0)]
        a, b, c, d = rows[lines]
        change, unequal = np.linalg.norm(a - b), np.linalg.norm([a - d, b - c])
        if unequal < _UNEQUAL_SHARE * change and change > np.linalg.norm(lost[lines]):
            found.append(name)
    return found
