"""Small meshes, and comparisons with VTK's own reading."""

import numpy as np
import pyvista as pv

import dask_rom
from dask_rom.formats.writers.datasets import write_dataset
from dask_rom.store.location import Location


def filled(mesh, shift=0.0):
    """Give a mesh a scalar on its nodes, and a vector on its cells."""
    mesh.clear_data()
    mesh.point_data["T"] = np.arange(mesh.n_points) + float(shift)
    mesh.cell_data["U"] = np.arange(3.0 * mesh.n_cells).reshape(-1, 3) - shift
    return mesh


def image():
    return filled(pv.ImageData(dimensions=(4, 3, 2), spacing=(0.5, 1, 2), origin=(1, 2, 3)))


def box(shift=0.0):
    return filled(image().cast_to_structured_grid().cast_to_unstructured_grid(), shift)


def mixed(kinds=("wedge", "tetra", "hexahedron", "tetra")):
    """Return cells of several types, side by side."""
    cube = np.array([[x, y, z] for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]], float)
    corners = {
        "wedge": [0, 1, 3, 4, 5, 7],
        "tetra": [0, 1, 3, 4],
        "hexahedron": range(8),
        "polygon": [0, 1, 2, 3],
        "polyhedron": [0, 1, 3, 4],
    }
    stream = []
    for number, kind in enumerate(kinds):
        nodes = [8 * number + corner for corner in corners[kind]]
        if kind == "polyhedron":
            faces = [(0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2)]
            nodes = [4, *(item for face in faces for item in (3, *(nodes[i] for i in face)))]
        stream += [len(nodes), *nodes]
    points = np.concatenate([cube + np.array([2 * i, 0, 0]) for i in range(len(kinds))])
    return filled(pv.UnstructuredGrid(stream, [pv.CellType[k.upper()] for k in kinds], points))


def assert_same_values(snapshot, mesh):
    """Check every one of VTK's arrays against a snapshot's."""
    for name, values in mesh.point_data.items():
        stored = snapshot[f"field_{name}" if name in ("x", "y", "z") else name]
        ours = stored.values.astype(values.dtype)  # VTK cuts Tecplot's doubles to single precision
        assert np.array_equal(ours.ravel(), values.ravel()), name
    for name, values in mesh.cell_data.items():
        stored = snapshot[f"{name}_cell" if name in mesh.point_data else name]
        assert np.array_equal(stored.values.ravel(), values.ravel()), name


def assert_same_shape(written, mesh):
    """Check that two meshes have the same nodes, and the same cells in the same order."""
    assert np.allclose(written.points, mesh.points)
    assert np.allclose(written.cell_centers().points, mesh.cell_centers().points)
    ours, theirs = (one.compute_cell_sizes().cell_data for one in (written, mesh))
    assert all(np.allclose(ours[size], theirs[size]) for size in ("Length", "Area", "Volume"))


def written_back(snapshot, path):
    write_dataset(snapshot, Location.of(path), overwrite=True)
    return pv.read(path)


def ingested(source, **options):
    """Return the only run of a source, from a store in the working folder."""
    return dask_rom.ingest(source, "s.zarr", overwrite=True, **options).isel(run=0)


def write_pvd(path, entries):
    """Write an index of (time, part, file)."""
    items = "".join(f'<DataSet timestep="{t}" part="{p}" file="{f}"/>' for t, p, f in entries)
    path.write_text(f'<VTKFile type="Collection"><Collection>{items}</Collection></VTKFile>')
    return path
