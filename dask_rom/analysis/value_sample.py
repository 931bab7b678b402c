"""A few of a field's values that stand for them all, where no coefficients can.

Along each axis, places are drawn in proportion to how much the runs differ there, and weighted by
the inverse of that. So a small spot that holds most of the variance is not missed, and sums of
squares are unbiased (importance sampling).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from dask_rom.predictors.field_model import FieldModel
from dask_rom.tensor.indexing import sample_key, spread

#: The variance of each cell is estimated from this many runs; it only guides the sampling.
_RUNS = 12
#: And from this many snapshots of each.
_TIMES = 8
#: This share of the places is spread evenly, in case those runs and times mislead.
_EVEN_SHARE = 0.2


def drawn(
    chances: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return about `count` indices, one from each equal share of the chances, with root weights."""
    if count >= len(chances):
        return np.arange(len(chances)), np.ones(len(chances))
    shares = chances / chances.sum()
    picks = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(count) + rng.random(count)) / count)
    indices, repeats = np.unique(picks, return_counts=True)
    return indices, np.sqrt(repeats / (count * shares[indices]))


@dataclass(frozen=True, eq=False)
class ValueSample:
    """Draws cells of one field."""

    model: FieldModel

    def cells(self, count: int, rng: np.random.Generator) -> tuple[list[np.ndarray], np.ndarray]:
        """Return indices along each space dim, and the root weight of each cell in their box."""
        counts = map(len, sample_key(self.model.field.tensor_shape[1:], count))
        axes = [drawn(chances, n, rng) for chances, n in zip(self._chances, counts, strict=True)]
        return [at for at, _ in axes], reduce(np.multiply.outer, [w for _, w in axes], np.ones(()))

    @cached_property
    def _chances(self) -> Sequence[np.ndarray]:
        compressed, (times, *space) = self.model.compressed, self.model.field.tensor_shape
        order, everywhere = self.model.design.order(), [slice(None)] * len(space)
        runs, variances = compressed.coefficients[order[spread(len(order), _RUNS)]], np.zeros(space)
        for step in spread(times, _TIMES):
            values = compressed.values(runs, [slice(step, step + 1), *everywhere])
            variances += np.nan_to_num(compressed.in_norm(values, everywhere)[:, 0].var(axis=0))
        sums = [
            np.moveaxis(variances, axis, 0).reshape(n, -1).sum(axis=1)
            for axis, n in enumerate(space)
        ]
        return [(1 - _EVEN_SHARE) * own / (own.sum() or 1) + _EVEN_SHARE / len(own) for own in sums]
