"""A field's values to the numbers that are compressed, and back: the one home of both.

    encoded = transform(values) · root_weights / 2**exponent,   and 0 under the mask.

Decoding undoes that, and keeps the values within their bounds. The Frobenius norm of the encoded
numbers is the norm in which `tol` holds. Nothing outside this module may assume how they relate to
the values.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_rom.errors import InputError
from dask_rom.snapshots import masks
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.tensor.indexing import Key
from dask_rom.tensor.scaling import shift

#: Up to this power of two, products on the way to a value neither overflow nor underflow.
_ORDINARY_EXPONENT = 500
#: The exponential of more than this is no float.
_LARGEST_LOGARITHM = 709.0


@dataclass(frozen=True)
class ValueTransform:
    """A function of each value, its inverse, and the values that it cannot take."""

    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    #: The derivative of `inverse`.
    derivative: Callable[[np.ndarray], np.ndarray]
    #: The least value that it takes.
    lowest: float = -np.inf
    refuses: Callable[[np.ndarray], np.ndarray] | None = None
    remedy: str = ""


def _exp(x: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(x, _LARGEST_LOGARITHM))


TRANSFORMS = {
    "log": ValueTransform(
        np.log,
        _exp,
        _exp,
        float(np.finfo(float).tiny),
        lambda x: x <= 0,
        'takes only positive values. Use "sqrt" if some are zero, or "asinh" if some are negative',
    ),
    "sqrt": ValueTransform(
        np.sqrt,
        lambda x: np.square(np.maximum(x, 0)),
        lambda x: 2 * np.maximum(x, 0),
        0.0,
        lambda x: x < 0,
        'takes no negative value. Use "asinh"',
    ),
    "asinh": ValueTransform(
        np.arcsinh,
        lambda x: np.sinh(x.clip(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)),
        lambda x: np.cosh(x.clip(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)),
    ),
}


@dataclass(frozen=True, eq=False)
class Encoding:
    """How a field is encoded. Its `mask` and `exponent` are known only once it has been read."""

    field: FieldLayout
    mask: masks.Mask = None
    exponent: int = 0

    @property
    def keeps_distances(self) -> bool:
        """Whether an error of the encoded numbers is the same error of the values."""
        return self.field.transform is None and self.field.bounds is None

    @cached_property
    def cell_count(self) -> int:
        """The number of values in a run that are not masked."""
        masked = 0 if self.mask is None else np.count_nonzero(self.mask)
        times, *space = self.field.tensor_shape
        return max(1, times * (math.prod(space) - int(masked)))

    def encode(
        self, block: np.ndarray, start: Sequence[int], run: str
    ) -> tuple[np.ndarray, masks.Mask]:
        """Return a block ``(time, *space)`` of a run as numbers to compress, and its own mask."""
        field = self.field
        values, mask = masks.zero_masked(block, start, field, run)

        def refuse(is_bad: np.ndarray, reason: str) -> None:
            is_bad = is_bad if mask is None else is_bad & ~mask
            if is_bad.any():
                index = np.unravel_index(is_bad.argmax(), is_bad.shape)
                place = field.place(np.add(start, index).tolist())
                raise InputError(
                    f"{field.name!r} of {run} is {values[index]:.6g} at {place}, {reason}."
                )

        if field.bounds:
            low, high = field.bounds
            refuse((values < low) | (values > high), f"outside its bounds, {low:g} to {high:g}")
        if field.transform:
            transform = TRANSFORMS[field.transform]
            if transform.refuses:
                refuse(transform.refuses(values), f"but {field.transform!r} {transform.remedy}")
            values = transform.forward(values if mask is None else np.where(mask, 1.0, values))
            values = values if mask is None else np.where(mask, 0.0, values)
        return self.weighted(
            shift(values, -self.exponent), masks.region(start, values.shape)[1:]
        ), mask

    def encode_again(self, values: np.ndarray, space: Key, *, has_mask: bool) -> np.ndarray:
        """Encode values at these cells without checking them. Plain ones are returned as given."""
        if self.field.transform:
            values = TRANSFORMS[self.field.transform].forward(np.asarray(values, float))
        if has_mask:
            values = np.where(np.isnan(values), 0, values)
        return self.weighted(shift(values, -self.exponent), space)

    def of_prediction(self, values: np.ndarray, space: Key) -> np.ndarray:
        """Encode values at these cells that were predicted, and so may overstep a transform."""
        if self.field.transform:
            transform = TRANSFORMS[self.field.transform]
            values = transform.forward(np.maximum(values, transform.lowest))
        return self.weighted(shift(values, -self.exponent), space)

    def decode(self, encoded: np.ndarray, space: Key) -> np.ndarray:
        """Return the values at these cells, along the last axes. May overwrite `encoded`."""
        if (weights := _at(self.field.root_weights, space)) is not None:
            encoded /= weights
        values = shift(encoded, self.exponent, in_place=True)
        if self.field.transform:
            values = TRANSFORMS[self.field.transform].inverse(values)
        if self.field.bounds:
            values = np.clip(values, *self.field.bounds, out=values)
        if (mask := self.mask_at(space)) is not None:
            values[..., mask] = np.nan
        return values

    def decode_deviations(
        self, deviations: np.ndarray, encoded: Callable[[], np.ndarray], space: Key
    ) -> np.ndarray:
        """Return standard deviations of the values, given those of the `encoded` numbers."""
        if self.keeps_distances:
            return self.decode(deviations, space)
        # Two deviations each way must still hold what they held before decoding bent them.
        middle = encoded()
        low, mean, high = (self.decode(middle + k * deviations, space) for k in (-2, 0, 2))
        return np.maximum(high - mean, mean - low) / 2

    def derivatives(self, encoded: Callable[[], np.ndarray], space: Key) -> np.ndarray:
        """Return how fast values change with their encoded numbers; 0 where a bound holds them.

        The numbers are asked for only if that depends on them.
        """
        weights, mask = _at(self.field.root_weights, space), self.mask_at(space)
        rates = shift(np.ones(1) if weights is None else 1 / weights, self.exponent)
        values = None if self.keeps_distances else encoded() * rates
        if self.field.transform and values is not None:
            transform = TRANSFORMS[self.field.transform]
            values, rates = transform.inverse(values), rates * transform.derivative(values)
        if self.field.bounds and values is not None:
            rates = rates * ((self.field.bounds[0] <= values) & (values <= self.field.bounds[1]))
        return rates if mask is None else np.where(mask, np.nan, rates)

    def at_cells(self, cells: Sequence[np.ndarray]) -> "Encoding":
        """Return the encoding of a list of cells, given by an index along each axis."""
        shape, weights = self.field.tensor_shape[1:], self.field.root_weights
        if weights is not None:
            weights = np.broadcast_to(weights, shape)[tuple(cells)]
        mask = None if self.mask is None else self.mask[tuple(cells)]
        return replace(self, field=replace(self.field, root_weights=weights), mask=mask)

    def with_scale_in(self, coefficients: np.ndarray) -> tuple["Encoding", np.ndarray]:
        """Move the scale into a few coefficients, which spares `decode` a pass over many values."""
        if abs(self.exponent) > _ORDINARY_EXPONENT:
            return self, coefficients
        return replace(self, exponent=0), shift(coefficients, self.exponent)

    def weighted(self, values: np.ndarray, space: Key) -> np.ndarray:
        """Return values at these cells, weighted so that their squares add up to the norm's."""
        weights = _at(self.field.root_weights, space)
        return values if weights is None else values * weights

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
