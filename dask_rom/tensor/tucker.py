"""The Tucker form of a tensor, and products along its modes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Tucker:
    """A tensor as a small core with an orthonormal basis for each mode.

    Attributes
    ----------
    core : numpy.ndarray
        The coefficients, of shape `ranks`.
    factors : tuple of numpy.ndarray
        For each mode, a basis of shape ``(length, rank)``.
    singular_values : tuple of numpy.ndarray
        For each mode, the singular values that were found, largest first. There are at least
        as many as the rank; the rest were discarded.

    Examples
    --------
    >>> import dask_rom, numpy as np
    >>> t, x, y = np.ogrid[0:1:20j, 0:1:30j, 0:1:40j]
    >>> tucker = dask_rom.sthosvd(t + x + y, tol=1e-8)
    >>> tucker.ranks, np.allclose(tucker.to_array(), t + x + y)
    ((2, 2, 2), True)
    """

    core: np.ndarray
    factors: tuple[np.ndarray, ...]
    singular_values: tuple[np.ndarray, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the full tensor."""
        return tuple(len(factor) for factor in self.factors)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of the core."""
        return self.core.shape

    def to_array(self) -> np.ndarray:
        """Return the full tensor, in memory."""
        return multiply(self.core, self.factors)

    def __repr__(self) -> str:
        return f"Tucker(shape={self.shape}, ranks={self.ranks})"


def mode_product(tensor: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    """Apply `matrix` along one mode, without the copies that unfolding would make."""
    before, length, after = tensor.shape[:mode], tensor.shape[mode], tensor.shape[mode + 1 :]
    if math.prod(after) == 1:
        product = tensor.reshape(math.prod(before), length) @ matrix.T
    else:
        product = matrix @ tensor.reshape(math.prod(before), length, math.prod(after))
    return product.reshape(*before, len(matrix), *after)


def multiply(tensor: np.ndarray, matrices: Sequence[np.ndarray | None]) -> np.ndarray:
    """Apply a matrix along each mode that has one, those that shrink the tensor most first."""
    given = [(mode, matrix) for mode, matrix in enumerate(matrices) if matrix is not None]
    for mode, matrix in sorted(given, key=lambda item: len(item[1]) / item[1].shape[1]):
        tensor = mode_product(tensor, matrix, mode)
    return tensor
