"""An interpolant of the measured values alone, for predictors that are too slow to be sampled.

It is made from true predictions in a box of the parameters. What it misses at further ones joins
the covariance, so a poor surrogate widens the posterior and does not bias it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import RBFInterpolator

from dask_rom import progress
from dask_rom.analysis.inverse.posterior import Posterior
from dask_rom.parameters.distributions import sobol_shares
from dask_rom.predictors.protocol import Cost

#: The surrogate is first built from this many predictions for each free parameter.
_POINTS_PER_PARAMETER = 32
#: The most aligned predictions that a surrogate is built from: some seconds' work.
_MOST_POINTS = 1024
#: The most integrations of learned dynamics, for the same time.
_MOST_INTEGRATIONS = 256
#: Its error is measured at this many further points.
_CHECKS = 16
#: It is good enough if its error is below this share of the values' spread.
_FOLLOWING = 0.05
#: A miss of this share of a standard deviation hardly changes the posterior.
_HARMLESS = 0.3
#: A box around the walkers has this share of their extent to spare on each side.
_MARGIN = 0.75
#: A new box must be this much narrower along some parameter to be worth its predictions.
_NARROWER = 0.5


def with_surrogate(
    posterior: Posterior,
    predict: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
    cost: Cost,
) -> tuple[Posterior, np.ndarray]:
    """Return the posterior with a surrogate for `predict` in its box, and its error modes.

    Its points are doubled until it follows the values; else it would lead to the wrong solution.
    """
    dimension, free = posterior.dimension, list(posterior.marginals.free)
    most = _MOST_INTEGRATIONS if cost is Cost.INTEGRATION else _MOST_POINTS
    count = min(1 << (_POINTS_PER_PARAMETER * dimension - 1).bit_length(), _MOST_INTEGRATIONS)
    spread = sobol_shares(most, dimension, rng)
    spread = (spread - spread[:count].min(axis=0)) / np.ptp(spread[:count], axis=0)
    nodes = spread.clip(0, 1)  # the first ones reach out to the box's faces
    nodes = nodes[np.sort(np.unique(nodes, axis=0, return_index=True)[1])]
    units = np.vstack([sobol_shares(_CHECKS, dimension, rng), nodes])
    values: list[np.ndarray] = []
    while True:
        for point in posterior.points(units[len(values) : _CHECKS + count]):
            progress.report("Predicting", len(values), _CHECKS + count)
            values.append(predict(point[None])[0])
        checked, known = np.split(np.array(values), [_CHECKS])
        interpolant = RBFInterpolator(nodes[:count], known, kernel="cubic")
        misses = (interpolant(units[:_CHECKS]) - checked) / np.sqrt(_CHECKS)
        allowed = max(_HARMLESS, _FOLLOWING * float(np.linalg.norm(known.std(axis=0))))
        if count >= most or np.linalg.norm(misses) <= allowed:
            break
        count *= 2
    return replace(
        posterior, predict=lambda rows: interpolant(posterior.units(rows[:, free]))
    ), misses


def narrowed(posterior: Posterior, walkers: np.ndarray, misses: np.ndarray) -> Posterior | None:
    """Return the posterior on a box around the walkers, if a better surrogate is needed there.

    The `misses` are whitened by all the other errors. Those are correlated, so a miss may matter
    although it is small beside each of them.
    """
    extent = np.ptp(walkers, axis=0)
    low = (walkers.min(axis=0) - _MARGIN * extent).clip(0)
    high = (walkers.max(axis=0) + _MARGIN * extent).clip(max=1)
    if np.linalg.norm(misses) < _HARMLESS or (high - low).min() > _NARROWER:
        return None
    return replace(posterior, low=posterior.free(low), high=posterior.free(high))
