"""Judging aligned predictions by their states, which the predictor itself never sees.

At the first and last times few runs reach a phase, and the prediction extrapolates from those.
Runs that were left out do not show that error, since it depends on just which runs are there. A
*twin* prediction extrapolates more timidly, and its gap to the prediction counts as error.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_rom.compression.compressed_field import CompressedField
from dask_rom.compression.energies import with_slim_core
from dask_rom.predictors.trivial import relative
from dask_rom.snapshots.coefficients import Paths
from dask_rom.tensor.indexing import spread

#: Predictions are checked at this many times, the first and the last among them.
_TIMES = 12
#: The range of the runs' states is found from this many times.
_RANGE_TIMES = 64
#: Most of the gap is the twin's own error. On six families, this share left no estimate ten times
#: too low, and hardly more of them too high.
_GAP_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class PathCheck:
    """The checks of one field."""

    compressed: CompressedField

    def __call__(self, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
        """Return for each prediction the relative error that its twin suggests, and its reach.

        That is how far it gets from the runs' mean state, over how far they do.
        """
        ours, theirs = self._states(paths), self._states(paths.twins())
        gaps = relative(*(np.linalg.norm(one, axis=(1, 2)) for one in (ours - theirs, theirs)))
        centre, radius = self._range
        reaches = relative(np.linalg.norm(ours - centre, axis=2).max(axis=1), radius)
        return _GAP_SHARE * gaps, reaches

    @cached_property
    def _slim(self) -> CompressedField:
        return with_slim_core(self.compressed)

    @cached_property
    def _range(self) -> tuple[np.ndarray, np.ndarray]:
        states = self._states(self.compressed.coefficients, _RANGE_TIMES)
        centre = states.mean(axis=(0, 1))
        return centre, np.linalg.norm(states - centre, axis=2).max()

    def _states(self, coefficients: np.ndarray | Paths, times: int = _TIMES) -> np.ndarray:
        steps = spread(self.compressed.field.tensor_shape[0], times)
        return self._slim.states(coefficients, steps).reshape(len(coefficients), len(steps), -1)
