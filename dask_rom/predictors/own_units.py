"""Looking at decoded values, where the coefficients alone do not tell: errors, and signs."""

import numpy as np

from dask_rom.compression.compressed_field import CompressedField
from dask_rom.predictors.trivial import relative
from dask_rom.snapshots.coefficients import Coefficients
from dask_rom.tensor.indexing import sample_key

#: The sample has this many values of all the runs together (16 MB).
_VALUES = 2**21
#: It has at least this many of each run, however many runs there are.
_VALUES_PER_RUN = 64
#: A snapshot with less than this share of the largest one's energy is zero but for rounding.
_ZERO_ENERGY = 1e-24
#: Signs are checked in a smaller sample, since every fit does that.
_SIGN_VALUES = 2**19
#: An exact compression still leaves this share of the largest value.
_ROUNDING = 1e-12
#: Predictions must go this many times further below zero than the compressed runs do.
_CLEARLY = 3


def over_time(miss_energies: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Return each snapshot's relative error; NaN for a snapshot that is zero."""
    counted = energies > _ZERO_ENERGY * energies.max(axis=-1, keepdims=True)
    return np.sqrt(miss_energies / np.where(counted, energies, np.nan))


class DecodedRuns:
    """A sample of the values of each compressed run, to hold predictions of those runs against."""

    def __init__(self, compressed: CompressedField) -> None:
        self._compressed, shape = compressed, compressed.field.tensor_shape
        self._key = sample_key(shape, max(_VALUES // len(compressed.coefficients), _VALUES_PER_RUN))
        self._values = compressed.values(compressed.coefficients, self._key)
        self._energies = self._energies_of(self._values)

    def errors(self, predictions: Coefficients) -> dict[str, np.ndarray]:
        """Return the measures of `Model.validate`, for a prediction of each run."""
        misses = self._compressed.values(predictions, self._key) - self._values
        energies, space = self._energies_of(misses), tuple(range(2, misses.ndim))
        shares = self._compressed.encoding.weighted(self._values * 0 + 1, self._key[1:]) ** 2
        means = np.nansum(self._values * shares, space, keepdims=True)
        patterns = self._energies_of(self._values - means / np.nansum(shares, space, keepdims=True))
        total, steps = energies.sum(axis=1), np.arange(self._compressed.field.tensor_shape[0])
        with np.errstate(all="ignore"):
            shares = np.abs(misses / self._values).reshape(len(misses), -1)
            pointwise = np.nansum(shares, axis=1) / np.count_nonzero(~np.isnan(shares), axis=1)
            pattern = np.sqrt(total / np.where(patterns.any(axis=1), patterns.sum(axis=1), np.nan))
        curves = [
            np.interp(steps, self._key[0], row) for row in over_time(energies, self._energies)
        ]
        return {
            "error": np.sqrt(relative(total, self._energies.sum(axis=1))),
            "over_time": np.array(curves),
            "pattern_error": pattern,
            "pointwise_error": pointwise,
        }

    def gains(self, predictions: Coefficients) -> np.ndarray:
        """Return for each run how decoding magnifies a small miss like its prediction's."""
        compressed, (times, *space) = self._compressed, self._key
        true = compressed.expand(compressed.coefficients, times, space)
        misses = compressed.expand(predictions, times, space) - true
        axes = tuple(range(1, true.ndim))
        with np.errstate(all="ignore"):
            decoded = self._energies_of(compressed.encoding.derivatives(true.copy, space) * misses)
            encoded = np.square(misses).sum(axes) / np.square(true).sum(axes)
            return np.sqrt(decoded.sum(axis=1) / self._energies.sum(axis=1) / encoded)

    def _energies_of(self, values: np.ndarray) -> np.ndarray:
        weighted = self._compressed.in_norm(values, self._key[1:])
        with np.errstate(over="ignore"):  # the exponential of a wild prediction
            return np.nansum(np.square(weighted).reshape(*values.shape[:2], -1), axis=2)


def negative_share(compressed: CompressedField, predictions: Coefficients) -> float:
    """Return the share of predicted values that are negative, if no training value is; else 0.

    Compression itself leaves values slightly below zero, so those count for neither.
    """
    runs = compressed.coefficients
    key = sample_key(compressed.field.tensor_shape, _SIGN_VALUES // (len(runs) + len(predictions)))
    if long := compressed.long_factor:  # or the client alone would read all of a large basis
        key[len(compressed.factors) :] = long.in_few_tiles(key[len(compressed.factors) :])
    trained = compressed.values(runs, key)
    noise = max(compressed.errors.max(), _ROUNDING) * np.nanmax(np.abs(trained), initial=0)
    if np.nanmin(trained, initial=0) < -noise:
        return 0.0
    predicted = compressed.values(predictions, key)
    if np.nanmin(predicted, initial=0) >= min(-noise, _CLEARLY * np.nanmin(trained, initial=0)):
        return 0.0
    return float(np.count_nonzero(predicted < 0) / np.count_nonzero(~np.isnan(predicted)))
