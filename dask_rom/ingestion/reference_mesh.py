"""The reference mesh of another store, or of a model."""

import xarray as xr

from dask_rom.errors import InputError
from dask_rom.model.model_file import read_coordinates
from dask_rom.morphing.datasets import geometry_in
from dask_rom.store.location import Location
from dask_rom.store.ownership import kind_of
from dask_rom.store.runs.originals import GAP
from dask_rom.store.runs.snapshots import SnapshotStore


def reference_at(location: Location) -> xr.Dataset:
    """Return the mesh onto which a store's runs, or a model's, were morphed."""
    if kind_of(location) == "model":
        coordinates = read_coordinates(location)
        is_morphed = GAP in coordinates.variables
    else:
        store = SnapshotStore.open(location)
        coordinates, is_morphed = store.coordinates, store.is_morphed
    if not is_morphed:
        raise InputError(f"{location} has no reference mesh, since it was made without --morph.")
    return xr.Dataset(
        coords={name: coordinates.variables[name] for name in geometry_in(coordinates)}
    )
