"""Choosing a reader, and turning its failures into messages."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import xarray as xr

from dask_rom.errors import DaskRomError, InputError
from dask_rom.formats.readers.contents import FileContents
from dask_rom.formats.readers.hdf5 import read_hdf5
from dask_rom.formats.readers.labelled import open_labelled, read_netcdf, read_zarr
from dask_rom.formats.readers.matlab import read_matlab
from dask_rom.formats.readers.numpy_files import read_npy, read_npz
from dask_rom.formats.readers.vtk import read_vtk
from dask_rom.store.location import Location
from dask_rom.store.origin import KnownField, Origin
from dask_rom.store.ownership import kind_of
from dask_rom.store.snapshots import SnapshotStore

Reader = Callable[[Location, ExitStack], FileContents]

READERS: dict[str, Reader] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_matlab,
    ".zarr": read_zarr,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), read_hdf5),
    **dict.fromkeys((".nc", ".nc4", ".cdf", ".netcdf"), read_netcdf),
    **dict.fromkeys((".vtk", ".vtu"), read_vtk),
}
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


@contextmanager
def open_file(location: Location) -> Iterator[FileContents]:
    """Open a file of any format that we read. Read its arrays within the `with` block."""
    reader = _reader(location)
    with ExitStack() as stack, _explained(location):
        yield reader(location, stack)


def open_dataset(location: Location, *, skip_failed: bool = False) -> xr.Dataset:
    """Open a snapshot store, or any NetCDF or Zarr Dataset, as dask arrays."""
    if location.suffix not in READERS.keys() - {".zarr"} and (
        kind_of(location) or not location.names()
    ):
        return SnapshotStore.open(location).dataset(skip_failed=skip_failed)
    reader = _reader(location)
    if reader not in (read_zarr, read_netcdf):
        raise InputError(
            f"{location} is not NetCDF or Zarr. Make a store of it with dask-rom ingest."
        )
    with _explained(location):
        import dask

        with dask.config.set({"array.chunk-size": "16MiB"}):
            dataset = open_labelled(location, is_zarr=reader is read_zarr, chunks="auto")
    run_ids = partial(_run_ids, location, dataset.sizes.get("run", 0))
    known = {}
    for name, item in dataset.data_vars.items():
        if item.chunks:
            known[item.data.name] = KnownField(
                tuple(map(str, item.dims)), partial(run_ids, str(name))
            )
    Origin(location, known).attach(dataset)
    return dataset


def _run_ids(location: Location, runs: int, field: str) -> list[str] | None:
    version = location.version()
    return [f"{location} {version} {field} {run}" for run in range(runs)] if version else None


def _reader(location: Location) -> Reader:
    names = location.impatient.names()
    if not names:
        raise InputError(f"There is no file {location}.")
    if set(names).intersection(_ZARR_MARKS):
        return read_zarr
    if location.suffix not in READERS:
        raise InputError(
            f"Cannot tell the format of {location}. Known: {', '.join(READERS)}, .pvd."
        )
    return READERS[location.suffix]


@contextmanager
def _explained(location: Location) -> Iterator[None]:
    try:
        yield
    except (DaskRomError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to reject a damaged file
        reason = location.redact(str(error) or type(error).__name__).rstrip(".")
        raise InputError(f"Cannot read {location}: {reason}.") from None
