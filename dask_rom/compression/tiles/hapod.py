"""Compressing one wide matrix, such as a run's snapshots, while its long side stays in tiles.

This is the hierarchical approximate POD (HAPOD) of Himpe, Leibner and Rave (*SIAM Journal on
Scientific Computing* 40, 2018), with each SVD done by tiles. A *node* of its tree is consecutive
rows X ≈ W·L, where W is short and orthonormal, and L holds the scaled POD modes in a store. Blocks
become leaves where they are read; leaves are set side by side, then stacked and compressed again.

Stacking projects on the left, so what it loses is orthogonal to W, and so to all that is lost
later: those losses add as squares. What a block loses apart from its neighbours, and rounding,
add linearly. In all,

    error ≤ slack + √(lost² + later²).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

import numpy as np

from dask_rom.cluster.graph import Adder
from dask_rom.cluster.memory import Memory
from dask_rom.cluster.tree import reduce_tree, split_evenly
from dask_rom.compression.tiles import row_space
from dask_rom.compression.tiles.row_space import GRAMS_PER_SUM, GramOrR, Rows, StripStack
from dask_rom.compression.tiles.tiling import LEAF_ROWS, Tiling
from dask_rom.store.location import Location
from dask_rom.tensor.scaling import common_exponent
from dask_rom.tensor.svd import tail_sums

#: The fan-in of the HAPOD tree. More writes less, and holds more.
_NODES_PER_STACK = 4
#: The share of the tolerance for a leaf that has only some strips. It adds linearly.
BLOCK_SHARE = 0.05
#: The share for each inner node of the tree.
INNER_SHARE = 0.25
#: The share for a run's root. It leaves √(1 − 0.65²), or 76 %, to the basis that runs share.
LAST_SHARE = 0.65
#: What may be spent to get above a floor of noise, which those shares would not remove.
_NOISE_SHARE = 0.9
#: The relative error of rounding to float32.
FLOAT32_ROUNDING = 2.0**-24
#: Tiles wait as float32 where that takes under 1 % of the tolerance.
_FLOAT32_TOL = 1e-5


@dataclass(frozen=True, eq=False)
class TilingPlan:
    """How a matrix is cut and compressed."""

    tiling: Tiling
    tol: float
    memory: Memory
    #: Where tiles wait between steps.
    scratch: Location
    #: Keep no more rows than this, whatever that loses.
    highest_rank: int | None = None

    @classmethod
    def within(cls, scratch: Location, tiling: Tiling, tol: float, memory: Memory) -> "TilingPlan":
        """Return a plan with a folder of its own in `scratch`."""
        return cls(tiling, tol, memory, scratch / uuid4().hex)

    @property
    def dtype(self) -> str:
        """The type in which a node's tiles are stored."""
        return "<f4" if self.tol >= _FLOAT32_TOL else "<f8"

    @property
    def rounding(self) -> float:
        """The relative error of storing them."""
        return FLOAT32_ROUNDING if self.tol >= _FLOAT32_TOL else 0.0

    def new_folder(self) -> Location:
        """Return an unused place for tiles."""
        return self.scratch / uuid4().hex


@dataclass(frozen=True, eq=False)
class HapodNode:
    """Rows of a matrix, as ``2**exponent * norm * left @ strips``. Errors are relative to them."""

    strips: dict[int, Rows]
    #: None stands for the identity.
    left: np.ndarray | None
    norm: float
    exponent: int
    slack: float
    lost: float = 0.0

    @property
    def height(self) -> int:
        """The number of rows that the strips stand for: the node's rank."""
        return next(iter(self.strips.values())).height

    def error(self, later: float) -> float:
        """Return the module's bound, given what is lost after this node."""
        return self.slack + math.hypot(self.lost, later)


def side_by_side(blocks: list[HapodNode]) -> HapodNode:
    """Join blocks that hold other strips of the same rows."""
    if len(blocks) == 1:
        return blocks[0]
    shares, norm, exponent = _shares(blocks)
    strips = {
        strip: replace(rows, scale=share * rows.scale)
        for block, share in zip(blocks, shares, strict=True)
        for strip, rows in block.strips.items()
    }
    return HapodNode(strips, None, norm, exponent, _combined(shares, [b.slack for b in blocks]))


class Stacker:
    """Adds the tasks that reduce nodes, which it takes from top to bottom, to a single one."""

    def __init__(self, add: Adder, plan: TilingPlan, shared: Any, *, are_whole: bool) -> None:
        """Take `plan` also as the tasks take it, which is `shared`.

        If the nodes `are_whole`, each was planned over all its strips, and one alone is finished.
        """
        self._add, self._plan, self._shared, self._are_whole = add, plan, shared, are_whole
        self._stacked: list[Any] = []
        self._waiting: list[Any] = []
        self._waiting_rows = 0

    def take(self, node: Any, rows: int) -> None:
        """Take the next node, which stands for this many rows."""
        if self._waiting and self._waiting_rows + rows > LEAF_ROWS:
            self._stacked.append(self._stack(self._waiting))
            self._waiting, self._waiting_rows = [], 0
        self._waiting.append(node)
        self._waiting_rows += rows

    def finish(self, folder: Location) -> Any:
        """Return the node of all the rows, with its tiles in `folder`."""
        top = self._waiting
        if self._stacked:
            lower = [*self._stacked, self._stack(self._waiting)]
            top = reduce_tree(lower, self._stack, _NODES_PER_STACK, until=_NODES_PER_STACK)
        return self._stack(top, LAST_SHARE, folder)

    def _stack(
        self, group: list[Any], share: float = INNER_SHARE, folder: Location | None = None
    ) -> Any:
        if self._are_whole and len(group) == 1:
            return group[0]
        add, shared, strips = self._add, self._shared, range(len(self._plan.tiling.strips))
        grams = [add(_gram, group, strip, shared) for strip in strips]
        [gram] = reduce_tree(grams, lambda s: add(row_space.merge_gram_or_r, s), GRAMS_PER_SUM)
        planned = add(_truncate, group, gram, share, shared, folder or self._plan.new_folder())
        written = [add(_combine, group, planned, strip, shared) for strip in strips]
        return add(_discard, group, add(_stacked, planned, written))


def row_ranges(rows: range) -> Iterator[slice]:
    """Cut a block's rows evenly into nodes of at most `LEAF_ROWS`."""
    return (slice(part[0], part[-1] + 1) for part in split_evenly(list(rows), LEAF_ROWS))


def _stack_of(nodes: list[HapodNode], strip: int, plan: TilingPlan) -> StripStack:
    pairs = zip((node.strips[strip] for node in nodes), _shares(nodes)[0], strict=True)
    parts = [replace(rows, scale=share * rows.scale) for rows, share in pairs]
    return StripStack(parts, plan.tiling, plan.memory)


def gram_suffices(height: int, plan: TilingPlan) -> bool:
    """Return whether a Gram matrix resolves even the smallest share of the tolerance."""
    return row_space.gram_suffices(height, 1, (BLOCK_SHARE * plan.tol) ** 2)


def _gram(nodes: list[HapodNode], strip: int, plan: TilingPlan) -> GramOrR:
    height = sum(node.height for node in nodes)
    plan.memory.require(row_space.task_bytes(height), "Compressing a run", "a larger tol")
    stack, span = _stack_of(nodes, strip, plan), plan.tiling.span(strip)
    return stack.gram_or_r(stack.stored_gram_or_r(span, gram_suffices(height, plan)))


def _truncate(
    nodes: list[HapodNode], gram: GramOrR, share: float, plan: TilingPlan, folder: Location
) -> tuple[HapodNode, np.ndarray]:
    """Return the node that the stack will be, and the combination of rows that fills its tiles."""
    shares, norm, exponent = _shares(nodes)
    slack = _combined(shares, [node.slack for node in nodes]) + plan.rounding
    vectors, losses = losses_by_rank(gram, 1.0)
    losses += _combined(shares, [node.lost for node in nodes]) ** 2
    rank = rank_above_noise(losses, share, slack, plan)
    basis = np.ascontiguousarray(vectors[:, :rank])
    parts = np.split(basis, np.cumsum([node.height for node in nodes])[:-1])
    pairs = zip(nodes, parts, strict=True)
    left = np.vstack([part if node.left is None else node.left @ part for node, part in pairs])
    files = row_space.tile_files_for(basis, folder, nodes[0].strips, plan.dtype)
    strips = {strip: Rows(file) for strip, file in files.items()}
    return HapodNode(strips, left, norm, exponent, slack, math.sqrt(losses[rank])), basis


def _combine(
    nodes: list[HapodNode], planned: tuple[HapodNode, np.ndarray], strip: int, plan: TilingPlan
) -> None:
    node, basis = planned
    target = node.strips[strip].file
    _stack_of(nodes, strip, plan).combine(basis, plan.tiling.span(strip), target)


def _stacked(planned: tuple[HapodNode, np.ndarray], _written: list[None]) -> HapodNode:
    return planned[0]


def _discard(used: list[HapodNode], result: HapodNode) -> HapodNode:
    for node in used:
        for rows in node.strips.values():
            rows.file.location.remove()
    return result


def losses_by_rank(gram: GramOrR, energy: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the left singular vectors, and the share of `energy` that each rank loses."""
    vectors, energies, noise = gram.spectrum()
    losses = tail_sums(energies)
    losses[:-1] += noise
    return vectors, losses / (energy or 1.0)


def rank_above_noise(losses: np.ndarray, share: float, slack: float, plan: TilingPlan) -> int:
    """Return the rank that loses `share` of the tolerance; or a far lower one that drops noise."""
    rank = rank_within(losses, (share * plan.tol) ** 2, plan)
    above_noise = rank_within(losses, (_NOISE_SHARE * (plan.tol - slack)) ** 2, plan)
    return row_space.unless_noise(rank, above_noise, len(losses) - 1)


def rank_within(losses: np.ndarray, budget: float, plan: TilingPlan) -> int:
    """Return the lowest rank that keeps a budget, or the lowest that loses nothing more."""
    rank = max(1, int(np.count_nonzero(losses[:-1] > max(budget, losses[-1]))))
    return min(rank, plan.highest_rank or rank)


def _shares(nodes: list[HapodNode]) -> tuple[list[float], float, int]:
    """Return each node's norm as a share of the norm of all, and that norm with its exponent."""
    exponent = common_exponent((node.norm, node.exponent) for node in nodes)
    norms = [math.ldexp(node.norm, node.exponent - exponent) for node in nodes]
    total = math.hypot(*norms)
    return [norm / (total or 1.0) for norm in norms], total, exponent


def _combined(shares: list[float], errors: list[float]) -> float:
    return math.hypot(*np.multiply(shares, errors))
