"""A field's compression joined with its interpolator."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_rom.rom import trust
from dask_rom.rom.field import Compression
from dask_rom.rom.interpolation.interpolant import Interpolant
from dask_rom.rom.interpolation.kernels import distances
from dask_rom.rom.interpolation.settings import Interpolation
from dask_rom.rom.interpolation.tuning import fit_interpolant
from dask_rom.rom.layout import FieldLayout, Sampling

#: A useful tolerance, as a share of the estimated error, which may be three times too high.
_USEFUL_SHARE = 0.1
#: Data is seldom more exact than the first; beyond the second, training runs look wrong.
TIGHTEST_USEFUL_TOL, _LOOSEST_USEFUL_TOL = 1e-8, 0.1
_SURVEYED_RUNS = 256


def tune(
    coefficients: np.ndarray, errors: np.ndarray, sampling: Sampling, fixed: Interpolation
) -> tuple[Interpolant, trust.Evidence]:
    """Fit an interpolator to runs that compression has left with these `errors`."""
    negligible = max(float(errors.mean()) / 100, 1e-14)
    interpolant = fit_interpolant(sampling, coefficients, fixed, negligible)
    return interpolant, trust.gather_evidence(interpolant)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """All that predicts one field."""

    field: FieldLayout
    compression: Compression
    interpolant: Interpolant
    evidence: trust.Evidence

    @classmethod
    def fit(
        cls, field: FieldLayout, compression: Compression, sampling: Sampling, fixed: Interpolation
    ) -> "Surrogate":
        """Tune an interpolator to a field's compressed runs."""
        return cls(
            field, compression, *tune(compression.coefficients, compression.errors, sampling, fixed)
        )

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return per point the coefficients, the estimated error, and whether it is trivial."""
        centred = self.interpolant.chart.centred(points)
        rows = self.interpolant(centred)
        estimate = self._estimate(centred, rows, self.compression.errors)
        doubt = np.maximum(estimate.error, estimate.left_out if self.is_trivial else 0)
        return rows, estimate.error, estimate.is_matched & (doubt > self._harmless_error)

    @cached_property
    def useful_tol(self) -> float | None:
        """The loosest tolerance that would hardly change the errors between the runs, if known.

        Compression adds to an error e in squares, so tol ≤ 0.32 e keeps the growth under 5 %.
        """
        interpolant = self.interpolant
        if len(interpolant.values) < 3 or interpolant.sampling.two_valued:
            return None
        centred = interpolant.centred[interpolant.sampling.order()]
        some = centred[:: math.ceil(len(centred) / _SURVEYED_RUNS)]
        nearest = [np.argpartition(distances(run[None], centred)[0], 1)[1] for run in some]
        between = (some + centred[nearest]) / 2
        no_loss = np.zeros(len(centred))
        errors = self._estimate(between, interpolant(between), no_loss).error
        typical = min(np.median(errors), np.median(self.evidence.model))
        if not np.isfinite(typical):
            return None
        useful = float(np.clip(_USEFUL_SHARE * typical, TIGHTEST_USEFUL_TOL, _LOOSEST_USEFUL_TOL))
        decade = 10.0 ** math.floor(math.log10(useful))  # a round number, for the checkpoint's sake
        return float(
            f"{decade * max(step for step in (1, 2, 3, 5) if step * decade <= useful):.1g}"
        )

    @cached_property
    def is_trivial(self) -> bool:
        """Whether, on the whole, the nearest run or the mean of the runs does about as well."""
        finite = np.isfinite(self.evidence.model)
        if finite.sum() < 3:
            return False
        model, trivial = self.evidence.model[finite], self.evidence.trivial[finite]
        is_matched = model.mean() >= trust.TRIVIAL_SHARE * trivial.mean()
        return bool(is_matched and np.median(model) > self._harmless_error)

    @property
    def left_out_errors(self) -> np.ndarray:
        """Each run's relative error when predicted from the others, compression included."""
        return np.hypot(self.evidence.model, self.compression.errors)

    @property
    def compression_factor(self) -> float:
        """The paper's ratio: a run with its full factors, over a run's core with the bases."""
        modes = [(n, rank) for dims, n, rank in self.compression.modes(self.field) if dims]
        full = math.prod(self.field.shape) + sum(n * n for n in self.field.shape)
        return full / (math.prod(rank for _, rank in modes) + sum(n * rank for n, rank in modes))

    @property
    def memory_saved(self) -> float:
        """The share of the training snapshots' size, as float64, that the model does without."""
        runs = len(self.compression.coefficients)
        return 1 - self.compression.nbytes / (8 * runs * math.prod(self.field.shape))

    @property
    def ranks(self) -> dict[str, int]:
        """The rank of each of the field's dims; dims that share a basis each have its rank."""
        return {dim: rank for dims, _, rank in self.compression.modes(self.field) for dim in dims}

    def _estimate(self, centred: np.ndarray, rows: np.ndarray, lost: np.ndarray) -> trust.Estimate:
        norms = np.sqrt(np.vecdot(rows, rows))
        return trust.estimate(self.interpolant, self.evidence, lost, centred, norms)

    @cached_property
    def _harmless_error(self) -> float:
        # Leaving a run out doubles the gap that the model must bridge, so a good model of few
        # runs can lose to the nearest run there. It must also miss much of what varies.
        noise = trust.NOISE_FACTOR * float(self.compression.errors.mean())
        return max(noise, trust.SPREAD_SHARE * self._spread, 1e-12)

    @cached_property
    def _spread(self) -> float:
        """The runs' distance from their mean, relative to their size."""
        values = self.compression.coefficients
        return float(np.linalg.norm(values - values.mean(axis=0)) / (np.linalg.norm(values) or 1))
