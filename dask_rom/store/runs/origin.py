"""Where an opened Dataset came from."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from dask_rom.errors import StoreError
from dask_rom.store.location import Location

#: Returns a region of an array that consists of whole chunks, to be used before the next is read.
RegionReader = Callable[[tuple[slice, ...]], np.ndarray]


@dataclass(frozen=True)
class KnownField:
    """A dask array as we opened it."""

    dims: tuple[str, ...]
    #: Gives each run a name that changes whenever its data does; or None, if that cannot be told.
    run_ids: Callable[[], list[str] | None]
    #: If its blocks can be read without dask.
    reader: RegionReader | None = None


@dataclass(frozen=True)
class Origin:
    """Lets `fit` check that workers see a Dataset's store, and recognise runs it has compressed."""

    #: A file that exists wherever the store is visible.
    landmark: Location
    #: By dask name, which any operation on the data changes.
    fields: dict[str, KnownField] = field(default_factory=dict)

    @staticmethod
    def of(dataset: xr.Dataset) -> "Origin | None":
        """Return the origin attached to a Dataset, if any."""
        origin = dataset.encoding.get("dask_rom_origin")
        return origin if isinstance(origin, Origin) else None

    def attach(self, dataset: xr.Dataset) -> None:
        """Note this origin on a Dataset, where xarray does not write it to files."""
        dataset.encoding["dask_rom_origin"] = self

    def recognise(self, variable: xr.Variable) -> KnownField | None:
        """Return what is known of a variable, if it is still as it was opened, dims included."""
        known = self.fields.get(variable.data.name) if variable.chunks else None
        return known if known and known.dims == variable.dims else None

    def check_visible(self) -> None:
        """Raise unless this process sees the store."""
        if not self.landmark.impatient.exists():
            raise StoreError(
                f"{self.landmark} is not there. A cluster of several machines needs a shared "
                "file system, or object storage such as s3://."
            )
