"""Reducing a snapshot of any shape to something drawable: a line, or a picture of even pixels."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.tri import Triangulation
from scipy.spatial import Delaunay, KDTree

from dask_rom.formats.mesh import CELLS, cell_centres, directions, node_positions
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.tensor.indexing import spread

#: A dim without a coordinate and no longer than this lists components, and is not an axis.
_MOST_COMPONENTS = 3


@dataclass(frozen=True, eq=False)
class PlotAxis:
    """A labelled axis, with the position of each sample."""

    label: str
    positions: np.ndarray


@dataclass(frozen=True, eq=False)
class View:
    """Which cells of a field to read, and how they become a line or a picture ``(x, y)``."""

    #: The indices to read along each space dim.
    indices: dict[str, np.ndarray]
    axes: tuple[PlotAxis, ...]
    #: Says which slice this is, if it is one.
    caption: str
    #: For each pixel, the cells that it mixes and their weights; None if pixels are cells.
    stencil: tuple[np.ndarray, np.ndarray] | None = None
    is_transposed: bool = False
    #: In a picture of a mesh: each pixel's place in that, and which two of the axes it spans.
    pixels: tuple[np.ndarray, np.ndarray] | None = None

    def draw(self, values: np.ndarray) -> np.ndarray:
        """Turn values ``(n, *space)``, read at `indices`, into n lines or pictures."""
        flat, shape = values.reshape(len(values), -1), [len(axis.positions) for axis in self.axes]
        if self.stencil is not None:
            flat = (flat[:, self.stencil[0]] * self.stencil[1]).sum(axis=-1)
        if self.is_transposed:
            return flat.reshape(-1, *shape[::-1]).swapaxes(1, 2)
        return flat.reshape(len(values), *shape)


def label(name: str, attrs: dict) -> str:
    """Return a name with its units."""
    return f"{name} [{attrs['units']}]" if attrs.get("units") else name


def axis_of(coordinates: xr.Dataset, dim: str, length: int) -> PlotAxis:
    """Return a dim's axis: its coordinate, dates as years, or else the index."""
    values = coordinates[dim].values if dim in coordinates.variables else None
    if values is not None and values.dtype.kind in "fiu":
        return PlotAxis(label(dim, coordinates[dim].attrs), values.astype(float))
    if values is not None and (values.dtype.kind == "M" or hasattr(values[0], "calendar")):
        return PlotAxis(f"{dim} [year]", coordinates[dim].dt.decimal_year.values)
    return PlotAxis(f"{dim} index", np.arange(length, dtype=float))


def view_of(field: FieldLayout, coordinates: xr.Dataset, pixels: int) -> View:
    """Choose a view at most `pixels` wide: the middle slice of a volume, the first component."""
    sizes = {dim: n for dim, n in zip(field.dims, field.shape, strict=True) if dim != "time"}
    mesh = node_positions(coordinates, sizes)
    if not mesh and (centres := cell_centres(coordinates, sizes.get("cell"))) is not None:
        coordinates, mesh = centres, node_positions(centres, sizes)
    long = [
        d
        for d, n in sizes.items()
        if n > _MOST_COMPONENTS or (n > 1 and d in coordinates.variables)
    ]
    places = directions(long or [dim for dim, n in sizes.items() if n > 1])
    plane = sorted(places, key=places.__getitem__)[:2]
    shown = [mesh[0]] if mesh else [dim for dim in sizes if dim in plane]
    indices, notes = {}, []
    for dim, n in sizes.items():
        indices[dim] = np.array([n // 2 if dim in long else 0])
        if dim not in shown and n > 1:
            axis = axis_of(coordinates, dim, n)
            notes.append(f"{axis.label} = {axis.positions[indices[dim][0]]:.4g}")
    if mesh:
        return _mesh_view(coordinates, *mesh, indices, notes, pixels)
    axes = []
    for dim in shown:
        axis = axis_of(coordinates, dim, sizes[dim])
        indices[dim] = _even_samples(axis.positions, pixels if len(shown) == 2 else 4 * pixels)
        axes.append(PlotAxis(axis.label, axis.positions[indices[dim]]))
    is_turned = shown != plane
    return View(
        indices, tuple(axes[::-1] if is_turned else axes), ", ".join(notes), None, is_turned
    )


def _even_samples(positions: np.ndarray, most: int) -> np.ndarray:
    """Return the indices nearest to evenly spaced positions, so a stretched grid is undistorted."""
    order = np.argsort(positions)
    steps = np.diff(positions[order])
    if np.allclose(steps, steps[0], rtol=1e-2):
        return order[spread(len(order), most)]
    wanted = np.linspace(positions.min(), positions.max(), most)
    return order[np.interp(wanted, positions[order], np.arange(len(order))).round().astype(int)]


def _mesh_view(
    coordinates: xr.Dataset,
    dim: str,
    names: list[str],
    indices: dict[str, np.ndarray],
    notes: list[str],
    pixels: int,
) -> View:
    nodes = np.transpose([coordinates[name].values for name in names]).astype(float)
    low, extent = nodes.min(axis=0), np.ptp(nodes, axis=0)
    plane = np.sort(np.argsort(-extent, kind="stable")[:2])
    labels = [label(names[i], coordinates[names[i]].attrs) for i in plane]
    if len(plane) == 1 or np.linalg.matrix_rank(nodes[:, plane] - nodes[0, plane]) < 2:
        along = int(extent.argmax())
        order = np.argsort(nodes[:, along])[spread(len(nodes), 4 * pixels)]
        line = PlotAxis(label(names[along], coordinates[names[along]].attrs), nodes[order, along])
        return View(indices | {dim: order}, (line,), ", ".join(notes))
    counts = np.maximum(16, pixels * extent[plane] / extent.max()).astype(int)
    axes = [
        low[i] + extent[i] * (np.arange(n) + 0.5) / n for i, n in zip(plane, counts, strict=True)
    ]
    targets = np.tile(low + extent / 2, (counts.prod(), 1))
    targets[:, plane] = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    depth = [i for i in range(len(names)) if i not in plane and extent[i] > 0]
    notes = notes + [f"{names[i]} = {targets[0, i]:.4g}" for i in depth]
    tree = KDTree(nodes)
    gaps, nearest = tree.query(targets)
    # Only the nodes nearest to some pixel are read, however large the mesh is.
    used = np.unique(nearest)
    if len(used) < 4:  # too few to triangulate, so each pixel shows its nearest node
        stencil = np.searchsorted(used, nearest)[:, None], np.ones((len(nearest), 1))
        return View(
            indices | {dim: used}, tuple(map(PlotAxis, labels, axes)), ", ".join(notes), stencil
        )
    triangles = Delaunay(nodes[used][:, plane], qhull_options="QJ")
    found = triangles.find_simplex(targets[:, plane])
    transforms = triangles.transform[found]
    weights = np.einsum("pij,pj->pi", transforms[:, :2], targets[:, plane] - transforms[:, 2])
    weights, cells = np.column_stack([weights, 1 - weights.sum(axis=1)]), triangles.simplices[found]
    rim = (found < 0) | ~np.isfinite(weights).all(axis=1)
    weights[rim], cells[rim] = (1, 0, 0), np.searchsorted(used, nearest[rim])[:, None]
    is_inside = gaps <= tree.query(nodes[nearest], k=min(7, len(nodes)))[0][:, -1]
    tables = [name for name in map(str, coordinates.coords) if name.startswith(CELLS)]
    if not depth and tables == [f"{CELLS}triangle"] and len(nodes) < 200_000:
        with suppress(RuntimeError, ValueError):  # an overlapping mesh cannot be searched
            x, y = nodes[:, plane].T
            finder = Triangulation(x, y, coordinates[tables[0]].values).get_trifinder()
            is_inside = np.asarray(finder(*targets[:, plane].T)) >= 0
    weights[~is_inside] = np.nan
    return View(
        indices | {dim: used},
        tuple(map(PlotAxis, labels, axes)),
        ", ".join(notes),
        (cells, weights),
        pixels=(targets, plane),
    )
