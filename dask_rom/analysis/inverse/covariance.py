"""How predictions and measurements may differ at the true parameters: by noise, and model error.

In units of each measurement's noise, the residuals are taken as Gaussian with the covariance

    Σ = R + DᵀD + (1 − λ) PᵀP + max(1, N / N₀) · diag(λ PᵀP + compression's variance),

where R is the correlation of the noise, by default I; the rows of D are the ways in which the
simulation itself may err, if that is allowed for; and the rows of P are the misses of runs that
were left out, scaled to the estimated error (Kennedy and O'Hagan, *Journal of the Royal Statistical
Society B* 63, 2001). A few dozen misses cannot show every way to err, so the share λ of their
variance has no known correlation. Nor has compression's. Yet both are smooth, and do not average
away over the N measurements as noise does. So their variance is raised until N measurements tell no
more of them than N₀ would.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_rom.analysis.inverse.moving_places import MovingProbe
from dask_rom.analysis.inverse.probes import Probe
from dask_rom.errors import InputError

# The N₀ of the module's formula. It and the next three constants were chosen on the development
# families of `benchmarks/trust.py`.
_TELLING_MEASUREMENTS = 4
#: With n runs and d parameters, λ = (2.1 (d + 1) / n)²: 0.4 for ten runs of two parameters.
_RUNS_PER_TERM = 2.1
#: The lower and upper limit of λ.
_DIAGONAL_SHARES = (0.05, 0.7)
#: The estimated errors are scaled by this. They lean to the safe side, and so does the formula;
#: together they would give intervals that are too wide.
_OWN_SHARE = 0.75
#: Compression's error is known by a bound, which is taken for two standard deviations.
_BOUND_SHARE = 0.5
#: A model error of more than this many times the noise would overflow when squared.
_MOST_OVER_NOISE = 1e100
#: A correlation matrix with a smaller eigenvalue is singular but for rounding.
_LEAST_EIGENVALUE = 1e-10
#: Each error mode costs time, so any beyond this many are moved to the diagonal of Σ.
MOST_MODES = 64


@dataclass(frozen=True, eq=False)
class Covariance:
    """The module's Σ, as its error modes and the variances of what has none."""

    diagonal: np.ndarray
    modes: np.ndarray
    #: The N / N₀ and the λ of the module's formula.
    persistence: float
    share: float
    #: R is `independent` times I, plus the outer products of the `correlated` rows.
    independent: float
    correlated: np.ndarray
    discrepancy: np.ndarray

    @classmethod
    def of_noise(cls, count: int, correlation: np.ndarray | None = None) -> "Covariance":
        """Return the covariance of so many measurements' noise alone."""
        none = np.empty((0, count))
        alone = cls(np.zeros(count), none, 1.0, 0.0, 1.0, none, none)
        if correlation is None:
            return alone
        values, vectors = np.linalg.eigh(correlation)
        if values[0] < _LEAST_EIGENVALUE:
            raise InputError(
                "The covariance is not positive definite: some combination of the measurements "
                "would have no noise at all."
            )
        is_kept = values - values[0] > _LEAST_EIGENVALUE * values[0]
        rows = (vectors[:, is_kept] * np.sqrt(values[is_kept] - values[0])).T
        return replace(alone, independent=float(values[0]), correlated=rows)

    def with_model_errors(
        self, noise: np.ndarray, probes: Sequence[Probe | MovingProbe], points: Sequence[np.ndarray]
    ) -> "Covariance":
        """Return Σ around each probe's points. A run's misses at all probes are one error mode."""
        errors = [probe.errors(own) for probe, own in zip(probes, points, strict=True)]
        runs = sorted({run for modes, _ in errors for run in modes})
        modes = np.array(
            [np.concatenate([own.get(run, 0 * even) for own, even in errors]) for run in runs]
        )
        evens = _BOUND_SHARE * np.concatenate([even for _, even in errors]) / noise
        if np.abs(modes / noise).max(initial=evens.max()) > _MOST_OVER_NOISE:
            raise InputError(
                "The noise is vanishingly small beside the model's error. Check its units."
            )
        persistence = max(1, len(noise) / _TELLING_MEASUREMENTS)
        model = probes[0].model
        sparsity = _RUNS_PER_TERM * (model.predictor.scaling.dimension + 1) / model.design.count
        share = float(np.clip(sparsity**2, *_DIAGONAL_SHARES))
        own = replace(
            self, diagonal=evens**2, modes=modes[:0], persistence=persistence, share=share
        )
        return own.plus(_OWN_SHARE * modes / noise)

    def plus(self, modes: np.ndarray) -> "Covariance":
        """Return the covariance with further ways to err."""
        modes = modes[np.argsort(-(modes**2 / (1 + self.diagonal)).sum(axis=1))]
        kept = np.sqrt(1 - self.share) * modes[:MOST_MODES]
        rest = (modes**2).sum(axis=0) - (kept**2).sum(axis=0)
        return replace(self, diagonal=self.diagonal + rest, modes=np.vstack([self.modes, kept]))

    @property
    def model_errors(self) -> np.ndarray:
        """The standard deviation of the model's error in each measurement."""
        return np.sqrt(self.diagonal + (self.modes**2).sum(axis=0))

    def whitened(self, residuals: np.ndarray) -> np.ndarray:
        """Return rows z with ‖z‖² = rᵀ Σ⁻¹ r."""
        scales, directions, shrinking = self._factors
        scaled = residuals / scales
        return scaled - (scaled @ directions.T * shrinking) @ directions

    def misfits(self, residuals: np.ndarray) -> np.ndarray:
        """Return the whitened residuals, which no raised variance may excuse."""
        return replace(self, persistence=1).whitened(residuals)

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        scales = np.sqrt(self.independent + self.persistence * self.diagonal)
        modes = np.vstack([self.modes, self.correlated, self.discrepancy])
        _, values, directions = np.linalg.svd(modes / scales, full_matrices=False)
        return scales, directions, 1 - 1 / np.hypot(1, values)
