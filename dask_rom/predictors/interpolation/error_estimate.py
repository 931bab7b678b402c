"""How far to trust a prediction, judged from the leave-one-out errors of the runs around it.

A kernel's *power function* P(x) is the standard deviation of the matching Gaussian process given
the runs (Wendland, *Scattered Data Approximation*): zero at a run, and growing in gaps. It gives
the shape of the error, and the runs give its size. Run j, left out, is missed by mⱼ where the
power is P₋ⱼ; a ridge alone misses it by fⱼ. So it suggests a size sⱼ = √(mⱼ² − fⱼ²) / P₋ⱼ. With
weights wⱼ ∝ 1 / distance² on the nearest runs, whose compression errors are cⱼ,

    miss(x)² = ((Σ wⱼ √sⱼ)² · P(x))² + (Σ wⱼ fⱼ)²,
    error(x)² = [(γ · miss(x))² + doubt(x)²] / ‖prediction‖² + (Σ wⱼ cⱼ)².

The miss is a typical one, and γ makes it a root mean square. The doubt is a second model's.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_rom.parameters.design import Design
from dask_rom.parameters.distances import batches, distances, left_out_distances, nearest_columns
from dask_rom.parameters.scaling import ParameterScaling
from dask_rom.predictors.interpolation.kernels import KERNELS
from dask_rom.predictors.protocol import Estimate, TrainingRuns
from dask_rom.predictors.through_runs import Bumps
from dask_rom.predictors.trivial import better_of, relative, trivial_errors
from dask_rom.schema import NamedArrays, Shape
from dask_rom.tensor.polynomials import monomials

#: More runs hardly change the power function. With d parameters, 2d + 4 are taken if that is more.
_NEIGHBOURS = 16
#: Kernels whose errors shrink with the gaps about as those of the piecewise kinds do.
_LIKE_KERNELS = {"linear": "cubic", "pchip": "quintic"}
#: The γ of a field. On runs left out of the public sets, the root mean square of the errors was
#: 1.1 to 1.6 times the typical one.
_OVER_TYPICAL = 1.3
#: The γ of a single number: 1 / (E √|z|)², for a standard normal z.
_OVER_TYPICAL_SCALAR = 1.48
#: A model this many times worse than a trivial one shows that the runs are not smooth.
_REFUTING_FACTOR = 2
#: A point this near to a run, as a share of its neighbours' distance, is that run.
_SAME_POINT = 1e-14
#: A run with this share of the largest one's norm is zero but for rounding.
_ZERO_SHARE = 1e-12
#: The least nugget, as a share of the kernel's size: its rounding.
_LEAST_NUGGET = 1e-15
#: The inverse variance of a very wide prior on the tail, with which any neighbours will do.
_TAIL_PRECISION = 1e-6

ERROR_ARRAYS: dict[str, Shape] = dict.fromkeys(
    ("left_out_errors", "trivial_errors", "sizes", "misfits"), ("runs",)
)


@dataclass(frozen=True, eq=False)
class LeaveOneOutErrors:
    """What each run says of the errors around it."""

    #: With the run left out, the relative errors of the model and of the better trivial predictor.
    model: np.ndarray
    trivial: np.ndarray
    #: The size s and the misfit f of the module's formula.
    size: np.ndarray
    misfit: np.ndarray


@dataclass(frozen=True, eq=False)
class KernelGeometry:
    """Where the runs are, as a kernel sees them."""

    design: Design
    scaling: ParameterScaling
    kind: str
    nugget: float
    #: Within which the prediction turns to the run itself.
    bumps: Bumps | None

    @cached_property
    def centred(self) -> np.ndarray:
        """The runs' centred coordinates."""
        return self.scaling.centred(self.design.points)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The runs' coordinates as the kernel sees them."""
        return self.centred * self.scaling.stretch


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """Estimates errors by the module's formula."""

    geometry: KernelGeometry
    runs: TrainingRuns
    evidence: LeaveOneOutErrors

    @classmethod
    def of(
        cls, geometry: KernelGeometry, runs: TrainingRuns, misses: np.ndarray, misfits: np.ndarray
    ) -> "ErrorModel":
        """Take by how much each run is missed when it is left out, and when it is not."""
        centred = geometry.centred
        if len(centred) == 1:
            return cls(geometry, runs, LeaveOneOutErrors(*np.full((4, 1), np.nan)))
        powers = np.zeros(len(centred))
        for gone, gaps in left_out_distances(
            geometry.nodes, geometry.scaling.levels(centred), _system_size(geometry)
        ):
            count = min(_neighbour_count(geometry) - 1, int(np.isfinite(gaps[0]).sum()))
            near, _ = nearest_columns(gaps, count)
            powers[gone] = np.maximum(powers[gone], _power(geometry, centred[gone], near))
        evidence = LeaveOneOutErrors(
            model=relative(misses, np.linalg.norm(runs.coefficients, axis=1)),
            trivial=better_of(*trivial_errors(runs, geometry.scaling)),
            size=np.sqrt((misses**2 - misfits**2).clip(0)) / powers,
            misfit=misfits,
        )
        return cls(geometry, runs, evidence)

    @cached_property
    def _has_size(self) -> np.ndarray:
        """Which runs have relative errors that mean anything: those that are not zero."""
        norms = np.linalg.norm(self.runs.coefficients, axis=1)
        return norms > _ZERO_SHARE * norms.max()

    @cached_property
    def _refutes_kernel(self) -> bool:
        """Whether the model does so much worse than a trivial one that the runs are not smooth."""
        model, trivial = self.evidence.model[self._has_size], self.evidence.trivial[self._has_size]
        return bool(model.sum() > _REFUTING_FACTOR * trivial.sum())

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the evidence, under the names of `ERROR_ARRAYS`."""
        evidence = self.evidence
        return {
            "left_out_errors": evidence.model,
            "trivial_errors": evidence.trivial,
            "sizes": evidence.size,
            "misfits": evidence.misfit,
        }

    @classmethod
    def from_arrays(
        cls, geometry: KernelGeometry, runs: TrainingRuns, arrays: NamedArrays
    ) -> "ErrorModel":
        """Undo `to_arrays`."""
        evidence = LeaveOneOutErrors(
            model=arrays["left_out_errors"],
            trivial=arrays["trivial_errors"],
            size=arrays["sizes"],
            misfit=arrays["misfits"],
        )
        return cls(geometry, runs, evidence)

    def estimate(
        self,
        points: np.ndarray,
        norms: np.ndarray | None,
        misses: np.ndarray | None = None,
        doubts: np.ndarray | None = None,
    ) -> Estimate:
        """Estimate the errors of predictions with these `norms`, or those of nearby runs.

        Where `misses` has a number, it replaces the formula's miss(x).
        """
        misses = np.full(len(points), np.nan) if misses is None else misses
        doubts = np.zeros(len(points)) if doubts is None else doubts
        geometry, lost = self.geometry, self.runs.errors
        centred, figures = geometry.scaling.centred(points), np.zeros((6, len(points)))
        neighbours = min(_neighbour_count(geometry), len(lost))
        for part in batches(len(points), max(len(lost), _system_size(geometry))):
            all_gaps = distances(centred[part] * geometry.scaling.stretch, geometry.nodes)
            near, gaps = nearest_columns(all_gaps, neighbours)
            figures[1, part] = lost[near[:, 0]]
            if (is_between := gaps[:, 0] > _SAME_POINT * gaps[:, -1]).any():
                rows, near, gaps = part[is_between], near[is_between], gaps[is_between]
                known = None if norms is None else norms[rows]
                figures[:, rows] = self._between_runs(
                    centred[rows], known, near, gaps, misses[rows], doubts[rows]
                )
        return Estimate(*figures)

    def _between_runs(
        self,
        centred: np.ndarray,
        norms: np.ndarray | None,
        near: np.ndarray,
        gaps: np.ndarray,
        known_miss: np.ndarray,
        doubt: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        """Return the entries of an `Estimate`."""
        evidence, bumps = self.evidence, self.geometry.bumps
        weights = 1 / np.maximum(gaps, gaps[:, 1:2]) ** 2  # the nearest run must not count alone
        weights /= weights.sum(axis=1, keepdims=True)

        def local(per_run: np.ndarray) -> np.ndarray:
            return np.vecdot(weights, per_run[near])

        norms = local(np.linalg.norm(self.runs.coefficients, axis=1)) if norms is None else norms
        # One outlier would rule the arithmetic mean, and one zero the geometric. This is between.
        size, lost = np.vecdot(weights, np.sqrt(evidence.size[near])) ** 2, local(self.runs.errors)
        # Runs that differ by less than compression lost say nothing of the slope between them.
        noise = np.minimum(lost * norms / np.where(size == 0, np.inf, size), 1) ** 2
        miss = np.hypot(size * _power(self.geometry, centred, near, noise), local(evidence.misfit))
        if bumps is not None:
            heights = bumps.heights(near[:, 0], gaps[:, 0])
            miss, doubt = (1 - heights) * miss, (1 - heights) * doubt
            lost = lost + heights * (self.runs.errors[near[:, 0]] - lost)
        miss = np.where(np.isnan(known_miss), miss, known_miss)
        model, trivial = (
            local(np.where(self._has_size, one, 0)) for one in (evidence.model, evidence.trivial)
        )
        reach = gaps[:, 0] / (gaps[:, 0] + gaps[:, 1])
        if self._refutes_kernel:
            # Then errors grow as the root of the distance, as in a random walk.
            miss = np.fmax(miss, np.sqrt(reach) * trivial * norms)
        gamma = _OVER_TYPICAL if self.runs.coefficients.shape[1] > 1 else _OVER_TYPICAL_SCALAR
        own, typical = (
            relative(one, np.where(norms == 0, one, norms))
            for one in (np.hypot(gamma * miss, doubt), miss)
        )
        return (
            own,
            lost,
            typical,
            reach * model,
            np.maximum(model, np.hypot(typical, lost)),
            trivial,
        )


def _system_size(geometry: KernelGeometry) -> int:
    """Return about how many values the power function takes for one point."""
    return (2 * _neighbour_count(geometry)) ** 2


def _neighbour_count(geometry: KernelGeometry) -> int:
    return max(_NEIGHBOURS, 2 * geometry.scaling.dimension + 4)


def _power(
    geometry: KernelGeometry, centred: np.ndarray, near: np.ndarray, noise: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return the power function at each point, from its neighbours alone.

    With A the neighbours' kernel matrix bordered by the tail, and b the same row for the point,
    P² = k(0) − bᵀA⁻¹b.
    """
    kind = _LIKE_KERNELS.get(geometry.kind, geometry.kind)
    degree, nugget = max(KERNELS[kind].lowest_degree, 0), geometry.nugget
    if min(len(geometry.centred) - 1, _NEIGHBOURS) <= math.comb(centred.shape[1] + degree, degree):
        kind, degree, nugget = "distance", 0, 0.0  # too few runs to determine that tail
    # The point itself goes first, so that one call gives the matrix and the right-hand side.
    here = centred[:, None]
    offsets = np.concatenate([here, geometry.centred[near]], axis=1) - here
    stretched = offsets * geometry.scaling.stretch
    kernel = KERNELS[kind].function(distances(stretched, stretched))
    tail = monomials(offsets / np.abs(offsets).max(axis=(1, 2), keepdims=True), degree)
    points, count, terms = tail.shape
    size = np.abs(kernel).max(axis=(1, 2))
    nuggets = np.maximum(nugget, _LEAST_NUGGET * size)
    system = np.zeros((points, count + terms, count + terms))
    system[:, :count, :count] = kernel
    system[:, :count, count:], system[:, count:, :count] = tail, tail.mT
    diagonal = np.einsum("pii->pi", system)
    diagonal[:, 0] += nuggets
    diagonal[:, 1:count] += (nuggets + noise)[:, None]
    diagonal[:, count + 1 :] = -_TAIL_PRECISION / size[:, None]
    solved = np.linalg.solve(system[:, 1:, 1:], system[:, 1:, :1])[..., 0]
    return np.sqrt(np.maximum(system[:, 0, 0] - np.vecdot(system[:, 0, 1:], solved), nuggets))
