"""A field's values to the numbers that are compressed, and back: the one home of both.

    encoded = values · root_weights / 2**exponent,   and 0 under the mask.

The Frobenius norm of the encoded numbers is the norm in which `tol` holds. Nothing outside this
module may assume how they relate to the values.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_rom.snapshots import masks
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.tensor.long_factor import Key
from dask_rom.tensor.scaling import shift

#: Up to this power of two, products on the way to a value neither overflow nor underflow.
_ORDINARY_EXPONENT = 500


@dataclass(frozen=True, eq=False)
class Encoding:
    """How a field is encoded. Its `mask` and `exponent` are known only once it has been read."""

    field: FieldLayout
    mask: masks.Mask = None
    exponent: int = 0

    def encode(
        self, block: np.ndarray, start: Sequence[int], run: str
    ) -> tuple[np.ndarray, masks.Mask]:
        """Return a block ``(time, *space)`` of a run as numbers to compress, and its own mask."""
        values, mask = masks.zero_masked(block, start, self.field, run)
        return self.in_norm(values, masks.region(start, values.shape)[1:]), mask

    def decode(self, encoded: np.ndarray, space: Key) -> np.ndarray:
        """Return the values at these cells, along the last axes. May overwrite `encoded`."""
        if (weights := _at(self.field.root_weights, space)) is not None:
            encoded /= weights
        if (mask := self.mask_at(space)) is not None:
            encoded[..., mask] = np.nan
        return shift(encoded, self.exponent, in_place=True)

    def with_scale_in(self, coefficients: np.ndarray) -> tuple["Encoding", np.ndarray]:
        """Move the scale into a few coefficients, which spares `decode` a pass over many values."""
        if abs(self.exponent) > _ORDINARY_EXPONENT:
            return self, coefficients
        return replace(self, exponent=0), shift(coefficients, self.exponent)

    def in_norm(self, values: np.ndarray, space: Key) -> np.ndarray:
        """Return values at these cells weighted and scaled, so that their squares add up."""
        weights, scaled = _at(self.field.root_weights, space), shift(values, -self.exponent)
        return scaled if weights is None else scaled * weights

    def mask_at(self, space: Key) -> masks.Mask:
        """Return the mask at these cells."""
        return None if self.mask is None else np.asarray(_at(self.mask, space, can_spread=False))

    def uniform(self, space: Sequence[slice]) -> np.ndarray:
        """Return the direction, in the norm, of a field that is the same in all these cells."""
        ones = np.ones([part.stop - part.start for part in space])
        weights, mask = _at(self.field.root_weights, space), self.mask_at(space)
        return np.asarray(
            ones * (1 if weights is None else weights) * (1 if mask is None else ~mask)
        )


def _at(array: np.ndarray | None, space: Key, *, can_spread: bool = True) -> np.ndarray | None:
    """Index each axis on its own. An axis of length 1 that `can_spread` is left to broadcast."""
    for axis, part in enumerate(space):
        if array is not None and not (can_spread and array.shape[axis] == 1):
            array = array[(*[slice(None)] * axis, part)]
    return array
