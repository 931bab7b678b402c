"""The best fits of a posterior, from several starts, and which of them are separate solutions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from dask_rom import progress
from dask_rom.analysis.inverse.posterior import Posterior
from dask_rom.parameters.distances import batches, distances, nearest_columns
from dask_rom.parameters.distributions import sobol_shares

#: The optimiser's starts are the best of this many Sobol points, which is one cheap batch.
_SURVEYED = 512
#: Each start costs a least-squares solve, so their number is limited.
_MOST_STARTS = 12
#: The step of the differences, in the unit cube. A flat kernel magnifies rounding up to 1e-4 of
#: what the runs differ by, which a smaller step would take for a slope.
STEP = 1e-3
#: The search keeps this far inside the cube, since a prior's density may be 0 at its edge.
_EDGE = 1e-5
#: A fit, or a saddle between two fits, is a hundred times less likely if it costs this much more.
UNLIKELY = 2 * np.log(100)
#: The saddle between two fits is searched for on planes at these shares of the way.
_PLANES = (0.5, 0.25, 0.75)
#: The search on a plane may slip off it by this share of the way.
_SLIP = 0.01
#: A search that needs more steps is crawling along a valley, in which all points fit alike.
_MOST_STEPS = 60
#: The inverse of the variance of a uniform distribution on the cube.
_FLAT_PRECISION = 12


@dataclass(frozen=True, eq=False)
class Optimum:
    """A local best fit, with the Gaussian that approximates the posterior there (Laplace's)."""

    units: np.ndarray
    cost: float
    covariance: np.ndarray
    #: The logarithm of the probability around it, up to a constant.
    log_mass: float


def surveyed_starts(posterior: Posterior, rng: np.random.Generator) -> np.ndarray:
    """Return the best of some evenly spread points; first those that beat all their neighbours."""
    points = sobol_shares(_SURVEYED, posterior.dimension, rng)
    parts = batches(len(points), len(posterior.measured))
    costs = np.concatenate([posterior.costs(points[part]) for part in parts])
    near, _ = nearest_columns(distances(points, points), 2 * posterior.dimension + 3)
    return points[np.lexsort([costs, costs > costs[near].min(axis=1)])[:_MOST_STARTS]]


def best_fits(posterior: Posterior, starts: Sequence[np.ndarray] | np.ndarray) -> list[Optimum]:
    """Return the likely ones of the optima that these starts lead to, the best first."""
    found = []
    for number, start in enumerate(starts):
        progress.report("Looking for the best fit", number, len(starts))
        fit = _least_squares(posterior, start, np.zeros((0, len(start))))
        units = _with_priors(posterior, fit.x) if posterior.priors else fit.x
        precision = fit.jac.T @ fit.jac + _FLAT_PRECISION * np.eye(len(units))
        cost = posterior.costs(units[None])[0]
        mass = posterior.log_volumes(units) - (np.linalg.slogdet(precision)[1] + cost) / 2
        found.append(Optimum(units, cost, np.linalg.pinv(precision), float(mass)))
    found.sort(key=lambda optimum: optimum.cost)
    return [optimum for optimum in found if optimum.cost <= found[0].cost + UNLIKELY]


def solutions(posterior: Posterior, optima: Sequence[Optimum]) -> list[list[Optimum]]:
    """Group the optima that a valley joins. Each group begins with its best."""
    groups: list[list[Optimum]] = []
    for optimum in optima:
        joined = (group for group in groups if _are_joined(posterior, group[0], optimum))
        if (own := next(joined, None)) is None:
            groups.append([optimum])
        else:
            own.append(optimum)
    return groups


def _are_joined(posterior: Posterior, best: Optimum, other: Optimum) -> bool:
    way, highest = other.units - best.units, other.cost + UNLIKELY / 2
    for share in _PLANES:
        between = best.units + share * way
        if posterior.costs(between[None])[0] > highest:  # the valley may be curved
            # A stiff spring keeps the search on the plane across the way.
            spring = (
                way / (way @ way) * np.sqrt(posterior.costs(between[None])[0] - best.cost) / _SLIP
            )
            if (
                posterior.costs(_least_squares(posterior, between, spring[None]).x[None])[0]
                > highest
            ):
                return False
    return True


def _least_squares(
    posterior: Posterior, start: np.ndarray, springs: np.ndarray
) -> scipy.optimize.OptimizeResult:
    def residuals(units: np.ndarray) -> np.ndarray:
        return np.hstack([posterior.residuals(units), (units - start) @ springs.T])

    def jacobian(units: np.ndarray) -> np.ndarray:
        steps = np.where(units < 0.5, STEP, -STEP)
        here, *moved = residuals(np.vstack([units, units + np.diag(steps)]))
        return (np.array(moved) - here).T / steps

    return scipy.optimize.least_squares(
        lambda units: residuals(units[None])[0],
        start.clip(0, 1),
        jacobian,
        (0, 1),
        max_nfev=_MOST_STEPS,
    )


def _with_priors(posterior: Posterior, start: np.ndarray) -> np.ndarray:
    """Go on from the best fit to the data alone, to the most probable point."""

    def slopes(units: np.ndarray) -> np.ndarray:
        steps = np.minimum(STEP, np.minimum(units, 1 - units) / 2)
        ahead, behind = (posterior.costs(units + sign * np.diag(steps)) for sign in (1, -1))
        return (ahead - behind) / (2 * steps)

    inside = scipy.optimize.Bounds(_EDGE, 1 - _EDGE)
    return scipy.optimize.minimize(
        lambda units: posterior.costs(units[None])[0], start, jac=slopes, bounds=inside
    ).x
