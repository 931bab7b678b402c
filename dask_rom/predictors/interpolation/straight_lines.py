"""Straight lines between the two values of a parameter that has no others.

Leaving runs out cannot show what a kernel does there. A flat one has huge weights, which cancel
at those values alone: halfway, it may miss by several times the field's size.
"""

from collections.abc import Callable, Sequence

import numpy as np

from dask_rom.errors import FormatError
from dask_rom.parameters.design import Design
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.schema import Entries

#: Each such parameter doubles the cost of a prediction. More of them are left to the kernel.
_MOST_PARAMETERS = 4


def straight_axes(design: Design, fixed: Interpolation) -> list[int]:
    """Return the centred coordinates along which to go straight, unless the user has chosen."""
    names = [name for name in design.two_valued if name not in (fixed.length_scales or ())]
    if fixed.kind is not None or len(names) > _MOST_PARAMETERS:
        return []
    return [design.varying.index(name) for name in names]


def stored_axes(settings: Entries, design: Design) -> list[int]:
    """Return the straight axes of a saved predictor, which has none before version 3."""
    axes = list(settings.get("straight", ()))
    if not set(axes) <= set(range(len(design.varying))):
        raise FormatError(f"the parameters have no axes {axes}")
    return axes


def straightened(
    function: Callable[[np.ndarray], np.ndarray],
    centred: np.ndarray,
    axes: Sequence[int],
    runs: np.ndarray,
) -> np.ndarray:
    """Return the multilinear interpolant of `function` across the gap in `runs` on these axes.

    The runs on one side may differ a little. Among them, it is the function itself.
    """
    if not axes:
        return function(centred)
    axis, *others = axes
    asked, levels = centred[:, axis], runs[:, axis]
    low, high = centred.copy(), centred.copy()
    low[:, axis] = asked.clip(-0.5, levels[levels < 0].max())
    high[:, axis] = asked.clip(levels[levels > 0].min(), 0.5)
    share = ((asked - low[:, axis]) / (high - low)[:, axis])[:, None]
    at_low, at_high = (straightened(function, end, others, runs) for end in (low, high))
    return (1 - share) * at_low + share * at_high
