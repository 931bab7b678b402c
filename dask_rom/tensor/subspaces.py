"""Bases shared by many tensors, each of which keeps its own tolerance.

Sets of tensors are united in a tree. A set holds its bases and each member's factors written in
those bases, so the members' own long factors can be dropped as soon as they are merged.

If a member's factor has the coordinates C in the new basis, and singular values σ, then dropping
the basis vectors from k on loses Σ (Cᵢⱼ σⱼ)² over i ≥ k. The budget is that of `tensor.pieces`.
"""

from dataclasses import dataclass

import numpy as np

from dask_rom.cluster.memory import Memory
from dask_rom.tensor.matrices import energy_of
from dask_rom.tensor.pieces import stack_columns
from dask_rom.tensor.svd import Limit, tail_sums, truncated_svd

#: The bases, their weighted stack, the SVD's copy of it, and the new basis.
_COPIES_OF_THE_BASES = 4
#: The SVD keeps spare vectors, so that the members' own losses can set the rank afterwards.
_KERNEL_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Subspace:
    """One mode's basis for a set of tensors, each scaled to norm 1."""

    basis: np.ndarray
    #: The set's singular values; the leading ones belong to the basis.
    values: np.ndarray
    #: The members' factors in this basis, side by side, and the weight of each column.
    coordinates: np.ndarray
    weights: np.ndarray
    #: Where each member's columns begin, and where the last one's end.
    edges: np.ndarray

    @classmethod
    def of(cls, factor: np.ndarray, weights: np.ndarray) -> "Subspace":
        """Return the subspace of a single tensor."""
        return cls(factor, weights, np.eye(len(weights)), weights, np.array([0, len(weights)]))

    def transfer(self, member: int) -> np.ndarray:
        """Return the matrix that takes a member's core into this basis."""
        return self.coordinates[:, self.edges[member] : self.edges[member + 1]]


@dataclass(frozen=True, eq=False)
class SharedBases:
    """A subspace per mode, and a bound on each member's relative error so far."""

    subspaces: tuple[Subspace, ...]
    errors: np.ndarray


def unite(sets: list[SharedBases], tol: float, share: float, memory: Memory) -> SharedBases:
    """Find the smallest bases in which no member loses more than `share` of its unspent `tol`."""
    errors = np.concatenate([bases.errors for bases in sets])
    budgets = (share * np.maximum(tol - errors, 0)) ** 2
    lost = np.zeros_like(errors)
    subspaces = []
    modes = list(zip(*(bases.subspaces for bases in sets), strict=True))
    for done, parts in enumerate(modes):
        needed = _COPIES_OF_THE_BASES * sum(part.basis.nbytes for part in parts)
        memory.require(needed, "Merging the runs", "a larger tol")
        subspace, losses = _unite_mode(parts, (budgets - lost).clip(0) / (len(modes) - done))
        subspaces.append(subspace)
        lost += losses
    return SharedBases(tuple(subspaces), errors + np.sqrt(lost))


def _unite_mode(parts: tuple[Subspace, ...], budgets: np.ndarray) -> tuple[Subspace, np.ndarray]:
    stacked = stack_columns([(part.basis, part.values[: part.basis.shape[1]]) for part in parts])
    # The kernel knows only the total loss, which might all fall on one member.
    split = truncated_svd(stacked, energy_of(stacked), Limit(_KERNEL_SHARE * budgets.min()))
    del stacked
    coordinates = np.hstack([(split.basis.T @ part.basis) @ part.coordinates for part in parts])
    weights = np.concatenate([part.weights for part in parts])
    edges = np.cumsum([0, *np.concatenate([np.diff(part.edges) for part in parts])])
    energies = np.add.reduceat((coordinates * weights) ** 2, edges[:-1], axis=1)
    losses = tail_sums(energies) + split.lost
    affordable = (losses <= budgets).all(axis=1)
    rank = max(1, int(np.argmax(affordable))) if affordable.any() else split.rank
    kept = Subspace(split.basis[:, :rank], split.values, coordinates[:rank], weights, edges)
    return kept, losses[rank]
