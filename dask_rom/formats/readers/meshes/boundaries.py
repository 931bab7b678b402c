"""The places on a mesh's named boundaries. Runs in VTK's process."""

from collections.abc import Sequence

import numpy as np

from dask_rom.formats.cells import AXES, CELLS, Cells
from dask_rom.formats.readers.meshes.blocks import Leaf
from dask_rom.formats.readers.meshes.geometry import geometry_of
from dask_rom.formats.readers.meshes.openers.plain import as_values

#: The cell data in which meshio keeps the numbers of Gmsh's physical groups.
_GROUPS = "gmsh:physical"


def named_boundaries(chosen: Sequence[Leaf], others: Sequence[Leaf]) -> dict[str, np.ndarray]:
    """Return the nodes of each block, and of each of Gmsh's groups, of a lower dimension."""
    highest = max(leaf.mesh.GetMaxSpatialDimension() for leaf in chosen)
    found: dict[str, list[np.ndarray]] = {}
    for leaf in others:
        if leaf.mesh.GetMaxSpatialDimension() < highest and leaf.path:
            found.setdefault(leaf.path[-1], []).append(_nodes_of(leaf))
    for leaf in chosen:
        if groups := leaf.mesh.GetCellData().GetArray(_GROUPS):
            nodes, cells, numbers = _nodes_of(leaf), _cells_of(leaf), as_values(groups)
            is_lower = cells.dimensions < highest
            for number in np.unique(numbers[is_lower]):
                is_on = np.repeat(is_lower & (numbers == number), cells.sizes)
                found.setdefault(f"{number:g}", []).append(nodes[cells.nodes[is_on]])
    return {name: np.vstack(parts) for name, parts in found.items()}


def _nodes_of(leaf: Leaf) -> np.ndarray:
    listed = geometry_of([leaf.mesh], is_legacy=True, detail="nodes").coordinates
    return np.column_stack([listed[name][1] for name in AXES])


def _cells_of(leaf: Leaf) -> Cells:
    listed = geometry_of([leaf.mesh], is_legacy=True, detail="cells").coordinates
    return Cells.of({n.removeprefix(CELLS): v for n, (_, v) in listed.items() if n not in AXES})
