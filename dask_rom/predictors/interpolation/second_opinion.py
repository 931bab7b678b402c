"""A Gaussian process that checks the interpolator, since leave-one-out did not choose it.

The same leave-one-out errors pick the best of many candidates and judge it, so with few runs they
flatter the winner (Cawley and Talbot, *Journal of Machine Learning Research* 11, 2010). A Matérn
5/2 process of the largest likelihood has no such bias. With its mean m(x) and its standard
deviation σ(x), it adds to the prediction's expected miss, in squares,

    doubt(x) = t · √((1.5 · ‖prediction − m(x)‖)² + (0.8 · σ(x))²).

Where the process is much the worse model, its gap is its own error. So t ≤ 1 scales its mean
leave-one-out miss down to k times the interpolator's. The factor k = 12 (d + 1) / n, for n runs
and d parameters, is the flattery that is allowed for.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_rom.parameters.distances import batches
from dask_rom.parameters.leave_out_groups import keep_larger
from dask_rom.predictors.gaussian_process import GaussianProcess, roughly_most_likely
from dask_rom.predictors.interpolation.interpolant import Interpolant

# The formula's three numbers were chosen on `benchmarks/functions.py`. A larger value of each
# leaves fewer estimates that are far too low, and more that are far too high.
#: Two models of the same runs share part of their error, which their gap does not show.
_GAP_FACTOR = 1.5
#: The process's own deviation is too large for any function that is smoother than its kernel.
_DEVIATION_SHARE = 0.8
#: From this many runs for each term of a plane, leave-one-out is hardly optimistic.
_FLATTERY = 12
#: Few runs may make a parameter seem idle. No length scale is over this many times the range.
_LONGEST = 10
#: The largest noise. Few runs may make a kink seem noise, and so every gap as doubtful as its own.
_NOISIEST = 0.02
#: With a smaller k, the doubt adds a few percent to an estimate.
_LEAST_FLATTERY = 0.25
#: Each estimate takes time in the square of the runs. With more, no second opinion is needed.
_MOST_RUNS = 400


@dataclass(frozen=True, eq=False)
class SecondOpinion:
    """The process beside one interpolant."""

    checked: Interpolant
    #: Of the length scales and the noise, as `most_likely` gives them.
    logarithms: np.ndarray

    @classmethod
    def of(cls, checked: Interpolant) -> "SecondOpinion | None":
        """Return the process for these runs, or None if it could add nothing."""
        if len(checked.values) > _MOST_RUNS or _flattery(checked) < _LEAST_FLATTERY:
            return None
        order = checked.design.order()
        found = roughly_most_likely(
            checked.centred[order], checked.values[order], checked.scaling.groups
        )
        highest = np.log([*[_LONGEST] * checked.centred.shape[1], _NOISIEST])
        return None if found is None else cls(checked, np.minimum(found, highest))

    def doubts(self, centred: np.ndarray, predictions: np.ndarray) -> np.ndarray:
        """Return the module's formula at some points."""
        process, doubts = self._process, np.empty(len(centred))
        for part in batches(len(centred), len(process.centred)):
            weights, variances = process.conditioned(centred[part])
            gaps = np.linalg.norm(weights @ self._whitened + self._mean - predictions[part], axis=1)
            deviations = self._scale * np.sqrt(variances)
            doubts[part] = np.hypot(_GAP_FACTOR * gaps, _DEVIATION_SHARE * deviations)
        return self._trust * doubts

    @cached_property
    def _process(self) -> GaussianProcess:
        return GaussianProcess(self.checked.centred, self.logarithms)

    @cached_property
    def _mean(self) -> np.ndarray:
        return self.checked.values.mean(axis=0)

    @cached_property
    def _whitened(self) -> np.ndarray:
        return self._process.whitener @ (self.checked.values - self._mean)

    @cached_property
    def _scale(self) -> float:
        """The process's standard deviation before it has seen the runs, summed over the columns."""
        return float(np.linalg.norm(self._whitened) / np.sqrt(len(self._whitened) - 1))

    @cached_property
    def _trust(self) -> float:
        """The t of the module's formula."""
        whitener = self._process.whitener
        inverse, alphas = whitener.T @ whitener, whitener.T @ self._whitened
        residuals = alphas / inverse.diagonal()[:, None]  # Rasmussen and Williams, equation 5.12
        for runs in self.checked.scaling.levels(self.checked.centred):
            together = np.linalg.solve(inverse[np.ix_(runs, runs)], alphas[runs])
            residuals[runs] = keep_larger(residuals[runs], together)
        ours, theirs = (
            np.linalg.norm(rows, axis=1).mean() for rows in (residuals, self.checked.residuals)
        )
        return float(np.fmin(1, _flattery(self.checked) * theirs / ours))


def _flattery(checked: Interpolant) -> float:
    return _FLATTERY * (checked.scaling.dimension + 1) / len(checked.values)
