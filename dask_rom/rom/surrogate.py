"""A field's compression joined with its interpolator."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_rom.rom import trust
from dask_rom.rom.field import Compression
from dask_rom.rom.interpolation.interpolant import Interpolant
from dask_rom.rom.interpolation.settings import Interpolation
from dask_rom.rom.interpolation.tuning import fit_interpolant
from dask_rom.rom.layout import FieldLayout, Sampling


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
        negligible = max(float(compression.errors.mean()) / 100, 1e-14)
        interpolant = fit_interpolant(sampling, compression.coefficients, fixed, negligible)
        return cls(field, compression, interpolant, trust.gather_evidence(interpolant))

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return per point the coefficients, the estimated error, and whether it is trivial."""
        rows, errors, trivial = [], [], []
        for point in self.interpolant.chart.centred(points):
            rows.append(self.interpolant(point))
            norm = math.sqrt(rows[-1] @ rows[-1])
            estimate = trust.estimate(
                self.interpolant, self.evidence, self.compression.errors, point, norm
            )
            errors.append(estimate.error)
            doubt = max(estimate.error, estimate.left_out if self.is_trivial else 0)
            trivial.append(estimate.is_matched and self._matters(doubt))
        return np.array(rows), np.array(errors), np.array(trivial)

    @cached_property
    def is_trivial(self) -> bool:
        """Whether, on the whole, the nearest run or the mean of the runs does about as well."""
        finite = np.isfinite(self.evidence.model)
        if finite.sum() < 3:
            return False
        model, trivial = self.evidence.model[finite], self.evidence.trivial[finite]
        is_matched = model.mean() >= trust.TRIVIAL_SHARE * trivial.mean()
        return bool(is_matched and self._matters(float(np.median(model))))

    @property
    def left_out_errors(self) -> np.ndarray:
        """Each run's relative error when predicted from the others, compression included."""
        return np.hypot(self.evidence.model, self.compression.errors)

    @property
    def compression_factor(self) -> float:
        """The paper's ratio: a run with its full factors, over a run's core with the bases."""
        shape, ranks = self.field.shape, self.ranks.values()
        full = math.prod(shape) + sum(n * n for n in shape)
        return full / (math.prod(ranks) + sum(n * r for n, r in zip(shape, ranks, strict=True)))

    @property
    def memory_saved(self) -> float:
        """The share of the training snapshots' size, as float64, that the model does without."""
        runs = len(self.compression.coefficients)
        return 1 - self.compression.nbytes / (8 * runs * math.prod(self.field.shape))

    @property
    def ranks(self) -> dict[str, int]:
        """The rank of each of the field's dims."""
        ranks = self.compression.core.shape[1 + self.field.is_steady :]
        return dict(zip(self.field.dims, ranks, strict=True))

    def _matters(self, error: float) -> bool:
        # Leaving a run out doubles the gap that the model must bridge, so a good model of few
        # runs can lose to the nearest run there. It must also miss much of what varies.
        noise = trust.NOISE_FACTOR * float(self.compression.errors.mean())
        return error > max(noise, trust.SPREAD_SHARE * self._spread, 1e-12)

    @cached_property
    def _spread(self) -> float:
        """The runs' distance from their mean, relative to their size."""
        values = self.compression.coefficients
        return float(np.linalg.norm(values - values.mean(axis=0)) / (np.linalg.norm(values) or 1))
