"""The sums that are kept of each snapshot in a comparison, and the errors that they give."""

from dataclasses import dataclass

import numpy as np

from dask_rom.compression.compressed_field import CompressedField
from dask_rom.predictors.own_units import over_time
from dask_rom.predictors.trivial import relative
from dask_rom.snapshots.coefficients import Coefficients
from dask_rom.snapshots.layout import FieldLayout

#: The first columns of what `summarise` returns. Each snapshot's error follows.
MEASURES = ("error", "nearest_run_error", "mean_run_error", "pattern_error", "pointwise_error")

#: The columns of the sums.
_WEIGHT = 0
_SUM = 1
_PATTERN = 2  # the energy about the snapshot's own mean
_ENERGY = 3
_MISSES = slice(4, 7)  # the energy of the miss of the model, the nearest run and the runs' mean
_CELLS = 7
_POINTWISE = 8  # the sum of the model's relative errors in the cells
#: A field whose variation in space has less than this share of its energy is uniform.
_FLAT_ENERGY = 1e-26


@dataclass(frozen=True, eq=False)
class Contenders:
    """A field's predictions of some runs: the model's, and those of the trivial predictors."""

    compressed: CompressedField
    predictions: Coefficients
    #: Coefficients ``(run, predictor, rank)``.
    trivial: np.ndarray

    def values(self, run: int, key: tuple) -> np.ndarray:
        """Return part of all the predictions of a run, the model's first."""
        own, trivial = self.predictions[run : run + 1], self.trivial[run]
        together = [np.vstack([own, trivial])] if isinstance(own, np.ndarray) else [own, trivial]
        parts = [self.compressed.values(coefficients, key) for coefficients in together]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def pointwise_errors(
    truth: np.ndarray, predicted: np.ndarray, field: FieldLayout
) -> np.ndarray | None:
    """Return each cell's relative error, if the field is fitted in its logarithm."""
    with np.errstate(divide="ignore"):  # a true zero has an infinite relative error
        return np.abs(predicted / truth - 1) if field.transform == "log" else None


def snapshot_sums(
    truth: np.ndarray, predicted: np.ndarray, uniform: np.ndarray, shares: np.ndarray | None
) -> np.ndarray:
    """Return ``(time, sum)`` of weighted values, and of three predictions, which it overwrites.

    `uniform` is a field of ones with the same weights; `shares` are each cell's relative error.
    """
    truth, sums = truth.reshape(len(truth), -1), np.zeros((len(truth), _POINTWISE + 1))
    sums[:, _WEIGHT], sums[:, _SUM] = uniform @ uniform, truth @ uniform
    sums[:, _ENERGY], sums[:, _CELLS] = np.vecdot(truth, truth), np.count_nonzero(uniform)
    work = np.outer(sums[:, _SUM] / (uniform @ uniform or 1), uniform)
    sums[:, _PATTERN] = np.vecdot(np.subtract(truth, work, out=work), work)
    if shares is not None:
        sums[:, _POINTWISE] = np.nansum(shares.reshape(len(truth), -1), 1)
    misses = predicted.reshape(-1, *truth.shape)
    misses -= truth
    misses[..., uniform == 0] = 0  # where the field is masked
    sums[:, _MISSES] = np.vecdot(misses, misses).T
    return sums


def join_space(blocks: list[np.ndarray]) -> np.ndarray:
    """Add the sums of several parts of the same snapshots."""
    total = np.sum(blocks, axis=0)
    mean = relative(total[..., _SUM], total[..., _WEIGHT])
    for block in blocks:  # each block measured its pattern about its own mean
        own_mean = relative(block[..., _SUM], block[..., _WEIGHT])
        total[..., _PATTERN] += block[..., _WEIGHT] * (own_mean - mean) ** 2
    return total


def summarise(times: list[np.ndarray]) -> np.ndarray:
    """Return a row of errors for each run, given its sums ``(run, time, sum)`` in parts."""
    rows = []
    for sums in np.concatenate(times, axis=1):
        total = sums.sum(axis=0)
        errors = np.sqrt(relative(total[_MISSES], total[_ENERGY]))
        is_flat = total[_PATTERN] <= _FLAT_ENERGY * total[_ENERGY]
        pattern = np.nan if is_flat else np.sqrt(total[_MISSES.start] / total[_PATTERN])
        pointwise = total[_POINTWISE] / total[_CELLS]
        rows.append(
            [*errors, pattern, pointwise, *over_time(sums[:, _MISSES.start], sums[:, _ENERGY])]
        )
    return np.array(rows)


def with_round_trips(rows: np.ndarray, trips: np.ndarray) -> np.ndarray:
    """Add each run's error there and back, in squares, to its errors on the reference mesh."""
    pattern, added = MEASURES.index("pattern_error"), np.hypot(rows, trips[:, None])
    added[:, pattern] = rows[:, pattern] * relative(added[:, 0], rows[:, 0])
    return added
