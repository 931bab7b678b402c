"""Working memory that is used again and again."""

import math
from collections.abc import Sequence

import numpy as np

#: A cache line, in bytes.
_ALIGNMENT = 64


class Reused:
    """Memory for one array at a time. For each tile, fresh pages cost more than arithmetic."""

    def __init__(self, dtype: str = "float64", memory: np.ndarray | None = None) -> None:
        self._values = np.empty(0, dtype) if memory is None else memory.view(dtype)

    @classmethod
    def side_by_side(cls, sizes: Sequence[int]) -> list["Reused"]:
        """Return several for bytes, in one allocation: a large one gets huge pages, cheaply."""
        ends = np.cumsum([-(-size // _ALIGNMENT) * _ALIGNMENT for size in sizes])
        return [cls("uint8", part) for part in np.split(np.empty(ends[-1], "uint8"), ends[:-1])]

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
