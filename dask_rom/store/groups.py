"""Zarr groups of coordinates, which xarray encodes, and large arrays, which we fill by chunk.

Metadata is built in memory by xarray and Zarr and then copied, the group's own document last.
That document is consolidated, so one atomic write switches readers from old to new.
"""

import json
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from dask_rom.errors import InputError, StoreError
from dask_rom.store.arrays import ArraySpec, StoredArray, chunk_key, read_checked
from dask_rom.store.location import Location
from dask_rom.store.ownership import ATTRIBUTE_PREFIX, PRIVATE

#: Fixed, so that adding runs leaves the earlier metadata true of the rewritten chunk.
_RUNS_PER_CHUNK = 4096
_CODECS = (BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec())
#: Attributes by which a reader would decode values that are already decoded.
_ENCODING_ATTRIBUTES = {"_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates"}


def check_name(name: object) -> None:
    """Raise unless `name` can name a variable in a Zarr store."""
    reserved = name in ("zarr.json", PRIVATE) or str(name).startswith("__")
    if not isinstance(name, str) or reserved or not name.strip(".") or set(name) & set("/\\\0"):
        raise InputError(f"{name!r} cannot name a variable in a Zarr store. Rename it.")


def plain_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return a user's attributes as JSON values, without ours and without storage details."""
    kept = {
        str(name): value
        for name, value in attrs.items()
        if name not in _ENCODING_ATTRIBUTES and not str(name).startswith(ATTRIBUTE_PREFIX)
    }
    return json.loads(json.dumps(kept, default=_plain, skipkeys=True))


def write_group(
    location: Location,
    coordinates: xr.Dataset,
    arrays: Mapping[str, ArraySpec],
    attributes: Mapping[str, Any],
    values: Mapping[str, Any] | None = None,
    *,
    durable: bool = True,
) -> None:
    """Write a group. Arrays get their `values`, which need only be sliceable, if any are given."""
    for name in (*coordinates.variables, *arrays):
        check_name(name)
    dataset = _storable(coordinates)
    dates = [name for name, item in coordinates.variables.items() if _holds_dates(item)]
    dataset.attrs |= {**attributes, "dask_rom_arrays": list(arrays), "dask_rom_dates": dates}
    dataset.attrs["dask_rom_order"] = list(coordinates.variables)  # Zarr lists by the alphabet
    objects: dict[str, Any] = {}
    store = MemoryStore(objects)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        dataset.to_zarr(store, zarr_format=3, consolidated=False, write_empty_chunks=True)
        for name, spec in arrays.items():
            zarr.create_array(
                store,
                name=name,
                shape=spec.shape,
                chunks=spec.chunks,
                dtype=spec.dtype,
                compressors=_CODECS,
                fill_value=np.nan if np.dtype(spec.dtype).kind == "f" else None,
                dimension_names=spec.dims,
                attributes=plain_attributes(spec.attrs),
            )
        zarr.consolidate_metadata(store)
    for name, source in (values or {}).items():
        spec = arrays[name]
        for index in np.ndindex(spec.grid):
            block = np.asarray(source[spec.region(index)])
            StoredArray(location / name, spec).write_chunk(index, block, durable=durable)
    for key in sorted(objects, key=lambda key: key == "zarr.json"):
        (location / key).write(objects[key].to_bytes(), durable=durable)


def read_group(
    location: Location, document: dict[str, Any]
) -> tuple[xr.Dataset, dict[str, StoredArray]]:
    """Return a group's coordinates, loaded and checked, and its arrays, given its metadata."""
    try:
        members = document["consolidated_metadata"]["metadata"]
        specs = {name: _spec(item) for name, item in members.items() if "shape" in item}
        large = document["attributes"]["dask_rom_arrays"]
        dates = document["attributes"]["dask_rom_dates"]
        arrays = {name: StoredArray(location / name, specs.pop(name)) for name in large}
    except (KeyError, TypeError) as error:
        raise StoreError(f"{location / 'zarr.json'} is damaged: it lacks {error}.") from None
    objects = {"zarr.json": json.dumps(document).encode()}
    for name, spec in specs.items():
        for index in np.ndindex(spec.grid):
            key = f"{name}/{chunk_key(index)}"
            objects[key] = read_checked(location / key).tobytes()
    buffer = default_buffer_prototype().buffer
    store = MemoryStore({key: buffer.from_bytes(data) for key, data in objects.items()})
    coordinates = xr.open_dataset(
        store,  # type: ignore[arg-type]
        engine=xr.backends.ZarrBackendEntrypoint,
        consolidated=True,
        drop_variables=large,
        decode_times={name: name in dates for name in members},
    ).load()
    order = document["attributes"].get("dask_rom_order", coordinates.variables)
    ordered = {name: coordinates.variables[name] for name in order}
    return xr.Dataset(None, ordered, plain_attributes(coordinates.attrs)).drop_encoding(), arrays


def encode_bounds_alike(dataset: xr.Dataset) -> None:
    """Give dates and their bounds the same units, as CF requires and xarray leaves to us."""
    for variable in dataset.variables.values():
        bounds = dataset.variables.get(str(variable.attrs.get("bounds")))
        if bounds is not None and _holds_dates(variable) and _holds_dates(bounds):
            both = xr.Variable("date", np.append(bounds.values, variable.values))
            shared = xr.coders.CFDatetimeCoder().encode(both).attrs
            variable.encoding |= shared
            bounds.encoding |= shared


def _storable(coordinates: xr.Dataset) -> xr.Dataset:
    dataset = coordinates.compute().drop_encoding().copy()
    for name, variable in list(dataset.variables.items()):
        if variable.dtype.kind in "US":  # Zarr 3 specifies only strings of variable length
            dataset.coords[name] = variable.astype(str).astype(object)
    dataset.attrs = plain_attributes(dataset.attrs)
    for variable in dataset.variables.values():
        variable.attrs = plain_attributes(variable.attrs)
        chunks = [
            _RUNS_PER_CHUNK if dim == "run" else max(n, 1) for dim, n in variable.sizes.items()
        ]
        variable.encoding = {"compressors": _CODECS, "chunks": tuple(chunks)}
    encode_bounds_alike(dataset)
    return dataset


def _holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O":
        return variable.size > 0 and hasattr(variable.values.flat[0], "calendar")
    return variable.dtype.kind in "mM"


def _spec(metadata: dict[str, Any]) -> ArraySpec:
    return ArraySpec(
        tuple(metadata.get("dimension_names") or ()),
        tuple(metadata["shape"]),
        tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"]),
        metadata["data_type"],
        metadata.get("attributes", {}),
    )


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
