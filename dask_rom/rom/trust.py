"""How far to trust a prediction, judged from the leave-one-out errors of the runs around it.

A kernel's *power function* P(x) is the standard deviation of the matching Gaussian process given
the runs (Wendland, *Scattered Data Approximation*): zero at a run, and growing in gaps. It gives
the shape of the error, and the runs give its size. Run j, left out, is missed by mⱼ where the
power is P₋ⱼ; a ridge alone misses it by fⱼ. So it speaks for a size sⱼ = √(mⱼ² − fⱼ²) / P₋ⱼ. With
weights wⱼ ∝ 1 / distance² on the nearest runs, whose compression errors are cⱼ,

    error(x)² = [((Σ wⱼ √sⱼ)² · P(x))² + (Σ wⱼ fⱼ)²] / ‖prediction‖² + (Σ wⱼ cⱼ)².
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_rom.rom.interpolation.interpolant import Interpolant
from dask_rom.rom.interpolation.kernels import KERNELS, batches, distances, monomials

#: More runs hardly change the power function. With d parameters, 2d + 4 are taken if that is more.
_NEIGHBOURS = 16
#: Kernels whose errors shrink with the gaps about as those of the piecewise kinds do.
_LIKE_KERNELS = {"linear": "cubic", "pchip": "quintic"}
#: A model must bring the error below this share of a trivial predictor's to count as better.
TRIVIAL_SHARE = 0.75
#: An error below this share of the runs' spread is never called trivial.
SPREAD_SHARE = 0.25
#: Errors below this many times the tolerance are compression noise, and no predictor removes them.
NOISE_FACTOR = 10
#: A model this many times worse than a trivial one shows that the runs are not smooth.
_REFUTING_FACTOR = 2
#: Distances that agree to this share are a tie, whatever the units' rounding did to them.
_TIE = 1e-9
#: A point this near to a run, as a share of its neighbours' distance, is that run.
_SAME_POINT = 1e-14
#: The least nugget, as a share of the kernel's size: its rounding.
_LEAST_NUGGET = 1e-15
#: The inverse variance of a very wide prior on the tail, with which any neighbours will do.
_TAIL_PRECISION = 1e-6


@dataclass(frozen=True, eq=False)
class Evidence:
    """What each run says of the errors around it."""

    #: With the run left out, the relative errors of the model and of the better trivial predictor.
    model: np.ndarray
    trivial: np.ndarray
    #: The size s and the misfit f of the module's formula.
    per_power: np.ndarray
    misfit: np.ndarray

    @cached_property
    def refutes_kernel(self) -> bool:
        """Whether the model does so much worse than a trivial one that the runs are not smooth."""
        return bool(self.model.mean() > _REFUTING_FACTOR * self.trivial.mean())


@dataclass(frozen=True, eq=False)
class Estimate:
    """The relative error to expect at each of some points."""

    error: np.ndarray
    #: The neighbours' left-out error, scaled down with the distance to the nearest run.
    left_out: np.ndarray
    #: Whether a trivial predictor does as well on those neighbours as the model, there or here.
    is_matched: np.ndarray


def relative(misses: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Return `misses` over `norms`, where no miss is no error even if the norm is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(misses == 0, 0.0, misses / norms)


def trivial_predictions(
    interpolant: Interpolant, centred: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest run's values and the mean of the runs, at these points.

    Without points, return them at each run, which is left out as it is for the model.
    """
    values, order = interpolant.values, interpolant.sampling.order()

    def nearest(gaps: np.ndarray) -> np.ndarray:
        is_tied = gaps <= gaps.min(axis=1, keepdims=True) * (1 + _TIE)
        return values[order[is_tied[:, order].argmax(axis=1)]]

    if centred is not None:
        parts = batches(len(centred), len(values))
        guesses = [nearest(distances(centred[part], interpolant.centred)) for part in parts]
        return np.vstack(guesses), np.tile(values.mean(axis=0), (len(centred), 1))
    worst, misses = np.empty_like(values), np.full(len(values), -np.inf)
    for runs, gaps in _left_out_gaps(interpolant, interpolant.centred):
        guess = nearest(gaps)
        miss = np.linalg.norm(guess - values[runs], axis=1)
        is_worse = miss > misses[runs]
        worst[runs[is_worse]], misses[runs[is_worse]] = guess[is_worse], miss[is_worse]
    return worst, (values.sum(axis=0) - values) / (len(values) - 1)


def gather_evidence(interpolant: Interpolant) -> Evidence:
    """Leave each run out in turn."""
    values, centred = interpolant.values, interpolant.centred
    if len(values) == 1:
        return Evidence(*np.full((4, 1), np.nan))
    trivial = [np.linalg.norm(values - guess, axis=1) for guess in trivial_predictions(interpolant)]
    powers = np.zeros(len(values))
    for runs, gaps in _left_out_gaps(interpolant, interpolant.nodes):
        count = min(_neighbour_count(centred) - 1, int(np.isfinite(gaps[0]).sum()))
        near, _ = _nearest(gaps, count)
        powers[runs] = np.maximum(powers[runs], _power(interpolant, centred[runs], near))
    misfits = np.linalg.norm(interpolant.smooth(centred) - values, axis=1)
    norms, misses = (np.linalg.norm(rows, axis=1) for rows in (values, interpolant.residuals))
    return Evidence(
        model=relative(misses, norms),
        trivial=relative(np.minimum(*trivial), norms),
        per_power=np.sqrt((misses**2 - misfits**2).clip(0)) / powers,
        misfit=misfits,
    )


def estimate(
    interpolant: Interpolant,
    evidence: Evidence,
    compression: np.ndarray,
    centred: np.ndarray,
    norms: np.ndarray,
) -> Estimate:
    """Estimate the errors at points in centred coordinates, where the predictions have `norms`."""
    runs, count = len(compression), len(centred)
    result = Estimate(np.empty(count), np.zeros(count), np.zeros(count, bool))
    neighbours = min(_neighbour_count(centred), runs)
    for part in batches(count, max(runs, (2 * neighbours) ** 2)):
        points = centred[part] * interpolant.chart.stretch
        near, gaps = _nearest(distances(points, interpolant.nodes), neighbours)
        result.error[part] = compression[near[:, 0]]
        is_between = gaps[:, 0] > _SAME_POINT * gaps[:, -1]
        if is_between.any():
            rows, near, gaps = part[is_between], near[is_between], gaps[is_between]
            result.error[rows], result.left_out[rows], result.is_matched[rows] = _between_runs(
                interpolant, evidence, compression, centred[rows], norms[rows], near, gaps
            )
    return result


def _between_runs(
    interpolant: Interpolant,
    evidence: Evidence,
    compression: np.ndarray,
    centred: np.ndarray,
    norms: np.ndarray,
    near: np.ndarray,
    gaps: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    weights = 1 / np.maximum(gaps, gaps[:, 1:2]) ** 2  # the nearest run must not speak alone
    weights /= weights.sum(axis=1, keepdims=True)

    def local(per_run: np.ndarray) -> np.ndarray:
        return np.vecdot(weights, per_run[near])

    # Between the arithmetic mean, which one outlier rules, and the geometric, which one zero does.
    size, lost = np.vecdot(weights, np.sqrt(evidence.per_power[near])) ** 2, local(compression)
    # Runs that differ by less than compression lost say nothing of the slope between them.
    noise = np.minimum(lost * norms / np.where(size == 0, np.inf, size), 1) ** 2
    miss = np.hypot(size * _power(interpolant, centred, near, noise), local(evidence.misfit))
    error = np.hypot(relative(miss, np.where(norms == 0, miss, norms)), lost)
    model, trivial = local(evidence.model), local(evidence.trivial)
    reach = gaps[:, 0] / (gaps[:, 0] + gaps[:, 1])
    if evidence.refutes_kernel:  # then errors grow as the root of the distance, as in a random walk
        error = np.maximum(error, np.sqrt(reach) * trivial)
    return error, reach * model, np.maximum(model, error) >= TRIVIAL_SHARE * trivial


def _neighbour_count(centred: np.ndarray) -> int:
    return max(_NEIGHBOURS, 2 * centred.shape[1] + 4)


def _left_out_gaps(
    interpolant: Interpolant, points: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield runs with their distances to all runs; infinite to those left out with them."""
    width = max(len(points), (2 * _neighbour_count(points)) ** 2)
    for runs in batches(len(points), width):
        gaps = distances(points[runs], points)
        gaps[np.arange(len(runs)), runs] = np.inf
        yield runs, gaps
    for level in interpolant.levels:
        for part in batches(len(level), width):
            gaps = distances(points[level[part]], points)
            gaps[:, level] = np.inf
            yield level[part], gaps


def _nearest(gaps: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for each row the columns of its smallest entries, in order, and those entries."""
    rows = np.arange(len(gaps))[:, None]
    near = np.argpartition(gaps, count - 1, axis=1)[:, :count]
    near = near[rows, np.argsort(gaps[rows, near], axis=1)]
    return near, gaps[rows, near]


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
    stretched = offsets * interpolant.chart.stretch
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
