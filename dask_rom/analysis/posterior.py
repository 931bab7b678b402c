"""The probability of the parameters given the measurements, with the model's error allowed for.

The residuals r = prediction − measurement are taken as Gaussian, with the covariance

    Σ = diag(noise²) + (1 − λ) PᵀP + λ diag(PᵀP) + diag(compression's variance),

where the rows of P are the misses of runs that were left out, scaled to the estimated error
(Kennedy and O'Hagan, *Journal of the Royal Statistical Society B* 63, 2001). A few dozen misses
cannot show every way to err, so the share λ of their variance is taken as independent.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_rom.analysis.distributions import Marginals
from dask_rom.analysis.probes import Probe

#: The λ of the module's formula.
_INDEPENDENT_SHARE = 0.1
#: Beyond so many, the faintest patterns count as independent too, since each costs time.
_MOST_PATTERNS = 64
#: A range whose ends differ by this factor is searched in its logarithm. The prior stays the same.
_WIDE = 1000


@dataclass(frozen=True, eq=False)
class Covariance:
    """The matrix diag(`variances`) + PᵀP, with a row of P for each of `patterns`."""

    variances: np.ndarray
    patterns: np.ndarray

    @classmethod
    def of(cls, noise: np.ndarray, probes: Sequence[Probe], points: np.ndarray) -> "Covariance":
        """Return Σ around these points. A run's misses of all the fields are one pattern."""
        errors = [probe.errors(points) for probe in probes]
        runs = sorted({run for patterns, _ in errors for run in patterns})
        patterns = np.array(
            [np.concatenate([own.get(run, 0 * even) for own, even in errors]) for run in runs]
        )
        evens = np.concatenate([even for _, even in errors])
        return cls(noise**2 + evens, patterns[:0]).plus(patterns)

    def plus(self, patterns: np.ndarray) -> "Covariance":
        """Return the covariance with further ways to err."""
        patterns = patterns[np.argsort(-(patterns**2 / self.variances).sum(axis=1))]
        kept = np.sqrt(1 - _INDEPENDENT_SHARE) * patterns[:_MOST_PATTERNS]
        rest = (patterns**2).sum(axis=0) - (kept**2).sum(axis=0)
        return Covariance(self.variances + rest, np.vstack([self.patterns, kept]))

    @property
    def deviations(self) -> np.ndarray:
        """The roots of the diagonal."""
        return np.sqrt(self.variances + (self.patterns**2).sum(axis=0))

    def whitened(self, residuals: np.ndarray) -> np.ndarray:
        """Return rows z with ‖z‖² = rᵀ Σ⁻¹ r."""
        scales, directions, shrinking = self._factors
        scaled = residuals / scales
        return scaled - (scaled @ directions.T * shrinking) @ directions

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        scales = np.sqrt(self.variances)
        _, values, directions = np.linalg.svd(self.patterns / scales, full_matrices=False)
        return scales, directions, 1 - 1 / np.hypot(1, values)


@dataclass(frozen=True, eq=False)
class Posterior:
    """A function on the unit cube, which stands for a box of the free parameters."""

    marginals: Marginals
    low: np.ndarray
    high: np.ndarray
    #: The priors that are not flat, by their position among the free parameters.
    priors: dict[int, Any]
    #: Gives the prediction of each measurement, for whole rows of parameters.
    predict: Callable[[np.ndarray], np.ndarray]
    measured: np.ndarray
    covariance: Covariance

    @property
    def dimension(self) -> int:
        """The number of free parameters."""
        return len(self.low)

    def free(self, units: np.ndarray) -> np.ndarray:
        """Return the free parameters at points of the cube."""
        low, high = self._warped(self.low), self._warped(self.high)
        warped = low + units * (high - low)
        return np.exp(warped, out=warped, where=self._is_wide)

    def units(self, free: np.ndarray) -> np.ndarray:
        """Undo `free`."""
        low, high = self._warped(self.low), self._warped(self.high)
        return (self._warped(free) - low) / (high - low)

    def log_volumes(self, units: np.ndarray) -> np.ndarray:
        """Return the logarithm of the parameters' volume per unit of the cube, up to a constant."""
        return units @ ((self._warped(self.high) - self._warped(self.low)) * self._is_wide)

    @cached_property
    def _is_wide(self) -> np.ndarray:
        return (self.low > 0) & (self.high > _WIDE * self.low)

    def _warped(self, free: np.ndarray) -> np.ndarray:
        return np.log(free, out=free.astype(float), where=self._is_wide)

    def points(self, units: np.ndarray) -> np.ndarray:
        """Return whole rows of parameters."""
        return self.marginals.points(self.free(units))

    def residuals(self, units: np.ndarray) -> np.ndarray:
        """Return the whitened residuals."""
        return self.covariance.whitened(self.predict(self.points(units)) - self.measured)

    def costs(self, units: np.ndarray) -> np.ndarray:
        """Return −2 log posterior, up to a constant; infinite outside the cube."""
        costs, is_inside = np.full(len(units), np.inf), ((units >= 0) & (units <= 1)).all(axis=1)
        if is_inside.any():
            residuals, free = self.residuals(units[is_inside]), self.free(units[is_inside])
            of_priors = sum(prior.logpdf(free[:, i]) for i, prior in self.priors.items())
            costs[is_inside] = np.vecdot(residuals, residuals) - 2 * of_priors
        return np.where(np.isnan(costs), np.inf, costs)
