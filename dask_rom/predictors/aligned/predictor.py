"""Alignment as a predictor.

In a model file, time is counted in even steps from 0 to ``end``. ``power`` is that of the pace
which is interpolated, and since version 3 ``weight_limit`` bounds the summed sizes of the runs'
weights. ``phases`` are the times of the reference run, continued past its ends. ``clocks`` says
when each run reaches each phase, and ``sizes_by_phase`` its size then. ``periods`` has the length
of each run's first and last cycle, if it has them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from dask_rom.errors import FormatError
from dask_rom.parameters.scaling import ParameterScaling
from dask_rom.predictors.aligned.clocks import Clocks
from dask_rom.predictors.aligned.weights import RunWeights
from dask_rom.predictors.interpolation.error_estimate import (
    ERROR_ARRAYS,
    ErrorModel,
    KernelGeometry,
)
from dask_rom.predictors.interpolation.settings import Interpolation, from_entries, to_entries
from dask_rom.predictors.interpolation.straight_lines import stored_axes
from dask_rom.predictors.protocol import Cost, Estimate, LeftOut, TrainingRuns
from dask_rom.schema import Entries, NamedArrays, Shape, check_entries, check_shapes
from dask_rom.snapshots.times import Moments

_SETTINGS = ("end", "power", "clock_interpolation", "state_interpolation")
_ARRAYS: dict[str, Shape] = {
    "phases": ("phases",),
    "clocks": ("runs", "phases"),
    "sizes_by_phase": ("runs", "phases"),
    "periods": ("runs", 2),
    **ERROR_ARRAYS,
}
#: Mixtures are formed for this many values at a time.
_BATCH_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class AlignedPaths:
    """The predictions at some points, as mixtures of the runs that change with time."""

    clocks: Clocks
    runs: TrainingRuns
    points: np.ndarray
    #: For each point, a run that is left out; or -1.
    without: np.ndarray

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Any) -> "AlignedPaths":
        return replace(self, points=self.points[rows], without=self.without[rows])

    def twins(self) -> "AlignedPaths":
        """Return predictions that differ from these where they extrapolate."""
        return replace(self, clocks=self.clocks.twin)

    def states(self, core: np.ndarray, time_factor: np.ndarray, times: Moments | Any) -> np.ndarray:
        """Return ``(point, time, *space ranks)``, at moments or at an index of the saved times."""
        saved, coefficients = np.asarray(self.runs.times), self.runs.coefficients
        wanted = times.times if isinstance(times, Moments) else saved[times]
        step, flat = np.ptp(saved) / self.clocks.end, core.reshape(np.prod(core.shape[:2]), -1)
        states = np.empty((len(self), len(wanted), flat.shape[1]))
        count = -(-len(wanted) * len(coefficients) * time_factor.shape[1] // _BATCH_VALUES)
        for point, gone, out in zip(self.points, self.without, states, strict=True):
            is_used = np.arange(len(coefficients)) != gone
            weights, theirs = self.clocks.recipe(point, (wanted - saved.min()) / step, is_used)
            for part in np.array_split(np.arange(len(wanted)), count):
                rows = Moments.of(saved, saved.min() + theirs[part] * step).mix(time_factor)
                mixed = (weights[part, None] * coefficients.T) @ rows
                out[part] = mixed.reshape(len(part), -1) @ flat
        return states.reshape(*states.shape[:2], *core.shape[2:])


@dataclass(frozen=True, eq=False)
class AlignedPredictor:
    """Interpolates the runs at equal phases, and not at equal times."""

    kind: ClassVar[str] = "aligned"
    cost: ClassVar[Cost] = Cost.PATH

    runs: TrainingRuns
    clocks: Clocks
    errors: ErrorModel

    @classmethod
    def of(cls, runs: TrainingRuns, clocks: Clocks, left_out_errors: np.ndarray) -> Self:
        """Return the predictor with these clocks, given its relative errors at runs left out."""
        misses = left_out_errors * np.linalg.norm(runs.coefficients, axis=1)
        return cls(runs, clocks, ErrorModel.of(_geometry(runs, clocks), runs, misses, 0 * misses))

    @property
    def settings(self) -> Interpolation:
        """How it interpolates the states."""
        return self.clocks.state_weights.settings

    @property
    def scaling(self) -> ParameterScaling:
        """The coordinates in which it interpolates the states."""
        return self.clocks.state_weights.scaling

    @cached_property
    def left_out(self) -> LeftOut:
        """How it predicts each run without that run."""
        points = self.runs.design.points
        paths = AlignedPaths(self.clocks, self.runs, points, np.arange(len(points)))
        return LeftOut(paths, self.errors.evidence.model, self.errors.evidence.trivial)

    def coefficients(self, points: np.ndarray) -> AlignedPaths:
        """Return the predictions at some points; nothing is computed until it is indexed."""
        self.scaling.centred(points)  # which refuses what its logarithms cannot take
        self.clocks.clock_weights.scaling.centred(points)
        return AlignedPaths(self.clocks, self.runs, points, np.full(len(points), -1))

    def estimate(self, points: np.ndarray, coefficients: Any) -> Estimate:
        """Estimate the errors at some points."""
        return self.errors.estimate(points, None)

    def describe(self) -> str:
        """Say in a line what was chosen."""
        return f"aligned in time; {self.settings}"

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return all that it has learned: settings as JSON values, and arrays."""
        clocks = self.clocks
        settings = {
            "end": clocks.end,
            "power": clocks.power,
            "weight_limit": clocks.weight_limit,
            "straight": clocks.state_weights.straight,
            "clock_interpolation": to_entries(clocks.clock_weights.settings),
            "state_interpolation": to_entries(clocks.state_weights.settings),
        }
        arrays = {
            "phases": clocks.phases,
            "clocks": clocks.times,
            "periods": clocks.periods,
            "sizes_by_phase": clocks.sizes,
        }
        return settings, arrays | self.errors.to_arrays()

    @classmethod
    def from_arrays(
        cls, runs: TrainingRuns, settings: Entries, arrays: NamedArrays, earlier: Any = None
    ) -> Self:
        """Undo `to_arrays`."""
        check_entries(settings, "the predictor's settings", _SETTINGS, ("weight_limit", "straight"))
        check_entries(arrays, "the predictor's arrays", _ARRAYS)
        check_shapes(arrays, _ARRAYS, {"runs": len(runs.coefficients)})
        if runs.times is None:
            raise FormatError("a field without times cannot be aligned")
        straight = stored_axes(settings, runs.design)
        clock_weights, state_weights = (
            RunWeights(runs.design, from_entries(settings[key]), straight)
            for key in ("clock_interpolation", "state_interpolation")
        )
        clocks = Clocks(
            phases=arrays["phases"],
            times=arrays["clocks"],
            end=settings["end"],
            periods=arrays["periods"],
            sizes=arrays["sizes_by_phase"],
            power=settings["power"],
            weight_limit=settings.get("weight_limit"),  # there was none before version 3
            clock_weights=clock_weights,
            state_weights=state_weights,
        )
        return cls(runs, clocks, ErrorModel.from_arrays(_geometry(runs, clocks), runs, arrays))


def _geometry(runs: TrainingRuns, clocks: Clocks) -> KernelGeometry:
    # Timing and the runs' ends limit the accuracy, and those errors fall at a low order.
    return KernelGeometry(runs.design, clocks.state_weights.scaling, "cubic", 0.0, None)
