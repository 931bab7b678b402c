"""A fitted interpolator: from parameters to a run's coefficients."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dask_rom.errors import InputError
from dask_rom.rom.interpolation.kernels import KERNELS, batches, distances, monomials
from dask_rom.rom.interpolation.levels import shared_levels
from dask_rom.rom.interpolation.patches import Patches
from dask_rom.rom.interpolation.piecewise import Grid
from dask_rom.rom.interpolation.settings import PIECEWISE, Interpolation
from dask_rom.rom.layout import Sampling

#: A point this near to a run, as a share of the range, differs from it by rounding alone.
_SAME_POINT = 1e-14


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
    #: For each patch, a kernel's weights and then its tail's coefficients; else empty.
    weights: np.ndarray
    #: Each run's values minus their prediction from the other runs.
    residuals: np.ndarray
    #: What the ridge adds to the kernel matrix's diagonal.
    nugget: float = 0.0
    patches: Patches = field(default_factory=Patches.whole)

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
    def levels(self) -> list[np.ndarray]:
        """The groups of runs that are also left out together."""
        return shared_levels(self.centred)

    @cached_property
    def _grid(self) -> Grid | None:
        return Grid.of(self.centred) if self.settings.kind in PIECEWISE else None

    @cached_property
    def _patch_terms(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each patch, its runs' nodes and its rows of `weights`."""
        nodes = [self.nodes[runs] for runs, _ in self.patches.cover(self.centred)]
        tail = monomials(self.centred[:1], self.settings.degree or 0).size
        ends = np.cumsum([len(own) + tail for own in nodes])
        return list(zip(nodes, np.split(self.weights, ends[:-1]), strict=True))

    def __call__(self, centred: np.ndarray) -> np.ndarray:
        """Return the values at points that are given in centred coordinates."""
        values, stretch = self.smooth(centred), self.chart.stretch
        for part in batches(len(centred), len(self.values)):
            gaps = distances(centred[part] * stretch, self.nodes)
            is_run = gaps.min(axis=1) < _SAME_POINT * stretch.max(initial=1)
            # Exactly, even where a ridge smooths the rest.
            values[part[is_run]] = self.values[gaps[is_run].argmin(axis=1)]
        return values

    def smooth(self, centred: np.ndarray) -> np.ndarray:
        """Return the fitted function at points, which a ridge may keep from the runs."""
        kind, degree = str(self.settings.kind), self.settings.degree or 0
        if len(self.values) == 1:
            return np.repeat(self.values, len(centred), axis=0)
        if self._grid:
            return np.array([self._grid.interpolate(self.values, point, kind) for point in centred])
        values = np.zeros((len(centred), self.values.shape[1]))
        cover = self.patches.cover(centred)
        for (inside, shares), (nodes, weights) in zip(cover, self._patch_terms, strict=True):
            for part in batches(len(inside), len(nodes)):
                points = centred[inside[part]]
                kernel = KERNELS[kind].function(distances(points * self.chart.stretch, nodes))
                terms = np.hstack([kernel, monomials(points, degree)])
                # Row by row: a flat kernel magnifies rounding, which must not depend on the batch.
                values[inside[part]] += shares[part, None] * (terms[:, None] @ weights)[:, 0]
        return values
