"""From VTK's data sets to named arrays. Runs in VTK's process."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy

from dask_rom.formats.cells import AXES, CELLS, POSITION
from dask_rom.formats.readers.meshes.blocks import Leaf, listed
from dask_rom.formats.readers.meshes.geometry import fingerprint_of, geometry_of
from dask_rom.formats.readers.meshes.messages import Detail, Labelled, Step, Unreadable

_GHOSTS = "vtkGhostType"
#: Names that the store needs for its dims and coordinates.
_RESERVED = {*AXES, *(f"{axis}_cell" for axis in AXES), POSITION}
_RESERVED |= {"run", "time", "node", "cell", "component"}

#: By place, which is "node" or "cell", and name.
_Arrays = dict[tuple[str, str], np.ndarray]


def to_step(leaves: Sequence[Leaf], whole: Any, kind: str, detail: Detail) -> Step:
    """Return the blocks as one mesh. `whole` is the data object that they are from."""
    notes: list[str] = []
    meshes, tables = [leaf.mesh for leaf in leaves], [_arrays(leaf.mesh, notes) for leaf in leaves]
    if _are_layers(meshes, tables):
        meshes, arrays = meshes[:1], {key: a for table in tables for key, a in table.items()}
    else:
        arrays = _joined(leaves, tables, notes)
    geometry = geometry_of(meshes, is_legacy=kind == "vtk", detail=detail)
    fields: dict[str, Labelled] = {}
    own_names = {name for _, name in arrays}
    for (place, name), values in arrays.items():
        label, is_reserved = name, name in _RESERVED or name.startswith(CELLS)
        if is_reserved or name in fields:
            label = f"field_{name}" if is_reserved else name
            label += "_cell" if (place == "cell" and ("node", name) in arrays) else ""
            while label in own_names or label in fields:
                label += "_"
        if is_reserved:
            notes.append(f"The field {name!r} is named like a coordinate, and becomes {label!r}.")
        fields[label] = _shaped(values, geometry.sizes[place])
    attrs = _numbers(whole) | _numbers(leaves[0].mesh)
    unique_notes = tuple(dict.fromkeys(notes))
    return Step(fields, geometry.coordinates, geometry.fingerprint, (), attrs, unique_notes)


def _arrays(mesh: Any, notes: list[str]) -> _Arrays:
    found = {}
    for place, data, count in (
        ("node", mesh.GetPointData(), mesh.GetNumberOfPoints()),
        ("cell", mesh.GetCellData(), mesh.GetNumberOfCells()),
    ):
        for number in range(data.GetNumberOfArrays()):
            array = data.GetAbstractArray(number)
            name = _text(array.GetName() or f"array_{number}")
            if name == _GHOSTS:
                if vtk_to_numpy(array).any():
                    notes.append(
                        f"The mesh marks some {place}s as ghosts or as hidden. They are kept like "
                        f"the others, and the marks ({_GHOSTS}) are left out."
                    )
            elif not array.IsNumeric():
                notes.append(f"The field {name!r} holds text, and is left out.")
            elif array.GetNumberOfTuples() != count:
                raise Unreadable(
                    f"{name!r} has {array.GetNumberOfTuples()} values for {count} {place}s"
                )
            elif count:
                found[place, name] = _values(array).reshape(count, -1)
    return found


def _values(array: Any) -> np.ndarray:
    if array.IsA("vtkBitArray"):
        return np.array([array.GetValue(i) for i in range(array.GetNumberOfValues())], np.uint8)
    return np.asarray(vtk_to_numpy(array))


def _are_layers(meshes: Sequence[Any], tables: Sequence[_Arrays]) -> bool:
    """Return whether the blocks are one mesh with a field or two each, as FEniCS writes them."""
    keys = [key for table in tables for key in table]
    if len(meshes) == 1 or len(set(keys)) < len(keys):
        return False
    return len(set(map(fingerprint_of, meshes))) == 1


def _joined(leaves: Sequence[Leaf], tables: Sequence[_Arrays], notes: list[str]) -> _Arrays:
    if len(tables) == 1:
        return tables[0]
    widths = [{(key, values.shape[1]) for key, values in table.items()} for table in tables]
    shared = {key for key, _ in set.intersection(*widths)}
    if lost := sorted({name for table in tables for _, name in table.keys() - shared}):
        if not shared:
            raise Unreadable(
                f"its blocks share no field. Choose one with --block: {listed(leaves)}"
            )
        notes.append(
            f"Only some of the blocks {listed(leaves)} hold {', '.join(map(repr, lost))}, which "
            "is left out. Choose a block with --block."
        )
    return {
        key: np.concatenate([table[key] for table in tables]) for key in tables[0] if key in shared
    }


def _shaped(values: np.ndarray, sizes: dict[str, int]) -> Labelled:
    width = values.shape[1]
    if width > 1:
        sizes = sizes | {"component" if width == 3 else f"component_{width}": width}
    return tuple(sizes), values.reshape(tuple(sizes.values()))


def _numbers(data: Any) -> dict[str, float]:
    """Return the single numbers in a data object's field data."""
    fields = data.GetFieldData()
    arrays = map(fields.GetAbstractArray, range(fields.GetNumberOfArrays()))
    return {
        _text(array.GetName()): _values(array).item()
        for array in arrays
        if array.GetName() and array.IsNumeric() and array.GetNumberOfValues() == 1
    }


def _text(name: str | bytes) -> str:
    """Return a name as text. VTK gives bytes for one that is not UTF-8."""
    return name.decode("latin-1") if isinstance(name, bytes) else name
