"""Sensors that stay where they are, in a shape that changes with the parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from dask_rom.analysis.inverse.mesh_places import quadratic_stencil
from dask_rom.analysis.inverse.observations import Measurements
from dask_rom.analysis.inverse.places import Stencil, as_numbers
from dask_rom.analysis.inverse.probes import Probe, times_of
from dask_rom.errors import InputError, format_point
from dask_rom.formats.cells import AXES, POSITION
from dask_rom.formats.mesh import SLACK, cells_of
from dask_rom.model.fitted import FittedModel
from dask_rom.morphing.domain import Domain
from dask_rom.morphing.locator import Locator
from dask_rom.morphing.simplices import edges_of, longest_edges
from dask_rom.predictors.field_model import FieldModel
from dask_rom.predictors.protocol import Cost
from dask_rom.tensor.indexing import spread

#: A sensor must lie in the shape of one of this many runs.
_TRIED_RUNS = 16
#: A sensor is off the mesh if it is further from it than this share of the nearest cell's size.
_OFF = 0.5


def probe_of(model: FittedModel, measured: Measurements) -> "Probe | MovingProbe":
    """Return what predicts some measurements: on the model's mesh, or in its predicted shape."""
    if POSITION not in model.fields or measured.field == POSITION:
        return Probe.of(model, measured)
    dims, known = model.layout.fields[measured.field].dims, model.fixed_coordinates.variables
    nodes = set(model.layout.fields[POSITION].dims) - {"time", "component"}
    dim = next((dim for dim in dims if dim in (*nodes, "cell")), None)
    given = {x for x in AXES if x in measured.places and not pd.isna(measured.places[x]).any()}
    needed = {x for x in AXES if x in known and np.ptp(known[x].values)}
    if len(nodes) > 1 or dim is None or dim in measured.places or not set() < needed <= given:
        return Probe.of(model, measured)
    probe = MovingProbe(model, measured, dim, tuple(sorted(given)))
    tried = model.design.points[spread(model.run_count, _TRIED_RUNS)]
    if (is_off := np.all([probe.is_off(point) for point in tried], axis=0)).any():
        raise InputError(f"A measurement at {probe.place(is_off)} is off the mesh of every run.")
    return probe


@dataclass(frozen=True, eq=False)
class MovingProbe:
    """A `Probe` whose cells are found anew for each point. Off the mesh, it takes the nearest."""

    fitted: FittedModel
    measured: Measurements
    #: The field's dim of nodes or cells, and the axes along which the sensors are placed.
    dim: str
    names: tuple[str, ...]

    @property
    def model(self) -> FieldModel:
        """The measured field."""
        return self.fitted.fields[self.measured.field]

    @property
    def cost(self) -> Cost:
        """Finding the cells takes as long as an aligned prediction."""
        return max(Cost.PATH, self.model.predictor.cost)

    @property
    def weights(self) -> np.ndarray:
        """As for a `Probe`, at the first run."""
        return self._first.weights

    @property
    def heeded(self) -> frozenset[str]:
        """The names of the places that it follows."""
        return self._first.heeded

    def values(self, points: np.ndarray) -> np.ndarray:
        """Return the prediction of each measurement, as ``(point, measurement)``."""
        return np.vstack([self._at(point).values(point[None]) for point in points])

    def errors(self, points: np.ndarray) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """Return the model's error as `Probe.errors` does, in the shape of the first point."""
        return self._at(points[0], with_finer=True).errors(points)

    def is_off(self, point: np.ndarray) -> np.ndarray:
        """Return which sensors lie outside the shape at a point."""
        is_off = np.zeros(len(self._places), bool)
        for rows, mesh in self._meshes(point):
            found = Locator(mesh.positions, mesh.simplices).locate(self._places[rows])
            sizes = longest_edges(mesh.positions, mesh.simplices[found.simplices])
            is_off[rows] = found.distances > _OFF * sizes
        return is_off

    def place(self, is_meant: np.ndarray) -> str:
        """Name the first of some sensors."""
        row = self._places[is_meant.argmax()]
        return format_point({name: row[AXES.index(name)] for name in self.names})

    def _at(self, point: np.ndarray, *, with_finer: bool = False) -> Probe:
        simplices = self._mesh.simplices if self.dim != "cell" else self._between_centres
        parts: list[list[np.ndarray]] = []
        for rows, mesh in self._meshes(point):
            nodes = mesh.positions if self.dim != "cell" else mesh.centres
            locator = Locator(nodes, simplices)
            found = locator.locate(self._places[rows])
            parts.append([rows, simplices[found.simplices], found.weights])
            if with_finer:
                edges = edges_of(nodes, simplices[found.simplices])
                tangents, is_between = (
                    np.linalg.pinv(edges) @ edges,
                    found.weights.max(1) < 1 - SLACK,
                )
                parts[-1] += quadratic_stencil(
                    KDTree(nodes), locator.places(found), is_between, tangents
                )
        rows, *arrays = (np.concatenate(one) for one in zip(*parts, strict=True))
        corners, weights, *finer = (one[rows.argsort()] for one in arrays)
        other = Stencil({self.dim: finer[0]}, finer[1]) if finer else None
        stencil = Stencil({self.dim: corners}, weights, other, self.names)
        return Probe.of(self.fitted, self.measured, stencil)

    def _meshes(self, point: np.ndarray) -> list[tuple[np.ndarray, Domain]]:
        """Return the predicted mesh at each time, with the measurements that are of that time."""
        shapes = self.fitted.shapes
        coefficients = shapes.positions.predictor.coefficients(point[None])
        steps, moments = np.zeros(len(self._places), int), None
        if not shapes.positions.field.is_steady:
            steps, moments = times_of(self.fitted, self.measured)
        found = []
        for step in np.unique(steps):
            when = slice(1) if moments is None else moments[step : step + 1]
            [nodes] = shapes.nodes_at(coefficients, times=when)
            found.append((np.flatnonzero(steps == step), self._mesh.moved_to(nodes)))
        return found

    @cached_property
    def _first(self) -> Probe:
        return self._at(self.fitted.design.points[0])

    @cached_property
    def _mesh(self) -> Domain:
        shapes = self.fitted.shapes
        if self.fitted.layout.is_morphed:
            return shapes.reference
        [nodes] = shapes.nodes_at(shapes.positions.runs.coefficients[:1])
        return Domain.of(nodes, cells_of(self.fitted.fixed_coordinates))

    @cached_property
    def _between_centres(self) -> np.ndarray:
        return Domain.of(self._mesh.centres, None).simplices

    @cached_property
    def _places(self) -> np.ndarray:
        places = np.tile(self._mesh.positions.mean(axis=0), (len(self.measured.values), 1))
        for name in self.names:
            places[:, AXES.index(name)] = as_numbers(name, self.measured.places[name])
        return places
