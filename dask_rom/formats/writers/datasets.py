"""Writing a lazy Dataset in the format that its file's extension names, a block at a time."""

import json
import logging
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.cluster.workers import check_workers, current_client
from dask_rom.errors import InputError, require_module, warn
from dask_rom.formats.writers.blocks import chunked_spec, in_c_order
from dask_rom.formats.writers.netcdf_names import with_netcdf_names
from dask_rom.formats.writers.vtk import write_vtk
from dask_rom.logs import stage
from dask_rom.store.arrays import StoredArray
from dask_rom.store.groups import encode_bounds_alike, write_group
from dask_rom.store.location import Location
from dask_rom.store.names import check_names_differ, key_of
from dask_rom.store.ownership import PRIVATE, check_replaceable, claim, format_attributes

logger = logging.getLogger(__name__)


@stage(logger, "Predicting and writing")
def write_dataset(dataset: xr.Dataset, location: Location, *, overwrite: bool) -> Location:
    """Write a Dataset, and return the file to open."""
    if location.suffix in (".vtk", ".vtu", ".pvd"):
        return write_vtk(dataset, location, overwrite=overwrite)
    if location.suffix == ".zarr":
        _write_zarr(dataset, location, overwrite)
        return location
    writers: dict[str, Callable[[xr.Dataset, str], None]] = {
        ".nc": _write_netcdf,
        ".npz": _write_npz,
    }
    if location.suffix not in writers:
        raise InputError(
            f"Cannot tell a format from {location}. Use .zarr, .nc, .npz, .vtu, .vtk or .pvd."
        )
    location.check_vacant(overwrite=overwrite)
    with location.staged() as path:
        writers[location.suffix](_unstacked(dataset), str(path))
    return location


def _unstacked(dataset: xr.Dataset) -> xr.Dataset:
    """Keep the levels of stacked dims as plain coordinates; only pandas can hold their index."""
    indexes = dataset.indexes.items()
    return dataset.reset_index(
        [d for d, index in indexes if d in dataset.dims and index.nlevels > 1]
    )


def _write_zarr(dataset: xr.Dataset, location: Location, overwrite: bool) -> None:
    fields = {str(name): array.variable for name, array in dataset.data_vars.items()}
    specs = {name: chunked_spec(variable) for name, variable in fields.items()}
    with claim(location, "prediction") as held:
        check_workers(held.check_visible)
        check_replaceable(location, "prediction", overwrite=overwrite)
        check_names_differ(location, dataset.variables)
        for name in ("zarr.json", *set(location.names()) - {PRIVATE}):
            (location / name).remove(recursive=True)
        _fill(
            [(StoredArray(location / key_of(name), specs[name]), fields[name]) for name in fields]
        )
        attributes = format_attributes("prediction")
        write_group(location, dataset.drop_vars(fields), specs, attributes, durable=False)


@dataclass(frozen=True, eq=False)
class _Fields:
    """Lazy fields with their targets. In a plain list, dask would load them to learn their size."""

    pairs: list[tuple[StoredArray, xr.Variable]]

    def write_chunk(self, number: int, index: tuple[int, ...]) -> None:
        array, variable = self.pairs[number]
        array.write_chunk(index, variable[array.spec.region(index)].values)


def _fill(arrays: list[tuple[StoredArray, xr.Variable]]) -> None:
    """Compute and store every chunk: on the cluster if there is one, and else here."""
    chunks = [
        (i, index) for i, (array, _) in enumerate(arrays) for index in np.ndindex(array.spec.grid)
    ]
    if current_client() is None:
        for number, index in chunks:
            _Fields(arrays).write_chunk(number, index)
        return
    from dask_rom.cluster.graph import TaskGraph  # slow to import

    graph = TaskGraph("Writing")
    shared = graph.share(_Fields(arrays))
    graph.compute([graph.add(_Fields.write_chunk, shared, *chunk) for chunk in chunks])


def _write_netcdf(dataset: xr.Dataset, path: str) -> None:
    """Write the coordinates, and then the fields block by block."""
    netcdf4 = require_module("netCDF4", "netcdf", "Writing NetCDF")
    dataset = with_netcdf_names(dataset)
    # NetCDF lists a field's coordinates with spaces between them, so these must be plain variables.
    spaced = [name for name in dataset.coords if " " in str(name) and name not in dataset.dims]
    labels = dataset.drop_vars(list(dataset.data_vars)).copy()
    for name, variable in list(labels.variables.items()):
        if variable.dtype.kind == "T":
            labels.coords[name] = variable.astype(object)
    for variable in labels.variables.values():
        variable.attrs = _netcdf_attributes(variable.attrs)
    labels.attrs = _netcdf_attributes(labels.attrs)
    encode_bounds_alike(labels)
    with netcdf4.Dataset(path, "w") as file:
        if spaced or any(item.dtype.kind not in "fiu" for item in labels.variables.values()):
            labels.reset_coords(spaced).dump_to_store(xr.backends.NetCDF4DataStore(file, mode="w"))
        else:
            _write_numbers(labels, file)
        for dim in dataset.sizes.keys() - file.dimensions.keys():
            file.createDimension(dim, dataset.sizes[dim])
        for name, array in dataset.data_vars.items():
            target = file.createVariable(name, "f8", array.dims, fill_value=np.nan)
            target.setncatts(_netcdf_attributes(array.attrs))
            if auxiliary := [str(c) for c in array.coords if c not in (*array.dims, *spaced)]:
                target.coordinates = " ".join(auxiliary)
            spec = chunked_spec(array.variable)
            for region in map(spec.region, np.ndindex(spec.grid)):
                target[region or ...] = array.variable[region].values


def _write_numbers(labels: xr.Dataset, file: Any) -> None:
    """Write coordinates that need no encoding. xarray would first import dask.array, slowly."""
    file.setncatts(labels.attrs)
    if auxiliary := [str(name) for name in labels.coords if name not in labels.dims]:
        file.setncattr("coordinates", " ".join(auxiliary))
    for dim, length in labels.sizes.items():
        file.createDimension(dim, length)
    for name, item in labels.variables.items():
        target = file.createVariable(name, item.dtype.newbyteorder("="), item.dims)
        target[...] = item.values
        target.setncatts(item.attrs)


def _netcdf_attributes(attrs: dict[Any, Any]) -> dict[Any, Any]:
    return {name: _netcdf_value(value) for name, value in attrs.items()}


def _netcdf_value(value: object) -> object:
    """Return an attribute as NetCDF can hold it: text, a number, or a list of numbers."""
    items = value if isinstance(value, list) else [value]
    is_numeric = bool(items) and all(type(item) in (int, float) for item in items)
    return value if is_numeric or isinstance(value, str) else json.dumps(value)


def _member_name(name: str) -> str:
    """Return the name itself, unless unzipping it would lead out of the folder."""
    if not re.search(r"^[/\\]|(^|[/\\])\.\.[/\\]", name):
        return name
    warn(f"{name!r} would be a path out of the .npz file, so it is written as {key_of(name)!r}.")
    return key_of(name)


def _write_npz(dataset: xr.Dataset, path: str) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, variable in dataset.variables.items():
            with archive.open(f"{_member_name(str(name))}.npy", "w", force_zip64=True) as file:
                if name in dataset.coords:
                    values = variable.values
                    is_plain = values.dtype.kind not in "OT"  # objects would be pickled
                    texts = (
                        values
                        if is_plain
                        else np.reshape([str(v) for v in values.flat], values.shape)
                    )
                    np.lib.format.write_array(file, texts, allow_pickle=False)
                    continue
                header = {"descr": "<f8", "fortran_order": False, "shape": variable.shape}
                np.lib.format.write_array_header_2_0(file, header)
                for block in in_c_order(variable):
                    file.write(np.ascontiguousarray(block, "<f8").data)
