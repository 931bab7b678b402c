"""The two higher-order SVDs, mode by mode, on a scaled tensor in memory or in dask blocks."""

from collections.abc import Callable, Sequence

import numpy as np

from dask_rom.tensor.matrices import Array, energy_of, project, unfold
from dask_rom.tensor.svd import Kernel, Limit, TruncatedSvd, truncated_svd

#: Gives a mode's limit from the mode, the number of modes still to do, and the energy lost so far.
Rule = Callable[[int, int, float], Limit]


def within_budget(budget: float) -> Rule:
    """Share a budget of energy evenly, passing on what a mode leaves unused."""
    return lambda _mode, remaining, lost: Limit(max(0.0, budget - lost) / remaining)


def at_ranks(ranks: Sequence[int]) -> Rule:
    """Truncate each mode at its rank."""
    return lambda mode, _remaining, _lost: Limit(rank=ranks[mode])


def truncate(
    tensor: Array,
    energy: float,
    rule: Rule,
    order: Sequence[int],
    *,
    sequential: bool = True,
    kernel: Kernel = "auto",
    seed: int = 0,
) -> tuple[Array, dict[int, TruncatedSvd]]:
    """Return the core and each mode's split. The squared error is at most the sum of the losses.

    A `sequential` truncation (ST-HOSVD) decomposes the core so far at each mode; the other
    (T-HOSVD) decomposes the original tensor each time.
    """
    core, splits, lost = tensor, {}, 0.0
    for done, mode in enumerate(order):
        matrix = unfold(core if sequential else tensor, mode)
        limit = rule(mode, len(order) - done, lost)
        split = truncated_svd(matrix, energy, limit, kernel, seed + mode)
        projected = split.projected if sequential else None
        if projected is None and isinstance(core, np.ndarray):
            projected = split.basis.T @ (matrix if sequential else unfold(core, mode))
        core = project(core, split.basis, mode, projected)
        splits[mode] = TruncatedSvd(split.basis, split.values, split.lost)
        lost += split.lost
        if sequential and done + 1 < len(order):
            energy = energy_of(core)
    return core, splits
