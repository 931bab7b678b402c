"""What users say of each parameter: a SciPy distribution, a range, or a fixed value."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import scipy.stats

from dask_rom.analysis.limits import MOST_SAMPLES, check_count
from dask_rom.errors import InputError, warn
from dask_rom.parameters.coverage import extrapolation, outside
from dask_rom.parameters.design import Design
from dask_rom.predictors.field_model import FieldModel

Distributions = Mapping[str, Any] | None

#: How many points a field is evaluated at by default: a prediction takes microseconds for rows of
#: coefficients, a millisecond if it is decoded or aligned, and far longer if it is integrated.
_LINEAR_SAMPLES, _DECODED_SAMPLES, _ALIGNED_SAMPLES, _INTEGRATED_SAMPLES = 8192, 4096, 512, 128
#: A margin comes from the scatter of so many parts of the samples. Eight give it to about a
#: quarter, and each is still long enough to be even.
PARTS = 8
#: A margin is half the width of an interval of this confidence.
CONFIDENCE = 0.95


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
        given = design.by_own_names(given or {})
        fixed, free = design.points[0].copy(), {}
        for i, (name, runs) in enumerate(zip(design.names, design.points.T, strict=True)):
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


def margin_of_mean(parts: np.ndarray) -> np.ndarray:
    """Return the margin of the mean along the first axis, by Student's t."""
    count, scatter = len(parts), np.hypot.reduce(parts - parts.mean(axis=0), axis=0)
    return (
        scipy.stats.t.ppf((1 + CONFIDENCE) / 2, count - 1) * scatter / np.sqrt(count * (count - 1))
    )


def sample_count(wanted: int | None, field: FieldModel, least: int) -> int:
    """Return the number of samples that a user wants, or one that suits the field's cost."""
    if wanted is None:
        if field.is_mixture:
            return _LINEAR_SAMPLES if field.is_linear else _DECODED_SAMPLES
        return _INTEGRATED_SAMPLES if field.is_integrated else _ALIGNED_SAMPLES
    if not isinstance(wanted, int | np.integer) or wanted < least:
        raise InputError(f"samples must be a whole number of at least {least}, not {wanted!r}.")
    check_count(int(wanted), MOST_SAMPLES, "samples")
    return int(wanted)


def warn_if_outside(points: np.ndarray, design: Design) -> None:
    """Say how many of some samples lie where the runs say nothing."""
    is_outside = outside(points, design)
    if is_outside.any():
        i = is_outside.sum(axis=0).argmax()
        runs = design.points[:, i]
        warn(
            f"{100 * is_outside.any(axis=1).mean():.3g} % of the samples lie outside the training "
            f"range, where the model extrapolates: {design.names[i]} reaches from "
            f"{points[:, i].min():.4g} to {points[:, i].max():.4g}, and was run from "
            f"{runs.min():.4g} to {runs.max():.4g}."
        )
    elif message := extrapolation(points, design):
        warn(message)
