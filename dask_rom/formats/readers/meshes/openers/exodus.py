"""Exodus II. VTK builds the blocks, and we correct them from the NetCDF file.

VTK rounds the nodes to single precision, skips the global variables, reads steps that were never
written, and may give a scalar's name to a vector. For meshio's files, it gives stray memory.
"""

import re
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from dask_rom.errors import InputError
from dask_rom.formats.cells import COMPONENTS
from dask_rom.formats.readers.arrays import netcdf_classic
from dask_rom.formats.readers.meshes.blocks import Leaf, leaves_of
from dask_rom.formats.readers.meshes.kinds import exodus_pieces
from dask_rom.formats.readers.meshes.messages import MeshError, Part
from dask_rom.formats.readers.meshes.openers.base import (
    Reading,
    arrays_in,
    as_points,
    fields_on,
    name_components,
)
from dask_rom.formats.readers.meshes.openers.plain import (
    as_values,
    field_data,
    new_reader,
    output_at,
    times_of,
)

#: The array in which VTK tells each node's number in the file, from 1.
_NODE_NUMBERS = "ImplicitNodeId"
#: The lists of names of the variables that are not read, and what those lie on.
_UNREAD = {
    "name_nset_var": "node sets",
    "name_sset_var": "side sets",
    "name_edge_var": "edges",
    "name_face_var": "faces",
    "name_elset_var": "element sets",
}


class ExodusFile:
    """A file, or all the pieces of one that was written in parallel."""

    def __init__(self, part: Part, block: str | None) -> None:
        path = Path(part.path)
        pieces = [path.with_name(name) for name in exodus_pieces(path.name)]
        for piece in pieces or [path]:
            _check_whole(piece)
        if len({_times(piece) for piece in pieces}) > 1:
            raise MeshError("its pieces have different times")
        self._path = (pieces or [path])[0]
        with netCDF4.Dataset(self._path) as file:
            if "time_whole" in file.variables and np.ma.is_masked(file["time_whole"][:]):
                raise MeshError("it is cut short: one of its times was never written")
            self._nodes = None if pieces else _nodes(file)
            self._names = [_names(file, f"name_{place}_var") for place in ("nod", "elem")]
            names = _names(file, "name_glo_var")
            table = np.ma.filled(file["vals_glo_var"][:], np.nan) if names else np.empty((0, 0))
            self._globals = dict(zip(names, table.T, strict=True))
            self._unread = {
                name: f"lies on {place}, whose variables are not read."
                for key, place in _UNREAD.items()
                for name in _names(file, key)
            }
        self._reader = _reader_of_pieces(pieces) if pieces else _reader_of_file(path, block)
        self.times = times_of(self._reader)

    def read(self, step: int) -> Reading:
        """Return a step."""
        whole = output_at(self._reader, self.times, step)
        with netCDF4.Dataset(self._path) as file:
            leaves = [self._corrected(leaf, file, step) for leaf in leaves_of(whole, ())]
        totals = {name: np.array(v[step]) for name, v in self._globals.items() if len(v)}
        settings = {name: v for name, v in field_data(whole).items() if v.size == 1}
        return Reading(leaves, settings, self._unread, self._notes_on_tensors(leaves), totals)

    def _notes_on_tensors(self, leaves: Sequence[Leaf]) -> list[str]:
        """Say so where a tensor's components, in MOOSE's order, are taken for a vector's."""
        names = {name for names in self._names for name in names}
        vectors = {array.GetName() for leaf in leaves for array in fields_on(leaf.mesh)} - names
        return [
            f"{name}x and {name}y are not fields of their own, but the first components of {name}."
            for name in sorted(vectors)
            if re.search("_[xyz]$", name) and f"{name}x" in names
        ]

    def _corrected(self, leaf: Leaf, file: Any, step: int) -> Leaf:
        mesh = leaf.mesh.NewInstance()
        mesh.DeepCopy(leaf.mesh)  # the reader keeps its arrays for the next step
        if self._nodes is None:  # the reader of pieces joins components rightly, and keeps doubles
            for array in (array for array in fields_on(mesh) if not array.HasAComponentName()):
                name_components(array, COMPONENTS.get(array.GetNumberOfComponents(), ()))
        elif numbers := (on_nodes := mesh.GetPointData()).GetArray(_NODE_NUMBERS):
            own = as_values(numbers) - 1
            mesh.SetPoints(as_points(self._nodes[own]))
            on_nodes.RemoveArray(_NODE_NUMBERS)
            _named(mesh.GetCellData(), self._names[1])
            for array, variables in _named(on_nodes, self._names[0]):
                columns = as_values(array).reshape(len(own), -1).T
                for column, number in zip(columns, variables, strict=False):
                    column[:] = _on_nodes(file, number, step)[own]
        for values in map(as_values, fields_on(mesh)):
            if (is_unwritten := values == netCDF4.default_fillvals["f8"]).any():
                values[is_unwritten] = np.nan
        return Leaf(leaf.path, mesh)


def _named(data: Any, names: Sequence[str]) -> list[tuple[Any, list[int]]]:
    """Return each array with the numbers of the variables in it, having put its names right.

    VTK joins ``ux`` and ``uy`` to ``u``, and adds an underscore to a name that is taken.
    """
    lower = [name.lower() for name in names]
    vectors = [array for array in arrays_in(data) if array.GetNumberOfComponents() > 1]
    for vector in (vector for vector in vectors if vector.GetName() in names):
        scalar = data.GetArray(f"{(name := vector.GetName())}_")
        if scalar and scalar.GetNumberOfComponents() == 1 and scalar.GetName() not in names:
            vector.SetName(f"{name}_")
            scalar.SetName(name)
    found = []
    for array in arrays_in(data):
        name, is_vector = array.GetName(), array.GetNumberOfComponents() > 1
        if not is_vector:
            found.append((array, [names.index(name)] if names.count(name) == 1 else []))
        for stem in (name, name.removesuffix("_")) if is_vector else ():
            starts = [i for i, own in enumerate(names) if own in (f"{stem}x", f"{stem}X")]
            if starts and lower[starts[0] + 1 : starts[0] + 2] == [f"{stem}y".lower()]:
                has_z = lower[starts[0] + 2 : starts[0] + 3] == [f"{stem}z".lower()]
                found.append((array, list(range(starts[0], starts[0] + 2 + has_z))))
                name_components(array, COMPONENTS[3])
                break
    return found


def _on_nodes(file: Any, number: int, step: int) -> np.ndarray:
    """Return a variable's values. Older files have all the variables in one array."""
    own = file.variables.get(f"vals_nod_var{number + 1}")
    return np.ma.filled(file["vals_nod_var"][step, number] if own is None else own[step], np.nan)


def _reader_of_file(path: Path, block: str | None) -> Any:
    reader = new_reader("exodus")
    reader.SetFileName(str(path))
    reader.ApplyDisplacementsOff()  # they stay a field, on a mesh that then does not move
    reader.GenerateObjectIdCellArrayOff()
    reader.GenerateImplicitNodeIdArrayOn()
    reader.UpdateInformation()
    for results in (reader.NODAL, reader.ELEM_BLOCK):
        reader.SetAllArrayStatus(results, 1)
    for sets in (reader.SIDE_SET, reader.NODE_SET) if block is not None else ():
        for number in range(reader.GetNumberOfObjects(sets)):
            reader.SetObjectStatus(sets, number, 1)
    return reader


def _reader_of_pieces(pieces: Sequence[Path]) -> Any:
    reader = import_module("vtkmodules.vtkIOIOSS").vtkIOSSReader()
    reader.ScanForRelatedFilesOff()
    for piece in pieces:
        reader.AddFileName(str(piece))
    reader.ApplyDisplacementsOff()
    reader.ReadIdsOff()
    return reader


def _times(path: Path) -> tuple[float, ...]:
    with netCDF4.Dataset(path) as file:
        return tuple(file["time_whole"][:].tolist()) if "time_whole" in file.variables else ()


def _nodes(file: Any) -> np.ndarray:
    """Return the nodes, which older files have in one array."""
    own = [file[name][:] for name in ("coordx", "coordy", "coordz") if name in file.variables]
    rows = np.array(own or (file["coord"][:] if "coord" in file.variables else [[]]), float)
    return np.pad(rows.T, [(0, 0), (0, 3 - len(rows))])


def _names(file: Any, key: str) -> list[str]:
    if key not in file.variables:
        return []
    file[key].set_auto_mask(False)
    file[key].set_auto_chartostring(False)
    rows = (row.tobytes().partition(b"\0")[0] for row in file[key][:])
    return [row.decode("utf-8", "replace").strip() for row in rows]


def _check_whole(path: Path) -> None:
    """Raise if a classic NetCDF file is cut short. Its own library would read zeros."""
    with path.open("rb") as file:
        if file.read(4) in netcdf_classic.MAGIC:
            try:
                netcdf_classic.read_header(file, path.stat().st_size, path.name)
            except (InputError, LookupError):
                raise MeshError("it is cut short or damaged") from None
