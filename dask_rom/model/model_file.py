"""The model's Zarr store.

The root's ``dask_rom_group`` names a subgroup that holds the model. Saving fills a new subgroup and
then renames it in the root, in one atomic write, so an interrupted save leaves the earlier model.
"""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from dask_rom.cluster.memory import LARGEST_BLOCK_BYTES, block_shape
from dask_rom.compression.compressed_field import CompressedField, loaded_if_small
from dask_rom.compression.encoding import Encoding
from dask_rom.compression.tiles.checked_once import CheckedOnce, RawPlace
from dask_rom.compression.tiles.long_factor import LongFactor
from dask_rom.compression.tiles.tiling import Tiling
from dask_rom.errors import DamageError, FormatError, StoreError
from dask_rom.logs import stage
from dask_rom.model import model_format
from dask_rom.model.fitted import FittedModel
from dask_rom.model.model_format import PREDICTOR
from dask_rom.parameters.stored import DESIGN_PREFIXES, design_as_stored, stored_design
from dask_rom.predictors.field_model import FieldModel, training_runs
from dask_rom.predictors.registry import PREDICTORS
from dask_rom.schema import with_prefix, without_prefix
from dask_rom.snapshots.layout import FieldLayout, Layout
from dask_rom.store.arrays import ArraySpec, StoredArray, read_arrays
from dask_rom.store.documents import read_json
from dask_rom.store.groups import read_group, write_group
from dask_rom.store.location import Location
from dask_rom.store.ownership import (
    PRIVATE,
    check_replaceable,
    claim,
    format_attributes,
    read_root,
    write_attributes,
)
from dask_rom.tensor.indexing import Index

logger = logging.getLogger(__name__)

Arrays = dict[str, Any]


@stage(logger, "Saving the model")
def write_model(model: FittedModel, location: Location, *, overwrite: bool) -> None:
    """Save a model, replacing an earlier one only if `overwrite`."""
    arrays: Arrays = {}
    fields = []
    for number, field in enumerate(model.fields.values()):
        description, own = _field_as_stored(field)
        arrays |= {f"field_{number}.{name}": values for name, values in own.items()}
        fields.append(description)
    description = {
        "method": model.method,
        "tol": model.tol,
        "fields": fields,
        **({"fallback": model.fallback} if model.fallback else {}),
    }
    entries, own = design_as_stored(model.design)
    description, arrays = description | entries, arrays | own
    specs = {name: _spec(name, values) for name, values in arrays.items()}
    with claim(location, "model"):
        check_replaceable(location, "model", overwrite=overwrite)
        group = f"model-{uuid4().hex[:12]}"
        coordinates = model.layout.coordinates
        write_group(location / group, coordinates, specs, {"dask_rom_model": description}, arrays)
        write_attributes(location, format_attributes("model") | {"dask_rom_group": group})
        for name in set(location.names()) - {PRIVATE, "zarr.json", group}:
            (location / name).remove(recursive=True)


def read_coordinates(location: Location) -> xr.Dataset:
    """Return a model's coordinates alone."""
    group, document, version = _current_group(location)
    return read_group(group, document, is_sealed=version > 1)[0]


def _current_group(location: Location) -> tuple[Location, dict[str, Any], int]:
    """Return the subgroup that holds the model, with its metadata and its format's version."""
    root = read_root(location, "model")["attributes"]
    if (group := root.get("dask_rom_group")) is None:
        raise StoreError(f"{location} is incomplete: saving it was interrupted. Fit it again.")
    if not str(group).replace("-", "").isalnum():
        raise StoreError(f"{location / 'zarr.json'} is damaged: it names the group {group!r}.")
    document = read_json(location / group / "zarr.json")
    if document is None:
        raise StoreError(f"{location / group / 'zarr.json'} is missing.")
    return location / group, document, root["dask_rom_format_version"]


@stage(logger, "Loading the model")
def read_model(location: Location) -> FittedModel:
    """Load a model, checking every chunk that is read."""
    group, document, version = _current_group(location)
    coordinates, stored = read_group(group, document, is_sealed=version > 1)
    try:
        description = document["attributes"]["dask_rom_model"]
        model_format.check_model(description)
        own = {name: one for name, one in stored.items() if name.startswith(DESIGN_PREFIXES)}
        design = stored_design(description, read_arrays(own), coordinates)
        stored = {name: one for name, one in stored.items() if name not in own}
        fields = _read_fields(
            description["fields"], stored, Layout(coordinates, design, {}), version
        )
    except (FormatError, KeyError, TypeError, ValueError) as error:
        reason = error if isinstance(error, FormatError) else repr(error)
        raise StoreError(
            f"{group / 'zarr.json'} is damaged, or from a later dask_rom: {reason}."
        ) from None
    layout = Layout(coordinates, design, {name: one.field for name, one in fields.items()})
    return FittedModel(
        layout, fields, description["method"], description["tol"], description.get("fallback")
    )


def reads_from(model: FittedModel, location: Location) -> bool:
    """Return whether a model's long factors are in the model file at this location."""
    factors = (field.compressed.long_factor for field in model.fields.values())
    return any(f and f.home and f.home.parent.parent.url == location.url for f in factors)


def _field_as_stored(model: FieldModel) -> tuple[dict[str, Any], Arrays]:
    compressed, field = model.compressed, model.field
    settings, learned = model.predictor.to_arrays()
    description = {
        "name": field.name,
        "dims": field.dims,
        "shape": field.shape,
        "attrs": field.attrs,
        "exponent": compressed.encoding.exponent,
        "transform": field.transform,
        "bounds": field.bounds,
        "error_gain": model.error_gain,
        "predictor": {"kind": model.predictor.kind, "settings": settings},
    }
    arrays = {
        "core": compressed.core,
        "coefficients": compressed.coefficients,
        "compression_errors": compressed.errors,
        "mask": compressed.encoding.mask,
        "root_weights": field.root_weights,
        "long_factor": compressed.long_factor,
        **{f"factor_{mode}": factor for mode, factor in enumerate(compressed.factors)},
        **{f"singular_values_{i}": values for i, values in enumerate(compressed.singular_values)},
        **with_prefix(PREDICTOR, learned),
    }
    return description, {name: values for name, values in arrays.items() if values is not None}


def _read_fields(
    descriptions: list[Any], stored: Mapping[str, StoredArray], labels: Layout, version: int
) -> dict[str, FieldModel]:
    by_field: dict[str, Arrays] = {f"field_{number}": {} for number in range(len(descriptions))}
    read = read_arrays({name: a for name, a in stored.items() if not name.endswith(".long_factor")})
    for name, array in stored.items():
        owner, _, own = name.partition(".")
        if owner not in by_field:
            raise FormatError(f"the array {name!r} belongs to no field")
        by_field[owner][own] = read[name] if name in read else _long_factor(array)
    pairs = list(zip(descriptions, by_field.values(), strict=True))
    if version == 1:
        pairs = [model_format.field_from_version_1(*pair) for pair in pairs]
    fields: dict[str, FieldModel] = {}
    for description, arrays in pairs:
        field = _field(description, arrays, labels, fields.values())
        fields[field.field.name] = field
    loaded = loaded_if_small({name: model.compressed for name, model in fields.items()})
    return {name: replace(model, compressed=loaded[name]) for name, model in fields.items()}


def _field(
    description: dict[str, Any], stored: Arrays, labels: Layout, earlier: Iterable[FieldModel]
) -> FieldModel:
    learned, arrays = without_prefix(PREDICTOR, stored)
    model_format.check_field(description, arrays, labels.design.count)
    field = FieldLayout(
        description["name"],
        tuple(description["dims"]),
        tuple(description["shape"]),
        description["attrs"],
        arrays.get("root_weights"),
        description["transform"],
        description["bounds"] and tuple(description["bounds"]),
    )
    modes, long_factor = arrays["core"].ndim, arrays.get("long_factor")
    compressed = CompressedField(
        encoding=Encoding(field, arrays.get("mask"), description["exponent"]),
        core=arrays["core"],
        coefficients=arrays["coefficients"],
        factors=tuple(arrays[f"factor_{mode}"] for mode in range(modes - 1 - bool(long_factor))),
        singular_values=tuple(arrays[f"singular_values_{mode}"] for mode in range(modes)),
        errors=arrays["compression_errors"],
        long_factor=long_factor,
    )
    kind, settings = description["predictor"]["kind"], description["predictor"]["settings"]
    runs = training_runs(compressed, replace(labels, fields={field.name: field}))
    if kind not in PREDICTORS:
        raise FormatError(f"the predictor {kind!r} is unknown")
    alike = next((one.predictor for one in earlier if one.predictor.kind == kind), None)
    predictor = resolve_name(PREDICTORS[kind].predictor).from_arrays(runs, settings, learned, alike)
    return FieldModel(compressed, runs, predictor, description["error_gain"])


def _spec(name: str, values: np.ndarray | LongFactor) -> ArraySpec:
    dims = tuple(f"{name}.{i}" for i in range(len(values.shape)))
    elements = LARGEST_BLOCK_BYTES // 8
    if isinstance(values, LongFactor):
        # A factor that is read in tiles keeps them. One that is loaded whole needs few requests.
        whole = block_shape(values.cells, max(1, elements // values.rank))
        tile = values.tiling.largest_tile if values.home else whole
        return ArraySpec(dims, values.shape, (values.rank, *tile), values.dtype, is_read_often=True)
    chunks = block_shape(tuple(max(n, 1) for n in values.shape), elements)
    return ArraySpec(dims, values.shape, chunks, values.dtype.name)


def _long_factor(array: StoredArray) -> LongFactor:
    (rank, *cells), (_, *tile) = array.spec.shape, array.spec.chunks
    tiling = Tiling.within([[n] for n in cells], tuple(tile))
    return LongFactor(
        tiling, rank, CheckedOnce(_ModelTiles(array)), array.location, array.spec.dtype
    )


@dataclass(frozen=True)
class _ModelTiles:
    array: StoredArray

    def __call__(self, tile: Index) -> np.ndarray:
        try:
            return self.array.read_chunk((0, *tile), fleeting=True)
        except DamageError:
            group = self.array.location.parent
            if (group / "zarr.json").read() is None:
                raise StoreError(
                    f"{group.parent} was replaced or deleted after it was loaded. A large model "
                    "reads its basis from its store as it predicts; load it again."
                ) from None
            raise

    def raw_place(self, tile: Index) -> RawPlace | None:
        found = self.array.raw_place((0, *tile))
        return RawPlace(*found, self.array.spec.chunks) if found else None
