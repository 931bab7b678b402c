"""Fields as VTK files for ParaView: a file per snapshot, and a ``.pvd`` index of several."""

from pathlib import PurePath
from typing import Any
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from dask_rom.errors import InputError, require_module
from dask_rom.formats.mesh import POSITION, cells_of, directions, grid_cells, node_positions
from dask_rom.formats.writers.blocks import snapshots_of
from dask_rom.store.location import Location


def write_vtk(dataset: xr.Dataset, location: Location, *, overwrite: bool) -> Location:
    """Write every snapshot of every run, and return the file to open in ParaView."""
    meshio = require_module("meshio", "vtk", "Writing VTK")
    point_dims, points, cells = _geometry(dataset)
    counts = {dim: dataset.sizes[dim] for dim in ("run", "time") if dim in dataset.dims}
    steps = [dict(zip(counts, index, strict=True)) for index in np.ndindex(*counts.values())]
    stem, suffix = PurePath(location.name).stem, ".vtk" if location.suffix == ".vtk" else ".vtu"
    if len(steps) == 1 and location.suffix != ".pvd":
        files, index = [location], None
    else:
        tags = ["".join(f"_{dim}{i:04d}" for dim, i in step.items()) for step in steps]
        files = [location.sibling(stem + tag + suffix) for tag in tags]
        # A .pvd cannot list legacy files, but ParaView groups numbered ones by itself.
        index = location.sibling(f"{stem}.pvd") if suffix == ".vtu" else None
    for file in (*files, *filter(None, [index])):
        file.check_vacant(overwrite=overwrite)
    for snapshot, file in zip(snapshots_of(dataset), files, strict=True):
        point_data, cell_data = _arrays(snapshot, point_dims, cells)
        nodes = point_data.pop(POSITION, points)
        with file.staged() as path:
            meshio.Mesh(nodes, cells, point_data, cell_data).write(path, suffix[1:])
    if index:
        index.write(_index(dataset, steps, files))
    return index or files[0]


def _geometry(dataset: xr.Dataset) -> tuple[tuple[str, ...], np.ndarray, dict[str, np.ndarray]]:
    """Return the dims that run over the points, the points, and the cells."""
    dims: tuple[str, ...]
    if mesh := node_positions(dataset, dataset.dims):
        dims, columns = (mesh[0],), [dataset[name].values for name in mesh[1]]
        places = directions(mesh[1])
        cells = cells_of(dataset) or {"vertex": np.arange(len(columns[0]))[:, None]}
    else:
        widest = max(dataset.data_vars.values(), key=lambda array: array.ndim)
        others = ("run", "time", "component")
        dims = tuple(str(dim) for dim in widest.dims if not str(dim).startswith(others))
        if not 1 <= len(dims) <= 3:
            raise InputError(f"VTK needs one to three space dims, not {dims}. Write .nc instead.")
        places = dict(sorted(directions(dims).items(), key=lambda item: item[1]))
        dims = tuple(places)
        axes = [_numbers(dataset[dim]) for dim in dims]
        columns = [grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")]
        cells = grid_cells(tuple(map(len, axes)))
        if "hexahedron" in cells and sum(axis[0] > axis[-1] for axis in axes) % 2:
            cells["hexahedron"] = np.roll(cells["hexahedron"], 4, axis=1)  # else inside out
    points = np.zeros((len(columns[0]), 3))
    points[:, list(places.values())] = np.transpose(columns)
    return dims, points, cells


def _arrays(
    snapshot: xr.Dataset, point_dims: tuple[str, ...], cells: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, Any]]:
    point_data, cell_data = {}, {}
    edges = np.cumsum([len(block) for block in cells.values()])
    for name, array in snapshot.data_vars.items():
        on_cells = array.sizes.get("cell") == edges[-1] and "cell" not in point_dims
        dims = ("cell",) if on_cells else point_dims
        if not set(dims) <= set(array.dims):
            raise InputError(
                f"{name!r} has dims {array.dims}, so it is not on the VTK mesh {point_dims}. "
                "Choose other fields with --field, or write .nc."
            )
        values = array.transpose(*dims, ...).values
        values = values.reshape(-1, int(np.prod(values.shape[len(dims) :])))
        values = values[:, 0] if values.shape[1] == 1 else values
        label = "_".join(str(name).split())  # the legacy format ends a name at a space
        if on_cells:
            cell_data[label] = np.split(values, edges[:-1])
        else:
            point_data[label] = values
    return point_data, cell_data


def _numbers(coordinate: xr.DataArray) -> np.ndarray:
    return coordinate.values if coordinate.dtype.kind in "fiu" else np.arange(coordinate.size)


def _index(dataset: xr.Dataset, steps: list[dict[str, int]], files: list[Location]) -> bytes:
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    times = (
        np.atleast_1d(_numbers(dataset["time"]))
        if "time" in {*dataset.dims, *dataset.coords}
        else None
    )
    for step, file in zip(steps, files, strict=True):
        run = step.get("run", 0)
        # Steady runs play as time steps; otherwise each run is a part.
        time, part = (run, 0) if times is None else (times[step.get("time", 0)], run)
        ElementTree.SubElement(
            collection, "DataSet", timestep=repr(float(time)), part=str(part), file=file.name
        )
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)
