"""A fitted interpolator: from parameters to a run's coefficients."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dask_rom.parameters.design import Design
from dask_rom.parameters.distances import batches, distances
from dask_rom.parameters.scaling import ParameterScaling
from dask_rom.predictors.interpolation.kernels import KERNELS
from dask_rom.predictors.interpolation.patches import Patches
from dask_rom.predictors.interpolation.piecewise import ParameterGrid
from dask_rom.predictors.interpolation.settings import PIECEWISE, Interpolation
from dask_rom.tensor.polynomials import monomials


def scaling_for(design: Design, settings: Interpolation) -> ParameterScaling:
    """Return the coordinates in which these settings interpolate."""
    log, scales = settings.log or (), settings.length_scales
    return ParameterScaling(design, log, scales, normalize=settings.normalize)


@dataclass(frozen=True, eq=False)
class Interpolant:
    """Interpolates `values`, which has a row per run."""

    design: Design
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
    def scaling(self) -> ParameterScaling:
        """The coordinates of this interpolant."""
        return scaling_for(self.design, self.settings)

    @cached_property
    def centred(self) -> np.ndarray:
        """The runs' centred coordinates."""
        return self.scaling.centred(self.design.points)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The runs' coordinates as a kernel sees them."""
        return self.centred * self.scaling.stretch

    @cached_property
    def _grid(self) -> ParameterGrid | None:
        return ParameterGrid.of(self.centred) if self.settings.kind in PIECEWISE else None

    @cached_property
    def _patch_terms(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each patch, its runs' nodes and its rows of `weights`."""
        nodes = [self.nodes[runs] for runs, _ in self.patches.cover(self.centred)]
        tail = monomials(self.centred[:1], self.settings.degree or 0).size
        ends = np.cumsum([len(own) + tail for own in nodes])
        return list(zip(nodes, np.split(self.weights, ends[:-1]), strict=True))

    def smooth(self, centred: np.ndarray) -> np.ndarray:
        """Return the fitted function at points, which a ridge may keep from the runs."""
        kind, degree = str(self.settings.kind), self.settings.degree or 0
        if len(self.values) == 1:
            return np.repeat(self.values, len(centred), axis=0)
        if self._grid:
            return self._grid.interpolate(self.values, centred, kind)
        values = np.zeros((len(centred), self.values.shape[1]))
        cover = self.patches.cover(centred)
        for (inside, shares), (nodes, weights) in zip(cover, self._patch_terms, strict=True):
            for part in batches(len(inside), len(nodes)):
                points = centred[inside[part]]
                kernel = KERNELS[kind].function(distances(points * self.scaling.stretch, nodes))
                terms = np.hstack([kernel, monomials(points, degree)])
                # Row by row: a flat kernel magnifies rounding, which must not depend on the batch.
                values[inside[part]] += shares[part, None] * (terms[:, None] @ weights)[:, 0]
        return values

    @property
    def is_one_kernel(self) -> bool:
        """Whether `derivatives` has a formula for it."""
        return len(self.values) > 1 and self._grid is None and len(self.patches.tree) == 1

    def derivatives(self, centred: np.ndarray, axis: int) -> np.ndarray:
        """Return the derivative of `smooth` along one of the centred coordinates."""
        kernel, degree = KERNELS[str(self.settings.kind)], self.settings.degree or 0
        stretch, unit = self.scaling.stretch, np.eye(centred.shape[1])[axis]
        derivatives = np.empty((len(centred), self.values.shape[1]))
        for part in batches(len(centred), len(self.nodes)):
            points = centred[part]
            offsets = (points[:, axis, None] - self.centred[:, axis]) * stretch[axis] ** 2
            of_kernels = kernel.derivative(distances(points * stretch, self.nodes)) * offsets
            # A central difference is exact for the tail, whose degree is 2 at most.
            of_tail = (monomials(points + unit, degree) - monomials(points - unit, degree)) / 2
            derivatives[part] = np.hstack([of_kernels, of_tail]) @ self.weights
        return derivatives
