"""VTK meshes through meshio, and the index files that make time series of them."""

import json
import os
import tempfile
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import xarray as xr

from dask_rom.errors import InputError, require_module
from dask_rom.formats.mesh import AXES, cell_coordinate
from dask_rom.formats.readers.contents import FileArray, FileContents
from dask_rom.formats.readers.reader import Reader
from dask_rom.store.location import Location

SERIES_SUFFIXES = (".pvd", ".series")


def read_vtk(location: Location, stack: ExitStack) -> FileContents:
    """Load a ``.vtk`` or ``.vtu`` file: point data along ``node``, cell data along ``cell``."""
    meshio = require_module("meshio", "vtk", f"Reading {location}")
    path = Path(location.url)
    is_legacy = location.suffix == ".vtk"
    # meshio needs a local file; and a final newline after binary data, which some writers omit.
    if not location.is_local or (is_legacy and not _ends_with_newline(path)):
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), location.name)
        path.write_bytes((location.read() or b"") + b"\n")
    # Not meshio.read, which ends the process on a bad file.
    mesh = (meshio.vtk if is_legacy else meshio.vtu).read(str(path))
    blocks = sorted(range(len(mesh.cells)), key=lambda i: mesh.cells[i].type)
    arrays = {name: _array(values, "node") for name, values in mesh.point_data.items()}
    for name, values in mesh.cell_data.items():
        joined = np.concatenate([values[i] for i in blocks])
        arrays[f"{name}_cell" if name in arrays else name] = _array(joined, "cell")
    coords = {
        name: xr.Variable("node", column.astype(float))
        for name, column in zip(AXES, mesh.points.T, strict=False)
    }
    if not any(block.type.startswith("poly") for block in mesh.cells):  # those have no fixed width
        coords |= dict(cell_coordinate(kind, nodes) for kind, nodes in mesh.cells_dict.items())
    attrs = {
        name: np.ravel(value)[0] for name, value in mesh.field_data.items() if np.size(value) == 1
    }
    return FileContents(arrays, xr.Dataset(coords=coords, attrs=attrs))


def read_series(location: Location) -> list[tuple[float, Location]]:
    """Return the time and file of each step in a ParaView ``.pvd`` or ``.series`` index."""
    data = location.read() or b""
    try:
        if location.suffix == ".series":
            steps = [(float(item["time"]), item["name"]) for item in json.loads(data)["files"]]
        else:
            items = ElementTree.fromstring(data).iter("DataSet")
            steps = [(float(item.attrib["timestep"]), item.attrib["file"]) for item in items]
    except (ElementTree.ParseError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{location} is not a time series that ParaView reads: {error}.") from None
    if not steps:
        raise InputError(f"{location} lists no files.")
    return [(time, location.sibling(str(name).replace("\\", "/"))) for time, name in steps]


def _ends_with_newline(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() == b"\n"


def _array(values: np.ndarray, dim: str) -> FileArray:
    columns = values.reshape(len(values), -1)
    if columns.shape[1] == 1:
        return FileArray.in_memory(columns[:, 0], (dim,))
    width = columns.shape[1]
    return FileArray.in_memory(columns, (dim, "component" if width == 3 else f"component_{width}"))


READERS = (Reader.without_blocks((".vtk", ".vtu"), read_vtk),)
