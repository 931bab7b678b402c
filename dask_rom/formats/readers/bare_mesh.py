"""A mesh without its fields: that of a new design, or the named boundaries of a run's."""

from contextlib import ExitStack

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.formats.cells import AXES, CELLS, POSITION
from dask_rom.formats.mesh import cell_coordinate
from dask_rom.formats.readers.choice import is_mesh, open_file
from dask_rom.formats.readers.meshes.source import MeshSource
from dask_rom.formats.readers.meshes.steps import Steps
from dask_rom.store.location import Location

#: The names under which a file of arrays may have its nodes, as ``(node, axis)``.
_POSITIONS = (POSITION, "points", "nodes")


def read_boundaries(location: Location, block: str | None) -> dict[str, np.ndarray]:
    """Return the positions of the nodes on each named boundary."""
    if not is_mesh(location):
        return {}
    with ExitStack() as stack:
        named = MeshSource(location, block, stack).read(0, "boundaries").coordinates
    return {name: positions for name, (_, positions) in named.items()}


def read_mesh(location: Location, block: str | None) -> xr.Dataset:
    """Return the coordinates of a file's nodes and cells."""
    if is_mesh(location):
        with ExitStack() as stack:
            source = MeshSource(location, block, stack)
            labels = Steps(source, source.read(0, "cells"), 0).contents().labels
        return labels.drop_vars("time", errors="ignore")
    with open_file(location) as contents:
        labels, arrays = contents.labels.compute(), contents.arrays
        if listed := [name for name in _POSITIONS if name in arrays]:
            labels = cloud_of(arrays[listed[0]].load())
        elif columns := [name for name in AXES if name in arrays]:
            labels = xr.Dataset(coords={n: ("node", arrays[n].load().ravel()) for n in columns})
        for name in (name for name in arrays if name == "triangles" or name.startswith(CELLS)):
            kind = "triangle" if name == "triangles" else name.removeprefix(CELLS)
            labels = labels.assign_coords(dict([cell_coordinate(kind, arrays[name].load())]))
    if not labels.variables.keys() & AXES:
        raise InputError(
            f"{location} has no nodes, as x, y and z or as points. {contents.listing()}"
        )
    return labels


def cloud_of(points: np.ndarray) -> xr.Dataset:
    """Return points ``(node, axis)`` as coordinates."""
    if points.ndim != 2 or not 0 < points.shape[1] <= len(AXES) or points.dtype.kind not in "fiu":
        raise InputError(
            f"A mesh's nodes must be numbers as (node, 2) or (node, 3), not {points.dtype} of the "
            f"shape {points.shape}."
        )
    return xr.Dataset(coords={x: ("node", one) for x, one in zip(AXES, points.T, strict=False)})
