"""VTK's own reader of a format, set to read every field as it was saved."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

from dask_rom.formats.cells import COMPONENTS
from dask_rom.formats.readers.meshes.blocks import Leaf, fluent_cell_zones, leaves_of
from dask_rom.formats.readers.meshes.kinds import KINDS
from dask_rom.formats.readers.meshes.messages import MeshError, Part
from dask_rom.formats.readers.meshes.openers.base import (
    Reading,
    arrays_in,
    name_components,
    notes_on_order,
)
from dask_rom.formats.readers.meshes.openers.declared import (
    ensight_times,
    unread_in,
    untimed_solutions,
)

#: This much of a file's end is read, to get past the blank lines there.
_TAIL_BYTES = 1024
_LEGACY_ATTRIBUTES = ("Scalars", "ColorScalars", "Vectors", "Normals", "Tensors", "TCoords")
#: In these formats, an array of three components can only be a vector, and of six a tensor.
_WITH_VECTORS = ("cgns", "ensight")
#: Nodes in single precision that are this many times their span from the origin keep five digits.
_FAR_FROM_ORIGIN = 100


def new_reader(kind: str) -> Any:
    """Return VTK's reader of a format."""
    module, _, name = KINDS[kind].reader.partition(".")
    return getattr(import_module(f"vtkmodules.{module}"), name)()


def times_of(reader: Any) -> tuple[float, ...]:
    """Return the times that a reader finds in its file."""
    reader.UpdateInformation()
    information = reader.GetOutputInformation(0)
    return tuple(information.Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS()) or ())


def output_at(reader: Any, times: Sequence[float], step: int) -> Any:
    """Return a reader's data object for a step."""
    if len(times) > 1:
        reader.UpdateTimeStep(times[step])
    else:
        reader.Update()
    return reader.GetOutputDataObject(0)


class PlainFile:
    """A file that VTK reads a step at a time."""

    def __init__(self, part: Part, block: str | None) -> None:
        self._part, self._block, self._reader = part, block, new_reader(part.kind)
        if part.kind == "fluent":
            _check_sections_closed(Path(part.path))
            _check_sections_closed(Path(part.path).with_suffix(".dat"))
        if part.kind == "ensight":
            self._reader.SetCaseFileName(part.path)
            self._reader.ReadAllVariablesOn()
        else:
            self._reader.SetFileName(part.path)
        if part.kind == "vtk":
            for attribute in (*_LEGACY_ATTRIBUTES, "Fields"):
                getattr(self._reader, f"ReadAll{attribute}On")()
        if part.kind == "cgns":
            self._reader.UpdateInformation()
            self._reader.EnableAllBases()
            self._reader.EnableAllPointArrays()
            self._reader.EnableAllCellArrays()
            self._reader.SetLoadBndPatch(block is not None)
        self.times, self._notes = times_of(self._reader), list[str]()
        lists = ensight_times(part.path) if part.kind == "ensight" else set()
        if len(lists) > 1:  # VTK would repeat each variable at the times of the others
            raise MeshError("its time sets differ. Write a case file for each")
        self._notes += [note for times in lists for note in notes_on_order(times)]
        # VTK would give the first solution at every time.
        if part.kind == "cgns" and self.times[1:] and (count := untimed_solutions(part.path)):
            if count > 1:
                raise MeshError(
                    "it lacks the FlowSolutionPointers that give each solution its time"
                )
            self.times = ()
            self._notes.append(
                "A CGNS file has one solution and several times, which are left out."
            )

    def read(self, step: int) -> Reading:
        """Return a step."""
        whole, kind = output_at(self._reader, self.times, step), self._part.kind
        leaves = list(leaves_of(whole, ()))
        if kind == "fluent" and self._block is None:
            leaves = fluent_cell_zones(leaves)
        given = set()
        for mesh in (leaf.mesh for leaf in leaves):
            for place, data in (("node", mesh.GetPointData()), ("cell", mesh.GetCellData())):
                for array in arrays_in(data):
                    given.add((place, array.GetName()))
                    if kind in _WITH_VECTORS and (width := array.GetNumberOfComponents()) > 2:
                        name_components(array, COMPONENTS.get(width, ()))
        unread = unread_in(
            self._part, given | {("", name) for name in field_data(whole)}, len(self.times)
        )
        notes = _rounded_nodes(leaves) if kind.startswith("fluent") else self._notes
        return Reading(leaves, field_data(whole), unread, notes)


def field_data(data: Any) -> dict[str, np.ndarray]:
    """Return the arrays of numbers in a data object's field data."""
    fields = data.GetFieldData()
    arrays = map(fields.GetAbstractArray, range(fields.GetNumberOfArrays()))
    return {
        as_text(array.GetName()): as_values(array)
        for array in arrays
        if array.GetName() and array.IsNumeric() and array.GetNumberOfValues()
        if array.GetNumberOfValues() == 1 or array.GetDataTypeSize() > 1  # bytes are text
    }


def as_values(array: Any) -> np.ndarray:
    """Return the numbers in one of VTK's arrays."""
    if array.IsA("vtkBitArray"):
        return np.array([array.GetValue(i) for i in range(array.GetNumberOfValues())], np.uint8)
    return np.asarray(vtk_to_numpy(array))


def as_text(name: str | bytes) -> str:
    """Return a name as text. VTK gives bytes for one that is not UTF-8."""
    return name.decode("latin-1") if isinstance(name, bytes) else name


def _rounded_nodes(leaves: Sequence[Leaf]) -> list[str]:
    """Say so if single precision, in which VTK gives Fluent's nodes, blurs the mesh."""
    ends = np.reshape([leaf.mesh.GetBounds() for leaf in leaves], (-1, 3, 2))
    span = np.ptp(ends, axis=(0, 2)).max() if leaves else 0
    if not leaves or np.abs(ends).max() <= _FAR_FROM_ORIGIN * span:
        return []
    return [
        "The mesh lies far from the origin, and VTK rounds its nodes to single precision, by up to "
        f"{np.spacing(np.float32(np.abs(ends).max())) / 2:.1g}. The fields keep all their digits."
    ]


def _check_sections_closed(path: Path) -> None:
    """Raise if a Fluent file stops within a section, which VTK does not notice."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL_BYTES))
        if not file.read().rstrip().endswith(b")"):
            raise MeshError(f"{path.name} is cut short")
