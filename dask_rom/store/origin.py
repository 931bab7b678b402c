"""Where an opened Dataset came from."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from dask_rom.errors import StoreError
from dask_rom.store.location import Location

#: Returns a region of an array that consists of whole chunks.
RegionReader = Callable[[tuple[slice, ...]], np.ndarray]


@dataclass(frozen=True)
class Origin:
    """Lets `fit` check that workers see a Dataset's store, and recognise runs it has compressed.

    Attributes
    ----------
    landmark : Location
        A file that exists wherever the store is visible.
    array_names : dict
        Each field's dask name when it was opened. Any change to the data changes the name.
    run_ids : list of str
        For each run, a name that no other data has.
    readers : dict
        By dask name, for the arrays whose blocks can be read without dask.
    """

    landmark: Location
    array_names: dict[str, str]
    run_ids: list[str]
    readers: dict[str, RegionReader] = field(default_factory=dict)

    @staticmethod
    def of(dataset: xr.Dataset) -> "Origin | None":
        """Return the origin attached to a Dataset, if any."""
        origin = dataset.encoding.get("dask_rom_origin")
        return origin if isinstance(origin, Origin) else None

    def attach(self, dataset: xr.Dataset) -> None:
        """Note this origin on a Dataset, where xarray does not write it to files."""
        dataset.encoding["dask_rom_origin"] = self

    def check_visible(self) -> None:
        """Raise unless this process sees the store."""
        if not self.landmark.impatient.names():
            raise StoreError(
                f"{self.landmark} is not there. A cluster of several machines needs a shared "
                "file system, or object storage such as s3://."
            )
