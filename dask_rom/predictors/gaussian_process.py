"""A Gaussian process with the Matérn 5/2 kernel, and its most likely length scales and noise.

Each column y of the values is a Gaussian process with the covariance σ²(K + g·I) and a variance σ²
of its own. With that variance at its best, and each column weighted by its share w of the energy,

    −log likelihood = (n / 2) Σ w · log(yᵀα) + ½ log det(K + g·I),   α = (K + g·I)⁻¹ y.

Its derivative by a setting θ is ½ tr(G · ∂K/∂θ), with G = (K + g·I)⁻¹ − n Σ w · ααᵀ / yᵀα
(Rasmussen and Williams, *Gaussian Processes for Machine Learning*, equations 5.8 and 5.9).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from threadpoolctl import threadpool_limits

from dask_rom.cluster.mapping import Mapper, in_turn
from dask_rom.parameters.distances import distances
from dask_rom.predictors.interpolation.kernels import KERNELS

#: Bounds on the logarithm of a length scale: from a fiftieth of the range to no effect.
_LOG_LENGTHS = (-4.0, 7.0)
#: Bounds on the logarithm of the noise, which reach down to rounding.
_LOG_NOISE = (-22.0, 1.0)
#: A length scale spans at least this many of the widest gaps between a parameter's values.
_SPANNED_GAPS = 1.5
#: The likelihood often has two peaks: short scales with little noise, and long ones with more.
_STARTS = ((0.0, -6.0), (1.5, -6.0))
#: The optimiser's budget. At 40 iterations and 1e-5, errors on public data were 2 % larger.
_ITERATIONS = 100
#: It stops when an iteration gains less than this share.
_RELATIVE_GAIN = 1e-8
#: Further columns hold too little energy to move the optimum.
_COLUMNS = 48
#: The likelihood is cubic in the runs, and this many take a tenth of a second.
_ROUGH_RUNS = 150
#: A length scale needs a run between two others.
_FEWEST_RUNS = 3
#: Below this size, halving a matrix costs more in calls than it saves.
_SMALLEST_BLOCK = 48


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """The process with σ² = 1, observed at some points. The values there are the caller's."""

    centred: np.ndarray
    #: Of the length scales and the noise, as `most_likely` gives them.
    logarithms: np.ndarray

    @property
    def noise(self) -> float:
        """The variance g of a run about the process."""
        return float(np.exp(self.logarithms[-1]))

    def prior(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the covariances before any run is known; the 1 stands for an unknown mean."""
        lengths = np.exp(self.logarithms[:-1])
        return KERNELS["matern52"].function(distances(points / lengths, others / lengths)) + 1

    @cached_property
    def whitener(self) -> np.ndarray:
        """The inverse of the Cholesky factor of K + g·I."""
        covariance = self.prior(self.centred, self.centred) + self.noise * np.eye(len(self.centred))
        return _invert_lower(np.linalg.cholesky(covariance))

    def conditioned(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of the whitened runs in the mean, and the variance of a new run."""
        weights = self.prior(points, self.centred) @ self.whitener.T
        return weights, (2 + self.noise - np.vecdot(weights, weights)).clip(0)


def roughly_most_likely(
    centred: np.ndarray, values: np.ndarray, groups: np.ndarray
) -> np.ndarray | None:
    """Return `most_likely` for some of the runs; or None if they say nothing of a length scale."""
    runs = np.sort(np.random.default_rng(0).permutation(len(values))[:_ROUGH_RUNS])
    if len(runs) < _FEWEST_RUNS or not np.ptp(values[runs], axis=0).any():
        return None
    return most_likely(centred[runs], values[runs], groups)


def most_likely(
    centred: np.ndarray,
    values: np.ndarray,
    groups: np.ndarray,
    start: np.ndarray | None = None,
    each: Mapper = in_turn,
) -> np.ndarray:
    """Return the logarithms of each coordinate's length scale, and of the noise g after them.

    Coordinates with the same number in `groups` share their length scale.
    """
    deviations = values[:, :_COLUMNS] - values[:, :_COLUMNS].mean(axis=0)
    energies = np.square(deviations).sum(axis=0)
    columns = deviations[:, energies > 0] / np.sqrt(energies[energies > 0])
    shares = energies[energies > 0]
    owners = np.append(groups, groups.max() + 1)
    firsts = np.unique(owners, return_index=True)[1]
    # A shorter scale would fall back to the mean between a grid's levels, which no run could show.
    widest = np.diff(np.sort(centred[:, firsts[:-1]], axis=0), axis=0).max(axis=0)
    shortest = np.log(np.maximum(_SPANNED_GAPS * widest, np.exp(_LOG_LENGTHS[0])))
    bounds = [(low, _LOG_LENGTHS[1]) for low in shortest] + [_LOG_NOISE]
    starts: Sequence[np.ndarray] = (
        [np.append(np.full(len(shortest), length), noise) for length, noise in _STARTS]
        if start is None
        else [start[firsts]]
    )
    data = centred, columns, shares / shares.sum()
    optima = each(partial(_optimum, data, owners, bounds), starts)
    return min(optima, key=lambda optimum: optimum[0])[1][owners]


def _optimum(
    data: tuple[np.ndarray, ...],
    owners: np.ndarray,
    bounds: list[tuple[float, float]],
    guess: np.ndarray,
) -> tuple[float, np.ndarray]:
    from scipy.optimize import minimize  # slow to import

    def of_groups(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = negative_log_likelihood(logarithms[owners], *data)
        return value, np.bincount(owners, gradient)

    options = {"maxiter": _ITERATIONS, "ftol": _RELATIVE_GAIN}
    # NumPy and SciPy each have a pool of threads, and those would spin against each other.
    with threadpool_limits(1):
        found = minimize(of_groups, guess, (), "L-BFGS-B", True, bounds=bounds, options=options)
    return found.fun, found.x


def negative_log_likelihood(
    logarithms: np.ndarray, centred: np.ndarray, columns: np.ndarray, shares: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the module's formula, and its gradient."""
    from scipy.spatial.distance import cdist

    nodes, noise, count = centred / np.exp(logarithms[:-1]), np.exp(logarithms[-1]), len(centred)
    # With r = √5·distance, the kernel is (1 + r + r²/3)·e⁻ʳ. A fresh matrix costs more than a pass
    # over it, so three are worked on in place.
    r = cdist(np.sqrt(5) * nodes, np.sqrt(5) * nodes)
    slope = np.negative(r)
    covariance = np.square(r)
    covariance *= np.exp(slope, out=slope)
    covariance /= 3
    slope *= np.add(r, 1, out=r)  # (1 + r)·e⁻ʳ
    covariance += slope
    covariance += 1  # which stands for an unknown mean
    covariance[np.diag_indices(count)] += noise
    try:
        factor = np.linalg.cholesky(covariance.T)
    except np.linalg.LinAlgError:
        return np.inf, np.zeros_like(logarithms)
    half_log_det, whitener = np.log(factor.diagonal()).sum(), _invert_lower(factor)
    whitened = whitener @ columns
    alphas, fits = whitener.T @ whitened, np.square(whitened).sum(axis=0)
    value = count / 2 * shares @ np.log(fits) + half_log_det
    g = np.matmul(whitener.T, whitener, out=covariance)
    g -= np.matmul(alphas * (count * shares / fits), alphas.T, out=r)
    by_noise = noise * g.trace() / 2
    # ∂K/∂log ℓ = (5/3)(1 + r)e⁻ʳ·(xᵢ − xⱼ)², whose sum is taken without forming the differences.
    weighted = np.multiply(g, slope, out=g)
    by_length = weighted.sum(axis=1) @ nodes**2 - (weighted @ nodes * nodes).sum(axis=0)
    return float(value), np.append(5 / 3 * by_length, by_noise)


def _invert_lower(lower: np.ndarray) -> np.ndarray:
    """Invert a lower triangular matrix in place, by halves. SciPy's LAPACK would hold the GIL.

    The inverse of [[A, 0], [B, C]] is [[A⁻¹, 0], [−C⁻¹BA⁻¹, C⁻¹]].
    """
    if len(lower) <= _SMALLEST_BLOCK:
        lower[...] = np.linalg.inv(lower.T).T  # upper triangular, so that it needs no pivots
    else:
        half = len(lower) // 2
        first, last = _invert_lower(lower[:half, :half]), _invert_lower(lower[half:, half:])
        lower[half:, :half] = -last @ lower[half:, :half] @ first
    return lower
