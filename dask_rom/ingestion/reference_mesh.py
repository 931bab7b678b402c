"""The reference mesh of another store, or of a model."""

import xarray as xr

from dask_rom.errors import InputError, StoreError
from dask_rom.ingestion.destination import Destination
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


def reference_for(destination: Destination, given: xr.Dataset | None) -> xr.Dataset | None:
    """Return the mesh of a store that is continued, or else the given one. Raise if they differ."""
    if destination.begun() is None:
        return given
    own = reference_at(destination.location)
    if given is not None and not given.equals(own):
        raise StoreError(
            f"{destination.location} has another reference mesh than the one that is given. Use "
            "another path, or replace it with --overwrite (overwrite=True)."
        )
    return own
