"""What an opener is, and VTK's objects from NumPy's."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray

from dask_rom.formats.readers.meshes.blocks import Leaf


@dataclass(frozen=True, eq=False)
class Reading:
    """What a file holds at one time."""

    leaves: Sequence[Leaf]
    #: The numbers that belong to no node or cell, by name.
    off_mesh: dict[str, np.ndarray] = field(default_factory=dict)
    #: What is in the file and is not read. Each reason completes the sentence "It ...".
    unread: dict[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    #: Results that are one number for the whole mesh, unlike the settings in `off_mesh`.
    totals: dict[str, np.ndarray] = field(default_factory=dict)
    #: Of fields and coordinates, in the format's own spelling.
    units: dict[str, str] = field(default_factory=dict)


class Opener(Protocol):
    """An open file. It is made from a `Part`, and the block that the user chose."""

    #: Empty if the file tells none.
    times: tuple[float, ...]

    def read(self, step: int) -> Reading:
        """Return a step, or raise `Unreadable`."""


def notes_on_order(times: Sequence[float]) -> list[str]:
    """Say so if a series' times, in the order of its file, do not rise."""
    if not (steps := [pair for pair in pairwise(times) if pair[1] <= pair[0]]):
        return []
    return [
        f"In a file, the time {steps[0][1]:g} follows {steps[0][0]:g}, as at a restart. The steps "
        "are sorted, and of two at one time the later is taken. Delete any that were abandoned."
    ]


def as_points(positions: np.ndarray) -> Any:
    """Return nodes in double precision."""
    points = vtkPoints()
    points.SetData(numpy_to_vtk(np.ascontiguousarray(positions, float), deep=True))
    return points


def as_cell_array(sizes: np.ndarray, nodes: np.ndarray) -> Any:
    """Return cells with these numbers of nodes."""
    lists = np.append(0, np.cumsum(sizes)), np.ravel(nodes)
    cells = vtkCellArray()
    cells.SetData(*(numpy_to_vtkIdTypeArray(one.astype(np.int64), deep=True) for one in lists))
    return cells


def add_array(data: Any, name: str, values: np.ndarray, components: Sequence[str] = ()) -> None:
    """Add a field to a mesh's point data or cell data."""
    array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    name_components(array, components)
    data.AddArray(array)


def name_components(array: Any, components: Sequence[str]) -> None:
    """Give an array's components these names, as far as it has any."""
    for number, name in enumerate(components[: array.GetNumberOfComponents()]):
        array.SetComponentName(number, name)


def arrays_in(data: Any) -> list[Any]:
    """Return the arrays of point data, cell data or field data."""
    return [data.GetAbstractArray(number) for number in range(data.GetNumberOfArrays())]


def fields_on(mesh: Any) -> list[Any]:
    """Return the arrays on a mesh's nodes and cells."""
    return [*arrays_in(mesh.GetPointData()), *arrays_in(mesh.GetCellData())]
