"""Where an opened Dataset came from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import xarray as xr

from dask_rom.errors import StoreError
from dask_rom.store.location import Location
from dask_rom.store.runs.originals import Originals

Box = tuple[slice, ...]
#: Returns a region of an array that consists of whole chunks, to be used before the next is read.
RegionReader = Callable[[Box], np.ndarray]
#: Returns this many bytes to read into.
Buffer = Callable[[int], np.ndarray]


class PartReader(Protocol):
    """Reads the same few cells of many runs cheaply, once it has seen each chunk whole."""

    @property
    def location(self) -> Location | None:
        """Where the chunks are, unless they are in memory."""

    def survey(self, region: Box) -> tuple[np.ndarray, Any]:
        """Return a region that is one chunk, and the note by which parts of it are read again."""

    def read_boxes(
        self, runs: Sequence[int], notes: Sequence[Any], boxes: Sequence[Box], buffer: Buffer
    ) -> Iterator[np.ndarray]:
        """Yield boxes that follow each other in one chunk, as ``(run, *extent)``."""


@dataclass(frozen=True)
class KnownField:
    """A dask array as we opened it."""

    dims: tuple[str, ...]
    #: Gives each run a name that changes whenever its data does; or None, if that cannot be told.
    run_ids: Callable[[], list[str] | None]
    #: If its blocks can be read without dask.
    reader: RegionReader | None = None
    part_reader: PartReader | None = None


@dataclass(frozen=True)
class Origin:
    """Lets `fit` check that workers see a Dataset's store, and recognise runs it has compressed."""

    #: A file that exists wherever the store is visible.
    landmark: Location
    #: By dask name, which any operation on the data changes.
    fields: dict[str, KnownField] = field(default_factory=dict)
    #: Of a store whose runs were morphed.
    originals: Originals | None = None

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
