"""Working memory that is used again and again."""

import math

import numpy as np


class Reused:
    """Memory for one array at a time. For each tile, fresh pages cost more than arithmetic."""

    def __init__(self, dtype: str = "float64") -> None:
        self._values = np.empty(0, dtype)

    def take(self, *shape: int) -> np.ndarray:
        """Return an array that overwrites the last one taken."""
        if math.prod(shape) > self._values.size:
            self._values = np.empty(math.prod(shape), self._values.dtype)
        return self._values[: math.prod(shape)].reshape(shape)

    def copy(self, values: np.ndarray) -> np.ndarray:
        """Return a copy, with NaN where `values` is masked."""
        np.copyto(copied := self.take(*values.shape), values, "unsafe")
        if np.ma.is_masked(values):
            copied[np.ma.getmaskarray(values)] = np.nan
        return copied

    def product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return a matrix product."""
        return np.matmul(left, right, out=self.take(len(left), right.shape[1]))
