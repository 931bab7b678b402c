"""The metric of a parameter space: coordinates in which distance is Euclidean."""

import itertools
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from dask_rom.errors import InputError
from dask_rom.parameters.design import Design
from dask_rom.parameters.leave_out_groups import shared_levels


class ParameterScaling:
    """Maps each parameter, or its logarithm, so that the runs span −½ to ½.

    A parameter that never varies has no coordinate. An input's modes share one span, so that
    distances between inputs are kept, and a faint mode's noise stays faint. Together they then
    spread as much as one evenly spread number does; a shape's widest mode does so alone.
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
        space, span = design.space, self._span.copy()
        is_telling = ~space.is_of(space.categories)[self.varies]
        for one in space.inputs:
            if (own := np.flatnonzero(space.owners[self.varies] == one.name)).size:
                together = np.sqrt(12 * warped[:, own].var(axis=0).sum())
                span[own] = span[own].max() if one is space.shape else together
                is_telling[own[1:]] = False
        self._low, self._span = self._low - (span - self._span) / 2, span
        self._is_telling = is_telling
        #: For each coordinate, the name of its length scale. An input's modes may share one.
        self.scales = [str(scale) for scale in itertools.compress(space.scales, self.varies)]
        lengths = np.array([(length_scales or {}).get(name, 1.0) for name in self.scales])
        #: Takes centred coordinates to those in which a kernel measures distance.
        self.stretch = (1.0 if normalize else self._span) / lengths

    @cached_property
    def groups(self) -> np.ndarray:
        """For each coordinate, the number of its length scale."""
        numbers = {name: i for i, name in enumerate(dict.fromkeys(self.scales))}
        return np.array([numbers[name] for name in self.scales], int)

    @cached_property
    def dimension(self) -> int:
        """The number of length scales."""
        return len(set(self.scales))

    def levels(self, centred: np.ndarray) -> list[np.ndarray]:
        """Return the groups of runs to leave out together.

        Its first mode speaks for an input. No new point lies between a category's levels.
        """
        return shared_levels(centred[:, self._is_telling]) if self._is_telling.any() else []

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
        return 1 / (self._span * np.where(self._is_log, self._varying(points), 1))

    def _varying(self, points: np.ndarray) -> np.ndarray:
        return points[:, : len(self.varies)][:, self.varies]  # a forcing may go on after them

    def _warp(self, points: np.ndarray) -> np.ndarray:
        varying = self._varying(points)
        if self._is_log.any():
            if (is_invalid := self._is_log & (varying <= 0).any(axis=0)).any():
                name = self.names[is_invalid.argmax()]
                raise InputError(f"{name} is interpolated in its logarithm, so must be positive.")
            varying[:, self._is_log] = np.log(varying[:, self._is_log])
        return varying
