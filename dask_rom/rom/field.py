"""One field of a model: its compressed runs, and any part of it for given coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_rom.rom.layout import FieldLayout
from dask_rom.rom.masks import Mask
from dask_rom.tensor.scaling import shift
from dask_rom.tensor.tucker import multiply

#: A slice or an index array for each axis of ``(time, *space)``.
Key = Sequence[slice | np.ndarray]


@dataclass(frozen=True, eq=False)
class Compression:
    """A field's runs as one Tucker tensor ``(run, time, *space)``, weighted and scaled.

    Run i is ``2**exponent * coefficients[i] @ core``, multiplied by `factors`. The core's slices
    are orthonormal, so distances between runs are distances between their coefficients.
    """

    core: np.ndarray
    coefficients: np.ndarray
    factors: tuple[np.ndarray, ...]
    #: For the run mode, then for each factor.
    singular_values: tuple[np.ndarray, ...]
    #: A bound on each run's relative error.
    errors: np.ndarray
    exponent: int
    mask: Mask

    @property
    def nbytes(self) -> int:
        """The size of the compressed runs."""
        return sum(array.nbytes for array in (self.core, self.coefficients, *self.factors))

    def expand(self, coefficients: np.ndarray, key: Key) -> np.ndarray:
        """Return part of the weighted, scaled tensor for each row of `coefficients`."""
        rows = [factor[part] for factor, part in zip(self.factors, key, strict=True)]
        if len(rows[0]) == 1:  # one snapshot takes one pass over the core, with no intermediate
            mixed = (coefficients[:, :, None] * rows[0]).reshape(len(coefficients), -1)
            cores = mixed @ self.core.reshape(mixed.shape[1], -1)
            return multiply(cores.reshape(-1, 1, *self.core.shape[2:]), [None, None, *rows[1:]])
        return multiply(self.core, [coefficients, *rows])

    def values(self, coefficients: np.ndarray, key: Key, field: FieldLayout) -> np.ndarray:
        """Return part of the field itself for each row of `coefficients`."""
        is_ordinary = abs(self.exponent) < 500  # then the scale can go into the few coefficients
        early, late = (self.exponent, 0) if is_ordinary else (0, self.exponent)
        values = self.expand(shift(coefficients, early), key)
        if (weights := field.root_weights_at(key[1:])) is not None:
            values /= weights
        if (mask := self.mask) is not None:
            for axis, part in enumerate(key[1:]):
                mask = mask[(*[slice(None)] * axis, part)]
            values[:, :, mask] = np.nan
        return shift(values, late)
