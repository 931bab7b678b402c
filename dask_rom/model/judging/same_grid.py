"""Holding other runs to a model's times and places, before they are compared with it."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from dask_rom.errors import InputError, unknown
from dask_rom.formats.cells import AXES, POSITION, Cells
from dask_rom.formats.mesh import cells_of, node_positions
from dask_rom.snapshots.layout import FieldLayout, Layout
from dask_rom.store.units import check_same_units, units_of

#: Coordinates that agree to this share of their range may be the same ones, saved as float32.
_COORDINATE_SLACK = 1e-6
#: A cell is known by the sum of its nodes' random keys. Below this, sums are exact and distinct.
_NODE_KEYS = 2**44


def on_same_grid(
    fields: Sequence[FieldLayout], layout: Layout, snapshots: xr.Dataset
) -> xr.Dataset:
    """Return the snapshots with their cells in the model's order. Raises if the grids differ."""
    for field in fields:
        _check_sizes(field, layout, snapshots)
    # Of a moving mesh, x, y and z are merely those of the first run, so its cells must tell.
    moving = AXES if POSITION in layout.fields and not layout.is_morphed else ()
    if moving or any("cell" in field.dims for field in fields):
        snapshots = _in_order_of_cells(layout, snapshots)
    for field in fields:
        for name in (name for name in snapshots[field.name].coords if name not in moving):
            _check_coordinate(name, layout, snapshots)
    return snapshots


def _remedy(layout: Layout) -> str:
    if layout.is_morphed:
        return "Ingest them onto its reference mesh, with --reference MODEL (morph=MODEL)."
    return "If each run has a mesh of its own, ingest all with --morph (morph=True)."


def _check_sizes(field: FieldLayout, layout: Layout, snapshots: xr.Dataset) -> None:
    if field.name not in snapshots.data_vars:
        raise unknown("field in the snapshots:", field.name, snapshots.data_vars)
    array = snapshots[field.name]
    sizes = {dim: n for dim, n in array.sizes.items() if dim != "run"}
    expected = dict(zip(field.dims, field.shape, strict=True))
    if sizes != expected or "run" not in array.dims or array.dtype.kind not in "fiub":
        is_other_grid = sizes | {"time": 0} != expected | {"time": 0}
        raise InputError(
            f"{field.name!r} is {array.dtype} with sizes {dict(array.sizes)} in the snapshots, but "
            f"the model has real runs of {expected}.{f' {_remedy(layout)}' * is_other_grid}"
        )
    trained = units_of({**layout.coordinates.variables, field.name: field})
    check_same_units(trained, units_of(snapshots.variables), "the model and the snapshots")


def _check_coordinate(name: Hashable, layout: Layout, snapshots: xr.Dataset) -> None:
    ours, theirs = layout.coordinates.variables.get(name), snapshots.variables[name]
    if ours is None or not theirs.dims or set(ours.dims) != set(theirs.dims) or "run" in ours.dims:
        return
    given = theirs.transpose(*ours.dims)
    if ours.dtype.kind == "f" and given.dtype.kind in "fiu" and given.shape == ours.shape:
        slack = _COORDINATE_SLACK * (np.nanmax(ours.values) - np.nanmin(ours.values))
        agree = np.allclose(given.values, ours.values, rtol=0, atol=slack, equal_nan=True)
        agree = agree or np.array_equal(given.values.astype(np.float32), ours.values)
    else:
        agree = given.values.tolist() == ours.values.tolist() or given.equals(ours)
    if not agree:
        remedy = f" {_remedy(layout)}" * (name in AXES)
        raise InputError(f"The snapshots' coordinate {name!r} differs from the model's.{remedy}")


def _in_order_of_cells(layout: Layout, snapshots: xr.Dataset) -> xr.Dataset:
    """Match cells by their nodes. Release 0.1 sorted them by type, and later ones do not."""
    ours, theirs = cells_of(layout.coordinates), cells_of(snapshots)
    if not ours or not theirs or len(ours.types) != snapshots.sizes.get("cell", len(ours.types)):
        return snapshots
    mesh = node_positions(snapshots, snapshots.dims)
    for name in mesh[1] if mesh and POSITION not in layout.fields else ():
        _check_coordinate(name, layout, snapshots)
    own, given = _keys(ours, theirs)
    if np.array_equal(own, given, equal_nan=True):
        return snapshots
    if not np.array_equal(np.sort(own), np.sort(given), equal_nan=True):
        raise InputError(
            f"The snapshots' cells are not the model's: they join other nodes. {_remedy(layout)}"
        )
    order = np.empty(len(own), int)
    order[own.argsort(kind="stable")] = given.argsort(kind="stable")
    return snapshots.isel(cell=order, missing_dims="ignore")


def _keys(*meshes: Cells) -> list[np.ndarray]:
    """Return a number for each cell of each mesh, which depends only on its set of nodes."""
    count = max(mesh.nodes.max(initial=0) for mesh in meshes) + 1
    keys = np.random.default_rng(0).integers(_NODE_KEYS, size=count).astype(float)
    return [mesh.means(keys) for mesh in meshes]
