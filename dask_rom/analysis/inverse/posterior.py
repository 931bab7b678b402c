"""The probability of the parameters given the measurements, with the model's error allowed for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_rom.analysis.inverse.covariance import Covariance
from dask_rom.parameters.distributions import Marginals, is_logarithmic


@dataclass(frozen=True, eq=False)
class Posterior:
    """A function on the unit cube, which stands for a box of the free parameters."""

    marginals: Marginals
    low: np.ndarray
    high: np.ndarray
    #: Which free parameters the unit cube holds in their logarithm. That changes no prior.
    is_log: np.ndarray
    #: The priors that are not flat, by their position among the free parameters.
    priors: dict[int, Any]
    #: Gives the prediction of each measurement over its noise, for whole rows of parameters.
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
        return np.exp(warped, out=warped, where=self.is_log)

    def units(self, free: np.ndarray) -> np.ndarray:
        """Undo `free`."""
        low, high = self._warped(self.low), self._warped(self.high)
        return (self._warped(free) - low) / (high - low)

    def log_volumes(self, units: np.ndarray) -> np.ndarray:
        """Return the logarithm of what turns the density in `costs` into one on the cube."""
        spans = self._warped(self.high) - self._warped(self.low)
        return units @ (spans * (self.is_log & ~self._has_log_prior))

    @cached_property
    def _has_log_prior(self) -> np.ndarray:
        """Where the density is by the logarithm, so that the best fit does not slide down."""
        priors = [self.priors.get(i) for i in range(self.dimension)]
        return self.is_log & [prior is not None and is_logarithmic(prior) for prior in priors]

    def _warped(self, free: np.ndarray) -> np.ndarray:
        return np.log(free, out=free.astype(float), where=self.is_log)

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
            of_priors += np.log(free[:, self._has_log_prior]).sum(axis=1)
            costs[is_inside] = np.vecdot(residuals, residuals) - 2 * of_priors
        return np.where(np.isnan(costs), np.inf, costs)
