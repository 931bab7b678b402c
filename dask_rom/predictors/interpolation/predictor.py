"""Interpolation as a predictor."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from dask_rom.errors import FormatError, InputError
from dask_rom.predictors.interpolation import error_estimate
from dask_rom.predictors.interpolation.error_estimate import LeaveOneOutErrors
from dask_rom.predictors.interpolation.interpolant import Interpolant
from dask_rom.predictors.interpolation.patches import Patches
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.interpolation.tuning import fit_interpolant
from dask_rom.predictors.protocol import Estimate, LeftOut, TrainingRuns
from dask_rom.predictors.scaling import ParameterScaling
from dask_rom.schema import Shape, check_entries, check_shapes

#: Errors that differ by less than this share of the compression's are not told apart in tuning.
_NEGLIGIBLE_SHARE = 0.01
#: Nor are those below the rounding of a sum of many terms.
_ROUNDING = 1e-14

_SETTINGS = ("kind", "degree", "length_scales", "ridge", "log", "normalize")
_ARRAYS: dict[str, Shape] = {
    "kernel_weights": ("terms", "rank"),
    "patches": ("nodes", 3),
    "residuals": ("runs", "rank"),
    "left_out_errors": ("runs",),
    "trivial_errors": ("runs",),
    "sizes": ("runs",),
    "misfits": ("runs",),
}


@dataclass(frozen=True, eq=False)
class InterpolatingPredictor:
    """Interpolates the runs' coefficients over the parameters."""

    kind: ClassVar[str] = "interpolation"

    runs: TrainingRuns
    interpolant: Interpolant
    evidence: LeaveOneOutErrors

    @classmethod
    def fit(cls, runs: TrainingRuns, fixed: Interpolation) -> Self:
        """Choose what `fixed` leaves open by leave-one-out error, and interpolate."""
        negligible = max(_NEGLIGIBLE_SHARE * float(runs.errors.mean()), _ROUNDING)
        interpolant = fit_interpolant(runs.sampling, runs.coefficients, fixed, negligible)
        return cls(runs, interpolant, error_estimate.leave_one_out(interpolant, runs))

    @property
    def settings(self) -> Interpolation:
        """The choices that were made."""
        return self.interpolant.settings

    @property
    def scaling(self) -> ParameterScaling:
        """The coordinates in which it interpolates."""
        return self.interpolant.scaling

    @cached_property
    def left_out(self) -> LeftOut:
        """How it predicts each run without that run."""
        return LeftOut(self.interpolant.residuals, self.evidence.model, self.evidence.trivial)

    def coefficients(self, points: np.ndarray) -> np.ndarray:
        """Return a row of coefficients for each point."""
        return self.interpolant(self.scaling.centred(points))

    def estimate(self, points: np.ndarray, coefficients: np.ndarray) -> Estimate:
        """Estimate the errors of the coefficients that it gave for these points."""
        centred, norms = self.scaling.centred(points), np.linalg.norm(coefficients, axis=1)
        return error_estimate.estimate(
            self.interpolant, self.evidence, self.runs.errors, centred, norms
        )

    def describe(self) -> str:
        """Say in a line what was chosen."""
        return str(self.settings)

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return all that it has learned: settings as JSON values, and arrays."""
        interpolant, evidence = self.interpolant, self.evidence
        chosen = {name: getattr(self.settings, name) for name in _SETTINGS}
        arrays = {
            "kernel_weights": interpolant.weights,
            "patches": interpolant.patches.tree,
            "residuals": interpolant.residuals,
            "left_out_errors": evidence.model,
            "trivial_errors": evidence.trivial,
            "sizes": evidence.size,
            "misfits": evidence.misfit,
        }
        return {"interpolation": chosen, "nugget": interpolant.nugget}, arrays

    @classmethod
    def from_arrays(
        cls, runs: TrainingRuns, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> Self:
        """Undo `to_arrays`."""
        check_entries(settings, "the predictor's settings", ("interpolation", "nugget"))
        check_entries(settings["interpolation"], "the interpolation", _SETTINGS)
        check_entries(arrays, "the predictor's arrays", _ARRAYS)
        count, rank = runs.coefficients.shape
        check_shapes(arrays, _ARRAYS, {"runs": count, "rank": rank})
        try:
            chosen = Interpolation(**settings["interpolation"])
        except InputError as error:
            raise FormatError(str(error)) from None
        interpolant = Interpolant(
            runs.sampling,
            runs.coefficients,
            chosen,
            weights=arrays["kernel_weights"],
            residuals=arrays["residuals"],
            nugget=settings["nugget"],
            patches=Patches(arrays["patches"]),
        )
        evidence = LeaveOneOutErrors(
            model=arrays["left_out_errors"],
            trivial=arrays["trivial_errors"],
            size=arrays["sizes"],
            misfit=arrays["misfits"],
        )
        return cls(runs, interpolant, evidence)
