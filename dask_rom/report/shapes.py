"""The shapes of morphed runs: where a picture's pixels go, and the bent meshes themselves."""

from dataclasses import dataclass

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from dask_rom.model.fitted import FittedModel
from dask_rom.model.outputs.given_shape import Shapes
from dask_rom.morphing.boundary import parts_of
from dask_rom.morphing.domain import axes_of
from dask_rom.morphing.spreading import farthest_points
from dask_rom.report.panels import as_plain_text, panels_for
from dask_rom.report.views import View
from dask_rom.store.runs.originals import GAP
from dask_rom.tensor.indexing import spread

#: A pixel follows the plane that fits this many nodes round it.
_NEIGHBOURS = 8
#: More edges would fill a panel with ink.
_MOST_EDGES = 20_000
_MOST_RUNS = 6
#: Looks at a body from a corner, and a little from above.
_PROJECTION = np.array([[0.87, 0.5, 0], [-0.2, 0.35, 0.92]]).T


@dataclass(frozen=True, eq=False)
class Warp:
    """Gives the places in any shape of the pixels of a picture of the reference mesh."""

    shapes: Shapes
    view: View
    #: The nodes that are read; and for each pixel, some of those with their weights.
    nodes: np.ndarray
    near: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, model: FittedModel, view: View) -> "Warp | None":
        """Return the warp of a view, if that is a picture of morphed runs."""
        if view.pixels is None or not model.has_shapes or not model.shapes.positions.is_linear:
            return None
        (pixels, plane), nodes = view.pixels, model.shapes.reference.positions
        near = KDTree(nodes).query(pixels, min(_NEIGHBOURS, len(nodes)))[1]
        offsets = (nodes[near] - pixels[:, None])[..., plane]
        offsets /= np.abs(offsets).max(axis=(1, 2), keepdims=True)
        weights = np.linalg.pinv(np.insert(offsets, 0, 1, axis=2), rtol=0.05)[:, 0]
        used, near = np.unique(near, return_inverse=True)
        return cls(model.shapes, view, used, near, weights / weights.sum(axis=1, keepdims=True))

    def of_nodes(self, positions: np.ndarray) -> np.ndarray:
        """Return ``(shape, 2, *picture)``, given `nodes` as ``(shape, node, 3)``."""
        assert self.view.pixels
        places = np.einsum("pn,spna->sap", self.weights, positions[:, self.near])
        sizes = [len(axis.positions) for axis in self.view.axes]
        return places[:, self.view.pixels[1]].reshape(len(places), 2, *sizes)

    def of_coefficients(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the same for rows of coefficients of the positions."""
        return self.of_nodes(self.shapes.nodes_at(coefficients, self.nodes))

    def coefficients(self, points: np.ndarray) -> np.ndarray:
        """Return those rows at some points."""
        return np.asarray(self.shapes.positions.predictor.coefficients(points))


def bent_meshes(model: FittedModel) -> Figure:
    """Draw the reference mesh, or in space its boundary, as it was bent onto the oddest runs."""
    shapes, gaps = model.shapes, model.layout.coordinates[GAP].values
    mesh, runs = shapes.reference, shapes.positions.runs.coefficients
    axes = axes_of(mesh.positions)
    cells = mesh.simplices
    if len(axes) == 3 or len(cells) > _MOST_EDGES:
        cells = np.vstack([part.numbers[part.facets] for part in parts_of(mesh, axes, ())])
    edges = np.unique(
        np.sort(np.stack([cells, np.roll(cells, 1, axis=1)], 2).reshape(-1, 2)), axis=0
    )
    nodes, edges = np.unique(edges[spread(len(edges), _MOST_EDGES)], return_inverse=True)
    order = np.argsort(-gaps, kind="stable")  # the worst fit first, then those least like it
    chosen = order[farthest_points(runs[order], _MOST_RUNS)]
    positions = shapes.nodes_at(runs[chosen], nodes)
    positions = positions @ _PROJECTION if len(axes) == 3 else positions[..., axes]
    figure, panels = panels_for(f"run {run}: gap {gaps[run]:.1e}" for run in chosen)
    for (title, panel), own in zip(panels, positions, strict=True):
        panel.add_collection(LineCollection(own[edges], linewidths=0.3))
        panel.update_datalim(positions.reshape(-1, 2))
        panel.set(title=title, aspect="equal")
        panel.autoscale_view()
        panel.grid(False)
    return as_plain_text(figure)
