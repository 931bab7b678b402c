"""An interpolant of the measured values alone, for predictors that are too slow to be sampled.

It is made from true predictions in a box of the parameters. What it misses at further ones joins
the covariance, so a poor stand-in widens the posterior and does not bias it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import RBFInterpolator

from dask_rom.analysis import progress
from dask_rom.analysis.distributions import sobol_shares
from dask_rom.analysis.posterior import Posterior

#: It is made from so many predictions for each free parameter, up to the second number.
_POINTS_PER_PARAMETER, _MOST_POINTS = 32, 256
#: And checked at so many more.
_CHECKS = 16
#: A miss of this share of a standard deviation hardly changes the posterior.
_HARMLESS = 0.3
#: A box around the walkers has this share of their extent to spare on each side.
_MARGIN = 0.75
#: A new box must be this much narrower along some parameter to be worth its predictions.
_NARROWER = 0.5


def with_stand_in(
    posterior: Posterior, predict: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> tuple[Posterior, np.ndarray]:
    """Return the posterior with a stand-in for `predict` in its box, and patterns of its misses."""
    dimension, free = posterior.dimension, list(posterior.marginals.free)
    spread = sobol_shares(min(_POINTS_PER_PARAMETER * dimension, _MOST_POINTS), dimension, rng)
    nodes = (spread - spread.min(axis=0)) / np.ptp(spread, axis=0)  # out to the box's faces
    checks, values = sobol_shares(_CHECKS, dimension, rng), []
    for number, point in enumerate(posterior.points(np.vstack([nodes, checks]))):
        progress.report("Predicting", number, len(nodes) + len(checks))
        values.append(predict(point[None])[0])
    interpolant = RBFInterpolator(nodes, values[: len(nodes)], kernel="cubic")
    misses = (interpolant(checks) - values[len(nodes) :]) / np.sqrt(len(checks))
    return replace(
        posterior, predict=lambda rows: interpolant(posterior.units(rows[:, free]))
    ), misses


def narrowed(
    posterior: Posterior, walkers: np.ndarray, misses: np.ndarray, noise: np.ndarray
) -> Posterior | None:
    """Return the posterior on a box around the walkers, if a better stand-in is needed there."""
    extent = np.ptp(walkers, axis=0)
    low = (walkers.min(axis=0) - _MARGIN * extent).clip(0)
    high = (walkers.max(axis=0) + _MARGIN * extent).clip(max=1)
    if np.linalg.norm(misses / noise) < _HARMLESS or (high - low).min() > _NARROWER:
        return None
    return replace(posterior, low=posterior.free(low), high=posterior.free(high))
