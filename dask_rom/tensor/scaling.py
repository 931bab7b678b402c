"""Norms that neither overflow nor underflow."""

import math
from collections.abc import Iterable

import numpy as np

from dask_rom.errors import InputError

#: Between these, a squared norm and its smallest useful fraction are both ordinary floats.
_SAFE_ENERGY = 1e-200, 1e200
#: A power of two below this, or its inverse, is an ordinary number even in float32.
_FLOAT32_EXPONENTS = 127


class NotFiniteError(InputError):
    """A tensor holds NaN or infinity at `index`."""

    def __init__(self, index: tuple[int, ...], value: float) -> None:
        super().__init__(index, value)
        self.index, self.value = index, value

    def __str__(self) -> str:
        return f"The array holds {self.value} at index {self.index}."


def is_safe_energy(energy: float) -> bool:
    """Return whether values with this squared norm can be used without scaling."""
    return _SAFE_ENERGY[0] < energy < _SAFE_ENERGY[1]


def rescale(block: np.ndarray, start: tuple[int, ...]) -> tuple[np.ndarray, float, int]:
    """Return ``(scaled, energy, exponent)``, where ``block == scaled * 2**exponent``.

    `energy` is the squared norm of `scaled`, which is float64 and contiguous. `start` is the
    index of the block's first element, for the error if one is not finite.
    """
    block = np.ascontiguousarray(block, np.float64)
    with np.errstate(all="ignore"):
        energy = float(np.vdot(block, block))
    if is_safe_energy(energy):
        return block, energy, 0
    largest = max(block.max(), -block.min())
    if not math.isfinite(largest):
        index = np.unravel_index(np.argmin(np.isfinite(block)), block.shape)
        raise NotFiniteError(tuple(np.add(index, start).tolist()), float(block[index]))
    exponent = math.frexp(largest)[1]
    block = np.ldexp(block, -exponent)
    return block, float(np.vdot(block, block)), exponent


def common_exponent(scaled: Iterable[tuple[float, int]]) -> int:
    """Return the exponent in which to combine quantities given as ``(size, exponent)``."""
    return max((exponent for size, exponent in scaled if size), default=0)


def shift(values: np.ndarray, exponent: int, *, in_place: bool = False) -> np.ndarray:
    """Return ``values * 2**exponent``, exactly, and without a copy in the usual case."""
    if not exponent:
        return values
    out = values if in_place else None
    if abs(exponent) < _FLOAT32_EXPONENTS:  # the same to the last bit, and many times as fast
        return np.multiply(values, 2.0**exponent, out=out)
    return np.ldexp(values, exponent, out=out)
