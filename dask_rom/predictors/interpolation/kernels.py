"""Radial kernels, signed so that each is positive definite beside its polynomial tail."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class RadialKernel:
    """A function of distance, and the lowest tail with which it is solvable."""

    function: Callable[[np.ndarray], np.ndarray]
    #: Its derivative over the distance, so that the gradient is this times the offset.
    derivative: Callable[[np.ndarray], np.ndarray]
    lowest_degree: int = -1

    @property
    def has_width(self) -> bool:
        """Whether scaling all distances alike changes the interpolant."""
        return self.lowest_degree < 0


def _matern(r: np.ndarray, order: int) -> np.ndarray:
    """Return the Matérn kernel with ν = order / 2, for 3 or 5 (Rasmussen and Williams, 4.17)."""
    s = np.sqrt(order) * r
    return (1 + s + (s * s / 3 if order == 5 else 0)) * np.exp(-s)


def _matern_derivative(r: np.ndarray, order: int) -> np.ndarray:
    s = np.sqrt(order) * r
    return -(5 / 3 * (1 + s) if order == 5 else 3) * np.exp(-s)


def _log(r: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(r, 1e-300))  # at a run, it is multiplied by 0


#: Simplest first: a later kernel must be clearly better to be chosen.
KERNELS = {
    "distance": RadialKernel(lambda r: -r, lambda r: -1 / np.where(r > 0, r, np.inf), 0),
    "thin_plate": RadialKernel(lambda r: r * r * _log(r), lambda r: 2 * _log(r) + 1, 1),
    "cubic": RadialKernel(lambda r: r * r * r, lambda r: 3 * r, 1),
    "quintic": RadialKernel(lambda r: -np.square(r * r) * r, lambda r: -5 * r * r * r, 2),
    "matern32": RadialKernel(lambda r: _matern(r, 3), lambda r: _matern_derivative(r, 3)),
    "matern52": RadialKernel(lambda r: _matern(r, 5), lambda r: _matern_derivative(r, 5)),
    "inverse_multiquadric": RadialKernel(
        lambda r: 1 / np.sqrt(1 + r * r), lambda r: -((1 + r * r) ** -1.5)
    ),
    "gaussian": RadialKernel(lambda r: np.exp(-r * r), lambda r: -2 * np.exp(-r * r)),
}
