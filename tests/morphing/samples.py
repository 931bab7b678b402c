"""Small meshes with exact fields."""

from pathlib import Path

import numpy as np
import pyvista as pv

from benchmarks.shape_families import polygon, triangulate
from dask_rom.formats.cells import Cells
from dask_rom.morphing.domain import Domain

BOX = [0, 2, 2 + 1j, 1j]


def circle(centre, radius, count=24):
    return centre + radius * np.exp(2j * np.pi * np.arange(count) / count)


def area(corners=BOX, holes=(), size=0.12, seed=0):
    """Return triangles within a polygon, as PyVista's grid."""
    rng = np.random.default_rng(seed)
    nodes, cells = triangulate(polygon(corners, size), list(holes), size, rng)
    return pv.UnstructuredGrid({pv.CellType.TRIANGLE: cells}, np.pad(nodes, [(0, 0), (0, 1)]))


def warmth(points, cx, gain=1.0):
    """A field that falls off from a hole at (cx, 0.5)."""
    return gain * (1 + np.exp(-2 * np.hypot(points[:, 0] - cx, points[:, 1] - 0.5)))


def holed(cx, gain=1.0, seed=0, radius=0.2):
    mesh = area(holes=[circle(cx + 0.5j, radius, 22 + seed % 5)], seed=seed)
    mesh.point_data["T"] = warmth(mesh.points, cx, gain)
    mesh.cell_data["q"] = np.outer(warmth(mesh.cell_centers().points, cx, gain), [1, 2, 3])
    return mesh


def write_holed(folder, places, seed=0):
    """Write a run for each place of the hole, and return their pattern."""
    Path(folder).mkdir(exist_ok=True)
    for number, cx in enumerate(places):
        holed(cx, seed=seed + number).save(Path(folder, f"cx{cx:.3f}.vtu"))
    return f"{folder}/cx{{cx}}.vtu"


def domain(mesh, **named):
    """Return a PyVista mesh's domain. Each name has a function that says which nodes are on it."""
    grid = mesh.cast_to_unstructured_grid()
    cells = Cells(
        grid.celltypes, np.diff(np.array(grid.GetCells().GetOffsetsArray())), grid.cell_connectivity
    )
    points = np.array(grid.points, float)
    return Domain.of(points, cells, {n: np.flatnonzero(on(*points.T)) for n, on in named.items()})


def in_shape(mesh, positions):
    moved = mesh.cast_to_unstructured_grid().copy()
    moved.points = np.asarray(positions)
    return moved


def distance_to(points, others):
    """Return for each point how far the nearest of the others is."""
    return np.linalg.norm(np.asarray(points)[:, None] - np.asarray(others), axis=2).min(axis=1)
