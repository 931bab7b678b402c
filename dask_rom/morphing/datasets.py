"""Meshes in Datasets, in the one form that morphing works with.

That has ``x``, ``y`` and ``z`` along the dim ``node``, any cells in the coordinates ``cells_…``,
and fields whose first dim of space is ``node`` or ``cell``.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from dask_rom.errors import InputError
from dask_rom.formats.cells import AXES, CELLS, PLACES, Cells
from dask_rom.formats.mesh import SLACK, cells_of, grid_cells
from dask_rom.morphing.domain import Domain
from dask_rom.morphing.transfer import Transfer

#: The coordinate that lists the nodes of each named boundary in turn. Its attributes ``names`` and
#: ``counts`` say which they are.
BOUNDARIES = "boundary_nodes"


def as_mesh(
    labels: xr.Dataset, boundaries: Mapping[str, np.ndarray] | None = None
) -> tuple[xr.Dataset, dict[str, tuple[str, ...]]]:
    """Return coordinates in our form, and the dims that have become ``node`` and ``cell``.

    They may be those of a mesh, a cloud or a grid. `boundaries` has the positions on each.
    """
    given = {name: labels.variables[name] for name in AXES if name in labels.variables}
    order = [dim for dim in AXES[::-1] if dim in given]  # in which VTK numbers a grid's nodes
    spanned = {str(dim): n for one in given.values() for dim, n in one.sizes.items() if n > 1}
    sizes = {dim: spanned[dim] for dim in (*order, *spanned) if dim in spanned}
    if not sizes or "time" in sizes:
        raise InputError(
            "It does not say where its nodes are. Give that with --coord x=... and --coord y=..., "
            "and any cells with --coord triangles=...."
        )
    dims = {"node": tuple(sizes), "cell": ("cell",)}
    mesh, is_grid = labels.drop_vars(given), bool(sizes.keys() & AXES)
    if dims["node"] != ("node",):
        dims["cell"] = tuple(f"{dim}_cell" for dim in sizes) if is_grid else ("cell",)
        mesh = mesh.drop_dims([*dims["node"], *dims["cell"]], errors="ignore")
    if len(sizes) > 1 or is_grid:
        mesh = mesh.assign_coords(Cells.of(grid_cells(tuple(sizes.values()))).coordinates())
    for name in AXES:
        one = given.get(name, xr.Variable((), 0.0))
        one = one.squeeze([dim for dim in one.dims if dim not in sizes]).to_base_variable()
        mesh.coords[name] = ("node", one.set_dims(sizes).values.astype(float).ravel(), one.attrs)
    return _with_boundaries(mesh, boundaries) if boundaries else mesh, dims


def _with_boundaries(mesh: xr.Dataset, boundaries: Mapping[str, np.ndarray]) -> xr.Dataset:
    positions = positions_of(mesh)
    tree = KDTree(positions, balanced_tree=False)
    reach, members = SLACK * np.abs(positions).max(), {}  # a patch may be in single precision
    for name, points in boundaries.items():
        gaps, nodes = tree.query(points, distance_upper_bound=reach)
        if np.isfinite(gaps).any():
            members[name] = np.unique(nodes[np.isfinite(gaps)])
    if not members:
        return mesh
    attrs = {"names": list(members), "counts": list(map(len, members.values()))}
    nodes = np.concatenate(list(members.values()))
    return mesh.assign_coords({BOUNDARIES: ("boundary_node", nodes, attrs)})


def positions_of(mesh: xr.Dataset) -> np.ndarray:
    """Return the nodes as ``(node, 3)``."""
    return np.column_stack([mesh[name].values for name in AXES])


def domain_of(mesh: xr.Dataset) -> Domain:
    """Return the region that a mesh covers."""
    named, cells = {}, cells_of(mesh)
    if cells and not 0 <= cells.nodes.min(initial=0) <= cells.nodes.max(initial=0) < len(mesh["x"]):
        raise InputError("Its cells refer to nodes that it does not have.")
    if (listed := mesh.variables.get(BOUNDARIES)) is not None:
        members = np.split(listed.values, np.cumsum(listed.attrs["counts"])[:-1])
        named = dict(zip(listed.attrs["names"], members, strict=True))
    return Domain.of(positions_of(mesh), cells, named)


def geometry_in(mesh: xr.Dataset) -> list[str]:
    """Return the names of the coordinates that belong to the mesh itself."""
    return [
        str(name)
        for name, one in mesh.variables.items()
        if str(name).startswith(CELLS) or name == BOUNDARIES or set(one.dims) & set(PLACES)
    ]


@dataclass(frozen=True, eq=False)
class Crossing:
    """Takes fields from a domain to the nodes and the cells' centres of another mesh."""

    source: Domain
    nodes: np.ndarray
    centres: np.ndarray

    def __call__(self, values: np.ndarray, place: str, axis: int = 0) -> np.ndarray:
        """Return a field that lies along this axis, and on this place, on the other mesh."""
        transfer = self._of_nodes if place == "node" else self._of_cells
        return np.moveaxis(transfer(np.moveaxis(values, axis, 0)), 0, axis)

    @cached_property
    def _of_nodes(self) -> Transfer:
        return Transfer(self.source, self.nodes, on_cells=False)

    @cached_property
    def _of_cells(self) -> Transfer:
        return Transfer(self.source, self.centres, on_cells=True)
