"""One long POD basis for the HAPOD nodes of many runs, each of which keeps its own tolerance.

The nodes, each of norm 1, are stacked into L, and LLᵀ = VΛVᵀ. The basis is Λ^(-1/2)·Vᵀ·L. Its rows
are orthogonal, so a member that is A·L loses exactly Σ λᵢ‖A·vᵢ‖² over the vectors i that are
dropped. A stack that is too high for one task is reduced in groups first.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.workers import parallel_tasks
from dask_rom.compression.tiles import row_space, spans
from dask_rom.compression.tiles.hapod import FLOAT32_ROUNDING, HapodNode, TilingPlan
from dask_rom.compression.tiles.row_space import GramOrR, Rows, StripStack
from dask_rom.compression.tiles.tiling import Span
from dask_rom.store.bundles import read_bundle, write_bundle
from dask_rom.store.location import Location
from dask_rom.tensor.svd import tail_sums

#: Up to this height one SVD costs less than the extra writing of a tree.
_ONE_STEP_ROWS = 1536
#: One task merges nodes with up to this many rows in all.
_GROUP_ROWS = 400
#: Or as many rows as this many of the highest nodes have, so that the tree always narrows.
_GROUP_NODES = 4
#: The share of a member's unspent tolerance that a merge below the root may spend.
_INNER_SHARE = 0.15
#: The larger share that it may spend if that removes a floor of noise.
_NOISE_SHARE = 0.7
#: Balancing the members' errors works in a basis this many times the rank.
_BALANCED_RANK = 1.3
#: Further rounds of balancing gain little.
_BALANCING_ROUNDS = 2
#: A round lowers a member's weight by at most this factor, so that it does not overshoot.
_LEAST_STEP = 0.5
#: The copies of the members' coordinates that a merge holds at once.
_TRANSFER_COPIES = 4
#: Rows are stored as float32 if that takes at most this share of every member's unspent tolerance.
_FLOAT32_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class MemberGroup:
    """Members that are combinations of the same stored rows."""

    strips: dict[int, Rows]
    #: For each member: its rank, the relative error that it may get here, and what it has got.
    ranks: np.ndarray
    allowed: np.ndarray
    spent: np.ndarray
    #: A bundle with the members' combinations, one above the other; None for the identity.
    file: Location | None = None

    @classmethod
    def of(cls, node: HapodNode, tol: float) -> "MemberGroup":
        """Return the group of one node."""
        allowed = math.sqrt(max((tol - node.slack) ** 2 - node.lost**2, 0))
        return cls(node.strips, np.array([node.height]), np.array([allowed]), np.zeros(1))

    @property
    def height(self) -> int:
        """The number of stored rows."""
        return self.strips[0].height

    def transferred(self, stored: np.ndarray) -> np.ndarray:
        """Turn a matrix with a row per stored row into one with the members' rows."""
        return stored if self.file is None else read_bundle(self.file)["transfer"] @ stored


@dataclass(frozen=True, eq=False)
class SharedRows:
    """An orthonormal basis in a store, and each member in it."""

    strips: dict[int, Rows]
    #: The singular values of all the members together; the leading ones belong to the basis.
    values: np.ndarray
    #: For each member, its rows' coordinates in the basis; and the relative error that it got here.
    coordinates: list[np.ndarray]
    spent: np.ndarray


@dataclass(frozen=True, eq=False)
class _Merge:
    """Groups that become one, as every task of that merge takes them."""

    groups: list[MemberGroup]
    share: float
    plan: TilingPlan
    folder: Location
    is_root: bool
    tiles_per_task: int

    @property
    def height(self) -> int:
        return sum(group.height for group in self.groups)

    @cached_property
    def unspent(self) -> np.ndarray:
        return np.concatenate([group.allowed - group.spent for group in self.groups]).clip(0)

    @cached_property
    def rounding(self) -> float:
        """What float32 would add to a member's error, if that can be afforded; else 0.

        A member combines the new rows with weights of norm 1 at most. Their own squared norm is
        the rank at the root, and at most the number of members below it. The error is counted
        twice, as a snapshot from a basis on disk is also summed in float32.
        """
        rounding = 2 * FLOAT32_ROUNDING * math.sqrt(max(self.height, len(self.unspent)))
        return rounding if rounding <= _FLOAT32_SHARE * self.unspent.min() else 0.0

    def budgets(self, share: float) -> np.ndarray:
        """Return the energy that each member may lose."""
        return (share * (self.unspent - self.rounding)) ** 2


def share_rows(
    groups: list[MemberGroup], share: float, plan: TilingPlan, folder: Location, *, local: bool
) -> SharedRows:
    """Store in `folder` the smallest basis in which no member loses over `share` of what it may."""
    limit, threads = row_space.most_rows(plan.memory), parallel_tasks(local=local)

    def add_merge(graph: TaskGraph, batch: list[MemberGroup], share: float, to: Location) -> Any:
        step = spans.tiles_per_task(_stack(batch, 0, plan), threads)
        return _add_merge(graph, _Merge(batch, share, plan, to, to is folder, step))

    while len(batches := _batches(groups, limit)) > 1:
        if len(batches) == len(groups):  # not even two neighbours fit in one task
            _require(plan, groups[0].height + groups[1].height)
        graph = TaskGraph("Merging tiles", local=local)
        merged = [
            add_merge(graph, batch, _INNER_SHARE, plan.new_folder())
            if len(batch) > 1
            else graph.constant(batch[0])
            for batch in batches
        ]
        groups = graph.compute(merged)
        for used in (group for batch in batches if len(batch) > 1 for group in batch):
            if used.file:
                used.file.parent.remove(recursive=True)
    graph = TaskGraph("Merging tiles", local=local)
    [root] = graph.compute([add_merge(graph, groups, share, folder)])
    saved = read_bundle(root.file)
    coordinates = np.split(saved["transfer"], np.cumsum(root.ranks)[:-1])
    return SharedRows(root.strips, saved["values"], coordinates, root.spent)


def _batches(groups: list[MemberGroup], limit: int) -> list[list[MemberGroup]]:
    """Split into consecutive batches of at most `limit` rows."""
    heights = [group.height for group in groups]
    most = min(limit, max(_GROUP_ROWS, _GROUP_NODES * max(heights)))
    if sum(heights) <= min(limit, _ONE_STEP_ROWS):
        return [groups]
    batches: list[list[MemberGroup]] = []
    filled = most
    for group in groups:
        if filled + group.height > most:
            batches.append([])
            filled = 0
        batches[-1].append(group)
        filled += group.height
    return batches


def _require(plan: TilingPlan, height: int) -> None:
    plan.memory.require(row_space.task_bytes(height), "Merging the runs", "a larger tol")


def _add_merge(graph: TaskGraph, merge: _Merge) -> Any:
    _require(merge.plan, merge.height)
    budgets, tiling = merge.budgets(merge.share), merge.plan.tiling
    is_gram = row_space.gram_suffices(merge.height, len(budgets), budgets.min())
    cuts = [tiling.span(strip).split(merge.tiles_per_task) for strip in range(len(tiling.strips))]
    add, shared = graph.add, graph.share(merge)
    grams = [
        spans.add_sum(add, [add(_gram, shared, s, is_gram) for s in cut], _mixed, shared, strip)
        for strip, cut in enumerate(cuts)
    ]
    planned = spans.add_sum(add, grams, _truncate, shared)
    return add(_merged, planned, [add(_combine, shared, planned, s) for cut in cuts for s in cut])


def _stack(groups: list[MemberGroup], strip: int, plan: TilingPlan) -> StripStack:
    return StripStack([group.strips[strip] for group in groups], plan.tiling, plan.memory)


def _gram(merge: _Merge, span: Span, is_gram: bool) -> GramOrR:
    return _stack(merge.groups, span.strip, merge.plan).stored_gram_or_r(span, is_gram)


def _mixed(grams: list[GramOrR], merge: _Merge, strip: int) -> GramOrR:
    return _stack(merge.groups, strip, merge.plan).gram_or_r(row_space.merge_gram_or_r(grams))


def _truncate(grams: list[GramOrR], merge: _Merge) -> tuple[MemberGroup, np.ndarray]:
    """Return the merged group, and the combination of the stack's rows that fills its tiles."""
    groups, plan, folder = merge.groups, merge.plan, merge.folder
    gram = row_space.merge_gram_or_r(grams)
    vectors, energies, noise = gram.spectrum()
    ranks = np.concatenate([group.ranks for group in groups])
    needed = 8 * _TRANSFER_COPIES * int(ranks.sum()) * len(energies)
    plan.memory.require(needed, "Merging the runs", "a larger tol")
    parts = np.split(vectors, np.cumsum([group.height for group in groups])[:-1])
    transfer = np.vstack([g.transferred(part) for g, part in zip(groups, parts, strict=True)])
    values, budgets = np.sqrt(energies), merge.budgets(merge.share)
    losses = _losses(transfer * values, ranks, noise)
    rank = _rank_within(losses, budgets)
    if merge.is_root:
        kept = min(len(values), math.ceil(_BALANCED_RANK * rank))
        lengths = np.where(values > 0, values, 1.0)[:kept]
        members = transfer[:, :kept] * values[:kept]
        turn, lost = _balanced(members, ranks, losses[: kept + 1], budgets, is_gram=gram.is_gram)
        transfer, combination = members @ turn, vectors[:, :kept] / lengths @ turn
    else:
        above_noise = _rank_within(losses, merge.budgets(_NOISE_SHARE))
        rank = row_space.unless_noise(rank, above_noise, len(values))
        transfer, combination, lost = transfer[:, :rank], vectors[:, :rank], losses[rank]
    write_bundle(folder / "members", {"transfer": transfer, "values": values})
    strips, dtype = groups[0].strips, "<f4" if merge.rounding else "<f8"
    files = row_space.tile_files_for(combination, folder, strips, dtype, merge.tiles_per_task)
    group = MemberGroup(
        {strip: Rows(file) for strip, file in files.items()},
        ranks,
        np.concatenate([group.allowed for group in groups]),
        np.concatenate([group.spent for group in groups]) + np.sqrt(lost) + merge.rounding,
        folder / "members",
    )
    return group, combination


def _losses(members: np.ndarray, ranks: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """Return what each member loses at each rank, given its rows in an orthonormal basis."""
    return tail_sums(np.add.reduceat(members**2, np.cumsum(ranks) - ranks).T) + floor


def _rank_within(losses: np.ndarray, budgets: np.ndarray) -> int:
    return max(1, int(np.count_nonzero((losses[:-1] > budgets).any(axis=1))))


def _balanced(
    members: np.ndarray,
    ranks: np.ndarray,
    losses: np.ndarray,
    budgets: np.ndarray,
    *,
    is_gram: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fewest combinations of the basis that keep every budget, and the losses.

    The SVD serves the members on average, so the hardest of them sets the rank. Weighting each by
    its loss, and decomposing again, evens the losses out (as in Lawson's minimax algorithm).
    """
    rank, weights = _rank_within(losses, budgets), np.ones(len(ranks))
    best, lost, floor = np.eye(members.shape[1])[:, :rank], losses[rank], losses[-1]
    for _ in range(_BALANCING_ROUNDS if len(ranks) > 1 and budgets.all() else 0):
        used = losses[rank] / budgets
        weights *= np.sqrt(used / (used.max() or 1.0)).clip(_LEAST_STEP)
        weighted = members * np.repeat(weights, ranks)[:, None]
        turn, _, _ = GramOrR.of([weighted.T], is_gram=is_gram).spectrum()
        losses = _losses(members @ turn, ranks, floor)
        if (rank := _rank_within(losses, budgets)) < best.shape[1]:
            best, lost = turn[:, :rank], losses[rank]
    return best, lost


def _combine(merge: _Merge, planned: tuple[MemberGroup, np.ndarray], span: Span) -> None:
    merged, combination = planned
    stack = _stack(merge.groups, span.strip, merge.plan)
    stack.combine(combination, span, merged.strips[span.strip].file)


def _merged(planned: tuple[MemberGroup, np.ndarray], _written: list[None]) -> MemberGroup:
    return planned[0]
