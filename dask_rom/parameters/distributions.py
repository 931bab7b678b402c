"""Sampling a parameter space: by a SciPy distribution, a range or a fixed value for each."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import scipy.stats

from dask_rom.errors import InputError
from dask_rom.parameters.design import Design

Distributions = Mapping[str, Any] | None


@dataclass(frozen=True, eq=False)
class Marginals:
    """Independent distributions of the parameters."""

    #: For each parameter, its value if it is fixed.
    fixed: np.ndarray
    #: The distributions of the others, by their position among the parameters.
    free: dict[int, Any]

    @classmethod
    def of(cls, given: Distributions, design: Design) -> "Marginals":
        """Read a user's choices. A parameter without one is uniform over its training range."""
        if not isinstance(given, Mapping | None):
            raise InputError(
                f"Give a dict with a distribution for each parameter, not {given!r:.60}."
            )
        design.space.check_numbers("Sampling from distributions")
        given = design.space.by_own_names(given or {})
        fixed, free = design.points[0].copy(), {}
        for i, (name, runs) in enumerate(design.columns.items()):
            choice = given.get(name, (runs.min(), runs.max()) if design.varies[i] else runs[0])
            if isinstance(choice, Real) and np.isfinite(float(choice)):
                fixed[i] = choice
            else:
                free[i] = _distribution(name, choice)
        if not free:
            raise InputError("Every parameter is fixed. Leave at least one free.")
        return cls(fixed, free)

    def points(self, free: np.ndarray) -> np.ndarray:
        """Return whole rows of parameters, given the values of the free ones."""
        rows = np.tile(self.fixed, (len(free), 1))
        rows[:, list(self.free)] = free
        return rows

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Return the free parameters at these probabilities, which have a column for each."""
        pairs = zip(self.free.values(), shares.T, strict=True)
        return np.column_stack([_quantile_function(one)(column) for one, column in pairs])


def is_logarithmic(distribution: Any) -> bool:
    """Return whether a distribution is more nearly symmetric in the logarithm, as lognormal is."""
    low, median, high = _quantile_function(distribution)(np.array([0.1, 0.5, 0.9]))
    if distribution.support()[0] < 0 or low <= 0:
        return False
    return bool(abs(median - np.sqrt(low) * np.sqrt(high)) < abs(median - (low + high) / 2))


def _quantile_function(distribution: Any) -> Any:
    return getattr(distribution, "ppf", None) or distribution.icdf  # SciPy has both interfaces


def _distribution(name: str, choice: Any) -> Any:
    if isinstance(choice, tuple) and len(choice) == 2 and all(isinstance(x, Real) for x in choice):
        choice = scipy.stats.uniform(choice[0], choice[1] - choice[0])
    try:
        with np.errstate(all="ignore"):
            quartiles = _quantile_function(choice)(np.array([0.25, 0.75]))
        if np.isfinite(quartiles).all() and np.shape(choice.logpdf(quartiles[0])) == ():
            return choice
    except (AttributeError, TypeError, ValueError):
        pass
    raise InputError(
        f"{name} needs a continuous distribution with valid settings, such as "
        "scipy.stats.norm(1, 0.1); or a range (low, high); or a fixed number."
    )


def sobol_shares(count: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Return at least `count` evenly spread points strictly inside the unit cube."""
    sobol = scipy.stats.qmc.Sobol(dimension, rng=rng)
    return sobol.random_base2((count - 1).bit_length()) + 0.5 ** (sobol.bits + 1)
