"""How a Dataset describes a mesh.

The coordinates ``x``, ``y`` and ``z`` lie along the dim of the nodes. For each type of cell,
``cells_<type>`` has a row of node numbers per cell; the types are meshio's. If the nodes move,
the field ``node_position`` says where to.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

AXES = ("x", "y", "z")
CELLS = "cells_"
POSITION = "node_position"
_DIRECTIONS = {"x": 0, "lon": 0, "longitude": 0, "y": 1, "lat": 1, "latitude": 1, "z": 2}
_GRID_CELLS: dict[int, tuple[str, list[tuple[int, ...]]]] = {
    1: ("line", [(0,), (1,)]),
    2: ("quad", [(0, 0), (1, 0), (1, 1), (0, 1)]),
    3: ("hexahedron", [(i, j, k) for k in (0, 1) for i, j in [(0, 0), (1, 0), (1, 1), (0, 1)]]),
}


def cell_coordinate(kind: str, nodes: np.ndarray) -> tuple[str, xr.Variable]:
    """Return the name and variable that hold cells of one type."""
    return CELLS + kind, xr.Variable((f"{kind}_cell", f"{kind}_corner"), nodes.astype(np.int64))


def cells_of(dataset: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the node numbers of each type of cell, in the order in which cell data lists them."""
    names = sorted(str(name) for name in dataset.coords if str(name).startswith(CELLS))
    return {name.removeprefix(CELLS): dataset[name].values for name in names}


def node_positions(dataset: xr.Dataset, dims: Iterable[object]) -> tuple[str, list[str]] | None:
    """Return which of these dims runs over nodes, and the coordinates that place them."""
    for dim in dims:
        names = [name for name in AXES if name in dataset.coords and dataset[name].dims == (dim,)]
        if names and dim not in AXES:
            return str(dim), names
    return None


def directions(dims: Sequence[str]) -> dict[str, int]:
    """Return each dim's place among x, y, z: the one that its name says, or else the next free."""
    named = {_DIRECTIONS[dim.lower()]: dim for dim in dims if dim.lower() in _DIRECTIONS}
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
