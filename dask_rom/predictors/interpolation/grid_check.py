"""Errors on a full grid of runs, judged against the polynomial through the nearest levels.

Leaving one of an axis's few levels out says little about the model that has them all. But a grid
allows a second prediction p(x), by a product of polynomials, whose own error along an axis with the
levels x₁ … xₙ (nearest first) is Newton's next term, f[x₁ … xₙ₊₁] · Π (x − xᵢ). That divided
difference is unknown, and is continued from the last two as a geometric series:

    miss(x)² = ‖prediction − p(x)‖² + Σ over the axes (‖dₙ‖² / ‖dₙ₋₁‖ · Π |x − xᵢ|)²,

with dₖ = f[x₁ … xₖ] (Stoer and Bulirsch, *Introduction to Numerical Analysis*, section 2.1).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_rom.parameters.distances import batches
from dask_rom.predictors.interpolation.piecewise import ParameterGrid

#: With four, smooth fields' errors were overestimated; eight gained nothing over six.
_LEVELS = 6
#: Two levels give one difference, and no series.
_FEWEST_LEVELS = 3
#: Polynomials swing wildly through levels whose gaps differ by more than this factor.
_MOST_UNEVEN = 5


@dataclass(frozen=True, eq=False)
class GridCheck:
    """A grid, and the runs' values in its order."""

    levels: list[np.ndarray]
    values: np.ndarray

    @classmethod
    def of(cls, centred: np.ndarray, values: np.ndarray) -> "GridCheck | None":
        """Return the check for runs on a fairly even grid of several parameters, or else None."""
        grid = ParameterGrid.of(centred)
        if grid is None or grid.runs.ndim == 1 or min(grid.runs.shape) < _FEWEST_LEVELS:
            return None
        if any(gaps.max() > _MOST_UNEVEN * gaps.min() for gaps in map(np.diff, grid.levels)):
            return None
        return cls(grid.levels, values[grid.runs.ravel()])

    def misses(self, centred: np.ndarray, predictions: np.ndarray) -> np.ndarray:
        """Return the module's formula at each point, or NaN outside the grid."""
        low, high = np.array([levels[[0, -1]] for levels in self.levels]).T
        inside = np.flatnonzero(((low <= centred) & (centred <= high)).all(axis=1))
        misses = np.full(len(centred), np.nan)
        for part in batches(len(inside), len(self.values)):
            misses[inside[part]] = self._misses(centred[inside[part]], predictions[inside[part]])
        return misses

    def _misses(self, centred: np.ndarray, predictions: np.ndarray) -> np.ndarray:
        axes = [_LevelWeights.of(*pair) for pair in zip(self.levels, centred.T, strict=True)]
        through = [axis.through for axis in axes]
        squares = np.square(predictions - self._combined(through)).sum(axis=1)
        for i, axis in enumerate(axes):
            last, before = (
                np.linalg.norm(self._combined([*through[:i], own, *through[i + 1 :]]), axis=1)
                for own in axis.differences
            )
            squares += (last * last / np.where(before > 0, before, np.inf) * axis.product) ** 2
        return np.sqrt(squares)

    def _combined(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        """Return the sum of the runs for each point, given each axis's weights of its levels."""
        total = weights[0]
        for own in weights[1:]:
            total = (total[:, :, None] * own[:, None]).reshape(len(own), -1)
        return total @ self.values


@dataclass(frozen=True, eq=False)
class _LevelWeights:
    """For each point, the weights of the levels in p(x), in dₙ and in dₙ₋₁; and Π |x − xᵢ|."""

    through: np.ndarray
    differences: tuple[np.ndarray, np.ndarray]
    product: np.ndarray

    @classmethod
    def of(cls, levels: np.ndarray, x: np.ndarray) -> "_LevelWeights":
        near = np.argsort(np.abs(x[:, None] - levels), axis=1)[:, :_LEVELS]
        nodes, is_self = levels[near], np.eye(near.shape[1], dtype=bool)
        offsets = x[:, None] - nodes
        apart = np.where(is_self, 1, nodes[:, :, None] - nodes[:, None])
        last, before = 1 / apart.prod(axis=2), 1 / apart[:, :-1, :-1].prod(axis=2)
        lagrange = last * np.where(is_self, 1, offsets[:, None]).prod(axis=2)

        def spread(weights: np.ndarray) -> np.ndarray:
            full = np.zeros((len(x), len(levels)))
            np.put_along_axis(full, near[:, : weights.shape[1]], weights, axis=1)
            return full

        return cls(spread(lagrange), (spread(last), spread(before)), np.abs(offsets).prod(axis=1))
