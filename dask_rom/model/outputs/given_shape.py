"""A shape that the user gives: the model's mesh bent onto it, and how strange it is.

The model predicts a shape at every point, and leave-one-out tells how far it usually misses. A
given shape that lies at a much larger distance d from the predicted one is unlike the training
shapes, or is not that of its parameters. The fields are then taken to be off by d times their own
spread over that of the shapes, but by at least d.

Even onto a training shape, another mesh bends the reference a little differently, as its nodes
slide along the boundary. Every left-out run has that error too, so the smaller of their errors
bound it.
"""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError, warn
from dask_rom.formats.cells import AXES, POSITION
from dask_rom.formats.mesh import cells_of
from dask_rom.formats.readers.bare_mesh import cloud_of, read_boundaries, read_mesh
from dask_rom.morphing.bending import bend
from dask_rom.morphing.comparing import sample_of_boundary, sample_of_nodes
from dask_rom.morphing.datasets import (
    Crossing,
    as_mesh,
    domain_of,
    geometry_in,
    positions_of,
)
from dask_rom.morphing.domain import Domain
from dask_rom.morphing.simplices import batches
from dask_rom.parameters.shapes import ShapeSample, with_depth
from dask_rom.predictors.field_model import FieldModel
from dask_rom.snapshots.coefficients import Coefficients
from dask_rom.snapshots.layout import Layout
from dask_rom.store.location import Location
from dask_rom.store.runs.originals import GAP

#: A shape is strange if it is missed by this many times as much as any training shape is.
_STRANGE = 2
#: A smaller miss than this share of the body's size is that between two meshes of one shape.
_LEAST_MISS = 2e-3
#: The same for the widest gap at the boundary.
_LEAST_GAP = 0.02
#: Shapes that spread by less than this say nothing of how the fields change with them.
_LEAST_SPREAD = 0.01
#: The error of sliding is this quantile of the left-out errors. Their least would be chance.
_SLIDING_QUANTILE = 0.25
#: The positions of so many runs' sampled nodes are held at once (25 MB).
_RUNS_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class GivenMesh:
    """A user's mesh, with the model's nodes in its shape."""

    coordinates: xr.Dataset
    bent: np.ndarray
    gap: float
    #: None if its nodes are the model's.
    crossing: Crossing | None

    @property
    def positions(self) -> np.ndarray:
        """Its own nodes."""
        return positions_of(self.coordinates)

    def sizes_like(self, sizes: Mapping[str, int], place: str) -> dict[str, int]:
        """Return a field's sizes on this mesh. On a cloud, values of cells are at its points."""
        assert self.crossing
        own = (
            "cell"
            if place == "cell" and self.crossing.centres is not self.crossing.nodes
            else "node"
        )
        count = len(self.crossing.centres if own == "cell" else self.crossing.nodes)
        return dict((own, count) if dim == place else (dim, n) for dim, n in sizes.items())

    def in_place_of(self, coordinates: xr.Dataset) -> xr.Dataset:
        """Return a model's coordinates with this mesh for its own."""
        if self.crossing:
            return coordinates.drop_vars(geometry_in(coordinates)).assign_coords(
                self.coordinates.coords
            )
        present = [name for name in AXES if name in coordinates.variables]
        own = {x: coordinates.variables[x].copy(data=self.coordinates[x].values) for x in present}
        return coordinates.assign_coords(own)


@dataclass(frozen=True, eq=False)
class Shapes:
    """What a model knows of the shapes of its runs."""

    layout: Layout
    positions: FieldModel

    def onto(self, mesh: Any, block: str | None) -> GivenMesh:
        """Bend the model's mesh onto a file's, a Dataset's, or an array of points."""
        name: object = "the mesh"
        if isinstance(mesh, str | os.PathLike | Location):
            name = file = Location.of(mesh)
            labels, boundaries = read_mesh(file, block), read_boundaries(file, block)
        else:
            labels, boundaries = _labels_of(mesh), {}
        try:
            own = as_mesh(labels, boundaries)[0]
            own = xr.Dataset(coords={key: own.variables[key] for key in geometry_in(own)})
            if not self.layout.is_morphed:
                return self._with_same_nodes(own)
            target = domain_of(own)
            bent = bend(self.reference, target)
        except InputError as error:
            raise InputError(f"Cannot predict on {name}. {error}") from None
        for doubt in bent.doubts():
            warn(doubt)
        crossing = Crossing(bent.domain, target.positions, target.centres)
        return GivenMesh(own, bent.domain.positions, bent.gap, crossing)

    def _with_same_nodes(self, own: xr.Dataset) -> GivenMesh:
        ours, theirs = cells_of(self.layout.coordinates), cells_of(own)
        is_same = not (ours and theirs) or np.array_equal(ours.nodes, theirs.nodes)
        if not is_same or own.sizes["node"] != self.sample.count:
            raise InputError(
                "It does not have the nodes and cells of the model's moving mesh. For other "
                "meshes, ingest the runs with --morph (morph=True)."
            )
        return GivenMesh(own, positions_of(own), 0.0, None)

    @cached_property
    def reference(self) -> Domain:
        """The mesh that is bent."""
        return domain_of(self.layout.coordinates)

    @cached_property
    def sample(self) -> ShapeSample:
        """The nodes by which shapes are compared."""
        if shape := self.layout.design.space.shape:
            return shape.sample
        if self.layout.is_morphed:
            return sample_of_boundary(self.layout.coordinates)
        return sample_of_nodes(self.nodes_at(self.positions.runs.coefficients[:1])[0])

    def nodes_at(
        self, coefficients: Coefficients, nodes: Any = slice(None), times: Any = slice(1)
    ) -> np.ndarray:
        """Return the positions of some nodes at one time, as ``(point, node, 3)``."""
        is_turned = self.positions.field.dims[-1] != "component"
        key = [times, *([slice(None), nodes] if is_turned else [nodes, slice(None)])]
        values = self.positions.compressed.values(coefficients, key)[:, 0]
        return with_depth(values.mT if is_turned else values)

    def strangeness(self, rows: np.ndarray, shapes: np.ndarray, gaps: Any) -> np.ndarray:
        """Return the module's d for each point, given its sampled shape; or 0 if that is usual."""
        predicted = self._sampled(self.positions.predictor.coefficients(rows))
        shapes = np.broadcast_to(shapes, (len(rows), shapes.shape[-1]))
        misses = np.concatenate([np.linalg.norm(one - shapes[at], axis=1) for at, one in predicted])
        widest = float(self.layout.coordinates[GAP].max()) if self.layout.is_morphed else 0.0
        is_open = np.asarray(gaps) > max(_STRANGE * widest, _LEAST_GAP)
        return np.hypot(misses * (misses > _STRANGE * self._usual[0]), gaps * is_open)

    def errors(self, field: FieldModel, strangeness: np.ndarray) -> np.ndarray:
        """Return the relative errors that given shapes of this strangeness add to a field's."""
        rate = field.error_gain * field.compressed.spread / max(self._usual[1], _LEAST_SPREAD)
        left_out = field.left_out_errors[np.isfinite(field.left_out_errors)]
        is_bent = self.layout.is_morphed and left_out.size
        sliding = np.quantile(left_out, _SLIDING_QUANTILE) if is_bent else 0.0
        return np.hypot((max(rate, 1) * strangeness).clip(max=1), sliding)

    @cached_property
    def _usual(self) -> tuple[float, float]:
        """The largest miss of a training shape, and the spread of those shapes."""
        runs = self.positions.runs.coefficients
        guesses = self.positions.predictor.left_out.predictions if len(runs) > 1 else runs
        true, guessed = (np.vstack([one for _, one in self._sampled(c)]) for c in (runs, guesses))
        miss = max(np.nan_to_num(np.linalg.norm(guessed - true, axis=1)).max(), _LEAST_MISS)
        return miss, float(np.linalg.norm(true.std(axis=0)))

    def _sampled(self, coefficients: Coefficients) -> Iterator[tuple[slice, np.ndarray]]:
        for part in batches(len(coefficients), _RUNS_AT_ONCE):
            nodes = self.nodes_at(coefficients[part], self.sample.nodes)
            yield part, self.sample.weighted(np.nan_to_num(nodes))


def _labels_of(mesh: Any) -> xr.Dataset:
    if isinstance(mesh, xr.Dataset):
        if POSITION not in mesh.variables:
            return mesh
        nodes = mesh[POSITION].isel(time=0, missing_dims="ignore").transpose(..., "component")
        return mesh.drop_vars(mesh.data_vars).assign_coords(cloud_of(nodes.values).coords)
    if isinstance(mesh, np.ndarray | xr.DataArray):
        return cloud_of(np.asarray(mesh))
    raise InputError(
        "mesh= takes a file's path, a Dataset with x, y and z, or an array of points; not "
        f"{type(mesh).__name__}. Save a mesh as .vtu first."
    )
