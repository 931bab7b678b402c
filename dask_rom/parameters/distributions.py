"""Sampling a parameter space: by a SciPy distribution, a range, or some values for each member."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import scipy.stats

from dask_rom.errors import InputError
from dask_rom.parameters.design import Design
from dask_rom.parameters.kinds import Category, Parameter
from dask_rom.parameters.space import Input, ParameterSpace

Distributions = Mapping[str, Any] | None


@dataclass(frozen=True, eq=False)
class Discrete:
    """Some values of a category or an input, as columns, and how likely each is."""

    columns: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, member: Parameter | Input, given: Any) -> "Discrete":
        """Read one value, several, or a dict of levels' weights. None stands for the runs' own."""
        if isinstance(given, Mapping) and isinstance(member, Category):
            weights = np.array([x if isinstance(x, Real) else -1 for x in given.values()], float)
            if not (np.isfinite(weights).all() and weights.sum() > 0 <= weights.min()):
                raise InputError(f"The probabilities of {member.name} must be numbers from 0.")
            return cls(member.encode(list(given)), weights)
        if hasattr(given, "logpdf") or hasattr(given, "logpmf"):
            raise InputError(f"{member.name} is no number, so give one value or several of it.")
        if isinstance(member, Category):
            columns = member.encode(member.levels if given is None else given)
        else:
            columns = member.values if given is None else member.encode(given)
        return cls(np.atleast_2d(columns), np.ones(len(np.atleast_2d(columns))))

    def at(self, shares: np.ndarray) -> np.ndarray:
        """Return the columns at these probabilities."""
        edges = np.cumsum(self.weights)[:-1] / self.weights.sum()
        return self.columns[np.searchsorted(edges, shares, side="right")]


@dataclass(frozen=True, eq=False)
class Marginals:
    """Independent distributions of the parameters and inputs."""

    space: ParameterSpace
    #: A row with the columns of whatever is fixed.
    fixed: np.ndarray
    #: The distributions of the other numbers, by their column.
    free: dict[int, Any]
    #: Those of the other categories and inputs, by their name.
    chosen: dict[str, Discrete]

    @classmethod
    def of(cls, given: Distributions, design: Design) -> "Marginals":
        """Read a user's choices. What has none is uniform over its training range or values."""
        if not isinstance(given, Mapping | None):
            raise InputError(
                f"Give a dict with a distribution for each parameter, not {given!r:.60}."
            )
        space = design.space
        given = space.by_own_names(given or {}, space.members)
        fixed, free, chosen = design.points[0].copy(), {}, dict[str, Discrete]()
        for name, columns in space.slices.items():
            if (runs := space.numbers.get(name)) is None:
                choices = Discrete.of(space.members[name], given.get(name))
                fixed[columns] = choices.columns[0]
                chosen |= {name: choices} if len(choices.columns) > 1 else {}
                continue
            choice = given.get(name, (runs.min(), runs.max()) if np.ptp(runs) else runs[0])
            if isinstance(choice, Real) and np.isfinite(float(choice)):
                fixed[columns] = choice
            else:
                free[columns.start] = _distribution(name, choice)
        if not (free or chosen):
            raise InputError("Every parameter is fixed. Leave at least one free.")
        return cls(space, fixed, free, chosen)

    @property
    def names(self) -> list[str]:
        """Those of all that is not fixed: the numbers first."""
        return [*(self.space.columns[i] for i in self.free), *self.chosen]

    def sample(self, shares: np.ndarray) -> np.ndarray:
        """Return whole rows at these probabilities, which have a column for each of `names`."""
        of_numbers, others = np.hsplit(shares, [len(self.free)])
        rows = self.points(self.quantiles(of_numbers) if self.free else of_numbers)
        for (name, choices), own in zip(self.chosen.items(), others.T, strict=True):
            rows[:, self.space.slices[name]] = choices.at(own)
        return rows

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
