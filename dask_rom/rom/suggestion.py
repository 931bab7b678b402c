"""Where the next runs would help most."""

import math
from collections.abc import Collection, Iterable

import numpy as np

from dask_rom.errors import InputError
from dask_rom.rom.interpolation.interpolant import Chart
from dask_rom.rom.interpolation.kernels import batches, distances
from dask_rom.rom.layout import Sampling
from dask_rom.rom.surrogate import Surrogate

_SCATTERED_CANDIDATES = 512
_MOST_MIDPOINTS = 2048


def suggest_points(
    surrogates: Collection[Surrogate],
    sampling: Sampling,
    count: int,
    avoid: Iterable[np.ndarray] = (),
) -> np.ndarray:
    """Pick points one by one, each where the estimated error covers the most parameter space.

    Points to `avoid`, like those already picked, count as sampled.
    """
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"The number of points must be a whole number from 1, not {count!r}.")
    chart, runs, candidates, errors = _survey(surrogates, sampling, count)
    for is_untested in sampling.untested(candidates).values():  # whatever the estimates say
        errors = np.where(is_untested, np.maximum(errors, 1), errors)
    centred = chart.centred(candidates)
    first_gaps = np.concatenate(
        [distances(centred[part], runs).min(axis=1) for part in batches(len(centred), len(runs))]
    )
    gaps, picked = first_gaps, []
    for point in avoid:
        gaps = np.minimum(gaps, distances(chart.centred(point[None]), centred)[0])
    for _ in range(count):
        scores = errors * gaps * (gaps / first_gaps.clip(1e-300)) ** 2
        picked.append(int(np.argmax(scores >= scores.max() * (1 - 1e-6))))
        gaps = np.minimum(gaps, distances(centred[picked[-1:]], centred)[0])
    return candidates[picked]


def largest_estimate(surrogates: Collection[Surrogate], sampling: Sampling) -> float:
    """Return the largest estimated error between the runs; infinite if some range is untested."""
    if sampling.two_valued:
        return math.inf
    return float(_survey(surrogates, sampling, 1)[-1].max())


def _survey(
    surrogates: Collection[Surrogate], sampling: Sampling, count: int
) -> tuple[Chart, np.ndarray, np.ndarray, np.ndarray]:
    """Return a chart, the runs in it, candidate points, and the estimated error at each."""
    # Candidates are laid out in the coordinates of the field that is predicted worst.
    worst = max(surrogates, key=lambda one: np.nan_to_num(one.evidence.model).mean())
    chart, runs = worst.interpolant.chart, worst.interpolant.centred[sampling.order()]
    if not chart.names:
        raise InputError("Suggesting points needs two runs or more, to give the parameters' range.")
    centred = _candidates(runs, count)
    candidates = np.tile(sampling.points[0], (len(centred), 1))
    low, high = sampling.points.min(axis=0), sampling.points.max(axis=0)
    candidates[:, chart.varies] = chart.parameters(centred)
    candidates = np.array([[float(f"{x:.14g}") for x in row] for row in candidates]).clip(low, high)
    errors = np.max([surrogate.evaluate(candidates)[1] for surrogate in surrogates], axis=0)
    return chart, runs, candidates, np.nan_to_num(errors, nan=1, posinf=1).clip(1e-16)


def _candidates(runs: np.ndarray, count: int) -> np.ndarray:
    """Return even divisions of each gap for one parameter; else midpoints and a Sobol sample."""
    dimension = runs.shape[1]
    if dimension == 1:
        parts = 2 ** int(np.ceil(np.log2(1 + 4 * count / (len(runs) - 1))))
        steps = np.diff(runs, axis=0) * np.arange(1, parts) / parts
        return (runs[:-1] + steps).reshape(-1, 1)
    from scipy.stats import qmc  # slow to import

    rng = np.random.default_rng(0)
    size = max(_SCATTERED_CANDIDATES, 8 * count)
    # Drawn a little beyond the box and clipped, so that its faces and corners are candidates too.
    scattered = (1.1 * qmc.Sobol(dimension, rng=rng).random_base2(size.bit_length()) - 0.55).clip(
        -0.5, 0.5
    )
    chosen = runs[rng.permutation(len(runs))[: _MOST_MIDPOINTS // (2 * dimension)]]
    near = [
        np.argsort(distances(run[None], runs)[0])[1 : 2 * dimension + 1].copy() for run in chosen
    ]
    midpoints = (chosen[:, None] + runs[near]).reshape(-1, dimension) / 2
    return np.unique(np.vstack([midpoints, scattered]), axis=0)
