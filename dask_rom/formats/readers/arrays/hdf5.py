"""HDF5 files as arrays that are named by their paths."""

import importlib.util
import os
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError, require_module
from dask_rom.formats.readers.arrays.hdf5_layouts import with_layout
from dask_rom.formats.readers.arrays.packing import unpacked
from dask_rom.formats.readers.contents import FileArray, FileContents, Region
from dask_rom.formats.readers.known_layout import Unreadable
from dask_rom.store.location import Location

#: Virtual datasets whose sources are virtual in turn are followed this far; more is a loop.
_DEEPEST_SOURCE = 8


def read_hdf5(location: Location, stack: ExitStack) -> FileContents:
    """Open an HDF5 file. Arrays and the attributes of groups are named by their paths."""
    file = open_hdf5(location, stack)
    return with_layout(file, _list_arrays(file, location), location)


def open_hdf5(location: Location, stack: ExitStack) -> Any:
    """Return the h5py file."""
    require_module("h5py", "hdf5", f"Reading {location}")
    source = location.url if location.is_local else stack.enter_context(location.open())
    return stack.enter_context(_open(source))


def files_drawn_on(location: Location) -> list[Location]:
    """Return the other files that hold values of a NetCDF 4 file, which is HDF5 inside."""
    if not location.is_local or importlib.util.find_spec("h5py") is None:
        return []
    import h5py

    if not h5py.is_hdf5(location.url):
        return []
    sources = set[str]()
    with _open(location.url) as file:
        for name, item in file.items():
            if not isinstance(item, h5py.Dataset):
                continue
            if item.is_virtual and (problem := _virtual_problem(item, sources)):
                raise InputError(f"{name} in {location} {problem}")
            sources.update(_raw_files(item))
    return [Location.of(path) for path in sorted(sources)]


def _list_arrays(file: Any, location: Location) -> FileContents:
    import h5py

    arrays: dict[str, FileArray] = {}
    attrs, sources = _attributes(file), set[str]()

    def visit(path: str, item: Any) -> None:
        if isinstance(item, h5py.Group):
            attrs.update({f"{path}/{name}": value for name, value in _attributes(item).items()})
        elif not isinstance(item, h5py.Dataset) or path.startswith("#"):
            return
        elif item.is_virtual and not location.is_local:  # HDF5 would crash on reading it
            arrays[path] = Unreadable.because(
                "is a virtual dataset, which is read only from a disk. Copy the file and its "
                "sources there, or ingest the sources."
            )
        elif item.is_virtual and (problem := _virtual_problem(item, sources)):
            arrays[path] = Unreadable.because(problem, item.shape)
        elif item.shape is not None:
            arrays[path] = as_array(item, is_matlab=False)
            sources.update(_raw_files(item))

    def visit_link(path: str, link: Any) -> None:
        if isinstance(link, h5py.ExternalLink):
            arrays[path] = Unreadable.because(f"is a link to {link.filename}. Ingest that file.")

    file.visititems(visit)
    file.visititems_links(visit_link)
    members = [Location.of(path) for path in sorted(sources)]
    return FileContents(arrays, xr.Dataset(attrs=attrs), members)


def as_array(dataset: Any, *, is_matlab: bool) -> FileArray:
    """Wrap an h5py dataset."""
    dtype = np.dtype(complex) if dataset.dtype.names == ("real", "imag") else dataset.dtype
    has_labels = not is_matlab and "DIMENSION_LABELS" in dataset.attrs
    labels = tuple(axis.label for axis in dataset.dims) if has_labels else ()
    array = FileArray(
        dataset.shape[::-1] if is_matlab else dataset.shape,
        dtype,
        partial(_read, dataset, is_matlab),
        labels if labels and all(labels) else None,
        _attributes(dataset),
        int(np.prod(dataset.chunks or 0)) * dataset.dtype.itemsize * bool(dataset.compression),
        doubt=partial(_unwritten, dataset),
    )
    return unpacked(array)


def _unwritten(dataset: Any) -> str:
    """Say so if a part was never written, as a killed solver leaves it, and reads as a number."""
    fill, is_own = dataset.fillvalue, not (dataset.is_virtual or dataset.external)
    if (
        not is_own
        or dataset.dtype.kind not in "fiu"
        or np.isnan(fill)
        or "_FillValue" in dataset.attrs
    ):
        return ""
    if dataset.chunks:
        counts = np.ceil(np.divide(dataset.shape, dataset.chunks))
        is_whole = dataset.id.get_num_chunks() >= counts.prod()
    else:
        is_whole = dataset.id.get_storage_size() > 0
    # Within a chunk, only a fill that the writer has chosen can be told from data.
    if is_whole and not (fill and dataset[(-1,) * dataset.ndim] == fill):
        return ""
    return f"A part of {dataset.name.lstrip('/')} was never written, and reads as {fill:g}."


def _open(source: Any) -> Any:
    import h5py

    try:
        return h5py.File(source, "r", locking=False)
    except OSError as error:
        if "locking flag" not in str(error):
            raise
        return h5py.File(source, "r")  # this process has the file open already, with a lock


def _virtual_problem(dataset: Any, found: set[str], depth: int = 0) -> str | None:
    """Say why HDF5 would silently fill part of a virtual dataset. Adds its files to `found`."""
    if depth > _DEEPEST_SOURCE:
        return "is a virtual dataset whose sources lead in a circle."
    own, covered = Path(dataset.file.filename), 0
    mappings = dataset.id.get_create_plist()
    for i in range(mappings.get_virtual_count()):
        name, inner = mappings.get_virtual_filename(i), mappings.get_virtual_dsetname(i)
        path = own if name == "." else _source_file(name, own)
        if path is None:
            return f"is a virtual dataset whose source {name} is missing. Put it beside the file."
        found.add(str(path))
        try:
            with _open(path) as file:
                source = file[inner]
                if source.is_virtual and (problem := _virtual_problem(source, found, depth + 1)):
                    return problem
                found.update(_raw_files(source))
                count = _points_given(mappings, i, source)
        except (KeyError, OSError):
            return f"is a virtual dataset whose source {inner} in {path} cannot be read."
        if count is None:
            return f"is a virtual dataset whose source {inner} in {path} is too short."
        covered += count
    if covered < dataset.size and not np.isnan(dataset.fillvalue):
        return "is a virtual dataset whose sources do not cover it."
    return None


def _raw_files(dataset: Any) -> list[str]:
    """Return the plain files in which a dataset keeps its values, if it does so."""
    if not dataset.external:
        return []
    prefix = os.fsdecode(dataset.id.get_access_plist().get_efile_prefix())
    return [str(Path(prefix, name)) for name, _, _ in dataset.external]


def _source_file(name: str, own: Path) -> Path | None:
    """Look where HDF5 looks, in its order."""
    given = Path(name)
    relative = given.name if given.is_absolute() else name
    prefix = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    places = [Path(folder, relative) for folder in prefix.split(os.pathsep) if folder]
    places = [*([given] if given.is_absolute() else []), *places, own.parent / relative]
    return next((path for path in places if path.is_file()), None)


def _points_given(mappings: Any, index: int, source: Any) -> int | None:
    """Return how many values a source gives; None if it has fewer than are asked of it."""
    import h5py

    target = mappings.get_virtual_vspace(index)
    if target.get_select_type() == h5py.h5s.SEL_HYPERSLABS and target.is_regular_hyperslab():
        _, _, counts, blocks = target.get_regular_hyperslab()
        if h5py.h5s.UNLIMITED in (*counts, *blocks):  # it grows with its source
            return source.size
    wanted, part = target.get_select_npoints(), mappings.get_virtual_srcspace(index)
    if part.get_select_type() == h5py.h5s.SEL_HYPERSLABS:
        last = part.get_select_bounds()[1]
        if len(last) != source.ndim or any(np.greater_equal(last, source.shape)):
            return None
    return wanted if wanted <= source.size else None


def _read(dataset: Any, is_matlab: bool, region: Region) -> np.ndarray:
    # MATLAB writes column-major data, so its axes are reversed on disk.
    values = np.asarray(dataset[region[::-1]].T if is_matlab else dataset[region])
    if values.dtype.names == ("real", "imag"):
        return values["real"] + 1j * values["imag"]
    return values


def _attributes(item: Any) -> dict[str, Any]:
    attrs = {}
    for name in item.attrs:
        if name.startswith(("MATLAB_", "DIMENSION_", "REFERENCE_LIST", "_Netcdf4", "_NCProp")):
            continue
        value = item.attrs[name]
        if isinstance(value, str | bytes) or np.asarray(value).dtype.kind in "biufS":
            attrs[name] = value.item() if np.shape(value) == (1,) else value
    return attrs
