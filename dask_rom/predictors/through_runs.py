"""Making a fitted function pass through the runs, without a jump.

A ridge, or rounding, leaves the function f a little off each run. Around run j, what is missing is
added back with a bump: f(x) + φ(|x − xⱼ| / ρⱼ)·(yⱼ − f(xⱼ)). The radius ρⱼ is half the distance to
the next run, so bumps do not meet, and the middle of a gap stays as smooth as it was.
"""

from dataclasses import dataclass

import numpy as np

from dask_rom.parameters.distances import left_out_distances, nearest_runs

#: A point this near to a run, as a share of the range, differs from it by rounding alone.
_SAME_POINT = 1e-14


@dataclass(frozen=True, eq=False)
class Bumps:
    """Around each run, a radius, and what the function misses at the run."""

    radii: np.ndarray
    misfits: np.ndarray

    @classmethod
    def of(cls, nodes: np.ndarray, misfits: np.ndarray) -> "Bumps":
        """Return the bumps for runs at these nodes."""
        gaps = np.concatenate([gaps.min(axis=1) for _, gaps in left_out_distances(nodes, ())])
        return cls(np.where(np.isfinite(gaps), gaps / 2, 0), misfits)

    def heights(self, nearest: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Return φ at these distances from these runs: Wendland's C⁴ function."""
        radii = self.radii[nearest]
        r = np.divide(gaps, radii, out=np.ones_like(gaps), where=gaps < radii)
        return (1 - r) ** 6 * (35 * r * r + 18 * r + 3) / 3

    def added(
        self, fitted: np.ndarray, points: np.ndarray, nodes: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Add the bumps to the function at some points, which get a run's `values` at its node."""
        nearest, gaps = nearest_runs(points, nodes)
        same = _SAME_POINT * np.ptp(nodes, axis=0).max(initial=1)
        if (near := np.flatnonzero(gaps < np.maximum(self.radii[nearest], same))).size:
            nearest, gaps = nearest[near], gaps[near]
            fitted[near] += self.heights(nearest, gaps)[:, None] * self.misfits[nearest]
            fitted[near[gaps < same]] = values[nearest[gaps < same]]
        return fitted

    def derivatives(self, points: np.ndarray, nodes: np.ndarray, axis: int) -> np.ndarray:
        """Return the bumps' derivative along an axis: φ′(r) = −56 r (1 − r)⁵ (5r + 1) / 3."""
        nearest, gaps = nearest_runs(points, nodes)
        radii = np.where(self.radii > 0, self.radii, np.inf)[nearest]
        r, offsets = (gaps / radii).clip(max=1), points[:, axis] - nodes[nearest, axis]
        rates = -56 / 3 * (1 - r) ** 5 * (5 * r + 1) * offsets / radii**2
        return rates[:, None] * self.misfits[nearest]
