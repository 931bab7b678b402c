"""Interpolation as a predictor.

Each parameter that varies, or its logarithm, is mapped so that the runs span −½ to ½. Distances
divide those coordinates by the length scales. The polynomial's terms are 1, each coordinate, and
each product xᵢxⱼ with i ≤ j.

In a model file, ``nugget`` is what the ridge adds to the kernel's diagonal, and ``groups`` are
ranges of coefficients with an interpolator of their own. ``second_opinion`` has the logarithms of a
Gaussian process's length scales and noise. ``kernel_weights`` has a row for each run and polynomial
term, one patch after another, and none for the piecewise kinds. ``patches`` is a tree of splits
(axis, low, high), parents first, in which a leaf has the axis −1; one side has the runs below high,
and the other those above low. ``residuals`` are by leave-one-out. Within ``bump_radii`` of a run,
``bump_misfits`` are added back smoothly.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from dask_rom.cluster.mapping import Mapper, in_turn
from dask_rom.parameters.scaling import ParameterScaling
from dask_rom.predictors.candidates import Failure, attempt, check_finite
from dask_rom.predictors.interpolation.error_estimate import (
    ERROR_ARRAYS,
    ErrorModel,
    KernelGeometry,
)
from dask_rom.predictors.interpolation.grid_check import GridCheck
from dask_rom.predictors.interpolation.interpolant import Interpolant
from dask_rom.predictors.interpolation.mode_groups import ModeGroup, improved
from dask_rom.predictors.interpolation.patches import Patches
from dask_rom.predictors.interpolation.second_opinion import SecondOpinion
from dask_rom.predictors.interpolation.settings import (
    PIECEWISE,
    Interpolation,
    from_entries,
    to_entries,
)
from dask_rom.predictors.interpolation.straight_lines import (
    stored_axes,
    straight_axes,
    straightened,
)
from dask_rom.predictors.interpolation.tuning import fit_interpolant
from dask_rom.predictors.protocol import Cost, Estimate, LeftOut, TrainingRuns
from dask_rom.predictors.through_runs import Bumps
from dask_rom.predictors.trivial import relative
from dask_rom.schema import Entries, NamedArrays, Shape, check_entries, check_shapes

#: Errors that differ by less than this share of the compression's are not told apart in tuning.
_NEGLIGIBLE_SHARE = 0.01
#: Nor are those below the rounding of a sum of many terms.
_ROUNDING = 1e-14

_SETTINGS = ("interpolation", "nugget", "groups", "checks_grid")
_SINCE_VERSION_3 = ("second_opinion", "straight")
_ARRAYS: dict[str, Shape] = {
    "kernel_weights": ("terms", "rank"),
    "patches": ("nodes", 3),
    "residuals": ("runs", "rank"),
    "bump_radii": ("runs",),
    "bump_misfits": ("runs", "rank"),
    **ERROR_ARRAYS,
}


@dataclass(frozen=True, eq=False)
class InterpolatingPredictor:
    """Interpolates the runs' coefficients over the parameters."""

    kind: ClassVar[str] = "interpolation"
    cost: ClassVar[Cost] = Cost.ROW

    runs: TrainingRuns
    interpolant: Interpolant
    #: Where there are any, they give the coefficients, and `interpolant` only the error estimates.
    groups: list[ModeGroup]
    #: The centred coordinates in which it is linear, whatever the kernel.
    straight: list[int]
    bumps: Bumps
    errors: ErrorModel
    grid: GridCheck | None
    second_opinion: SecondOpinion | None

    @classmethod
    def fit(cls, runs: TrainingRuns, fixed: Interpolation, each: Mapper = in_turn) -> Self:
        """Choose what `fixed` leaves open by leave-one-out error, and interpolate."""
        lost = float(runs.errors.mean())
        negligible = max(_NEGLIGIBLE_SHARE * lost, _ROUNDING)
        searched = fit_interpolant(runs.design, runs.coefficients, fixed, negligible, each)
        found = attempt(
            "a Gaussian process", lambda: improved(searched, fixed, max(lost, _ROUNDING), each)
        )
        main, groups = (searched, []) if isinstance(found, Failure) else found
        straight = [] if main.settings.kind in PIECEWISE else straight_axes(runs.design, fixed)
        bumps = Bumps.of(main.nodes, main.values - _fitted(main, groups, main.centred))
        misses, misfits = (np.linalg.norm(rows, axis=1) for rows in (main.residuals, bumps.misfits))
        errors = ErrorModel.of(_geometry(main, bumps), runs, misses, misfits)
        grid = GridCheck.of(main.centred, main.values)
        return cls(runs, main, groups, straight, bumps, errors, grid, _second_opinion(main))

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
        evidence = self.errors.evidence
        guesses = self.runs.coefficients - self.interpolant.residuals
        return LeftOut(guesses, evidence.model, evidence.trivial)

    def coefficients(self, points: np.ndarray) -> np.ndarray:
        """Return a row of coefficients for each point."""
        main = self.interpolant

        def through_runs(centred: np.ndarray) -> np.ndarray:
            fitted, nodes = _fitted(main, self.groups, centred), centred * self.scaling.stretch
            return self.bumps.added(fitted, nodes, main.nodes, main.values)

        return straightened(through_runs, self.scaling.centred(points), self.straight, main.centred)

    def derivatives(self, points: np.ndarray, axis: int) -> np.ndarray | None:
        """Return the coefficients' derivative along a centred coordinate, if it has a formula."""
        main, stretch = self.interpolant, self.scaling.stretch
        parts = [group.interpolant for group in self.groups] or [main]
        if axis in self.straight or not all(part.is_one_kernel for part in parts):
            return None

        def slopes(centred: np.ndarray) -> np.ndarray:
            of_bumps = self.bumps.derivatives(centred * stretch, main.nodes, axis) * stretch[axis]
            return np.hstack([part.derivatives(centred, axis) for part in parts]) + of_bumps

        return straightened(slopes, self.scaling.centred(points), self.straight, main.centred)

    def estimate(self, points: np.ndarray, coefficients: Any) -> Estimate:
        """Estimate the errors of the coefficients that it gave for these points."""
        found = self._by_kernel(points, coefficients)
        if not self.straight:
            return found
        is_between = np.any([*self.runs.design.untested(points).values()], axis=0)
        own = found.own_error.copy()
        if is_between.any():
            own[is_between] = self._along_lines(points[is_between], coefficients[is_between])
        return replace(found, own_error=own)

    def _along_lines(self, points: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return the error between two values, where the kernel is not used and tells nothing.

        It is that at the ends, and the sag t (1 − t) ‖Δ‖ of a parabola that is level at one end.
        """

        def at(centred: np.ndarray) -> np.ndarray:
            rows = self.scaling.points(centred)
            return self._by_kernel(rows, self.coefficients(rows)).own_error[:, None]

        centred = self.scaling.centred(points)
        errors = straightened(at, centred, self.straight, self.interpolant.centred)[:, 0]
        for axis in self.straight:
            is_moved, share = (
                np.arange(centred.shape[1]) == axis,
                (centred[:, axis] + 0.5).clip(0, 1),
            )
            ends = (self.scaling.points(np.where(is_moved, end, centred)) for end in (-0.5, 0.5))
            change = np.linalg.norm(np.subtract(*map(self.coefficients, ends)), axis=1)
            size = np.linalg.norm(coefficients, axis=1)
            errors = np.hypot(
                errors, share * (1 - share) * relative(change, np.maximum(size, change))
            )
        return errors

    def _by_kernel(self, points: np.ndarray, coefficients: Any) -> Estimate:
        centred, second = self.scaling.centred(points), self.second_opinion
        misses = self.grid.misses(centred, coefficients) if self.grid else None
        doubts = second.doubts(centred, coefficients) if second else None
        return self.errors.estimate(points, np.linalg.norm(coefficients, axis=1), misses, doubts)

    def describe(self) -> str:
        """Say in a line what was chosen."""
        groups = f"; tuned apart for {len(self.groups)} groups of modes" if self.groups else ""
        return f"{self.settings}{groups}"

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return all that it has learned: settings as JSON values, and arrays."""
        main = self.interpolant
        groups = [
            {
                "first": g.columns.start,
                "stop": g.columns.stop,
                "interpolation": to_entries(g.interpolant.settings),
            }
            for g in self.groups
        ]
        parts = [group.interpolant for group in self.groups] or [main]
        arrays = {
            "kernel_weights": np.hstack([part.weights for part in parts]),
            "patches": main.patches.tree,
            "residuals": main.residuals,
            "bump_radii": self.bumps.radii,
            "bump_misfits": self.bumps.misfits,
        }
        settings = {
            "interpolation": to_entries(main.settings),
            "nugget": main.nugget,
            "groups": groups,
            "straight": self.straight,
            "checks_grid": self.grid is not None,
            "second_opinion": self.second_opinion and self.second_opinion.logarithms.tolist(),
        }
        return settings, arrays | self.errors.to_arrays()

    @classmethod
    def from_arrays(
        cls, runs: TrainingRuns, settings: Entries, arrays: NamedArrays, earlier: Any = None
    ) -> Self:
        """Undo `to_arrays`."""
        check_entries(settings, "the predictor's settings", _SETTINGS, _SINCE_VERSION_3)
        check_entries(arrays, "the predictor's arrays", _ARRAYS)
        count, rank = runs.coefficients.shape
        check_shapes(arrays, _ARRAYS, {"runs": count, "rank": rank})

        def interpolant(entries: Any, columns: slice) -> Interpolant:
            return Interpolant(
                runs.design,
                runs.coefficients[:, columns],
                from_entries(entries),
                weights=np.ascontiguousarray(arrays["kernel_weights"][:, columns]),
                residuals=arrays["residuals"][:, columns],
                nugget=settings["nugget"],
                patches=Patches(arrays["patches"]),
            )

        main, groups = interpolant(settings["interpolation"], slice(None)), []
        for group in settings["groups"]:
            check_entries(group, "a group of modes", ("first", "stop", "interpolation"))
            columns = slice(group["first"], group["stop"])
            groups.append(ModeGroup(columns, interpolant(group["interpolation"], columns)))
        bumps = Bumps(arrays["bump_radii"], arrays["bump_misfits"])
        errors = ErrorModel.from_arrays(_geometry(main, bumps), runs, arrays)
        grid = GridCheck.of(main.centred, main.values) if settings["checks_grid"] else None
        if "second_opinion" not in settings:  # before version 3
            second = _second_opinion(main)
        elif (logarithms := settings["second_opinion"]) is None:
            second = None
        else:
            second = SecondOpinion(main, np.reshape(logarithms, main.centred.shape[1] + 1))
        straight = stored_axes(settings, runs.design)
        return cls(runs, main, groups, straight, bumps, errors, grid, second)


def _second_opinion(main: Interpolant) -> SecondOpinion | None:
    def tried() -> SecondOpinion | None:
        if second := SecondOpinion.of(main):
            check_finite(second.doubts(main.centred, main.values))
        return second

    found = attempt("a second opinion", tried)
    return None if isinstance(found, Failure) else found


def _fitted(main: Interpolant, groups: list[ModeGroup], centred: np.ndarray) -> np.ndarray:
    return np.hstack([part.smooth(centred) for part in [g.interpolant for g in groups] or [main]])


def _geometry(main: Interpolant, bumps: Bumps) -> KernelGeometry:
    return KernelGeometry(main.design, main.scaling, str(main.settings.kind), main.nugget, bumps)
