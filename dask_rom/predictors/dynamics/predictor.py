"""Learned dynamics as the predictor of one of their fields.

In a model file, ``curves`` has each run's left-out errors at the snapshots ``curve_steps``, and
``field`` is the field's number among the coupled ones. The first of them holds the ``system``.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from dask_rom.compression.compressed_field import relative_spread
from dask_rom.errors import FormatError, InputError, SimulationError
from dask_rom.parameters.distances import nearest_runs
from dask_rom.parameters.fields import START
from dask_rom.parameters.scaling import ParameterScaling
from dask_rom.predictors.dynamics import untested
from dask_rom.predictors.dynamics.given_start import GivenStart
from dask_rom.predictors.dynamics.law import EARLY, WHOLE, BlowUpError
from dask_rom.predictors.dynamics.local.law import LocalLaw
from dask_rom.predictors.dynamics.regression import named_features
from dask_rom.predictors.dynamics.system import LearnedSystem
from dask_rom.predictors.dynamics.untested import Reservation
from dask_rom.predictors.interpolation.error_estimate import (
    ERROR_ARRAYS,
    ErrorModel,
    KernelGeometry,
)
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.protocol import Cost, Estimate, LeftOut, TrainingRuns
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
from dask_rom.snapshots.coefficients import Basis, Solutions
from dask_rom.snapshots.times import STENCIL, Moments
from dask_rom.tensor.indexing import Key

_ARRAYS: dict[str, Shape] = {"curve_steps": ("curve",), "curves": ("runs", "curve"), **ERROR_ARRAYS}
#: A point this near to a run, as a share of the range, differs from it by rounding alone.
_SAME_POINT = 1e-14
#: A time this near to a snapshot's, as a share of their interval, is that snapshot's.
_SAME_TIME = 1e-9
#: A time further on is more likely a slip of the units than a wish to wait for hours.
_MOST_SPANS = 1000
#: No solution is known better than to this share.
_ROUNDING = 1e-12
#: A product of parameters that is this near to those of the runs, in ranges of 1, is as tested.
_SLIGHT_PRODUCT = 0.01


@dataclass(frozen=True, eq=False)
class FieldSolutions(Solutions):
    """One field of the solutions at some points."""

    system: LearnedSystem
    field: int
    runs: TrainingRuns
    points: np.ndarray
    #: For each point, a run that is left out; or -1.
    without: np.ndarray
    #: For each point, the run whose snapshots stand in for the solution while they last; or -1.
    stored: np.ndarray
    #: For each point, a `GivenStart`; or None.
    starts: np.ndarray
    fit: int = WHOLE

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Any) -> "FieldSolutions":
        names = ("points", "without", "stored", "starts")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def integrated(self) -> "FieldSolutions":
        """Return the solutions themselves, at the training runs too."""
        return replace(self, stored=np.full(len(self), -1))

    def twins(self) -> "FieldSolutions":
        """Return the solutions of the equations that the earlier times alone give."""
        return replace(self.integrated(), fit=EARLY)

    def encoded(self, basis: Basis, times: Moments | Any, space: Key) -> np.ndarray:
        """Return ``(point, time, *space)``, at moments or at an index of the saved times."""
        clock = self.system.clock
        saved = np.arange(clock.last + 1)
        ticks = self._ticks(times.times) if isinstance(times, Moments) else saved[times]
        parts = []
        for row, run in enumerate(self.stored):
            if run < 0:
                parts.append(self._solved(row, basis, ticks, space))
                continue
            [values] = basis.expand(self.runs.coefficients[run : run + 1], times, space)
            if (is_later := ticks > clock.last).any():
                values[is_later] = self._solved(row, basis, ticks[is_later], space)
            parts.append(values)
        return parts[0][None] if len(parts) == 1 else np.array(parts)

    def _ticks(self, times: np.ndarray) -> np.ndarray:
        """Count times in snapshots. Saved times that were rounded still give whole numbers."""
        clock, saved = self.system.clock, np.asarray(self.runs.times)
        ticks = np.interp(times, saved, np.arange(len(saved)))
        ticks += (times - saved[-1]).clip(0) / clock.interval
        if ticks.max() > _MOST_SPANS * clock.last:
            raise InputError(
                f"A time is over {_MOST_SPANS} times as late as the last snapshot. Check its units."
            )
        return np.where(np.abs(ticks - ticks.round()) < _SAME_TIME, ticks.round(), ticks)

    def _solved(self, row: int, basis: Basis, ticks: np.ndarray, space: Key) -> np.ndarray:
        if (ticks == ticks.round()).all():
            steps, where = np.unique(ticks.astype(int), return_inverse=True)
            values = self._snapshots(row, basis, steps, space)
            return values if np.array_equal(steps, ticks) else values[where]
        last = self.system.clock.last
        count = last + 1 if ticks.max() <= last else int(ticks.max()) + STENCIL
        elapsed = self.system.clock.elapsed
        steps, moments = Moments.of(elapsed(np.arange(count)), elapsed(ticks)).compact()
        values = self._snapshots(row, basis, steps, space)
        return moments.mix(values.reshape(len(steps), -1)).reshape(len(ticks), *values.shape[1:])

    def _snapshots(self, row: int, basis: Basis, steps: np.ndarray, space: Key) -> np.ndarray:
        system, point = self.system, self.points[row]
        try:
            state = self.starts[row] and self.starts[row].state
            solution = system.solution(point, self.fit, int(self.without[row]), state)
            return solution.encoded(self.field, basis, steps, space)
        except BlowUpError as error:
            if self.without[row] >= 0:  # which the fit has counted with the error 1
                return 0 * basis.expand(self.runs.coefficients[:1], steps, space)[0]
            where = system.design.space.label(point)
            time = system.clock.start + system.clock.elapsed(np.array(error.args[0]))
            raise SimulationError(
                f"At {where} the learned dynamics {error.cause} by t = {time:.6g}. Ask for earlier "
                "times, or fit again with runs that are nearer and longer."
            ) from None


@dataclass(frozen=True, eq=False)
class DynamicsPredictor:
    """Integrates equations that all the fields with time share."""

    kind: ClassVar[str] = "dynamics"
    cost: ClassVar[Cost] = Cost.INTEGRATION

    runs: TrainingRuns
    system: LearnedSystem
    #: The field's number in the system.
    field: int
    errors: ErrorModel
    #: Some snapshots' numbers, and their relative errors in each run when it is left out.
    curve_steps: np.ndarray
    curves: np.ndarray
    #: The start that was given for all points, or one for each; None stands for the expected one.
    starts: tuple[GivenStart | None, ...] = (None,)

    @staticmethod
    def error_model(runs: TrainingRuns, left_out: np.ndarray, kept_in: np.ndarray) -> ErrorModel:
        """Return the estimator, given each run's relative error without it and with it."""
        norms = np.linalg.norm(runs.coefficients, axis=1)
        return ErrorModel.of(_geometry(runs), _exact(runs), left_out * norms, kept_in * norms)

    @property
    def settings(self) -> Interpolation:
        """How it interpolates the first snapshot."""
        return self.system.start.predictor.settings

    @property
    def scaling(self) -> ParameterScaling:
        """The coordinates in which it takes points to be near or far."""
        return self.errors.geometry.scaling

    @cached_property
    def left_out(self) -> LeftOut:
        """How it predicts each run without that run."""
        points, evidence = self.runs.design.points, self.errors.evidence
        solutions = replace(self, starts=(None,)).coefficients(points).integrated()
        solutions = replace(solutions, without=np.arange(len(points)))
        steps = np.arange(self.system.clock.last + 1)
        curves = np.array([np.interp(steps, self.curve_steps, curve) for curve in self.curves])
        return LeftOut(solutions, evidence.model, evidence.trivial, curves)

    def coefficients(self, points: np.ndarray) -> FieldSolutions:
        """Return the predictions at some points; nothing is integrated until it is indexed."""
        start, design = self.system.start, self.runs.design
        start.predictor.scaling.centred(start.rows(points))  # which refuses what has no logarithm
        runs, gaps = nearest_runs(self.scaling.centred(points), self.errors.geometry.centred)
        # A history's modes do not tell all of it.
        ours, theirs = (self.system.forcing(rows) for rows in (points, design.points[runs]))
        is_same = (ours[:, : theirs.shape[1]] == theirs).all(axis=(1, 2))
        stored = np.where((gaps < _SAME_POINT) & is_same, runs, -1)
        starts = np.broadcast_to(np.array(self.starts, object), len(points))
        for row in np.flatnonzero(stored >= 0) if START not in design.space.fields else ():
            if starts[row] and not starts[row].is_that_of(self.system, stored[row]):
                stored[row] = -1
        without = np.full(len(points), -1)
        return FieldSolutions(self.system, self.field, self.runs, points, without, stored, starts)

    def estimate(self, points: np.ndarray, coefficients: Any) -> Estimate:
        """Estimate the errors within the saved times."""
        found = self.errors.estimate(points, None, doubts=self._doubts_of_start(points))
        stored, starts = coefficients.stored, coefficients.starts
        lost = np.where(stored < 0, found.lost, self.runs.errors[stored])
        added = np.full(len(points), _ROUNDING)
        if self.system.start.is_free or any(self.starts):
            each = map(self._reservations, starts, points)
            added += [math.hypot(*(one.error for one in some)) for some in each]
        if self._products:
            gaps = untested.product_gaps(points, self.runs.design, self._products)
            added = np.hypot(added, gaps.max(axis=0) * relative_spread(self.runs.coefficients))
        own = np.hypot(found.own_error, np.where(stored < 0, added.clip(max=1), 0))
        return replace(found, own_error=own, lost=lost)

    @cached_property
    def _products(self) -> dict[tuple[str, str], np.ndarray]:
        return untested.unknown_products(self.runs.design)

    def _reservations(self, start: GivenStart | None, point: np.ndarray) -> list[Reservation]:
        evidence = self.errors.evidence
        usual, trivial = (float(np.median(one)) for one in (evidence.model, evidence.trivial))
        return list(untested.of_start(self.system, start, point, usual, trivial))

    def warnings(self, points: np.ndarray, *, is_forecast: bool) -> list[str]:
        """Say what about the predictions at these points no run has tested."""
        [start], law, found = self.starts, self.system.law, []
        if is_forecast and isinstance(law, LocalLaw) and law.has_unseen_wall:
            found.append(untested.UNSEEN_WALL)
        if start or self.system.start.is_free:
            new = points[self.coefficients(points).stored < 0][:1]
            found += [one.warning for point in new for one in self._reservations(start, point)]
        if self._products:
            gaps = untested.product_gaps(points, self.runs.design, self._products).max(axis=1)
            found += [
                f"No run shows how {a} and {b} act together, so the estimated error is rough."
                for (a, b), gap in zip(self._products, gaps, strict=True)
                if a != b and gap > _SLIGHT_PRODUCT
            ][:1]
        return list(filter(None, dict.fromkeys(found)))

    def _doubts_of_start(self, points: np.ndarray) -> np.ndarray | None:
        """Return the second opinion on the interpolated start, as a miss of the whole run.

        A miss of the start is carried on as it was in the runs left out, but does not grow.
        """
        known = self.system.start
        start, points = known.predictor, known.rows(points)
        if start.second_opinion is None or known.is_free or all(self.starts):
            return None
        size = np.linalg.norm(known.values, axis=1).mean()
        misses = known.misses / size
        carried = np.fmin(1, np.median(relative(self.errors.evidence.model, misses)))
        doubts = start.second_opinion.doubts(
            start.scaling.centred(points), start.coefficients(points)
        )
        return carried * doubts / size * np.linalg.norm(self.runs.coefficients, axis=1).mean()

    def describe(self) -> str:
        """Say what kind of equations these are, and give the field's if people can read it."""
        law, design = self.system.law, self.runs.design
        names = list(named_features(design.points, design))
        kind, *equation = law.describe(self.field, self.system.fields, names)
        forced = f"; forced by {', '.join(design.space.forcings)}" * bool(design.space.forcings)
        free = "; from each run's own start" * self.system.start.is_free
        return "\n".join([f"learned dynamics: {kind}{forced}{free}", *equation])

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return all that it has learned. The system's first field holds that for all of them."""
        settings, shared = self.system.to_arrays() if self.field == 0 else (None, {})
        arrays = {"curve_steps": self.curve_steps, "curves": self.curves} | self.errors.to_arrays()
        return {"field": self.field, "system": settings}, arrays | with_prefix("system.", shared)

    @classmethod
    def from_arrays(
        cls, runs: TrainingRuns, settings: Entries, arrays: NamedArrays, earlier: Any = None
    ) -> Self:
        """Undo `to_arrays`. Each field but the first takes the system from an `earlier` one."""
        check_entries(settings, "the predictor's settings", ("field", "system"))
        if earlier:
            system = earlier.system
        else:
            shared, arrays = without_prefix("system.", arrays)
            system = LearnedSystem.from_arrays(runs, settings["system"], shared)
        check_entries(arrays, "the predictor's arrays", _ARRAYS)
        check_shapes(arrays, _ARRAYS, {"runs": len(runs.coefficients)})
        if settings["field"] not in range(len(system.fields)):
            raise FormatError(f"the dynamics have no field number {settings['field']!r}")
        errors = ErrorModel.from_arrays(_geometry(runs), _exact(runs), arrays)
        return cls(runs, system, settings["field"], errors, arrays["curve_steps"], arrays["curves"])


def _geometry(runs: TrainingRuns) -> KernelGeometry:
    # What a run's absence adds to the error falls at a low order with the distance.
    return KernelGeometry(runs.design, ParameterScaling(runs.design), "cubic", 0.0, None)


def _exact(runs: TrainingRuns) -> TrainingRuns:
    """The errors were measured against the snapshots, so compression's is not to be added."""
    return replace(runs, errors=np.zeros_like(runs.errors))
