"""The predictor of a cheaper fidelity, with its correction, as the predictor of the good runs.

In a model file, ``form``, ``gain``, ``weights`` and the leave-one-out ``residuals`` are those of
the correction. ``first_cheap`` is the number of the first of the next cheaper runs. Their predictor
is in ``cheap_kind``, ``cheap`` and the arrays that begin with ``cheap.``.
"""

from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from dask_rom.errors import FormatError
from dask_rom.parameters.coverage import beyond_good_runs
from dask_rom.parameters.design import Design
from dask_rom.parameters.distances import batches, nearest_runs
from dask_rom.parameters.scaling import ParameterScaling
from dask_rom.predictors.fidelity.correction import (
    METRICS,
    Correction,
    CorrectionForm,
    Features,
    best_correction,
)
from dask_rom.predictors.interpolation.error_estimate import (
    ERROR_ARRAYS,
    ErrorModel,
    KernelGeometry,
)
from dask_rom.predictors.interpolation.kernels import KERNELS
from dask_rom.predictors.interpolation.predictor import InterpolatingPredictor
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.protocol import Cost, Estimate, LeftOut, TrainingRuns
from dask_rom.predictors.through_runs import Bumps
from dask_rom.predictors.trivial import relative
from dask_rom.schema import (
    Entries,
    NamedArrays,
    Shape,
    check_entries,
    check_shapes,
    with_prefix,
    without_prefix,
)
from dask_rom.tensor.indexing import spread

#: Forms are compared on this many runs, since there are a thousand, each cubic in the runs.
_TRIAL_RUNS = 100
#: The step of a central difference, as a share of the range. A flat kernel magnifies rounding.
_STEP = 1e-4
#: A smooth kernel may stray far beyond the good runs, so a correction is cut to this times theirs.
_MOST_GROWTH = 3

_SETTINGS = ("form", "gain", "first_cheap", "cheap_kind", "cheap")
_ARRAYS: dict[str, Shape] = {
    "weights": ("runs", "rank"),
    "residuals": ("runs", "rank"),
    "cheap_coefficients": ("cheap", "rank"),
    "cheap_errors": ("cheap",),
    **ERROR_ARRAYS,
}


@dataclass(frozen=True, eq=False)
class _Level:
    """Some runs, as the predictor of the next cheaper ones sees them."""

    runs: TrainingRuns
    cheap: "InterpolatingPredictor | FidelityPredictor"

    @cached_property
    def scaling(self) -> ParameterScaling:
        """That of the cheap predictor, over the range of all the runs."""
        settings, reach = self.cheap.settings, self.runs.design.reach
        log = [name for name in settings.log or () if reach.columns[name].min() > 0]
        return ParameterScaling(reach, log, settings.length_scales, normalize=settings.normalize)

    def nodes(self, points: np.ndarray) -> np.ndarray:
        return self.scaling.centred(points) * self.scaling.stretch

    def features(self, points: np.ndarray, cheap: np.ndarray) -> Features:
        places = zip(METRICS, self._places(points, cheap), self._spreads, strict=True)
        runs = self.cheap.runs.coefficients
        size = float(np.linalg.norm(runs) / np.sqrt(len(runs))) or 1.0
        return Features({metric: one / unit for metric, one, unit in places}, cheap, size)

    @cached_property
    def own(self) -> Features:
        points = self.runs.design.points
        return self.features(points, self.cheap.coefficients(points))

    def cheap_either_side(self, points: np.ndarray, column: int, steps: np.ndarray) -> np.ndarray:
        """Return the cheap coefficients a step up and down one column, on their tangent if known.

        A flat kernel's rounding would swamp the difference of two predictions.
        """
        cheap, varies = self.cheap, self.cheap.scaling.varies
        axis = int(varies[:column].sum())
        if not varies[column] or (slopes := cheap.derivatives(points, axis)) is None:
            return np.array([cheap.coefficients(points + one) for one in (steps, -steps)])
        change = slopes * (steps[:, column] * cheap.scaling.rates(points)[:, axis])[:, None]
        return cheap.coefficients(points) + np.array([change, -change])

    def _places(self, points: np.ndarray, cheap: np.ndarray) -> list[np.ndarray]:
        return [self.nodes(points), self.scaling.centred(points), cheap]

    @cached_property
    def _spreads(self) -> list[float]:
        places = self._places(self.runs.design.reach.points, self.cheap.runs.coefficients)
        return [float(np.linalg.norm(one.std(axis=0))) or 1.0 for one in places]

    def corrected(self, features: Features, correction: Correction) -> np.ndarray:
        """Return ρ · cheap + δ, but no further from the cheap field than the runs suggest."""
        kernel = features.kernel(self.own, correction.form)
        added = (kernel[:, None] @ correction.weights)[:, 0]
        added += (correction.gain - 1) * features.cheap
        sizes, cheap = np.linalg.norm([added, features.cheap], axis=2)
        usual = np.linalg.norm(self.own.cheap, axis=1).max() or np.inf
        most = _MOST_GROWTH * self.largest_gap * np.maximum(1, cheap / usual)
        shares = np.divide(most, sizes, out=np.ones(len(sizes)), where=sizes > most)
        return features.cheap + shares[:, None] * added

    @cached_property
    def largest_gap(self) -> float:
        return float(np.linalg.norm(self.runs.coefficients - self.own.cheap, axis=1).max())

    def geometry(self, correction: Correction) -> KernelGeometry:
        misfits = self.runs.coefficients - self.corrected(self.own, correction)
        bumps = Bumps.of(self.nodes(self.runs.design.points), misfits)
        # Few runs show only that the discrepancy is continuous.
        return KernelGeometry(self.runs.design, self.scaling, "distance", 0.0, bumps)

    def twins_misses(self) -> np.ndarray:
        """Return what the cheap predictor would miss at each run, without its own run there."""
        cheap, nodes = self.cheap, self.nodes(self.cheap.runs.design.points)
        nearest, gaps = nearest_runs(self.nodes(self.runs.design.points), nodes)
        misses = np.nan_to_num(cheap.runs.coefficients - cheap.left_out.predictions)
        return Bumps.of(nodes, misses).heights(nearest, gaps)[:, None] * misses[nearest]


@dataclass(frozen=True, eq=False)
class FidelityPredictor:
    """Corrects the prediction from cheaper runs, whose own predictor may be another of these."""

    kind: ClassVar[str] = "multifidelity"
    cost: ClassVar[Cost] = Cost.ROW

    level: _Level
    #: Its residuals are those of a new point, which has no cheap run of its own.
    correction: Correction
    errors: ErrorModel

    @classmethod
    def fit(cls, runs: TrainingRuns, cheap: "InterpolatingPredictor | FidelityPredictor") -> Self:
        """Choose the correction by leave-one-out error."""
        level, good = _Level(runs, cheap), runs.coefficients
        centred = level.scaling.centred(runs.design.points)
        tried = runs.design.order()[spread(len(good), _TRIAL_RUNS)]
        found = best_correction(
            level.own, good, tried, lambda some: level.scaling.levels(centred[some])
        )
        geometry = level.geometry(found)
        assert geometry.bumps
        misses = (np.linalg.norm(one, axis=1) for one in (found.residuals, geometry.bumps.misfits))
        errors = ErrorModel.of(geometry, runs, *misses)
        found = replace(found, residuals=found.residuals + found.gain * level.twins_misses())
        left_out = relative(*np.linalg.norm([found.residuals, good], axis=2))
        return cls(level, found, replace(errors, evidence=replace(errors.evidence, model=left_out)))

    @property
    def runs(self) -> TrainingRuns:
        """The runs that it passes through."""
        return self.level.runs

    @property
    def settings(self) -> Interpolation:
        """How the cheapest runs are interpolated."""
        return self.level.cheap.settings

    @property
    def scaling(self) -> ParameterScaling:
        """The coordinates in which it takes points to be near or far."""
        return self.level.scaling

    @cached_property
    def left_out(self) -> LeftOut:
        """How it predicts each run without that run, and without a cheap one at its point."""
        evidence, guesses = self.errors.evidence, self.runs.coefficients - self.correction.residuals
        return LeftOut(guesses, evidence.model, evidence.trivial)

    def coefficients(self, points: np.ndarray) -> np.ndarray:
        """Return a row of coefficients for each point."""
        return self._corrected(points, self.level.cheap.coefficients(points))

    def _corrected(self, points: np.ndarray, cheap: np.ndarray) -> np.ndarray:
        level, geometry, good = self.level, self.errors.geometry, self.runs.coefficients
        assert geometry.bumps
        parts = (level.features(points[at], cheap[at]) for at in batches(len(points), len(good)))
        fitted = np.vstack([good[:0], *(level.corrected(one, self.correction) for one in parts)])
        return geometry.bumps.added(fitted, level.nodes(points), geometry.nodes, good)

    def derivatives(self, points: np.ndarray, axis: int) -> np.ndarray:
        """Return the coefficients' derivative along a centred coordinate."""
        steps, column = np.zeros_like(points), np.flatnonzero(self.scaling.varies)[axis]
        steps[:, column] = _STEP / self.scaling.rates(points)[:, axis]
        up, down = self.level.cheap_either_side(points, column, steps)
        change = self._corrected(points + steps, up) - self._corrected(points - steps, down)
        return change / (2 * _STEP)

    def estimate(self, points: np.ndarray, coefficients: Any) -> Estimate:
        """Add in squares the errors of the correction, and of the cheap runs' interpolation.

        Beyond the good runs, by e times their range, a correction may bend as none of them shows.
        That adds (2e)² times the largest that they need.
        """
        geometry, cheap = self.errors.geometry, self.level.cheap
        assert geometry.bumps
        norms, rough = np.linalg.norm(coefficients, axis=1), cheap.coefficients(points)
        own, theirs = self.errors.estimate(points, norms), cheap.estimate(points, rough)
        share = 1 - geometry.bumps.heights(*nearest_runs(self.level.nodes(points), geometry.nodes))
        sizes = abs(self.correction.gain) * np.linalg.norm(rough, axis=1)
        share *= relative(sizes, np.where(norms > 0, norms, sizes))
        size = np.linalg.norm(self.runs.coefficients, axis=1).max() or 1
        largest = self.level.largest_gap / size
        unseen = (2 * beyond_good_runs(points, self.runs.design)) ** 2 * largest
        added = np.hypot(share * np.nan_to_num(theirs.own_error), unseen.clip(max=1))
        return replace(
            own,
            own_error=np.hypot(own.own_error, added),
            typical=np.hypot(own.typical, share * np.nan_to_num(theirs.typical)),
        )

    def describe(self) -> str:
        """Say what was chosen, in a line for each fidelity."""
        cheap, correction = self.level.cheap, self.correction
        return (
            f"{correction.gain:.3g} times the model of {cheap.runs.design.count} cheap runs, "
            f"corrected by a {correction.form}\ncheap runs: {cheap.describe()}"
        )

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return all that it has learned: settings as JSON values, and arrays."""
        cheap, correction = self.level.cheap, self.correction
        entries, learned = cheap.to_arrays()
        first = cheap.runs.design.first
        settings = asdict(correction.form), correction.gain, first, cheap.kind, entries
        arrays = {
            "weights": correction.weights,
            "residuals": correction.residuals,
            "cheap_coefficients": cheap.runs.coefficients,
            "cheap_errors": cheap.runs.errors,
        }
        arrays |= self.errors.to_arrays() | with_prefix("cheap.", learned)
        return dict(zip(_SETTINGS, settings, strict=True)), arrays

    @classmethod
    def from_arrays(
        cls, runs: TrainingRuns, settings: Entries, arrays: NamedArrays, earlier: Any = None
    ) -> Self:
        """Undo `to_arrays`."""
        learned, arrays = without_prefix("cheap.", arrays)
        check_entries(settings, "the predictor's settings", _SETTINGS)
        check_entries(
            settings["form"], "a correction", [one.name for one in fields(CorrectionForm)]
        )
        check_entries(arrays, "the predictor's arrays", _ARRAYS)
        count, rank = runs.coefficients.shape
        check_shapes(arrays, _ARRAYS, {"runs": count, "rank": rank})
        form, first = CorrectionForm(**settings["form"]), settings["first_cheap"]
        kinds: dict[str, Any] = {one.kind: one for one in (InterpolatingPredictor, cls)}
        if form.metric not in METRICS or form.kind not in KERNELS:
            raise FormatError(f"the correction {settings['form']} is unknown")
        points = runs.design.reach.points[first : first + len(arrays["cheap_errors"])]
        design = Design(runs.design.space, points, first)
        lower = TrainingRuns(design, arrays["cheap_coefficients"], arrays["cheap_errors"])
        level = _Level(
            runs, kinds[settings["cheap_kind"]].from_arrays(lower, settings["cheap"], learned)
        )
        found = Correction(form, settings["gain"], arrays["weights"], arrays["residuals"])
        return cls(level, found, ErrorModel.from_arrays(level.geometry(found), runs, arrays))
