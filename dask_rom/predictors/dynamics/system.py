"""The equations of motion with their start: all that the coupled fields share.

In a model file, ``law`` has the settings of equations of that ``kind``, and ``start`` those of an
interpolator for the first snapshot, whose values are ``starts``. ``is_start_free`` says that the
parameters do not tell the start. The equations are stored once for each *fit*: to everything, to
the early times, and then without each of up to eight groups of runs. Their *features* are 1, each
number that varies, and 0 or 1 for each level of a category but its first.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dask_rom.errors import FormatError
from dask_rom.parameters.design import Design
from dask_rom.predictors.dynamics.law import FIRST_FOLD, WHOLE, Clock, Law, Trajectory
from dask_rom.predictors.dynamics.local.law import LocalLaw
from dask_rom.predictors.dynamics.reduced import ReducedLaw
from dask_rom.predictors.dynamics.regression import features_of, folds_of
from dask_rom.predictors.dynamics.start import StartPredictor
from dask_rom.predictors.protocol import TrainingRuns
from dask_rom.schema import NamedArrays, check_entries, check_shapes, with_prefix, without_prefix

_LAWS: dict[str, type[Law]] = {LocalLaw.kind: LocalLaw, ReducedLaw.kind: ReducedLaw}
_SETTINGS = ("fields", "kind", "law", "start")
#: The latest solutions are kept, so that the fields of one prediction are integrated once.
_KEPT_SOLUTIONS = 4


def scaled_forcing(points: np.ndarray, design: Design, clock: Clock) -> np.ndarray:
    """Return ``(point, time, channel)``, where the runs' own have mean 0 and deviation 1."""
    if not design.space.forcings:
        return np.empty((len(points), clock.last + 1, 0))
    trained = design.space.forcing(design.points)
    offsets = trained - (mean := trained.mean(axis=(0, 1)))
    spread = np.hypot.reduce(offsets.reshape(-1, len(mean))) / np.sqrt(offsets[..., 0].size)
    return (design.space.forcing(points) - mean) / np.where(spread > 0, spread, np.inf)


@dataclass(frozen=True, eq=False)
class LearnedSystem:
    """Gives the solution at any parameters."""

    fields: tuple[str, ...]
    clock: Clock
    law: Law
    start: StartPredictor
    _solutions: dict[tuple[Any, ...], Trajectory] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self))  # without the solutions, which are large

    @property
    def design(self) -> Design:
        """The parameters of the training runs."""
        return self.start.design

    def forcing(self, points: np.ndarray) -> np.ndarray:
        """Return the `scaled_forcing` of some points."""
        return scaled_forcing(points, self.design, self.clock)

    def expected_start(self, point: np.ndarray) -> np.ndarray:
        """Return the law's state that the runs' starts suggest at a point."""
        return self.law.state(self.start.predictor.coefficients(self.start.rows(point[None]))[0])

    def start_of(self, run: int) -> np.ndarray:
        """Return the law's state in which a run begins."""
        return self.law.state(self.start.values[run])

    @cached_property
    def largest_start_miss(self) -> float:
        """The largest norm by which the other runs miss the state in which a run begins."""
        misses = self.start.values - self.start.left_out
        worst = misses[np.nan_to_num(self.start.misses).argmax()]
        return float(np.linalg.norm(self.law.state(worst)))

    def solution(
        self,
        point: np.ndarray,
        fit: int = WHOLE,
        without: int = -1,
        start: np.ndarray | None = None,
    ) -> Trajectory:
        """Return the solution of a fit at a point; or that which knows nothing of one run."""
        key = point.tobytes(), fit, without, None if start is None else start.tobytes()
        if (known := self._solutions.get(key)) is not None:
            return known
        if without >= 0:
            own = self.start.values if self.start.is_free else self.start.left_out
            start = self.law.state(own[without])
            fit = FIRST_FOLD + int(folds_of(self.design)[without])
        elif start is None:
            start = self.expected_start(point)
        [features] = features_of(point[None], self.design)
        solution = self.law.solve(self.clock, fit, features, start, self.forcing(point[None])[0])
        for oldest in list(self._solutions)[: 1 - _KEPT_SOLUTIONS]:
            self._solutions.pop(oldest, None)
        self._solutions[key] = solution
        return solution

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return settings as JSON values, and arrays."""
        (law, of_law), (start, of_start) = self.law.to_arrays(), self.start.predictor.to_arrays()
        own = {"fields": self.fields, "kind": self.law.kind, "is_start_free": self.start.is_free}
        arrays = with_prefix("law.", of_law) | with_prefix("start.", of_start)
        return own | {"law": law, "start": start}, arrays | {"starts": self.start.values}

    @classmethod
    def from_arrays(cls, runs: TrainingRuns, settings: Any, arrays: NamedArrays) -> Self:
        """Undo `to_arrays`."""
        check_entries(settings, "the settings of the dynamics", _SETTINGS, ["is_start_free"])
        (of_law, rest), design = without_prefix("law.", arrays), runs.design
        of_start, rest = without_prefix("start.", rest)
        check_entries(rest, "the arrays of the dynamics", ["starts"])
        check_shapes(rest, {"starts": (design.count, "starts")}, {})
        if settings["kind"] not in _LAWS or runs.times is None:
            raise FormatError(f"the dynamics {settings['kind']!r} of this field are unknown")
        clock = Clock.of(runs.times)
        lengths = {
            "fits": FIRST_FOLD + folds_of(design).max() + 1,
            "features": features_of(design.points, design).shape[1],
            "fields": len(settings["fields"]),
            "starts": rest["starts"].shape[1],
            "channels": scaled_forcing(design.points[:1], design, clock).shape[2],
        }
        return cls(
            tuple(settings["fields"]),
            clock,
            _LAWS[settings["kind"]].from_arrays(settings["law"], of_law, lengths),
            StartPredictor.from_arrays(
                design,
                rest["starts"],
                settings["start"],
                of_start,
                settings.get("is_start_free", False),
            ),
        )
