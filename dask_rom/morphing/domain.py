"""A mesh as the region that it covers: simplices, on as many axes as it needs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from dask_rom.errors import InputError
from dask_rom.formats.cells import Cells
from dask_rom.formats.mesh import SLACK
from dask_rom.morphing.clouds import triangulate
from dask_rom.morphing.simplices import components, random_keys, split

#: Nodes that are this near, as a share of the mesh's size, are copies from two of its pieces.
_SAME_NODE = 1e-12


@dataclass(frozen=True, eq=False)
class Domain:
    """Nodes in three dimensions, and the simplices between them."""

    positions: np.ndarray
    #: For each node, the first that lies at its place. The simplices have only those.
    firsts: np.ndarray
    simplices: np.ndarray
    #: The mesh's own cells, and the one that each simplex is part of. A cloud has none.
    cells: Cells | None
    owners: np.ndarray
    #: The nodes on each named boundary.
    boundaries: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        positions: np.ndarray,
        cells: Cells | None,
        boundaries: Mapping[str, np.ndarray] | None = None,
    ) -> "Domain":
        """Split a mesh's cells, or find some for a cloud."""
        if not np.isfinite(positions).all() or not np.ptp(positions, axis=0).any():
            raise InputError("The positions of its nodes are not finite, or are all the same.")
        firsts = _firsts(positions)
        simplices, owners = split(cells, firsts) if cells else (firsts[:0], firsts[:0])
        if not simplices.size:
            distinct = np.unique(firsts)
            cells, simplices = (
                None,
                distinct[triangulate(positions[distinct][:, axes_of(positions)])],
            )
            owners = np.arange(len(simplices))
        elif (firsts != np.arange(len(firsts))).any():  # pieces may overlap by ghost cells
            kept = np.unique(random_keys(len(firsts))[simplices].sum(axis=1), return_index=True)[1]
            simplices, owners = simplices[np.sort(kept)], owners[np.sort(kept)]
        return cls(positions, firsts, simplices, cells, owners, boundaries or {})

    @property
    def dimension(self) -> int:
        """1 for a curve, 2 for an area or a surface, and 3 for a volume."""
        return self.simplices.shape[1] - 1

    @property
    def is_cloud(self) -> bool:
        """Whether the simplices are our own guess."""
        return self.cells is None

    @cached_property
    def centres(self) -> np.ndarray:
        """The mean of each cell's nodes. A cloud's cells are its points."""
        if self.cells is None:
            return self.positions
        means = np.column_stack([self.cells.means(column) for column in self.positions.T])
        return np.where(np.isnan(means), self.positions[0], means)  # an empty cell is anywhere

    def moved_to(self, positions: np.ndarray) -> "Domain":
        """Return the same mesh with its nodes elsewhere."""
        return replace(self, positions=positions)


def axes_of(*meshes: np.ndarray) -> np.ndarray:
    """Return the axes along which any of these sets of nodes extends; at least two."""
    extents = np.max([np.ptp(one, axis=0) / np.ptp(one, axis=0).max() for one in meshes], axis=0)
    return np.sort(np.argsort(-extents, kind="stable")[: max(2, np.sum(extents > SLACK))])


def _firsts(positions: np.ndarray) -> np.ndarray:
    reach = _SAME_NODE * np.ptp(positions, axis=0).max()
    pairs = KDTree(positions, balanced_tree=False).query_pairs(reach, output_type="ndarray")
    groups = components(pairs, len(positions))
    return np.unique(groups, return_index=True)[1][groups].astype(np.int32)
