"""How far to trust a prediction, judged from the leave-one-out errors of the runs around it.

The kernel's power function says how an error depends on where the runs are: it is zero at a run
and grows in gaps. The neighbours' leave-one-out errors, each divided by the power function with
that run left out, say how large errors are in this part of the family.
"""

from dataclasses import dataclass

import numpy as np

from dask_rom.rom.interpolation.interpolant import Interpolant
from dask_rom.rom.interpolation.kernels import KERNELS, distances, monomials

_NEIGHBOURS = 16
#: A model must bring the error below this share of a trivial predictor's to count as better.
TRIVIAL_SHARE = 0.75
#: An error below this share of the runs' spread is never called trivial.
SPREAD_SHARE = 0.25
#: Errors below this many times the tolerance are compression noise, and no predictor removes them.
NOISE_FACTOR = 10


@dataclass(frozen=True, eq=False)
class Evidence:
    """Per run, with that run left out: relative errors, and the power function."""

    model: np.ndarray
    trivial: np.ndarray
    power: np.ndarray


def relative(misses: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Return `misses` over `norms`, where no miss is no error even if the norm is zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(misses == 0, 0.0, misses / norms)


def trivial_predictions(
    interpolant: Interpolant, centred: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest run's values and the mean of the runs, at these points.

    Without points, return them at each run, from the other runs.
    """
    values, runs = interpolant.values, interpolant.centred
    order = interpolant.sampling.order()
    nearest = []
    for i, point in enumerate(runs if centred is None else centred):
        [gaps] = distances(point[None], runs)
        if centred is None:
            gaps[i] = np.inf
        nearest.append(order[np.argmax(gaps[order] <= gaps.min() * (1 + 1e-9))])
    if centred is None:
        return values[nearest], (values.sum(axis=0) - values) / (len(values) - 1)
    return values[nearest], np.tile(values.mean(axis=0), (len(centred), 1))


def gather_evidence(interpolant: Interpolant) -> Evidence:
    """Leave each run out in turn."""
    values = interpolant.values
    if len(values) == 1:
        return Evidence(*np.full((3, 1), np.nan))
    trivial = [np.linalg.norm(values - guess, axis=1) for guess in trivial_predictions(interpolant)]
    powers = []
    for run, point in enumerate(interpolant.centred):
        near, _ = _neighbours(interpolant, point, without=run)
        powers.append(_power(interpolant, point, near))
    norms = np.linalg.norm(values, axis=1)
    misses = np.linalg.norm(interpolant.residuals, axis=1)
    return Evidence(
        relative(misses, norms), relative(np.minimum(*trivial), norms), np.array(powers)
    )


def estimate(
    interpolant: Interpolant,
    evidence: Evidence,
    compression: np.ndarray,
    point: np.ndarray,
    norm: float,
) -> tuple[float, bool]:
    """Return the estimated relative error at a point, and whether a trivial predictor does as well.

    `point` is in centred coordinates, and `norm` is that of the prediction there.
    """
    near, gaps = _neighbours(interpolant, point)
    if gaps[0] <= 1e-14 * gaps[-1]:
        return float(compression[near[0]]), False
    closeness = (gaps[0] / gaps) ** 3
    closeness /= closeness.sum()
    misses = np.linalg.norm(interpolant.residuals[near], axis=1)
    size = closeness @ (misses / evidence.power[near])
    interpolation = float(relative(size * _power(interpolant, point, near), np.array(norm)))
    floor = float(closeness @ compression[near])
    with np.errstate(invalid="ignore"):
        is_trivial = (
            closeness @ evidence.model[near] >= TRIVIAL_SHARE * closeness @ evidence.trivial[near]
        )
    return float(np.hypot(interpolation, floor)), bool(is_trivial)


def _neighbours(
    interpolant: Interpolant, point: np.ndarray, without: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    [gaps] = distances(point[None] * interpolant.chart.stretch, interpolant.nodes)
    near = np.argsort(gaps)[: max(_NEIGHBOURS, 2 * len(point) + 4)]
    near = near[near != without]
    return near, gaps[near]


def _power(interpolant: Interpolant, point: np.ndarray, near: np.ndarray) -> float:
    """Return the power function of a cubic kernel on the neighbours."""
    offsets = interpolant.nodes[near] - point * interpolant.chart.stretch
    reach = np.sqrt(np.square(offsets).sum(axis=1))
    radius = reach.max()
    offsets, reach = offsets / radius, reach / radius
    cubic = KERNELS["cubic"].function
    tail = monomials(offsets, 1)
    count, terms = tail.shape
    # The slight regularisation stands for a very wide prior on the tail, so any points will do.
    system = np.diag(np.concatenate([np.full(count, 1e-14), np.full(terms, -1e-3)]))
    system[count, count] = 0
    system[:count, :count] += cubic(distances(offsets, offsets))
    system[:count, count:], system[count:, :count] = tail, tail.T
    right = np.concatenate([cubic(reach), [1], np.zeros(terms - 1)])
    return float(np.sqrt(max(-right @ np.linalg.solve(system, right), 1e-14) * radius**3))
