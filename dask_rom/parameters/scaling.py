"""The metric of a parameter space: coordinates in which distance is Euclidean."""

from collections.abc import Collection, Mapping

import numpy as np

from dask_rom.errors import InputError
from dask_rom.parameters.design import Design


class ParameterScaling:
    """Maps each parameter, or its logarithm, so that the runs span −½ to ½.

    A parameter that never varies has no coordinate. A shape's modes share the span of the widest,
    so that distances between shapes are kept, and a faint mode's noise stays faint.
    """

    def __init__(
        self,
        design: Design,
        log: Collection[str] = (),
        length_scales: Mapping[str, float] | None = None,
        *,
        normalize: bool = True,
    ) -> None:
        self.varies = design.varies
        self.names, self._design = design.varying, design
        self.log = tuple(log)
        self._is_log = np.array([name in log for name in self.names], bool)
        warped = self._warp(design.points)
        self._low, self._span = warped.min(axis=0), np.ptp(warped, axis=0)
        if (is_mode := design.space.is_mode[self.varies]).any():
            span = np.where(is_mode, self._span[is_mode].max(), self._span)
            self._low, self._span = self._low - (span - self._span) / 2, span
        lengths = np.array([(length_scales or {}).get(name, 1.0) for name in self.names])
        #: Takes centred coordinates to those in which a kernel measures distance.
        self.stretch = (1.0 if normalize else self._span) / lengths

    def centred(self, points: np.ndarray) -> np.ndarray:
        """Return the coordinates of points."""
        return (self._warp(points) - self._low) / self._span - 0.5

    def points(self, centred: np.ndarray) -> np.ndarray:
        """Return the rows of the points that lie nearest to centred coordinates."""
        warped = (centred + 0.5) * self._span + self._low
        warped[:, self._is_log] = np.exp(warped[:, self._is_log])
        rows, space = np.tile(self._design.points[0], (len(centred), 1)), self._design.space
        rows[:, self.varies] = warped
        return space.nearest(rows)

    def rates(self, points: np.ndarray) -> np.ndarray:
        """Return how fast each coordinate changes with its parameter, at these points."""
        return 1 / (self._span * np.where(self._is_log, points[:, self.varies], 1))

    def _warp(self, points: np.ndarray) -> np.ndarray:
        varying = points[:, self.varies]
        if self._is_log.any():
            if (is_invalid := self._is_log & (varying <= 0).any(axis=0)).any():
                name = self.names[is_invalid.argmax()]
                raise InputError(f"{name} is interpolated in its logarithm, so must be positive.")
            varying[:, self._is_log] = np.log(varying[:, self._is_log])
        return varying
