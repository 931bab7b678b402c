"""Looking at an even selection of an array's entries, in place of them all."""

import math
from collections.abc import Sequence

import numpy as np


def spread(length: int, most: int) -> np.ndarray:
    """Return at most `most` evenly spread indices, the first and last among them."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)


def sample_key(shape: Sequence[int], values: int) -> list[np.ndarray]:
    """Return indices along each axis, evenly spread, which pick about this many values or all."""
    counts = list(shape)
    while math.prod(counts) > max(values, 1):
        counts[np.argmax(counts)] = max(counts) * 3 // 4
    return list(map(spread, shape, counts))
