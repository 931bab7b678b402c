"""How a Dataset describes a mesh.

The coordinates ``x``, ``y`` and ``z`` lie along the dim of the nodes. Those whose names begin
with ``cells_`` hold the cells, as `dask_rom.formats.cells` describes. If the nodes move, the field
``node_position`` says where to. A grid from VTK has the dims ``z``, ``y`` and ``x`` instead, and
``z_cell``, ``y_cell`` and ``x_cell`` for its cells.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from dask_rom.formats.cells import AXES, CELLS, Cells, table_dims
from dask_rom.formats.cells import POSITION as POSITION

#: Positions in single precision are no more exact than this share of their span.
SLACK = 1e-6
_DIRECTIONS = {"x": 0, "lon": 0, "longitude": 0, "y": 1, "lat": 1, "latitude": 1, "z": 2}
_GRID_CELLS: dict[int, tuple[str, list[tuple[int, ...]]]] = {
    1: ("line", [(0,), (1,)]),
    2: ("quad", [(0, 0), (1, 0), (1, 1), (0, 1)]),
    3: ("hexahedron", [(i, j, k) for k in (0, 1) for i, j in [(0, 0), (1, 0), (1, 1), (0, 1)]]),
}


def cell_coordinate(kind: str, nodes: np.ndarray) -> tuple[str, xr.Variable]:
    """Return the name and variable that hold cells of one type; perhaps a table for each run."""
    dims = ("run", *table_dims(kind))[-max(nodes.ndim, 2) :]
    return CELLS + kind, xr.Variable(dims, nodes.astype(np.int64))


def cells_of(dataset: xr.Dataset) -> Cells | None:
    """Return the mesh's cells, in the order in which cell data lists them."""
    names = [str(name) for name in dataset.coords if str(name).startswith(CELLS)]
    arrays = {name.removeprefix(CELLS): dataset[name].values for name in names}
    return Cells.of(arrays) if arrays else None


def node_positions(dataset: xr.Dataset, dims: Iterable[object]) -> tuple[str, list[str]] | None:
    """Return which of these dims runs over nodes, and the coordinates that place them."""
    for dim in dims:
        names = [name for name in AXES if name in dataset.coords and dataset[name].dims == (dim,)]
        if names and dim not in AXES:
            return str(dim), names
    return None


def cell_centres(dataset: xr.Dataset, count: int | None) -> xr.Dataset | None:
    """Return the positions of a mesh's cells, if it has this many, as if they were nodes."""
    mesh = node_positions(dataset, dataset.dims)
    cells = cells_of(dataset) if mesh and count else None
    if not mesh or not cells or len(cells.types) != count:
        return None
    centres = {}
    for name in mesh[1]:
        nodes = dataset[name]
        means = np.nan_to_num(cells.means(nodes.values), nan=float(nodes[0]))
        # In a mesh that is one cell deep, rounding must not pass for a third direction.
        is_flat = np.ptp(means) <= SLACK * np.ptp(nodes.values)
        centres[name] = ("cell", np.full(count, means[0]) if is_flat else means, nodes.attrs)
    return xr.Dataset(coords=centres)


def directions(dims: Sequence[str]) -> dict[str, int]:
    """Return each dim's place among x, y, z: the one that its name says, or else the next free."""
    axes = {dim: dim.lower().removesuffix("_cell") for dim in dims}
    named = {_DIRECTIONS[axis]: dim for dim, axis in axes.items() if axis in _DIRECTIONS}
    free = (place for place in itertools.count() if place not in named)
    places = {dim: place for place, dim in named.items()}
    return {dim: places[dim] if dim in places else next(free) for dim in dims}


def grid_cells(shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Return the cells between the points of a grid, numbered in C order."""
    long = tuple(n for n in shape if n > 1)
    if not long:
        return {"vertex": np.zeros((1, 1), int)}
    kind, corners = _GRID_CELLS[len(long)]
    numbers = np.arange(np.prod(long)).reshape(long)
    shifted = [
        numbers[tuple(slice(i, n - 1 + i) for i, n in zip(corner, long, strict=True))].ravel()
        for corner in corners
    ]
    return {kind: np.stack(shifted, axis=1)}
