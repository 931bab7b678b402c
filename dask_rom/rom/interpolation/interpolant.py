"""A fitted interpolator: from parameters to a run's coefficients."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_rom.errors import InputError
from dask_rom.rom.interpolation.kernels import KERNELS, distances, monomials
from dask_rom.rom.interpolation.levels import shared_levels
from dask_rom.rom.interpolation.piecewise import Grid
from dask_rom.rom.interpolation.settings import PIECEWISE, Interpolation
from dask_rom.rom.layout import Sampling


class Chart:
    """The coordinates in which to interpolate. A parameter that never varies has none."""

    def __init__(self, sampling: Sampling, settings: Interpolation) -> None:
        self.varies = np.ptp(sampling.points, axis=0) > 0
        self.names = [name for name, v in zip(sampling.names, self.varies, strict=True) if v]
        self._is_log = np.array([name in (settings.log or ()) for name in self.names], bool)
        warped = self._warp(sampling.points)
        self._low, self._span = warped.min(axis=0), np.ptp(warped, axis=0)
        lengths = np.array([(settings.length_scales or {}).get(name, 1.0) for name in self.names])
        #: Takes centred coordinates to those in which a kernel measures distance.
        self.stretch = (1.0 if settings.normalize else self._span) / lengths

    def centred(self, points: np.ndarray) -> np.ndarray:
        """Return coordinates in which the training runs span -1/2 to 1/2."""
        return (self._warp(points) - self._low) / self._span - 0.5

    def parameters(self, centred: np.ndarray) -> np.ndarray:
        """Return the varying parameters at centred coordinates."""
        warped = (centred + 0.5) * self._span + self._low
        warped[:, self._is_log] = np.exp(warped[:, self._is_log])
        return warped

    def _warp(self, points: np.ndarray) -> np.ndarray:
        varying = points[:, self.varies]
        if self._is_log.any():
            for column in np.flatnonzero(self._is_log & (varying <= 0).any(axis=0)):
                name = self.names[column]
                raise InputError(f"{name} is interpolated in its logarithm, so must be positive.")
            varying[:, self._is_log] = np.log(varying[:, self._is_log])
        return varying


@dataclass(frozen=True, eq=False)
class Interpolant:
    """Interpolates `values`, which has a row per run."""

    sampling: Sampling
    values: np.ndarray
    settings: Interpolation
    #: A kernel's weights followed by its tail's coefficients; empty for piecewise kinds.
    weights: np.ndarray
    #: Each run's values minus their prediction from the other runs.
    residuals: np.ndarray
    #: What the ridge adds to the kernel matrix's diagonal.
    nugget: float = 0.0

    @cached_property
    def chart(self) -> Chart:
        """The coordinates of this interpolant."""
        return Chart(self.sampling, self.settings)

    @cached_property
    def centred(self) -> np.ndarray:
        """The runs' centred coordinates."""
        return self.chart.centred(self.sampling.points)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The runs' coordinates as a kernel sees them."""
        return self.centred * self.chart.stretch

    @cached_property
    def left_out_with(self) -> list[list[np.ndarray]]:
        """For each run, the sets that it is left out in: itself alone, and each of its levels."""
        sets = [[np.array([run])] for run in range(len(self.values))]
        for level in shared_levels(self.centred):
            for run in level:
                sets[run].append(level)
        return sets

    @cached_property
    def _grid(self) -> Grid | None:
        return Grid.of(self.centred) if self.settings.kind in PIECEWISE else None

    def __call__(self, centred: np.ndarray) -> np.ndarray:
        """Return the values at one point, given in centred coordinates."""
        [gaps] = distances(centred[None] * self.chart.stretch, self.nodes)
        nearest = gaps.argmin()
        if gaps[nearest] < 1e-14 * self.chart.stretch.max(initial=1):
            return self.values[nearest]  # exactly, even where a ridge smooths the rest
        return self.smooth(centred, gaps)

    def smooth(self, centred: np.ndarray, gaps: np.ndarray | None = None) -> np.ndarray:
        """Return the fitted function at a point, whose distances to the runs may be known."""
        kind, degree = str(self.settings.kind), self.settings.degree or 0
        if self._grid:
            return self._grid.interpolate(self.values, centred, kind)
        if gaps is None:
            [gaps] = distances(centred[None] * self.chart.stretch, self.nodes)
        terms = np.concatenate([KERNELS[kind].function(gaps), monomials(centred[None], degree)[0]])
        return terms @ self.weights
