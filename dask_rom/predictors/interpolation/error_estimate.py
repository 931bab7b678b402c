"""How far to trust a prediction, judged from the leave-one-out errors of the runs around it.

A kernel's *power function* P(x) is the standard deviation of the matching Gaussian process given
the runs (Wendland, *Scattered Data Approximation*): zero at a run, and growing in gaps. It gives
the shape of the error, and the runs give its size. Run j, left out, is missed by mⱼ where the
power is P₋ⱼ; a ridge alone misses it by fⱼ. So it speaks for a size sⱼ = √(mⱼ² − fⱼ²) / P₋ⱼ. With
weights wⱼ ∝ 1 / distance² on the nearest runs, whose compression errors are cⱼ,

    error(x)² = [((Σ wⱼ √sⱼ)² · P(x))² + (Σ wⱼ fⱼ)²] / ‖prediction‖² + (Σ wⱼ cⱼ)².
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_rom.predictors.distances import batches, distances, left_out_distances, nearest_columns
from dask_rom.predictors.interpolation.interpolant import Interpolant
from dask_rom.predictors.interpolation.kernels import KERNELS, monomials
from dask_rom.predictors.protocol import Estimate, TrainingRuns
from dask_rom.predictors.trivial import TRIVIAL_SHARE, relative, trivial_errors

#: More runs hardly change the power function. With d parameters, 2d + 4 are taken if that is more.
_NEIGHBOURS = 16
#: Kernels whose errors shrink with the gaps about as those of the piecewise kinds do.
_LIKE_KERNELS = {"linear": "cubic", "pchip": "quintic"}
#: A model this many times worse than a trivial one shows that the runs are not smooth.
_REFUTING_FACTOR = 2
#: A point this near to a run, as a share of its neighbours' distance, is that run.
_SAME_POINT = 1e-14
#: The least nugget, as a share of the kernel's size: its rounding.
_LEAST_NUGGET = 1e-15
#: The inverse variance of a very wide prior on the tail, with which any neighbours will do.
_TAIL_PRECISION = 1e-6


@dataclass(frozen=True, eq=False)
class LeaveOneOutErrors:
    """What each run says of the errors around it."""

    #: With the run left out, the relative errors of the model and of the better trivial predictor.
    model: np.ndarray
    trivial: np.ndarray
    #: The size s and the misfit f of the module's formula.
    size: np.ndarray
    misfit: np.ndarray

    @cached_property
    def refutes_kernel(self) -> bool:
        """Whether the model does so much worse than a trivial one that the runs are not smooth."""
        return bool(self.model.mean() > _REFUTING_FACTOR * self.trivial.mean())


def leave_one_out(interpolant: Interpolant, training: TrainingRuns) -> LeaveOneOutErrors:
    """Leave each run out in turn."""
    values, centred = interpolant.values, interpolant.centred
    if len(values) == 1:
        return LeaveOneOutErrors(*np.full((4, 1), np.nan))
    powers = np.zeros(len(values))
    for runs, gaps in left_out_distances(
        interpolant.nodes, interpolant.levels, _system_size(centred)
    ):
        count = min(_neighbour_count(centred) - 1, int(np.isfinite(gaps[0]).sum()))
        near, _ = nearest_columns(gaps, count)
        powers[runs] = np.maximum(powers[runs], _power(interpolant, centred[runs], near))
    misfits = np.linalg.norm(interpolant.smooth(centred) - values, axis=1)
    norms, misses = (np.linalg.norm(rows, axis=1) for rows in (values, interpolant.residuals))
    return LeaveOneOutErrors(
        model=relative(misses, norms),
        trivial=np.minimum(*trivial_errors(training, interpolant.scaling)),
        size=np.sqrt((misses**2 - misfits**2).clip(0)) / powers,
        misfit=misfits,
    )


def estimate(
    interpolant: Interpolant,
    evidence: LeaveOneOutErrors,
    compression: np.ndarray,
    centred: np.ndarray,
    norms: np.ndarray,
) -> Estimate:
    """Estimate the errors at points in centred coordinates, where the predictions have `norms`."""
    runs, count = len(compression), len(centred)
    result = Estimate(np.empty(count), np.zeros(count), np.zeros(count), np.zeros(count, bool))
    neighbours = min(_neighbour_count(centred), runs)
    for part in batches(count, max(runs, _system_size(centred))):
        points = centred[part] * interpolant.scaling.stretch
        near, gaps = nearest_columns(distances(points, interpolant.nodes), neighbours)
        result.error[part] = compression[near[:, 0]]
        is_between = gaps[:, 0] > _SAME_POINT * gaps[:, -1]
        if is_between.any():
            rows, near, gaps = part[is_between], near[is_between], gaps[is_between]
            found = _between_runs(
                interpolant, evidence, compression, centred[rows], norms[rows], near, gaps
            )
            result.error[rows], result.own_error[rows] = found.error, found.own_error
            result.left_out[rows], result.is_matched[rows] = found.left_out, found.is_matched
    return result


def _between_runs(
    interpolant: Interpolant,
    evidence: LeaveOneOutErrors,
    compression: np.ndarray,
    centred: np.ndarray,
    norms: np.ndarray,
    near: np.ndarray,
    gaps: np.ndarray,
) -> Estimate:
    weights = 1 / np.maximum(gaps, gaps[:, 1:2]) ** 2  # the nearest run must not speak alone
    weights /= weights.sum(axis=1, keepdims=True)

    def local(per_run: np.ndarray) -> np.ndarray:
        return np.vecdot(weights, per_run[near])

    # Between the arithmetic mean, which one outlier rules, and the geometric, which one zero does.
    size, lost = np.vecdot(weights, np.sqrt(evidence.size[near])) ** 2, local(compression)
    # Runs that differ by less than compression lost say nothing of the slope between them.
    noise = np.minimum(lost * norms / np.where(size == 0, np.inf, size), 1) ** 2
    miss = np.hypot(size * _power(interpolant, centred, near, noise), local(evidence.misfit))
    own = relative(miss, np.where(norms == 0, miss, norms))
    error = np.hypot(own, lost)
    model, trivial = local(evidence.model), local(evidence.trivial)
    reach = gaps[:, 0] / (gaps[:, 0] + gaps[:, 1])
    if evidence.refutes_kernel:  # then errors grow as the root of the distance, as in a random walk
        own, error = np.maximum([own, error], np.sqrt(reach) * trivial)
    return Estimate(error, own, reach * model, np.maximum(model, error) >= TRIVIAL_SHARE * trivial)


def _system_size(centred: np.ndarray) -> int:
    """Return about how many values the power function takes for one point."""
    return (2 * _neighbour_count(centred)) ** 2


def _neighbour_count(centred: np.ndarray) -> int:
    return max(_NEIGHBOURS, 2 * centred.shape[1] + 4)


def _power(
    interpolant: Interpolant, centred: np.ndarray, near: np.ndarray, noise: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return the power function at each point, from its neighbours alone.

    With A the neighbours' kernel matrix bordered by the tail, and b the same row for the point,
    P² = k(0) − bᵀA⁻¹b.
    """
    kind = _LIKE_KERNELS.get(str(interpolant.settings.kind), str(interpolant.settings.kind))
    degree, nugget = max(KERNELS[kind].lowest_degree, 0), interpolant.nugget
    if min(len(interpolant.values) - 1, _NEIGHBOURS) <= math.comb(
        centred.shape[1] + degree, degree
    ):
        kind, degree, nugget = "distance", 0, 0.0  # too few runs to determine that tail
    # The point itself goes first, so that one call gives the matrix and the right-hand side.
    here = centred[:, None]
    offsets = np.concatenate([here, interpolant.centred[near]], axis=1) - here
    stretched = offsets * interpolant.scaling.stretch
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
