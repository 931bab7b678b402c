"""Radial kernels, signed so that each is positive definite beside its polynomial tail."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

_BATCH_VALUES = 2**17


@dataclass(frozen=True)
class RadialKernel:
    """A function of distance, and the lowest tail with which it is solvable."""

    function: Callable[[np.ndarray], np.ndarray]
    lowest_degree: int = -1

    @property
    def has_width(self) -> bool:
        """Whether scaling all distances alike changes the interpolant."""
        return self.lowest_degree < 0


def _matern(r: np.ndarray, order: int) -> np.ndarray:
    s = np.sqrt(order) * r
    return (1 + s + (s * s / 3 if order == 5 else 0)) * np.exp(-s)


#: Simplest first: a later kernel must be clearly better to be chosen.
KERNELS = {
    "distance": RadialKernel(lambda r: -r, 0),
    "thin_plate": RadialKernel(lambda r: r * r * np.log(np.maximum(r, 1e-300)), 1),
    "cubic": RadialKernel(lambda r: r * r * r, 1),
    "quintic": RadialKernel(lambda r: -np.square(r * r) * r, 2),
    "matern32": RadialKernel(lambda r: _matern(r, 3)),
    "matern52": RadialKernel(lambda r: _matern(r, 5)),
    "inverse_multiquadric": RadialKernel(lambda r: 1 / np.sqrt(1 + r * r)),
    "gaussian": RadialKernel(lambda r: np.exp(-r * r)),
}


def distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return all Euclidean distances, from differences so that near points stay distinct.

    Points lie along the last axis but one; axes before that are a batch.
    """
    if points.shape[-2] == 1:
        return np.sqrt(np.square(others - points).sum(axis=-1))[..., None, :]
    squares = np.zeros((*points.shape[:-1], others.shape[-2]))
    for axis in range(points.shape[-1]):
        gaps = points[..., axis, None] - others[..., None, :, axis]
        squares += np.square(gaps, out=gaps)
    return np.sqrt(squares, out=squares)


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """Return the polynomial tail's terms at each point."""
    terms = [points[..., :0], np.ones((*points.shape[:-1], 1)), points]
    if degree == 2:
        terms += [points[..., i:] * points[..., i, None] for i in range(points.shape[-1])]
    return np.concatenate(terms if degree == 2 else terms[: degree + 2], axis=-1)


def batches(count: int, width: int) -> Iterator[np.ndarray]:
    """Yield the numbers up to `count` in batches, whose rows of this `width` stay in the cache."""
    step = max(1, _BATCH_VALUES // width)
    return (np.arange(first, min(first + step, count)) for first in range(0, count, step))
