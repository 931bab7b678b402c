"""What a calibration's numbers mean, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.stats
from scipy import sparse
from scipy.spatial import KDTree

from dask_rom.errors import format_point
from dask_rom.model.quantities.quantity import deviation

#: Samples that are spread over this share of the prior's width have learned next to nothing.
_UNDETERMINED = 0.7
#: A parameter can only trade off if its posterior spans at least this share of its prior.
_LOOSE = 0.2
#: It must also spread this many times wider than it could with the others held fixed.
_TRADING = 5
#: A best fit is pinned to an end of the range if it is within this share of the spread from it.
_EDGE = 0.02
#: A misfit that noise would give less often than this is reported.
_RARE = 1e-3
#: From a few values of pure noise, up to this many times their deviation is inferred.
_ALL_NOISE = 2
#: The weights W of the measurements that are nearest to one; the first is itself, or its repeat.
_NEARNESS = (1, 1, 1, 0.4, 0.4)
#: A parameter's effect is about this alike at neighbouring measurements.
_SMOOTHNESS = 0.8
#: Independent misses are this many deviations alike in about one calibration of 100.
_ALIKE = 2.2
#: Misfits with a lower variance are judged as if they had this.
_FAINT_VARIANCE = 0.5


def on_misfit(cost: float, residuals: np.ndarray, free: int) -> Iterator[str]:
    """Speak if rᵀ Σ⁻¹ r is too large for a χ² distribution. `residuals` are over the noise."""
    if scipy.stats.chi2.sf(cost, max(1, len(residuals) - free)) < _RARE:
        yield (
            "No parameters explain the data: the best fit misses them by "
            f"{np.sqrt(np.mean(residuals**2)):.3g} times the noise on average, and by "
            f"{np.abs(residuals).max():.3g} at worst, which the model's own error does not account "
            "for. The noise may be understated, the truth may lie outside the range, or the "
            "simulation may lack something. The intervals are then too narrow; allow for the first "
            'with noise="unknown", and for the last with discrepancy=True.'
        )


def on_correlation(
    field: str, places: np.ndarray, misfits: np.ndarray, free: float
) -> Iterator[str]:
    """Speak if neighbouring misfits z are alike: if zᵀWz is too large for chance (Moran's test)."""
    if (count := len(misfits)) < len(_NEARNESS) + free:
        return
    near = KDTree(places).query(places, len(_NEARNESS))[1].ravel()
    rows = np.repeat(np.arange(count), len(_NEARNESS))
    links = sparse.csr_array(
        ((rows != near) * np.tile(_NEARNESS, count), (rows, near)), (count, count)
    )
    links = links + links.T
    # Misfits far below their variance, as of exact data, are correlated as the model's error is.
    variance = max(misfits @ misfits / (count - free), _FAINT_VARIANCE)
    # Each parameter that is fitted has taken one smooth mode out of them.
    alike = misfits @ links @ misfits / variance + _SMOOTHNESS * free * links.sum() / count
    if alike > _ALIKE * np.sqrt(2 * np.sum(links.data**2)):
        yield (
            f"The misses of {field} are alike at neighbouring places or times, as independent "
            "noise is not, so the intervals are too narrow. If the sensors' errors are correlated, "
            "give covariance=. If the simulation may be wrong, give discrepancy=True."
        )


def on_inferred_noise(field: str, values: np.ndarray, noise: float) -> Iterator[str]:
    """Speak if it is so large that the values' mean alone would fit as well."""
    if 0 < _ALL_NOISE * deviation(values) < noise:
        yield (
            f"The noise of {field} comes out as {noise:.3g}, which is more than its values vary. "
            "No parameters explain them: check their units, and the simulation."
        )


def on_solutions(solutions: Sequence[dict[str, float]]) -> Iterator[str]:
    """Speak if separate points fit about equally."""
    if len(solutions) > 1:
        listed = "; ".join(format_point(one, 4) for one in solutions)
        yield (
            f"There are several solutions, which fit the data about equally: "
            f"{listed}. Measure where they differ, or give a prior."
        )


def on_spreads(
    names: Sequence[str], spreads: np.ndarray, widths: np.ndarray, alone: np.ndarray
) -> Iterator[str]:
    """Speak of parameters that are left open.

    The standard deviations are those of the best solution's samples, of the priors, and of each
    parameter while the others are held.
    """
    is_trading = (spreads > _LOOSE * widths) & (spreads > _TRADING * alone)
    is_trading &= is_trading.sum() > 1
    if (is_open := (spreads > _UNDETERMINED * widths) & ~is_trading).any():
        listed = ", ".join(np.array(names)[is_open])
        yield (
            f"{listed} {'is' if is_open.sum() == 1 else 'are'} not determined by these "
            "measurements: the samples spread almost as widely as before them."
        )
    if is_trading.any():
        *others, last = np.array(names)[is_trading]
        yield (
            f"{', '.join(others)} and {last} are not determined separately: a change of one is "
            "made up for by the rest."
        )


def on_edges(
    names: Sequence[str],
    spreads: np.ndarray,
    widths: np.ndarray,
    gaps: np.ndarray,
    best: dict[str, float],
) -> Iterator[str]:
    """Speak of parameters that the data press against an end, from which they have these `gaps`."""
    for name in np.array(names)[(gaps <= _EDGE * spreads) & (spreads <= _UNDETERMINED * widths)]:
        yield (
            f"The best fit lies on the edge of the range of {name}, at {best[name]:.6g}. The "
            "truth may lie beyond it: add runs there, or widen its prior."
        )
