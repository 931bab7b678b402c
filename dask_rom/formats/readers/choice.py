"""Choosing a reader, and turning its failures into messages."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import xarray as xr

from dask_rom.errors import DaskRomError, InputError, StoreError
from dask_rom.formats.readers import array_formats
from dask_rom.formats.readers.array_formats import NETCDF, ZARR
from dask_rom.formats.readers.arrays.hdf5 import files_drawn_on
from dask_rom.formats.readers.arrays.labelled import open_labelled
from dask_rom.formats.readers.contents import FileContents
from dask_rom.formats.readers.meshes import vtk
from dask_rom.formats.readers.reader import Reader
from dask_rom.store.failures import causes
from dask_rom.store.location import Location
from dask_rom.store.ownership import kind_of
from dask_rom.store.runs.origin import KnownField, Origin
from dask_rom.store.runs.snapshots import SnapshotStore

#: Of two with the same suffix, the first that recognises a file reads it.
READERS = (*vtk.READERS, *array_formats.READERS)
SUFFIXES = tuple(dict.fromkeys(suffix for reader in READERS for suffix in reader.suffixes))


@contextmanager
def open_file(location: Location, block: str | None = None) -> Iterator[FileContents]:
    """Open a file of any format that we read. Read its arrays within the `with` block."""
    reader = reader_for(location)
    with ExitStack() as stack, _explained(location):
        yield reader.open(location, stack, block)


def reader_for(location: Location) -> Reader:
    """Return the reader that a file's suffix names, or else one that recognises the file."""
    if not location.exists():
        raise InputError(f"There is no file {location}.")
    named = [reader for reader in READERS if location.suffix in reader.suffixes]
    with _explained(location):
        for reader in named or READERS:
            if reader.recognises(location) if reader.recognises else named:
                return reader
    if named:  # its own complaint says more than ours would
        return named[-1]
    raise InputError(f"Cannot tell the format of {location}. Known: {', '.join(SUFFIXES)}.")


def is_mesh(location: Location) -> bool:
    """Return whether a file is read as a mesh, a step at a time."""
    return reader_for(location) in vtk.READERS


def is_labelled(location: Location) -> bool:
    """Return whether `open_dataset` takes a file."""
    return reader_for(location) in (ZARR, NETCDF)


def open_dataset(location: Location, *, skip_failed: bool = False) -> xr.Dataset:
    """Open a snapshot store, or any NetCDF or Zarr Dataset, as dask arrays."""
    exists = location.impatient.exists()
    if location.suffix not in set(SUFFIXES) - {".zarr"} and (kind_of(location) or not exists):
        return SnapshotStore.open(location).dataset(skip_failed=skip_failed)
    reader = reader_for(location)
    if reader not in (ZARR, NETCDF):
        raise InputError(
            f"{location} is not NetCDF or Zarr. Make a store of it with dask-rom ingest."
        )
    with _explained(location):
        import dask

        with dask.config.set({"array.chunk-size": "16MiB"}):
            dataset = open_labelled(location, is_zarr=reader is ZARR, chunks="auto")
        files = [location, *(files_drawn_on(location) if reader is NETCDF else ())]
    run_ids = partial(_run_ids, files, dataset.sizes.get("run", 0))
    known = {}
    for name, item in dataset.data_vars.items():
        if item.chunks:
            known[item.data.name] = KnownField(
                tuple(map(str, item.dims)), partial(run_ids, str(name))
            )
    Origin(location, known).attach(dataset)
    return dataset


def _run_ids(files: list[Location], runs: int, field: str) -> list[str] | None:
    if not all(versions := [file.version() for file in files]):
        return None
    return [f"{files[0]} {' '.join(versions)} {field} {run}" for run in range(runs)]


@contextmanager
def _explained(location: Location) -> Iterator[None]:
    try:
        yield
    except (DaskRomError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to reject a damaged file
        # A library may wrap the failure of a request, which says nothing against the file.
        if failed := [cause for cause in causes(error) if isinstance(cause, StoreError)]:
            raise failed[0] from None
        reason = location.redact(str(error) or type(error).__name__).rstrip(".")
        raise InputError(f"Cannot read {location}: {reason}.") from None
