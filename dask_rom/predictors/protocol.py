"""What a model needs of a predictor. Points are always a batch: a row of parameters each."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

import numpy as np

from dask_rom.parameters.design import Design
from dask_rom.parameters.scaling import ParameterScaling
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.schema import Entries, NamedArrays
from dask_rom.snapshots.coefficients import Coefficients


class Cost(IntEnum):
    """The form of a predictor's `Coefficients`, which decides how many points one can afford."""

    #: An array with a row for each point: microseconds.
    ROW = 0
    #: `Paths`, which mix the runs anew at each time: about a millisecond.
    PATH = 1
    #: `Solutions`, which are integrated in time, and so can also forecast: up to seconds.
    INTEGRATION = 2


@dataclass(frozen=True, eq=False)
class TrainingRuns:
    """A field's compressed runs. Distances between runs are those between their coefficients."""

    design: Design
    coefficients: np.ndarray
    #: A bound on each run's relative error from compression.
    errors: np.ndarray
    #: The saved times as numbers; None for a steady field.
    times: np.ndarray | None = None
    #: If they were morphed, each run's relative error on the way to the reference mesh and back.
    morph_errors: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class LeftOut:
    """Each run, predicted from the others."""

    predictions: Coefficients
    #: The relative errors of that prediction, and of the better trivial predictor.
    errors: np.ndarray
    trivial_errors: np.ndarray
    #: Each snapshot's relative error, if the errors were measured with compression's included.
    curves: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Estimate:
    """The relative error to expect at each of some points."""

    #: The part that a smaller tolerance would not remove, and compression's.
    own_error: np.ndarray
    lost: np.ndarray
    #: The likeliest size of the own part, with nothing added for safety. A fit chooses by this.
    typical: np.ndarray
    #: The left-out error of the runs nearby, scaled down with the distance to the nearest.
    left_out: np.ndarray
    #: For comparing: the larger of `typical` and `left_out`; and a trivial predictor's error.
    compared: np.ndarray
    trivial: np.ndarray

    @property
    def error(self) -> np.ndarray:
        """The whole error, as a root mean square: the figure that users get."""
        return np.hypot(self.own_error, self.lost)

    @property
    def typical_error(self) -> np.ndarray:
        """The likeliest size of the whole error."""
        return np.hypot(self.typical, self.lost)


class Predictor(Protocol):
    """Gives a field's coefficients at any parameters, and says how far to trust them."""

    #: Its name in model files.
    kind: ClassVar[str]
    cost: ClassVar[Cost]

    @property
    def settings(self) -> Interpolation | None:
        """How it interpolates, if it does."""

    @property
    def scaling(self) -> ParameterScaling:
        """The coordinates in which it takes points to be near or far."""

    @property
    def left_out(self) -> LeftOut:
        """How it predicts each run without that run."""

    def coefficients(self, points: np.ndarray) -> Coefficients:
        """Return a row of coefficients for each point, or paths where those change with time."""

    def estimate(self, points: np.ndarray, coefficients: Coefficients) -> Estimate:
        """Estimate the errors of the coefficients that it gave for these points."""

    def describe(self) -> str:
        """Say what was chosen, in a line or a few."""

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return all that it has learned: settings as JSON values, and arrays."""

    @classmethod
    def from_arrays(
        cls, runs: TrainingRuns, settings: Entries, arrays: NamedArrays, earlier: Any = None
    ) -> Self:
        """Undo `to_arrays`, or raise `FormatError`. It may share with an `earlier` field's."""


@runtime_checkable
class Differentiable(Protocol):
    """A predictor that may know its derivatives. Those of any other are taken by differences."""

    def derivatives(self, points: np.ndarray, axis: int) -> np.ndarray | None:
        """Return the coefficients' derivative along a centred coordinate, if it has a formula."""
