"""Further candidates for several parameters: Gaussian processes, for all modes or for groups.

The leading modes of a field usually vary slowly and exactly, and the faint ones fast and noisily.
So groups of modes may each deserve their own length scales and noise.
"""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dask_rom.cluster.mapping import Mapper, in_turn
from dask_rom.parameters.distances import distances
from dask_rom.predictors.candidates import check_finite
from dask_rom.predictors.gaussian_process import most_likely
from dask_rom.predictors.interpolation.interpolant import Interpolant
from dask_rom.predictors.interpolation.kernels import KERNELS
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.interpolation.tuning import relative_misses, solve_interpolant

#: Groups double in size, as the modes' energies fall about geometrically.
_EDGES = (0, 1, 2, 4, 8, 16)
#: The likelihood is cubic in the runs; this many take a few seconds.
_MOST_RUNS = 500
#: With fewer runs for each parameter, a fitted length scale is mostly chance.
_RUNS_PER_PARAMETER = 4
#: Within this many times the compression's error, nothing is left to gain.
_WORTH_TRYING = 3
#: A compression error above this has dropped noise, and left some in the coefficients.
_NOISE = 2e-3
#: Smoothing is then tried from this multiple of that error, where it can gain a few percent.
_BESIDE_NOISE = 0.2
#: A candidate must win by this many standard errors of the runs' differences.
_SIGNIFICANCE = 1.0
#: Groups seldom make up for a kernel that is this many times worse than the best.
_HOPELESS = 1.3


@dataclass(frozen=True, eq=False)
class ModeGroup:
    """Columns of the coefficients that have an interpolant of their own."""

    columns: slice
    interpolant: Interpolant


def improved(
    best: Interpolant, fixed: Interpolation, compression: float, each: Mapper = in_turn
) -> tuple[Interpolant, list[ModeGroup]]:
    """Return an interpolant for all modes, and groups that take its place for theirs.

    Each is taken only where it beats the one before by leave-one-out. The first has the
    residuals of all together.
    """
    values, count = best.values, best.scaling.dimension
    is_open = fixed.kind in (None, "matern52") and fixed.degree in (None, 0) and fixed.normalize
    if not is_open or fixed.length_scales or fixed.ridge is not None or len(best.scaling.names) < 2:
        return best, []
    error = relative_misses(best.residuals, values).mean()
    floor = (_BESIDE_NOISE if compression > _NOISE else _WORTH_TRYING) * compression
    if len(values) < _RUNS_PER_PARAMETER * (count + 1) or not error > floor:
        return best, []
    order = best.design.order()
    trial = order[np.sort(np.random.default_rng(0).permutation(len(values))[:_MOST_RUNS])]
    logarithms = most_likely(best.centred[trial], values[trial], best.scaling.groups, each=each)
    shared = _process(best, logarithms, slice(None), each)
    main = shared if _wins(shared.residuals, best.residuals, values) else best
    is_one_system = len(shared.patches.tree) == 1
    if (
        fixed.kind
        or values.shape[1] == 1
        or not is_one_system
        or _wins(best.residuals, shared.residuals, values, _HOPELESS)
    ):
        return main, []
    edges = [*(edge for edge in _EDGES if edge < values.shape[1]), values.shape[1]]
    columns = itertools.starmap(slice, itertools.pairwise(edges))
    groups = each(partial(_group, best, trial, logarithms), columns)
    residuals = np.hstack([group.interpolant.residuals for group in groups])
    if _wins(residuals, main.residuals, values):
        return replace(shared, residuals=residuals), groups
    return main, []


def _group(like: Interpolant, trial: np.ndarray, start: np.ndarray, columns: slice) -> ModeGroup:
    own, found = like.values[trial, columns], start
    if np.ptp(own, axis=0).any():
        found = most_likely(like.centred[trial], own, like.scaling.groups, start)
    return ModeGroup(columns, _process(like, found, columns, in_turn))


def _process(
    like: Interpolant, logarithms: np.ndarray, columns: slice, each: Mapper
) -> Interpolant:
    lengths, noise = np.exp(logarithms[:-1]), np.exp(logarithms[-1])
    scales = dict(zip(like.scaling.scales, lengths.tolist(), strict=True))
    runs, _ = like.patches.cover(like.centred)[0]
    nodes = like.centred[runs] / lengths
    ridge = float(noise / np.linalg.norm(KERNELS["matern52"].function(distances(nodes, nodes))))
    settings = Interpolation("matern52", 0, scales, ridge, like.scaling.log)
    process = solve_interpolant(like.design, like.values[:, columns], settings, each=each)
    check_finite(process.weights)
    return process


def _wins(ours: np.ndarray, theirs: np.ndarray, values: np.ndarray, factor: float = 1.0) -> bool:
    """Return whether residuals are smaller than others, by `factor` and by more than chance."""
    gains = relative_misses(theirs, values) - factor * relative_misses(ours, values)
    return bool(gains.mean() > _SIGNIFICANCE * gains.std() / np.sqrt(len(gains)))
