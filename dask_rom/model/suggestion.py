"""Where the next runs would help most.

Each candidate x has an estimated error e(x), and a distance d₀(x) to the nearest run. Once some
points are picked, let d(x) be its distance to the nearest run or pick. The next pick maximises

    e · d · (d / d₀)².

The error times the gap is the error summed over the stretch that a run there would mend. A pick
nearby narrows the gap, and interpolation errors fall at least with the square of the gap.
"""

import math
from collections.abc import Sequence

import numpy as np

from dask_rom.errors import InputError
from dask_rom.model.fitted import FittedModel
from dask_rom.predictors.distances import batches, distances
from dask_rom.predictors.scaling import ParameterScaling
from dask_rom.predictors.trivial import relative

#: Each pick looks at every candidate, so the time grows with the square of the picks.
_MOST_POINTS = 10_000
#: Enough candidates to find the worst region, and few enough to survey in a fraction of a second.
_SCATTERED_CANDIDATES, _MOST_MIDPOINTS = 512, 2048
#: For each point that is asked for, so that the last picks still have a choice.
_CANDIDATES_PER_POINT = 4
#: Scattered candidates are drawn in a box this much wider, and clipped: so faces and corners count.
_OVERSHOOT = 1.1
#: Scores that agree to this share are a tie, which goes to the first, in any units.
_TIE = 1e-6
#: An exact model is still to be refined in its widest gaps.
_LEAST_ERROR = 1e-16


def suggest_points(
    model: FittedModel, count: int, avoid: Sequence[dict[str, float]] = ()
) -> list[dict[str, float]]:
    """Pick points one by one. Points to `avoid`, like those already picked, count as sampled."""
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"The number of points must be a whole number from 1, not {count!r}.")
    if count > _MOST_POINTS:
        raise InputError(
            f"At most {_MOST_POINTS:,} points are suggested at once, not {count:,}. For more, a "
            "space-filling design does as well: scipy.stats.qmc, or a count in a study's [sweep]."
        )
    names = model.sampling.names
    scaling, runs, candidates, errors = _survey(model, count)
    for is_untested in model.sampling.untested(candidates).values():  # whatever the estimates say
        errors = np.where(is_untested, np.maximum(errors, 1), errors)
    centred = scaling.centred(candidates)
    parts = batches(len(centred), len(runs))
    first_gaps = np.concatenate([distances(centred[part], runs).min(axis=1) for part in parts])
    gaps, picked = first_gaps, []
    for point in avoid:
        taken = scaling.centred(np.array([[point[name] for name in names]], float))
        gaps = np.minimum(gaps, distances(taken, centred)[0])
    for _ in range(count):
        scores = errors * gaps * relative(gaps, first_gaps) ** 2
        picked.append(int(np.argmax(scores >= scores.max() * (1 - _TIE))))
        gaps = np.minimum(gaps, distances(centred[picked[-1:]], centred)[0])
    return [dict(zip(names, row, strict=True)) for row in candidates[picked].tolist()]


def largest_estimate(model: FittedModel) -> float:
    """Return the largest estimated error between the runs; infinite if some range is untested."""
    return math.inf if model.sampling.two_valued else float(_survey(model, 1)[-1].max())


def _survey(
    model: FittedModel, count: int
) -> tuple[ParameterScaling, np.ndarray, np.ndarray, np.ndarray]:
    """Return a scaling, the runs in it, candidate points, and the estimated error at each."""
    sampling, fields = model.sampling, model.fields.values()
    # Candidates are laid out in the coordinates of the field that is predicted worst.
    worst = max(fields, key=lambda field: np.nan_to_num(field.predictor.left_out.errors).mean())
    scaling = worst.predictor.scaling
    if not scaling.names:
        raise InputError("Suggesting points needs two runs or more, to give the parameters' range.")
    runs = scaling.centred(sampling.points[sampling.order()])
    centred = _candidates(runs, count)
    candidates = np.tile(sampling.points[0], (len(centred), 1))
    low, high = sampling.points.min(axis=0), sampling.points.max(axis=0)
    candidates[:, scaling.varies] = scaling.parameters(centred)
    # Without the last digits' rounding, so that 0.65 is suggested, and not 0.6500000000000001.
    candidates = np.array([[float(f"{x:.14g}") for x in row] for row in candidates]).clip(low, high)
    errors = np.max([field.evaluate(candidates).errors for field in fields], axis=0)
    return scaling, runs, candidates, np.nan_to_num(errors, nan=1, posinf=1).clip(_LEAST_ERROR)


def _candidates(runs: np.ndarray, count: int) -> np.ndarray:
    """Return even divisions of each gap for one parameter; else midpoints and a Sobol sample."""
    dimension = runs.shape[1]
    if dimension == 1:
        parts = 2 ** int(np.ceil(np.log2(1 + _CANDIDATES_PER_POINT * count / (len(runs) - 1))))
        steps = np.diff(runs, axis=0) * np.arange(1, parts) / parts
        return (runs[:-1] + steps).reshape(-1, 1)
    from scipy.stats import qmc  # slow to import

    rng = np.random.default_rng(0)
    size = max(_SCATTERED_CANDIDATES, 2 * _CANDIDATES_PER_POINT * count)
    drawn = qmc.Sobol(dimension, rng=rng).random_base2(size.bit_length())
    scattered = (_OVERSHOOT * (drawn - 0.5)).clip(-0.5, 0.5)
    chosen = runs[rng.permutation(len(runs))[: _MOST_MIDPOINTS // (2 * dimension)]]
    near = [
        np.argsort(distances(run[None], runs)[0])[1 : 2 * dimension + 1].copy() for run in chosen
    ]
    midpoints = (chosen[:, None] + runs[near]).reshape(-1, dimension) / 2
    return np.unique(np.vstack([midpoints, scattered]), axis=0)
