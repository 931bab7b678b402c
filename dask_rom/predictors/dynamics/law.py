"""What the two kinds of equations of motion have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from dask_rom.errors import SimulationError
from dask_rom.schema import NamedArrays
from dask_rom.snapshots.coefficients import Basis
from dask_rom.tensor.indexing import Key

#: A law is fitted several times, and these number the fits: to all the data;
WHOLE = 0
#: to the earlier times alone, which shows how well it forecasts;
EARLY = 1
#: and from this number on, once without each fold of the runs.
FIRST_FOLD = 2
#: The share of the saved times that counts as early.
EARLY_SHARE = 0.75


class BlowUpError(SimulationError):
    """The equations' solution leaves all bounds by the snapshot of this number."""


@dataclass(frozen=True)
class Clock:
    """The evenly spaced times of the snapshots, which go on past the last one."""

    start: float
    interval: float
    #: The number of the last snapshot.
    last: int

    @classmethod
    def of(cls, times: np.ndarray) -> Self:
        """Return the clock of evenly spaced times."""
        return cls(float(times[0]), float(times[-1] - times[0]) / (len(times) - 1), len(times) - 1)


class Trajectory(Protocol):
    """A solution, which is integrated as far as it is asked for."""

    def encoded(self, field: int, basis: Basis, steps: np.ndarray, space: Key) -> np.ndarray:
        """Return part of a field at the snapshots of these rising numbers, or raise a blow-up."""


class Law(Protocol):
    """Equations of motion for all the fields that have time, affine in the parameters."""

    #: Its name in model files.
    kind: ClassVar[str]

    def solve(
        self, clock: Clock, fit: int, features: np.ndarray, start: np.ndarray, forcing: np.ndarray
    ) -> Trajectory:
        """Return the solution of one of its fits, from the start with these coefficients.

        The forcing is ``(time, channel)``, and may have no channels.
        """

    def describe(self) -> str:
        """Say in a line what kind of equations these are."""

    def equation(self, field: int, fields: Sequence[str], parameters: Sequence[str]) -> str | None:
        """Return a field's equation, if it is one that people can read."""

    def to_arrays(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return settings as JSON values, and arrays."""

    @classmethod
    def from_arrays(cls, settings: Any, arrays: NamedArrays, lengths: Mapping[str, int]) -> Self:
        """Undo `to_arrays`, given the numbers of fits, features, fields, starts and channels."""
