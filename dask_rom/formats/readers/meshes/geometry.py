"""The nodes and cells of VTK's data sets. Runs in VTK's process."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy

from dask_rom.formats.cells import AXES, POLYHEDRON, Cells
from dask_rom.formats.readers.meshes.messages import Detail, Labelled, MeshChecksums, MeshError

#: Pixels and voxels, with the quadrilateral or hexahedron that each is, and its corners' order.
_BOXES = {8: (9, [0, 1, 3, 2]), 11: (12, [0, 1, 3, 2, 4, 5, 7, 6])}


@dataclass(frozen=True, eq=False)
class MeshGeometry:
    """A mesh's coordinates, as far as they were asked for."""

    #: The dims of a field on the nodes, and of one on the cells, with their sizes.
    sizes: dict[str, dict[str, int]]
    coordinates: dict[str, Labelled]
    checksums: MeshChecksums


def geometry_of(meshes: Sequence[Any], *, is_legacy: bool, detail: Detail) -> MeshGeometry:
    """Return the geometry of data sets, one after another. Shared nodes are not merged."""
    prints = [checksums_of(mesh) for mesh in meshes]
    checksums = MeshChecksums(
        hash(tuple(one.nodes for one in prints)), hash(tuple(one.cells for one in prints))
    )
    # Grids in legacy files have always been lists of nodes, and their stores must continue.
    if len(meshes) == 1 and not is_legacy and (axes := _axes(meshes[0])):
        return _grid(axes, checksums)
    sizes = {
        "node": {"node": sum(mesh.GetNumberOfPoints() for mesh in meshes)},
        "cell": {"cell": sum(mesh.GetNumberOfCells() for mesh in meshes)},
    }
    coordinates: dict[str, Labelled] = {}
    if detail != "fields":
        joined = _unstructured(meshes)
        points = _array(joined.GetPoints().GetData())
        coordinates = {x: (("node",), points[:, i].astype(float)) for i, x in enumerate(AXES)}
    if detail == "cells" and sizes["cell"]["cell"]:
        cells = _cells(joined)
        # Voxels must follow the axes, and a legacy grid's stores have hexahedra.
        is_turned = any(mesh.IsA("vtkImageData") and not _axes(mesh) for mesh in meshes)
        is_boxes = cells.types[0] in _BOXES and not np.ptp(cells.types)
        if is_boxes and (is_turned or (is_legacy and _axes(meshes[0]))):
            number, order = _BOXES[cells.types[0]]
            nodes = cells.nodes.reshape(-1, len(order))[:, order].ravel()
            cells = Cells(np.full_like(cells.types, number), cells.sizes, nodes)
        coordinates |= cells.coordinates()
    return MeshGeometry(sizes, coordinates, checksums)


def checksums_of(mesh: Any) -> MeshChecksums:
    """Return checksums of a data set's own arrays, which cost far less than converting them."""
    cells = [np.array([mesh.GetNumberOfPoints(), mesh.GetNumberOfCells()])]
    lists = []
    if mesh.IsA("vtkUnstructuredGrid"):
        lists = [mesh.GetCells(), mesh.GetPolyhedronFaces(), mesh.GetPolyhedronFaceLocations()]
        cells += [_types(mesh)] if mesh.GetNumberOfCells() else []
    elif mesh.IsA("vtkPolyData"):
        lists = [mesh.GetVerts(), mesh.GetLines(), mesh.GetPolys(), mesh.GetStrips()]
        cells.append(np.array([one.GetNumberOfCells() for one in lists]))
    else:
        cells.append(np.diff(mesh.GetExtent())[::2])
    for one in lists:
        if one is not None and one.GetNumberOfCells():
            cells += [_array(one.GetOffsetsArray()), _array(one.GetConnectivityArray())]
    nodes = _axes(mesh) or [_array(mesh.GetPoints().GetData())]
    return MeshChecksums(_checksum(nodes), _checksum(cells))


def _axes(mesh: Any) -> list[np.ndarray] | None:
    """Return the x, y and z of a grid whose lines follow the axes."""
    if mesh.IsA("vtkRectilinearGrid"):
        return [_array(getattr(mesh, f"Get{x}Coordinates")()).astype(float) for x in "XYZ"]
    if mesh.IsA("vtkImageData") and mesh.GetDirectionMatrix().IsIdentity():
        ends = np.reshape(mesh.GetExtent(), (3, 2))
        lines = zip(mesh.GetOrigin(), mesh.GetSpacing(), ends, strict=True)
        return [origin + step * np.arange(first, last + 1) for origin, step, (first, last) in lines]
    return None


def _grid(axes: Sequence[np.ndarray], checksums: MeshChecksums) -> MeshGeometry:
    nodes = dict(zip(AXES, axes, strict=True))
    long = [x for x in reversed(AXES) if len(nodes[x]) > 1] or ["x"]  # in VTK, x runs fastest
    centres = {
        f"{x}_cell": (nodes[x][1:] + nodes[x][:-1]) / 2 if len(nodes[x]) > 1 else nodes[x]
        for x in long
    }
    sizes = {
        "node": {x: len(nodes[x]) for x in long},
        "cell": {dim: len(values) for dim, values in centres.items()},
    }
    return MeshGeometry(
        sizes, {dim: ((dim,), v) for dim, v in (nodes | centres).items()}, checksums
    )


def _unstructured(meshes: Sequence[Any]) -> Any:
    if len(meshes) == 1 and meshes[0].IsA("vtkUnstructuredGrid"):
        return meshes[0]
    from vtkmodules.vtkFiltersCore import vtkAppendFilter  # slow to import

    append = vtkAppendFilter()
    for mesh in meshes:
        bare = mesh.NewInstance()
        bare.CopyStructure(mesh)
        for data in (bare.GetPointData(), bare.GetCellData()):
            data.Initialize()  # without their marks, hidden cells keep their shape
        append.AddInputData(bare)
    if any(_axes(mesh) for mesh in meshes):
        append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
    append.Update()
    return append.GetOutput()


def _cells(mesh: Any) -> Cells:
    types, count = _types(mesh), mesh.GetNumberOfPoints()
    sizes, nodes = _sizes_and_items(mesh.GetCells(), count)
    if len(types) != len(sizes) or sizes.sum() != len(nodes) or sizes.min() < 0:
        raise MeshError("its list of cells is damaged")
    if POLYHEDRON not in types:
        return Cells(types, sizes, nodes)
    face_sizes, face_nodes = _sizes_and_items(mesh.GetPolyhedronFaces(), count)
    face_counts, faces = _sizes_and_items(mesh.GetPolyhedronFaceLocations(), len(face_sizes))
    # Cells may share a face, or list their faces in any order.
    starts, wanted = (np.cumsum(face_sizes) - face_sizes)[faces], face_sizes[faces]
    picks = np.repeat(starts - (np.cumsum(wanted) - wanted), wanted) + np.arange(wanted.sum())
    return Cells(types, sizes, nodes, face_counts, wanted, face_nodes[picks])


def _sizes_and_items(cells: Any, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a cell array's contents. VTK does not check that they are below `limit`."""
    items = _array(cells.GetConnectivityArray())
    if items.size and not 0 <= items.min() <= items.max() < limit:
        raise MeshError("its cells refer to nodes that it does not have")
    sizes = np.diff(_array(cells.GetOffsetsArray())).astype(np.int32)
    return sizes, items.astype(np.int32 if limit < 2**31 else np.int64, copy=False)


def _types(mesh: Any) -> np.ndarray:
    try:
        return _array(mesh.GetCellTypes())
    except TypeError:  # before VTK 9.6
        return _array(mesh.GetCellTypesArray())


def _array(array: Any) -> np.ndarray:
    return np.asarray(vtk_to_numpy(array))


def _checksum(arrays: Iterable[np.ndarray]) -> int:
    checksum = 0
    for array in arrays:
        checksum = google_crc32c.extend(checksum, np.ascontiguousarray(array).ravel().view("u1"))
    return checksum
