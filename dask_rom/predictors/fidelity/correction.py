"""The step from one fidelity to the next: good(x) ≈ ρ · cheap(x) + δ(x).

That is the model of Kennedy and O'Hagan (*Biometrika* 87, 2000), taken one level at a time (Le
Gratiet and Garnier, 2014). The discrepancy δ is a kernel ridge regression on the good runs, with

    k(x, x′) = (1 + φ(d(x, x′) / width)) · a(x, x′).

The distance d is that of the cheap model's own kernel, the plain one, or that between the cheap
predictions (Perdikaris and others, 2017). The factor a is 1, or the product of those predictions:
then δ mixes the known differences as the cheap field mixes the cheap runs (Narayan, Gittelson and
Xiu, 2014), and so moves with what it corrects. With P the inverse of the kernel matrix, and Y and L
the good and the cheap runs, ρ is 1 or its generalised least-squares value tr(LᵀPY) / tr(LᵀPL).
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dask_rom.parameters.distances import distances
from dask_rom.parameters.leave_out_groups import keep_larger
from dask_rom.predictors.interpolation.kernels import KERNELS
from dask_rom.predictors.interpolation.tuning import relative_misses

METRICS = ("tuned", "plain", "outputs")
_KINDS = ("matern52", "gaussian")
#: As multiples of the cheap runs' root-mean-square distance from their mean.
_WIDTHS = (0.5, 1.0, 2.0, 4.0, 10.0, 30.0)
#: The first leaves the cheap model as it is. Then from smoothing to interpolation.
_NUGGETS = (1e12, 1.0, 1e-1, 1e-2, 1e-3, 1e-5, 1e-8)
#: A later form must lower the error to this share, since few runs make small gains chance.
_CLEAR_GAIN = 0.97
#: With fewer runs, what is left when one is gone cannot tell ρ from δ.
_FEWEST_FOR_GAIN = 4


@dataclass(frozen=True)
class CorrectionForm:
    """The choices in the module's formula."""

    metric: str
    kind: str
    width: float
    #: Whether a is the product of the cheap predictions.
    is_mixed: bool
    nugget: float = 1.0
    fits_gain: bool = False

    def __str__(self) -> str:
        where = "the cheap fields" if self.metric == "outputs" else "the parameters"
        return f"{self.kind} kernel on {where}{', mixed as the cheap fields' * self.is_mixed}"


@dataclass(frozen=True, eq=False)
class Features:
    """Some points in each metric, with the cheap runs spread by 1; and their cheap predictions."""

    places: dict[str, np.ndarray]
    cheap: np.ndarray
    #: The root-mean-square norm of a cheap run.
    size: float

    def __getitem__(self, rows: np.ndarray) -> "Features":
        places = {metric: one[rows] for metric, one in self.places.items()}
        return Features(places, self.cheap[rows], self.size)

    def kernel(self, others: "Features", form: CorrectionForm) -> np.ndarray:
        """Return k between these points and others."""
        gaps = distances(self.places[form.metric], others.places[form.metric])
        matrix = 1 + KERNELS[form.kind].function(gaps / form.width)
        return matrix * (self.cheap @ others.cheap.T / self.size**2) if form.is_mixed else matrix


@dataclass(frozen=True, eq=False)
class Correction:
    """A form that is fitted to the good runs."""

    form: CorrectionForm
    gain: float
    weights: np.ndarray
    #: Each run minus its prediction from the other good runs.
    residuals: np.ndarray

    @classmethod
    def of(
        cls,
        form: CorrectionForm,
        kernel: np.ndarray,
        cheap: np.ndarray,
        good: np.ndarray,
        levels: list,
    ) -> "Correction":
        """Solve the regression. Leaving out is Rippa's formula, with ρ found anew each time."""
        inverse = np.linalg.inv(kernel + form.nugget * np.eye(len(kernel)))
        of_cheap, of_gaps, diagonal = inverse @ cheap, inverse @ (good - cheap), inverse.diagonal()
        excess, without = 0.0, np.zeros(len(good))
        if form.fits_gain:
            sums = np.array([np.vdot(cheap, one) for one in (of_gaps, of_cheap)])
            rests = sums[:, None] - np.vecdot(of_cheap, [of_gaps, of_cheap]) / diagonal
            with np.errstate(all="ignore"):  # cheap runs of zero have no gain, and this form loses
                excess, without = sums[0] / sums[1], rests[0] / rests[1]
        weights = of_gaps - excess * of_cheap
        residuals = (of_gaps - without[:, None] * of_cheap) / diagonal[:, None]
        for runs in levels:
            together = np.linalg.solve(inverse[np.ix_(runs, runs)], weights[runs])
            residuals[runs] = keep_larger(residuals[runs], together)
        return cls(form, 1 + float(excess), weights, residuals)


def best_correction(
    features: Features, good: np.ndarray, tried: np.ndarray, levels: Callable[[np.ndarray], list]
) -> Correction:
    """Fit the form that the `tried` runs choose. `levels` gives those of some runs to leave out.

    Among a thousand forms, some suit a few runs by chance (Cawley and Talbot, 2010). So a run's
    residual is at least that of the form which the others choose.
    """
    chosen, *without = _best_forms(features[tried], good[tried], levels(tried))
    together = levels(np.arange(len(good)))
    fits = {
        form: Correction.of(form, features.kernel(features, form), features.cheap, good, together)
        for form in {chosen, *without}
    }
    residuals = fits[chosen].residuals.copy()
    for run, form in zip(tried, without, strict=True):
        residuals[run] = keep_larger(residuals[run], fits[form].residuals[run])
    return replace(fits[chosen], residuals=residuals)


def _best_forms(features: Features, good: np.ndarray, levels: list) -> list[CorrectionForm]:
    """Return the form with the least leave-one-out error, and then that without each run's vote."""
    forms, misses = [], []
    gains = (False, True) if len(good) >= _FEWEST_FOR_GAIN else (False,)
    for is_mixed, metric, kind, width in itertools.product((True, False), METRICS, _KINDS, _WIDTHS):
        plain = CorrectionForm(metric, kind, width, is_mixed)
        kernel = features.kernel(features, plain)
        for fits_gain, nugget in itertools.product(gains, _NUGGETS):
            forms.append(replace(plain, nugget=nugget, fits_gain=fits_gain))
            residuals = Correction.of(forms[-1], kernel, features.cheap, good, levels).residuals
            misses.append(relative_misses(residuals, good))
    voters = np.vstack([np.ones(len(good)), 1 - np.eye(len(good))])
    errors = np.nan_to_num(voters @ np.transpose(misses), nan=np.inf)
    return [forms[np.argmax(_CLEAR_GAIN * own <= own.min())] for own in errors]
