"""What a predictor gives for a batch of points: a row for each, in one of three forms."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from dask_rom.tensor.indexing import Key


class Paths(Protocol):
    """Predictions that mix the runs differently at each time."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Any) -> "Paths": ...

    def states(self, core: np.ndarray, time_factor: np.ndarray, times: Any) -> np.ndarray:
        """Return ``(point, time, *space ranks)``, at `Moments` or an index of the saved times."""

    def twins(self) -> "Paths":
        """Return predictions that differ from these where they extrapolate."""


class Basis(Protocol):
    """Makes part of an encoded field, ``(point, time, *space)``, from what a predictor has."""

    def expand(self, coefficients: Any, times: Any, space: Key) -> np.ndarray:
        """Start from `Coefficients`."""

    def from_states(self, states: np.ndarray, space: Key) -> np.ndarray:
        """Start from ``(point, time, *space ranks)``."""

    def from_values(self, values: np.ndarray, space: Key) -> np.ndarray:
        """Start from the values at these cells, in the field's own units."""


class Solutions(ABC):
    """Predictions that are integrated in time. They are slow, and go on past the last snapshot."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, rows: Any) -> "Solutions": ...

    @abstractmethod
    def encoded(self, basis: Basis, times: Any, space: Key) -> np.ndarray:
        """Return ``(point, time, *space)``, at `Moments` or an index of the saved times."""

    @abstractmethod
    def integrated(self) -> "Solutions":
        """Return them without the stored runs that stand in at the training points."""

    @abstractmethod
    def twins(self) -> "Solutions":
        """Return the solutions of the equations that the earlier times alone give."""


#: An array has a row of coefficients in the run mode for each point.
Coefficients = np.ndarray | Paths | Solutions
