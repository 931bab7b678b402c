"""Fields as VTK files for ParaView: a file per snapshot, and a ``.pvd`` index of several."""

from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import PurePath
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from dask_rom.errors import InputError, warn
from dask_rom.formats.cells import AS_IN_FILE, AXES, CELLS, CURVING, POSITION, WEDGE_ORDER, Cells
from dask_rom.formats.mesh import cells_of, directions, grid_cells, node_positions
from dask_rom.formats.writers.blocks import snapshots_of
from dask_rom.formats.writers.vtk_files import Arrays, LegacyWriter, XmlWriter
from dask_rom.store.location import Location


def write_vtk(dataset: xr.Dataset, location: Location, *, overwrite: bool) -> Location:
    """Write every snapshot of every run, and return the file to open in ParaView."""
    mesh = _mesh_of(dataset)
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
    roles = _curving_fields(dataset)
    if roles and suffix == ".vtk":
        raise InputError("A .vtk file would change the shape of this mesh's cells. Write .vtu.")
    writer = (
        LegacyWriter(mesh.cells)
        if suffix == ".vtk"
        else XmlWriter(mesh.cells, roles, _component_names(dataset))
    )
    for snapshot, file in zip(snapshots_of(dataset), files, strict=True):
        point_data, cell_data = _arrays(snapshot, mesh)
        nodes = point_data.pop(POSITION, mesh.points)
        with file.staged() as path, path.open("wb") as stream:
            writer.write(stream, nodes, point_data, cell_data)
    if index:
        index.write(_index(dataset, steps, files))
    return index or files[0]


@dataclass(frozen=True, eq=False)
class _Mesh:
    points: np.ndarray
    cells: Cells
    #: The dims that run over the points and over the cells, the slowest first.
    point_dims: tuple[str, ...]
    cell_dims: tuple[str, ...] = ()


def _mesh_of(dataset: xr.Dataset) -> _Mesh:
    if mesh := node_positions(dataset, dataset.dims):
        points = _points({name: dataset[name].values for name in mesh[1]})
        cells = cells_of(_with_upright_wedges(dataset, points)) or Cells.of(
            {"vertex": np.arange(len(points))[:, None]}
        )
        has_cell_data = mesh[0] != "cell" and dataset.sizes.get("cell") == len(cells.types)
        return _Mesh(points, cells, (mesh[0],), ("cell",) if has_cell_data else ())
    if set(AXES) <= set(dataset.dims) and any(f"{x}_cell" in dataset.dims for x in AXES):
        return _vtk_grid(dataset)
    widest = max(dataset.data_vars.values(), key=lambda array: array.ndim)
    others = ("run", "time", "component")
    dims = [str(dim) for dim in widest.dims if not str(dim).startswith(others)]
    if len(dims) == 1 and (levels := _levels(dataset, dims[0])):
        points = _points({name: _numbers(dataset[name]) for name in levels})
        return _Mesh(points, Cells.of({"vertex": np.arange(len(points))[:, None]}), (dims[0],))
    if not 1 <= len(dims) <= 3:
        raise InputError(f"VTK needs one to three space dims, not {dims}. Write .nc instead.")
    dims.sort(key=directions(dims).__getitem__)
    axes = [_numbers(dataset[dim]) for dim in dims]
    columns = [grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")]
    tables = grid_cells(tuple(map(len, axes)))
    if "hexahedron" in tables and sum(axis[0] > axis[-1] for axis in axes) % 2:
        tables["hexahedron"] = np.roll(tables["hexahedron"], 4, axis=1)  # else inside out
    return _Mesh(_points(dict(zip(dims, columns, strict=True))), Cells.of(tables), tuple(dims))


def _with_upright_wedges(dataset: xr.Dataset, points: np.ndarray) -> xr.Dataset:
    """Turn a user's wedges so that they have a positive volume in VTK 9.7, if that is installed.

    That version turned its wedge inside out. Those from a file go back as they came.
    """
    wedges = dataset.coords.get(f"{CELLS}wedge")
    if wedges is None or wedges.attrs == AS_IN_FILE or _vtk_version() < (9, 7):
        return dataset
    edges = points[wedges.values[:, 1:4]] - points[wedges.values[:, :1]]
    is_turned = np.linalg.det(edges)[:, None] > 0  # they are turned again as they leave the table
    rows = np.where(is_turned, wedges.values[:, WEDGE_ORDER], wedges.values)
    return dataset.assign_coords({wedges.name: wedges.variable.copy(data=rows)})


def _vtk_version() -> tuple[int, ...]:
    with suppress(metadata.PackageNotFoundError):
        return tuple(map(int, metadata.version("vtk").split(".")[:2]))
    return ()


def _curving_fields(dataset: xr.Dataset) -> dict[str, str]:
    """Return the fields that give curved cells their shape, by the roles that VTK knows."""
    roles = {role: dataset.attrs[key] for key, (_, role) in CURVING.items() if key in dataset.attrs}
    for name in set(roles.values()) - set(dataset.data_vars):
        warn(f"The field {name!r} is not written, so the mesh's curved cells have another shape.")
    return {role: name for role, name in roles.items() if name in dataset.data_vars}


def _component_names(dataset: xr.Dataset) -> dict[str, list[str]]:
    names = {}
    for field, array in dataset.data_vars.items():
        for label in (f"{start}{dim}_name" for dim in array.dims for start in ("", f"{field}_")):
            if "component" in label and label in array.coords:
                names[str(field)] = list(map(str, array[label].values))
    return names


def _vtk_grid(dataset: xr.Dataset) -> _Mesh:
    """Return a grid that VTK gave us, with its nodes and cells numbered as they were."""
    dims = AXES[::-1]
    grids = np.meshgrid(*(dataset[dim].values for dim in dims), indexing="ij")
    [(kind, rows)] = grid_cells(grids[0].shape).items()
    # Corners go round with x first, as in VTK, and not with the slowest dim first.
    order = {"quad": [0, 3, 2, 1], "hexahedron": [0, 4, 7, 3, 1, 5, 6, 2]}.get(kind, slice(None))
    return _Mesh(
        _points({dim: grid.ravel() for dim, grid in zip(dims, grids, strict=True)}),
        Cells.of({kind: rows[:, order]}),
        tuple(dim for dim in dims if dataset.sizes[dim] > 1),
        tuple(f"{dim}_cell" for dim in dims if f"{dim}_cell" in dataset.dims),
    )


def _levels(dataset: xr.Dataset, dim: str) -> list[str]:
    """Return the dims that were stacked into this one, if VTK has room for them."""
    names = list(dataset.indexes[dim].names) if dim in dataset.indexes else []
    return names if 1 < len(names) <= 3 else []


def _points(columns: dict[str, np.ndarray]) -> np.ndarray:
    points = np.zeros((len(next(iter(columns.values()))), 3))
    for name, place in directions(list(columns)).items():
        points[:, place] = columns[name]
    return points


def _arrays(snapshot: xr.Dataset, mesh: _Mesh) -> tuple[Arrays, Arrays]:
    point_data: Arrays = {}
    cell_data: Arrays = {}
    for name, array in snapshot.data_vars.items():
        on_cells = _is_on(array, mesh.cell_dims)
        dims = mesh.cell_dims if on_cells else mesh.point_dims
        if not _is_on(array, dims):
            raise InputError(
                f"{name!r} has dims {array.dims}, so it is not on the VTK mesh {mesh.point_dims}. "
                "Choose other fields with --field, or write .nc."
            )
        values = array.transpose(*dims, ...).values
        values = values.reshape(-1, int(np.prod(values.shape[len(dims) :])))
        (cell_data if on_cells else point_data)[str(name)] = values
    return point_data, cell_data


def _is_on(array: xr.DataArray, dims: tuple[str, ...]) -> bool:
    return bool(dims) and set(dims) <= set(array.dims)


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
