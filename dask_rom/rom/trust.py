"""How far to trust a prediction, judged from the leave-one-out errors of the runs around it.

The kernel's power function says how an error depends on where the runs are: it is zero at a run
and grows in gaps. The neighbours' leave-one-out errors, each divided by the power function with
that run left out, say how large errors are in this part of the family.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_rom.rom.interpolation.interpolant import Interpolant
from dask_rom.rom.interpolation.kernels import KERNELS, distances, monomials

_NEIGHBOURS = 16
_NO_RUNS = np.array([], int)
#: Kernels whose errors shrink with the gaps about as those of the piecewise kinds do.
_LIKE_KERNELS = {"linear": "cubic", "pchip": "quintic"}
#: A model must bring the error below this share of a trivial predictor's to count as better.
TRIVIAL_SHARE = 0.75
#: An error below this share of the runs' spread is never called trivial.
SPREAD_SHARE = 0.25
#: Errors below this many times the tolerance are compression noise, and no predictor removes them.
NOISE_FACTOR = 10


@dataclass(frozen=True, eq=False)
class Evidence:
    """What each run says of the errors around it."""

    #: With the run left out, the relative errors of the model and of the better trivial predictor.
    model: np.ndarray
    trivial: np.ndarray
    #: The model's miss, less the misfit, over the power function with the run left out.
    per_power: np.ndarray
    #: How far a ridge or rounding keeps the interpolant from the run even when it is left in.
    misfit: np.ndarray

    @cached_property
    def refutes_kernel(self) -> bool:
        """Whether the model does so much worse than a trivial one that the runs are not smooth."""
        return bool(self.model.mean() > 2 * self.trivial.mean())


@dataclass(frozen=True)
class Estimate:
    """The relative error to expect at a point."""

    error: float
    #: The neighbours' left-out error, scaled down with the distance to the nearest run.
    left_out: float = 0.0
    #: Whether a trivial predictor does as well on those neighbours as the model, there or here.
    is_matched: bool = False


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
    values, runs = interpolant.values, interpolant.centred
    order = interpolant.sampling.order()

    def nearest(point: np.ndarray, without: np.ndarray = _NO_RUNS) -> np.ndarray:
        [gaps] = distances(point[None], runs)
        gaps[without] = np.inf
        return values[order[np.argmax(gaps[order] <= gaps.min() * (1 + 1e-9))]]

    if centred is not None:
        return np.array([*map(nearest, centred)]), np.tile(values.mean(axis=0), (len(centred), 1))
    worst = []
    for point, own, sets in zip(runs, values, interpolant.left_out_with, strict=True):
        guesses = np.array([nearest(point, without) for without in sets])
        worst.append(guesses[np.linalg.norm(guesses - own, axis=1).argmax()])
    return np.array(worst), (values.sum(axis=0) - values) / (len(values) - 1)


def gather_evidence(interpolant: Interpolant) -> Evidence:
    """Leave each run out in turn."""
    values = interpolant.values
    if len(values) == 1:
        return Evidence(*np.full((4, 1), np.nan))
    trivial = [np.linalg.norm(values - guess, axis=1) for guess in trivial_predictions(interpolant)]
    powers, misfits = [], []
    for run, point in enumerate(interpolant.centred):
        hoods = [
            _neighbours(interpolant, point, gone)[0] for gone in interpolant.left_out_with[run]
        ]
        powers.append(max(_power(interpolant, point, near) for near in hoods))
        misfits.append(np.linalg.norm(interpolant.smooth(point) - values[run]))
    norms, misses = (np.linalg.norm(rows, axis=1) for rows in (values, interpolant.residuals))
    return Evidence(
        model=relative(misses, norms),
        trivial=relative(np.minimum(*trivial), norms),
        per_power=np.sqrt((misses**2 - np.square(misfits)).clip(0)) / powers,
        misfit=np.array(misfits),
    )


def estimate(
    interpolant: Interpolant,
    evidence: Evidence,
    compression: np.ndarray,
    point: np.ndarray,
    norm: float,
) -> Estimate:
    """Estimate the error at a point in centred coordinates, where the prediction has `norm`."""
    near, gaps = _neighbours(interpolant, point)
    if gaps[0] <= 1e-14 * gaps[-1]:
        return Estimate(float(compression[near[0]]))
    closeness = 1 / np.maximum(gaps, gaps[1]) ** 2  # the nearest run must not speak alone
    closeness /= closeness.sum()
    # Between the arithmetic mean, which one outlier rules, and the geometric, which one zero does.
    size = (closeness @ np.sqrt(evidence.per_power[near])) ** 2
    # Runs that differ by less than compression lost say nothing of the slope between them.
    lost = closeness @ compression[near]
    noise = min(lost * norm / size, 1) ** 2 if size else 0.0
    miss = math.hypot(
        size * _power(interpolant, point, near, noise), closeness @ evidence.misfit[near]
    )
    error = math.hypot(miss / (norm or miss or 1.0), lost)
    model, trivial = closeness @ evidence.model[near], closeness @ evidence.trivial[near]
    reach = gaps[0] / (gaps[0] + gaps[1])
    if evidence.refutes_kernel:  # then errors grow as the root of the distance, as in a random walk
        error = max(error, math.sqrt(reach) * trivial)
    return Estimate(error, reach * model, bool(max(model, error) >= TRIVIAL_SHARE * trivial))


def _neighbours(
    interpolant: Interpolant, point: np.ndarray, without: np.ndarray = _NO_RUNS
) -> tuple[np.ndarray, np.ndarray]:
    [gaps] = distances(point[None] * interpolant.chart.stretch, interpolant.nodes)
    gaps[without] = np.inf
    count = max(_NEIGHBOURS, 2 * len(point) + 4) - bool(without.size)
    near = np.argsort(gaps)[: min(count, len(gaps) - without.size)]
    return near, gaps[near]


def _power(
    interpolant: Interpolant, point: np.ndarray, near: np.ndarray, noise: float = 0.0
) -> float:
    """Return the power function of the interpolant's kernel, on the neighbours alone."""
    kind = _LIKE_KERNELS.get(str(interpolant.settings.kind), str(interpolant.settings.kind))
    degree, nugget = max(KERNELS[kind].lowest_degree, 0), interpolant.nugget
    if min(len(interpolant.values) - 1, _NEIGHBOURS) <= math.comb(len(point) + degree, degree):
        kind, degree, nugget = "distance", 0, 0.0  # too few runs to determine that tail
    # The point itself goes first, so that one call gives the matrix and the right-hand side.
    offsets = np.vstack([point, interpolant.centred[near]]) - point
    stretched = offsets * interpolant.chart.stretch
    kernel = KERNELS[kind].function(distances(stretched, stretched))
    tail = monomials(offsets / np.abs(offsets).max(), degree)
    count, terms = tail.shape
    size = np.abs(kernel).max()
    nugget = max(nugget, 1e-15 * size)
    # The last entries stand for a very wide prior on the tail, so that any points will do.
    system = np.diag([nugget] * count + [0.0] + [-1e-6 / size] * (terms - 1))
    system[:count, :count] += kernel + np.diag([0.0] + [noise] * (count - 1))
    system[:count, count:], system[count:, :count] = tail, tail.T
    explained = system[0, 1:] @ np.linalg.solve(system[1:, 1:], system[0, 1:])
    return math.sqrt(max(system[0, 0] - explained, nugget))
