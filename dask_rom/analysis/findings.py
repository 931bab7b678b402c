"""What a calibration's numbers mean, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.stats

from dask_rom.errors import format_point

#: Samples that are spread over this share of the prior's width have learned next to nothing.
_UNDETERMINED = 0.7
#: Two parameters with this correlation, and this share of their priors' widths, only trade off.
_TRADING, _LOOSE = 0.98, 0.2
#: A best fit this near to an end, as a share of the range, is held there by it.
_EDGE = 1e-3
#: A misfit as rare as this is no chance.
_RARE = 1e-3


def on_misfit(cost: float, residuals: np.ndarray, free: int) -> Iterator[str]:
    """Speak if rᵀ Σ⁻¹ r is too large for a χ² distribution. `residuals` are over the noise."""
    if scipy.stats.chi2.sf(cost, max(1, len(residuals) - free)) < _RARE:
        yield (
            "No parameters explain the data: the best fit misses them by "
            f"{np.sqrt(np.mean(residuals**2)):.3g} times the noise on average, and by "
            f"{np.abs(residuals).max():.3g} at worst, which the model's own error does not account "
            "for. The noise may be understated, the truth may lie outside the range, or the "
            "simulation may lack something. The intervals are then too narrow."
        )


def on_solutions(solutions: Sequence[dict[str, float]]) -> Iterator[str]:
    """Speak if separate points fit about equally."""
    if len(solutions) > 1:
        rounded = [{name: float(f"{x:.4g}") for name, x in one.items()} for one in solutions]
        yield (
            f"There are several solutions, which fit the data about equally: "
            f"{'; '.join(map(format_point, rounded))}. Measure where they differ, or give a prior."
        )


def on_parameters(
    names: Sequence[str],
    samples: np.ndarray,
    widths: np.ndarray,
    best: np.ndarray,
    ends: np.ndarray,
) -> Iterator[str]:
    """Speak of parameters that the best solution's samples leave open, or that lie at an end.

    `widths` are the priors' standard deviations, and `ends` the lowest and highest values.
    """
    shares = samples.std(axis=0) / widths
    if (is_open := shares > _UNDETERMINED).any():
        listed = ", ".join(np.array(names)[is_open])
        yield (
            f"{listed} {'is' if is_open.sum() == 1 else 'are'} not determined by these "
            "measurements: the samples spread almost as widely as before them."
        )
    correlations = np.atleast_2d(np.corrcoef(samples.T))
    is_loose = shares > _LOOSE
    for i, j in np.argwhere(
        np.triu(np.abs(correlations) > _TRADING, 1) & np.outer(is_loose, is_loose)
    ):
        yield (
            f"{names[i]} and {names[j]} are not determined separately: a change of one is made up "
            "for by the other."
        )
    is_at_end = (np.abs(best - ends) <= _EDGE * np.ptp(ends, axis=0)).any(axis=0) & ~is_open
    for i in np.flatnonzero(is_at_end).tolist():
        yield (
            f"The best fit lies on the edge of the range of {names[i]}, at {best[i]:.6g}. The "
            "truth may lie beyond it; add runs there."
        )
