"""An interpolant as a weight for each run, for any subset of the runs."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dask_rom.parameters.design import Design
from dask_rom.parameters.distances import distances
from dask_rom.parameters.scaling import ParameterScaling
from dask_rom.predictors.interpolation.interpolant import scaling_for
from dask_rom.predictors.interpolation.kernels import KERNELS
from dask_rom.predictors.interpolation.rbf import RbfSystem
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.interpolation.straight_lines import straightened
from dask_rom.predictors.through_runs import Bumps
from dask_rom.tensor.polynomials import monomials

#: Solutions are kept for this many subsets, which is more than a prediction needs.
_KEPT_SUBSETS = 64


@dataclass(frozen=True, eq=False)
class RunWeights:
    """The cardinal functions of a kernel: each is 1 at its run, and 0 at the others."""

    design: Design
    settings: Interpolation
    #: The centred coordinates in which the weights are linear, whatever the kernel.
    straight: list[int]
    _solutions: dict[bytes, tuple[str, int, np.ndarray, Bumps]] = field(default_factory=dict)

    @cached_property
    def scaling(self) -> ParameterScaling:
        """The coordinates in which it interpolates."""
        return scaling_for(self.design, self.settings)

    def at(self, points: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        """Return weights ``(point, run)`` that interpolate the runs in use, and sum to 1."""
        weights = np.zeros((len(points), len(is_used)))
        if is_used.sum() == 1:
            return weights + is_used
        runs, stretch = self.scaling.centred(self.design.points), self.scaling.stretch
        centred = runs[is_used]
        kind, degree, solution, bumps = self._solved(is_used, centred)

        def cardinal(asked: np.ndarray) -> np.ndarray:
            fitted = self._terms(asked, centred, kind, degree) @ solution
            return bumps.added(fitted, asked * stretch, centred * stretch, np.eye(len(centred)))

        asked = self.scaling.centred(points)
        weights[:, is_used] = straightened(cardinal, asked, self.straight, runs)
        return weights / weights.sum(axis=1, keepdims=True)

    def tamed(self, point: np.ndarray, is_used: np.ndarray, limit: float) -> np.ndarray:
        """Return one point's weights, whose sizes sum to about `limit` at most.

        A few runs that lie nearly on a line extrapolate wildly off it. Then the weights pass
        smoothly over to those of the plain distance, which stay small.
        """
        [weights] = self.at(point[None], is_used)
        if (size := np.abs(weights).sum()) <= limit:
            return weights
        [timid] = self._timid.at(point[None], is_used)
        return timid + (limit / size) ** 2 * (weights - timid)

    @cached_property
    def _timid(self) -> "RunWeights":
        return RunWeights(
            self.design, replace(self.settings, kind="distance", degree=0), self.straight
        )

    def _solved(
        self, is_used: np.ndarray, centred: np.ndarray
    ) -> tuple[str, int, np.ndarray, Bumps]:
        if (found := self._solutions.get(is_used.tobytes())) is not None:
            return found
        kind, degree = str(self.settings.kind), max(self.settings.degree or 0, 0)
        while np.linalg.matrix_rank(monomials(centred, degree)) < math.comb(
            centred.shape[1] + degree, degree
        ):
            degree -= 1  # too few runs are left to determine the tail
        if degree < KERNELS[kind].lowest_degree:
            kind = "cubic" if degree == 1 else "distance"
        nodes, unit = centred * self.scaling.stretch, np.eye(len(centred))
        solution = np.vstack(
            RbfSystem(nodes, centred, kind, degree).solve(unit, self.settings.ridge or 0)
        )
        bumps = Bumps.of(nodes, unit - self._terms(centred, centred, kind, degree) @ solution)
        if len(self._solutions) >= _KEPT_SUBSETS:
            self._solutions.clear()
        self._solutions[is_used.tobytes()] = kind, degree, solution, bumps
        return kind, degree, solution, bumps

    def _terms(self, asked: np.ndarray, centred: np.ndarray, kind: str, degree: int) -> np.ndarray:
        gaps = distances(asked * self.scaling.stretch, centred * self.scaling.stretch)
        return np.hstack([KERNELS[kind].function(gaps), monomials(asked, degree)])
