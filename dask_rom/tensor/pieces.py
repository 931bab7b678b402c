"""One-pass compression: each block is compressed where it is read, and the pieces are merged.

Every step is an orthogonal projection whose loss is measured. Successive steps project onto
unrelated spaces, so their errors add linearly. A step that finds an error e so far may lose

    δ = share · (tol · ‖X‖ − e),   after which   e ← e + δ ≤ tol · ‖X‖,

so the sum can never pass the tolerance. Within a step, the modes' losses add in squares
(Vannieuwenhoven, Vandebril and Meerbergen, on the sequentially truncated HOSVD); and so do the
errors of pieces that lie side by side.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_rom.cluster.memory import Memory
from dask_rom.cluster.tree import reduce_tree, tree_depth
from dask_rom.tensor.matrices import energy_of
from dask_rom.tensor.scaling import common_exponent, rescale, shift
from dask_rom.tensor.svd import Limit, TruncatedSvd, truncated_svd
from dask_rom.tensor.truncate import truncate, within_budget
from dask_rom.tensor.tucker import multiply

#: Early steps spend little: only the last sees the whole, and so knows best what to discard.
_BLOCK_SHARE = 0.12
_MERGE_SHARE = 0.15
#: What a block may spend to get above a floor of noise, which no early share would remove.
_NOISY_BLOCK_SHARE = 0.7
#: A block that shrinks by less than this factor may be noisy; it was, if denoising gains as much.
_NOISY_SHRINKING = 4
#: A block of this many snapshots compresses well.
_LONG_BLOCK = 64
#: One task merges this many such blocks.
_LONG_FAN_IN = 16
#: It merges fewer short blocks, since they stay large.
_SHORT_FAN_IN = 4
#: A merge holds its pieces, their weighted factors, the SVD's copy of those, and the new bases.
_COPIES_OF_THE_PIECES = 4
#: And the joined core, its unfolding, and the truncated core.
_COPIES_OF_THE_CORE = 3


@dataclass(frozen=True, eq=False)
class CompressedTensor:
    """A compressed tensor. All but its factors are in units of 2**`exponent`."""

    core: np.ndarray
    factors: tuple[np.ndarray, ...]
    #: One per column of each factor; they bound that column's energy.
    singular_values: tuple[np.ndarray, ...]
    #: Of the original data, not of the core.
    norm: float
    #: A bound on the distance from the original data.
    error: float
    exponent: int

    @property
    def size(self) -> int:
        """The number of values held."""
        return self.core.size + sum(factor.size for factor in self.factors)

    def in_units(self, exponent: int) -> "CompressedTensor":
        """Return the same piece in units of 2**`exponent`."""
        step = self.exponent - exponent
        values = tuple(shift(mode, step) for mode in self.singular_values)
        norm, error = math.ldexp(self.norm, step), math.ldexp(self.error, step)
        return CompressedTensor(shift(self.core, step), self.factors, values, norm, error, exponent)


def compress_block(block: np.ndarray, start: tuple[int, ...], tol: float) -> CompressedTensor:
    """Compress a block that begins at index `start` of its tensor."""
    block, energy, exponent = rescale(block, start)
    budget = (_BLOCK_SHARE * tol) ** 2 * energy
    core, splits = truncate(block, energy, within_budget(budget), range(block.ndim))
    modes = [splits[mode] for mode in range(block.ndim)]
    factors = tuple(split.basis for split in modes)
    piece = CompressedTensor(
        core.copy(), factors, _kept_values(modes), math.sqrt(energy), _loss(modes), exponent
    )
    if piece.size > block.size / _NOISY_SHRINKING and core.size > 1:
        denoised, _ = shrink(piece, _NOISY_BLOCK_SHARE * (tol * piece.norm - piece.error))
        if denoised.size < piece.size / _NOISY_SHRINKING:
            return denoised
    return piece


def shrink(
    piece: CompressedTensor, allowance: float, order: Sequence[int] | None = None
) -> tuple[CompressedTensor, list[np.ndarray]]:
    """Truncate a piece further, by at most `allowance`. Also returns all its singular values."""
    modes = range(piece.core.ndim)
    rule = within_budget(allowance**2)
    core, by_mode = truncate(piece.core, energy_of(piece.core), rule, order or modes)
    splits = [by_mode[mode] for mode in modes]
    smaller = replace(
        piece,
        core=np.ascontiguousarray(core),
        factors=tuple(piece.factors[mode] @ splits[mode].basis for mode in modes),
        singular_values=_kept_values(splits),
        error=piece.error + _loss(splits),
    )
    return smaller, [split.values for split in splits]


def merge(
    pieces: list[CompressedTensor], axis: int, tol: float, share: float, memory: Memory
) -> CompressedTensor:
    """Join pieces that follow each other along `axis`, without expanding them."""
    exponent = common_exponent((piece.norm, piece.exponent) for piece in pieces)
    pieces = [piece.in_units(exponent) for piece in pieces]
    norm = math.hypot(*(piece.norm for piece in pieces))
    error = math.hypot(*(piece.error for piece in pieces))
    budget = (share * max(0.0, tol * norm - error)) ** 2
    ndim = pieces[0].core.ndim
    _require(memory, _COPIES_OF_THE_PIECES * sum(piece.size for piece in pieces))

    shared: dict[int, TruncatedSvd] = {}
    for mode in (mode for mode in range(ndim) if mode != axis):
        weighted = stack_columns(
            [(piece.factors[mode], piece.singular_values[mode]) for piece in pieces]
        )
        shared[mode] = truncated_svd(weighted, energy_of(weighted), Limit(budget / ndim))

    edges = np.cumsum([0, *(piece.core.shape[axis] for piece in pieces)])
    ranks = [shared[mode].rank if mode in shared else edges[-1] for mode in range(ndim)]
    _require(memory, _COPIES_OF_THE_CORE * math.prod(ranks))
    joined = np.empty(ranks)
    for piece, part in zip(pieces, np.split(joined, edges[1:-1], axis), strict=True):
        changes = [shared[m].basis.T @ piece.factors[m] if m != axis else None for m in range(ndim)]
        part[...] = multiply(piece.core, changes)

    rule = within_budget(budget - _loss(list(shared.values())) ** 2)
    core, along = truncate(joined, energy_of(joined), rule, [axis])
    rows = np.split(along[axis].basis, edges[1:-1])
    long_factor = np.vstack([p.factors[axis] @ r for p, r in zip(pieces, rows, strict=True)])
    splits = [(shared | along)[mode] for mode in range(ndim)]
    factors = tuple(long_factor if mode == axis else splits[mode].basis for mode in range(ndim))
    core = np.ascontiguousarray(core)
    return CompressedTensor(
        core, factors, _kept_values(splits), norm, error + _loss(splits), exponent
    )


def merge_grid(
    grid: np.ndarray, block_length: int, combine: Callable[[list[Any], int, float], Any]
) -> Any:
    """Reduce a grid of pieces to one, by ``combine(neighbours, axis, share)``.

    `block_length` is a block's extent along the first axis. Short blocks compress little, so
    fewer of them are merged at a time.
    """
    fan_in = _LONG_FAN_IN if block_length >= _LONG_BLOCK else _SHORT_FAN_IN
    share = _MERGE_SHARE / max(1, sum(tree_depth(count, fan_in) for count in grid.shape))

    def along(axis: int, rest: tuple[int, ...]) -> Any:
        if axis < 0:
            return grid[rest]
        line = [along(axis - 1, (i, *rest)) for i in range(grid.shape[axis])]
        return reduce_tree(line, lambda group: combine(group, axis, share), fan_in)[0]

    return along(grid.ndim - 1, ())


def stack_columns(weighted: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Return ``(basis, weights)`` pairs multiplied out and set side by side."""
    edges = np.cumsum([len(weights) for _, weights in weighted])
    stacked = np.empty((len(weighted[0][0]), edges[-1]), order="F")
    for (basis, weights), part in zip(weighted, np.split(stacked, edges[:-1], 1), strict=True):
        np.multiply(basis, weights, out=part)
    return stacked


def _kept_values(splits: list[TruncatedSvd]) -> tuple[np.ndarray, ...]:
    return tuple(split.values[: split.rank] for split in splits)


def _loss(splits: list[TruncatedSvd]) -> float:
    return math.sqrt(sum(split.lost for split in splits))


def _require(memory: Memory, values: int) -> None:
    memory.require(8 * values, "Merging the compressed blocks", "a larger tol")
