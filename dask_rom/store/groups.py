"""Zarr groups of coordinates, which xarray encodes, and large arrays, which we fill by chunk.

Metadata is built in memory by xarray and Zarr and then copied, the group's own document last.
That document is consolidated, so one atomic write switches readers from old to new. It also
holds the checksum of each chunk that is written with it, and is itself sealed.

Our attributes on a group are these:

- ``dask_rom_arrays`` lists the arrays that are not coordinates, and ``dask_rom_dates`` the
  coordinates to decode as CF times. ``dask_rom_order``, if present, has the source's order of them.
- A variable's key is its name, with ``/`` as ``%2F`` and a backslash as ``%5C``.
  ``dask_rom_names`` lists those that differ, and ``dask_rom_stacked`` the levels of stacked dims.
- ``dask_rom_checksums`` has those chunks' CRCs, and a digest of each parameter's values.
  ``dask_rom_seal`` is a digest of our attributes and of every array's metadata.
- JSON is strict, so NaN and infinity are written as text. ``dask_rom_not_finite`` lists where.
"""

import json
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from dask_rom.errors import DamageError, DaskRomError, StoreError
from dask_rom.store.arrays import (
    UNKNOWN,
    ArraySpec,
    StoredArray,
    checksum_of,
    chunk_key,
    for_each_chunk,
    read_checked,
)
from dask_rom.store.documents import restore_numbers, seal_of, spell_out_numbers
from dask_rom.store.location import Location, concurrently
from dask_rom.store.names import check_name, check_names_differ, key_of
from dask_rom.store.ownership import ATTRIBUTE_PREFIX, PRIVATE, ROLE

#: Fixed, so that adding runs leaves the earlier metadata true of the rewritten chunk.
_RUNS_PER_CHUNK = 4096
_CODECS = (BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec())
_SEALED_ENTRIES = (
    "shape",
    "data_type",
    "chunk_grid",
    "chunk_key_encoding",
    "codecs",
    "fill_value",
    "dimension_names",
    "attributes",
)
#: Attributes by which a reader would decode values that are already decoded.
_ENCODING_ATTRIBUTES = {"_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates"}


def plain_attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return a user's attributes as JSON values, without ours and without storage details."""
    kept = {
        str(name): value
        for name, value in attrs.items()
        if name not in _ENCODING_ATTRIBUTES
        if name == ROLE or not str(name).startswith(ATTRIBUTE_PREFIX)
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
    check_names_differ(location, [*coordinates.variables, *arrays])
    stacked = {
        str(dim): list(index.names)
        for dim, index in coordinates.indexes.items()
        if dim in coordinates.dims and index.nlevels > 1
    }
    keys = {name: key_of(name) for name in map(str, (*coordinates.variables, *arrays))}
    coordinates = coordinates.reset_index(list(stacked))
    renamed = {name: key for name, key in keys.items() if key != name}
    coordinates = coordinates.rename(
        {n: key for n, key in renamed.items() if n in coordinates.variables}
    )
    arrays = {
        keys[n]: replace(spec, dims=tuple(renamed.get(d, d) for d in spec.dims))
        for n, spec in arrays.items()
    }
    values = {keys[name]: source for name, source in (values or {}).items()}
    attributes = {**attributes, "dask_rom_names": renamed, "dask_rom_stacked": stacked}
    dataset = _storable(coordinates)
    dates = [name for name, item in coordinates.variables.items() if _holds_dates(item)]
    dataset.attrs |= {**attributes, "dask_rom_arrays": list(arrays), "dask_rom_dates": dates}
    dataset.attrs["dask_rom_order"] = list(coordinates.variables)  # Zarr lists by the alphabet
    objects: dict[str, Any] = {}
    store = MemoryStore(objects)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        warnings.filterwarnings("ignore", "coordinate .* has a space")  # we list them ourselves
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
    files = {key: content.to_bytes() for key, content in objects.items()}
    document = json.loads(files.pop("zarr.json"))
    specs = _specs(document)
    filled = {name: StoredArray(location / name, arrays[name]) for name in values}

    def write_chunk(name: str, index: tuple[int, ...]) -> int:
        block = np.asarray(values[name][specs[name].region(index)])
        return filled[name].write_chunk(index, block, durable=durable)

    checksums: dict[str, Any] = for_each_chunk(write_chunk, filled)
    for name, spec in specs.items():
        if name not in arrays:
            checksums[name] = [checksum_of(files[key]) for key in _chunk_keys(name, spec)]
    growing = [str(name) for name, item in coordinates.variables.items() if _may_grow(item)]
    checksums |= {name: _values_digest(coordinates[name].variable) for name in growing}
    for key, data in files.items():
        if key.endswith("zarr.json"):
            spell_out_numbers(member := json.loads(data))
            files[key] = _as_json(member)
    concurrently(lambda key: (location / key).write(files[key], durable=durable), files, location)
    ours = document["attributes"]
    ours["dask_rom_checksums"], ours["dask_rom_not_finite"] = checksums, spell_out_numbers(document)
    ours["dask_rom_seal"] = _seal(document)
    (location / "zarr.json").write(_as_json(document), durable=durable)


def read_group(
    location: Location, document: dict[str, Any], *, is_sealed: bool
) -> tuple[xr.Dataset, dict[str, StoredArray]]:
    """Return a group's coordinates, loaded and checked, and its arrays, given its metadata.

    Only groups of format version 1 are not sealed. The numbers in `document` are restored.
    """
    try:
        ours = document["attributes"]
        if (is_sealed or "dask_rom_seal" in ours) and ours.get("dask_rom_seal") != _seal(document):
            raise StoreError(
                f"{location / 'zarr.json'} is damaged, or was edited: its checksum does not match."
            )
        restore_numbers(document, ours.get("dask_rom_not_finite", []))
        return _read_members(location, document)
    except (DaskRomError, MemoryError):
        raise
    except Exception as error:  # Zarr and xarray have many ways to reject damaged metadata
        raise StoreError(f"{location / 'zarr.json'} is damaged: {error!r:.200}.") from None


def _read_members(
    location: Location, document: dict[str, Any]
) -> tuple[xr.Dataset, dict[str, StoredArray]]:
    ours, specs = document["attributes"], _specs(document)
    large, dates = ours["dask_rom_arrays"], ours["dask_rom_dates"]
    checksums = ours.get("dask_rom_checksums", {})
    arrays = {n: StoredArray(location / n, specs.pop(n), checksums.get(n)) for n in large}
    expected = {
        key: checksums[name][number] if isinstance(checksums.get(name), list) else UNKNOWN
        for name, spec in specs.items()
        for number, key in enumerate(_chunk_keys(name, spec))
    }
    chunks = concurrently(
        lambda key: read_checked(location / key, expected[key]), expected, location
    )
    objects = {key: chunk.tobytes() for key, chunk in zip(expected, chunks, strict=True)}
    objects["zarr.json"] = json.dumps(document).encode()
    buffer = default_buffer_prototype().buffer
    store = MemoryStore({key: buffer.from_bytes(data) for key, data in objects.items()})
    coordinates = xr.open_dataset(
        store,  # type: ignore[arg-type]
        engine=xr.backends.ZarrBackendEntrypoint,
        consolidated=True,
        drop_variables=large,
        decode_times={name: name in dates for name in specs},
    ).load()
    order = ours.get("dask_rom_order", coordinates.variables)
    ordered = {name: coordinates.variables[name] for name in order}
    for name, digest in checksums.items():
        if isinstance(digest, str) and digest != _values_digest(ordered[name]):
            raise DamageError(
                f"{location / name} does not hold the values that were written there."
            )
    labels = xr.Dataset(None, ordered, plain_attributes(coordinates.attrs)).drop_encoding()
    names = {key: name for name, key in ours.get("dask_rom_names", {}).items()}
    if names:
        labels = labels.rename({key: name for key, name in names.items() if key in ordered})
    for dim, levels in ours.get("dask_rom_stacked", {}).items():
        labels = labels.set_index({dim: levels})
    return labels, {
        names.get(key, key): replace(
            array, spec=replace(array.spec, dims=tuple(names.get(d, d) for d in array.spec.dims))
        )
        for key, array in arrays.items()
    }


def _seal(document: dict[str, Any]) -> str:
    """Return the digest of all that decides a value. The user's root attributes may be edited."""
    attributes = document["attributes"].items()
    ours = {key: value for key, value in attributes if key.startswith(ATTRIBUTE_PREFIX)}
    ours.pop("dask_rom_seal", None)
    members = document["consolidated_metadata"]["metadata"].items()
    arrays = {name: [*map(item.get, _SEALED_ENTRIES)] for name, item in members if name != PRIVATE}
    return seal_of(ours, arrays)


def _may_grow(variable: xr.Variable) -> bool:
    """Return whether adding runs rewrites a variable's chunk, before the metadata that sizes it."""
    return (
        variable.dims == ("run",) and variable.dtype.kind in "fiuOTU" and not _holds_dates(variable)
    )


def _values_digest(variable: xr.Variable) -> str:
    if variable.dtype.kind not in "fiu":
        return seal_of(list(map(str, variable.values)))
    return seal_of(variable.values.astype("<f8").tobytes().hex())


def _as_json(document: dict[str, Any]) -> bytes:
    return json.dumps(document, indent=2, allow_nan=False).encode()


def _specs(document: dict[str, Any]) -> dict[str, ArraySpec]:
    members = document["consolidated_metadata"]["metadata"]
    return {name: _spec(item) for name, item in members.items() if "shape" in item}


def _chunk_keys(name: str, spec: ArraySpec) -> list[str]:
    return [f"{name}/{chunk_key(index)}" for index in np.ndindex(spec.grid)]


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
