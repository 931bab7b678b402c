"""From VTK's data sets to named arrays. Runs in VTK's process."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_rom.formats.cells import AXES, CELLS, COMPONENTS, CURVING, POSITION
from dask_rom.formats.readers.meshes.blocks import Leaf, listed
from dask_rom.formats.readers.meshes.geometry import checksums_of, geometry_of
from dask_rom.formats.readers.meshes.messages import Detail, Labelled, MeshError, Step
from dask_rom.formats.readers.meshes.openers.base import Reading, arrays_in
from dask_rom.formats.readers.meshes.openers.plain import as_text, as_values, field_data

_GHOSTS = "vtkGhostType"
#: Names that the store needs for its dims and coordinates.
_RESERVED = {*AXES, *(f"{axis}_cell" for axis in AXES), POSITION}
_RESERVED |= {"run", "time", "node", "cell", "component"}


class _Array(NamedTuple):
    #: With a row for each node or cell.
    values: np.ndarray
    components: tuple[str, ...]


#: By place, which is "node" or "cell", and name.
_Arrays = dict[tuple[str, str], _Array]


def to_step(reading: Reading, kind: str, detail: Detail) -> Step:
    """Return the blocks as one mesh."""
    leaves, notes = reading.leaves, list[str]()
    meshes, tables = [leaf.mesh for leaf in leaves], [_arrays(leaf.mesh, notes) for leaf in leaves]
    keys = [key for table in tables for key in table]
    is_one_mesh = len(meshes) > 1 and len(set(map(checksums_of, meshes))) == 1
    if is_one_mesh and len(set(keys)) == len(keys):  # a field or two in each, as from FEniCS
        meshes, arrays = meshes[:1], {key: a for table in tables for key, a in table.items()}
    else:
        arrays = _joined(leaves, tables, notes)
    if is_one_mesh and len(meshes) > 1 and kind in ("tecplot", "xdmf"):
        notes.append(
            f"The blocks {listed(leaves)} are copies of one mesh, and are joined. If they are "
            "steps in time, the file must state their times."
        )
    geometry = geometry_of(meshes, is_legacy=kind == "vtk", detail=detail)
    labels = _labels(arrays, notes)
    fields = {labels[key]: _shaped(a.values, geometry.sizes[key[0]]) for key, a in arrays.items()}
    components = {labels[key]: a.components for key, a in arrays.items() if a.components}
    numbers = reading.off_mesh | field_data(leaves[0].mesh)
    singles = {name: values.item() for name, values in numbers.items() if values.size == 1}
    off_mesh = _off_mesh({**numbers, **reading.totals}, fields)
    attrs: dict[str, Any] = {name: v for name, v in singles.items() if name not in reading.totals}
    attrs |= _curving(meshes[0], labels)
    return Step(
        fields | off_mesh,
        geometry.coordinates,
        geometry.checksums,
        attrs=attrs,
        notes=tuple(notes),
        components=components,
        off_mesh=frozenset(off_mesh),
        units=reading.units,
    )


def _labels(arrays: _Arrays, notes: list[str]) -> dict[tuple[str, str], str]:
    """Return each array's name in the store."""
    labels: dict[tuple[str, str], str] = {}
    own_names = {name for _, name in arrays}
    for place, name in arrays:
        label, is_reserved = name, _is_reserved(name)
        if is_reserved or name in labels.values():
            label = f"field_{name}" if is_reserved else name
            label += "_cell" if (place == "cell" and ("node", name) in arrays) else ""
            while label in own_names or label in labels.values():
                label += "_"
        if is_reserved:
            notes.append(f"The field {name!r} is named like a coordinate, and becomes {label!r}.")
        labels[place, name] = label
    return labels


def _is_reserved(name: str) -> bool:
    return name in _RESERVED or name.startswith(CELLS)


def _off_mesh(numbers: dict[str, np.ndarray], taken: Collection[str]) -> dict[str, Labelled]:
    fields: dict[str, Labelled] = {}
    for name, values in numbers.items():
        label = f"{name}_global" if name in taken or _is_reserved(name) else name
        values = values.reshape(()) if values.size == 1 else values
        fields[label] = (tuple(f"{label}_{axis}" for axis in range(values.ndim)), values)
    return fields


def _curving(mesh: Any, labels: dict[tuple[str, str], str]) -> dict[str, str]:
    """Return which fields give curved cells their shape, as attributes of the Dataset."""
    found = {}
    for attribute, (place, role) in CURVING.items():
        data = mesh.GetPointData() if place == "node" else mesh.GetCellData()
        if (array := getattr(data, f"Get{role}")()) and (place, as_text(array.GetName())) in labels:
            found[attribute] = labels[place, as_text(array.GetName())]
    return found


def _arrays(mesh: Any, notes: list[str]) -> _Arrays:
    found = {}
    for place, data, count in (
        ("node", mesh.GetPointData(), mesh.GetNumberOfPoints()),
        ("cell", mesh.GetCellData(), mesh.GetNumberOfCells()),
    ):
        for number, array in enumerate(arrays_in(data)):
            name = as_text(array.GetName() or f"array_{number}")
            if name == _GHOSTS:
                if as_values(array).any():
                    notes.append(
                        f"The mesh marks some {place}s as ghosts or as hidden. They are kept like "
                        f"the others, and the marks ({_GHOSTS}) are left out."
                    )
            elif not array.IsNumeric():
                notes.append(f"The field {name!r} holds text, and is left out.")
            elif array.GetNumberOfTuples() != count:
                raise MeshError(
                    f"{name!r} has {array.GetNumberOfTuples()} values for {count} {place}s"
                )
            elif count:
                values = as_values(array).reshape(count, -1)
                found[place, name] = _Array(values, _components(array, data))
    return found


def _components(array: Any, data: Any) -> tuple[str, ...]:
    """Return the names that a file gives an array's components, or that its role implies."""
    width = array.GetNumberOfComponents()
    names = [array.GetComponentName(number) for number in range(width)]
    if width > 1 and all(names):
        return tuple(map(as_text, names))
    roles = (data.GetVectors(), data.GetNormals(), data.GetTensors())
    return COMPONENTS.get(width, ()) if any(array is role for role in roles) else ()


def _joined(leaves: Sequence[Leaf], tables: Sequence[_Arrays], notes: list[str]) -> _Arrays:
    if len(tables) == 1:
        return tables[0]
    widths = [{(key, array.values.shape[1]) for key, array in table.items()} for table in tables]
    shared = {key for key, _ in set.intersection(*widths)}
    if lost := sorted({name for table in tables for _, name in table.keys() - shared}):
        if not shared:
            raise MeshError(f"its blocks share no field. Choose one with --block: {listed(leaves)}")
        notes.append(
            f"Only some of the blocks {listed(leaves)} hold {', '.join(map(repr, lost))}, which "
            "is left out. Choose a block with --block."
        )
    joined = {}
    for key in (key for key in tables[0] if key in shared):
        if len(orders := {table[key].components for table in tables} - {()}) > 1:
            raise MeshError(f"its blocks differ in the components of {key[1]!r}")
        values = np.concatenate([table[key].values for table in tables])
        joined[key] = _Array(values, next(iter(orders), ()))
    return joined


def _shaped(values: np.ndarray, sizes: dict[str, int]) -> Labelled:
    width = values.shape[1]
    if width > 1:
        sizes = sizes | {"component" if width == 3 else f"component_{width}": width}
    return tuple(sizes), values.reshape(tuple(sizes.values()))
