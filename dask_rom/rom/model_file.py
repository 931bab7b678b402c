"""The model's Zarr store.

The root names a subgroup that holds the model. Saving fills a new subgroup and then renames it in
the root, in one atomic write, so an interrupted save leaves the earlier model in place.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any
from uuid import uuid4

import numpy as np

from dask_rom.cluster.memory import LARGEST_BLOCK_BYTES, block_shape
from dask_rom.errors import DamageError, StoreError
from dask_rom.rom.field import Compression, loaded_if_small
from dask_rom.rom.interpolation.interpolant import Interpolant
from dask_rom.rom.interpolation.patches import Patches
from dask_rom.rom.interpolation.settings import Interpolation
from dask_rom.rom.layout import FieldLayout, Layout, Sampling
from dask_rom.rom.surrogate import Surrogate
from dask_rom.rom.trust import Evidence
from dask_rom.store.arrays import ArraySpec, StoredArray
from dask_rom.store.groups import read_group, write_group
from dask_rom.store.location import Location
from dask_rom.store.ownership import (
    PRIVATE,
    check_replaceable,
    claim,
    format_attributes,
    read_json,
    read_root,
    write_attributes,
)
from dask_rom.tensor.long_factor import LongFactor
from dask_rom.tensor.tiling import Index, Tiling


@dataclass(frozen=True, eq=False)
class Contents:
    """Everything in a model. `tol` is None for the paper's method, which promises none."""

    layout: Layout
    surrogates: dict[str, Surrogate]
    method: str
    tol: float | None


def write_model(contents: Contents, location: Location, *, overwrite: bool) -> None:
    """Save a model, replacing an earlier one only if `overwrite`."""
    arrays: dict[str, np.ndarray | LongFactor] = {}
    fields = []
    for number, surrogate in enumerate(contents.surrogates.values()):
        arrays |= {f"field_{number}.{key}": value for key, value in _arrays(surrogate).items()}
        fields.append(_description(surrogate))
    description = {
        "method": contents.method,
        "tol": contents.tol,
        "parameters": contents.layout.sampling.names,
        "fields": fields,
    }
    specs = {name: _spec(name, values) for name, values in arrays.items()}
    with claim(location, "model"):
        check_replaceable(location, "model", overwrite=overwrite)
        group = f"model-{uuid4().hex[:12]}"
        coordinates = contents.layout.coordinates
        write_group(location / group, coordinates, specs, {"dask_rom_model": description}, arrays)
        write_attributes(location, format_attributes("model") | {"dask_rom_group": group})
        for name in set(location.names()) - {PRIVATE, "zarr.json", group}:
            (location / name).remove(recursive=True)


def read_model(location: Location) -> Contents:
    """Load a model, checking every chunk."""
    group = read_root(location, "model")["attributes"].get("dask_rom_group")
    if group is None:
        raise StoreError(f"{location} is incomplete: saving it was interrupted. Fit it again.")
    if not str(group).replace("-", "").isalnum():
        raise StoreError(f"{location / 'zarr.json'} is damaged: it names the group {group!r}.")
    document = read_json(location / group / "zarr.json")
    if document is None:
        raise StoreError(f"{location / group / 'zarr.json'} is missing.")
    coordinates, stored = read_group(location / group, document)
    try:
        description = document["attributes"]["dask_rom_model"]
        names = tuple(description["parameters"])
        points = (
            np.transpose([coordinates[name].values for name in names])
            if names
            else np.empty((1, 0))
        )
        sampling = Sampling(names, points)
        surrogates = {
            field["name"]: _surrogate(field, f"field_{number}.", stored, sampling)
            for number, field in enumerate(description["fields"])
        }
        loaded = loaded_if_small({name: one.compression for name, one in surrogates.items()})
        surrogates = {
            name: replace(one, compression=loaded[name]) for name, one in surrogates.items()
        }
        layout = Layout(
            coordinates, sampling, {name: one.field for name, one in surrogates.items()}
        )
        return Contents(layout, surrogates, description["method"], description["tol"])
    except (KeyError, TypeError) as error:
        raise StoreError(f"{location / group / 'zarr.json'} is damaged: {error!r}.") from None


def _arrays(surrogate: Surrogate) -> dict[str, np.ndarray | LongFactor]:
    compression, interpolant = surrogate.compression, surrogate.interpolant
    arrays = {
        "core": compression.core,
        "coefficients": compression.coefficients,
        "compression_errors": compression.errors,
        "mask": compression.mask,
        "root_weights": surrogate.field.root_weights,
        "kernel_weights": interpolant.weights,
        "patches": interpolant.patches.tree if len(interpolant.patches.tree) > 1 else None,
        "residuals": interpolant.residuals,
        "evidence": np.array([*asdict(surrogate.evidence).values()]),
        **{f"factor_{mode}": factor for mode, factor in enumerate(compression.factors)},
        **{
            f"singular_values_{mode}": values
            for mode, values in enumerate(compression.singular_values)
        },
    }
    present = {name: np.asarray(values) for name, values in arrays.items() if values is not None}
    return present | ({"long_factor": compression.long_factor} if compression.long_factor else {})


def _description(surrogate: Surrogate) -> dict[str, Any]:
    field = surrogate.field
    return {
        "name": field.name,
        "dims": field.dims,
        "shape": field.shape,
        "attrs": field.attrs,
        "exponent": surrogate.compression.exponent,
        "nugget": surrogate.interpolant.nugget,
        "interpolation": asdict(surrogate.interpolant.settings),
    }


def _spec(name: str, values: np.ndarray | LongFactor) -> ArraySpec:
    if isinstance(values, LongFactor):
        # A factor that is read in tiles keeps them. One that is loaded whole needs few requests.
        whole = block_shape(values.shape, max(1, LARGEST_BLOCK_BYTES // 8 // values.rank))
        tile = values.tiling.largest_tile if values.home else whole
        dims = tuple(f"{name}.{axis}" for axis in range(1 + len(tile)))
        return ArraySpec(dims, (values.rank, *values.shape), (values.rank, *tile))
    chunks = block_shape(tuple(max(n, 1) for n in values.shape), LARGEST_BLOCK_BYTES // 8)
    dims = tuple(f"{name}.{axis}" for axis in range(values.ndim))
    return ArraySpec(dims, values.shape, chunks, values.dtype.name)


def _surrogate(
    description: dict[str, Any], prefix: str, stored: Mapping[str, StoredArray], sampling: Sampling
) -> Surrogate:
    own = {name.removeprefix(prefix): a for name, a in stored.items() if name.startswith(prefix)}
    long_factor = _long_factor(own.pop("long_factor")) if "long_factor" in own else None
    arrays = {name: array.read() for name, array in own.items()}
    modes = arrays["core"].ndim
    field = FieldLayout(
        description["name"],
        tuple(description["dims"]),
        tuple(description["shape"]),
        description["attrs"],
        arrays.get("root_weights"),
    )
    compression = Compression(
        core=arrays["core"],
        coefficients=arrays["coefficients"],
        factors=tuple(arrays[f"factor_{mode}"] for mode in range(modes - 1 - bool(long_factor))),
        singular_values=tuple(arrays[f"singular_values_{mode}"] for mode in range(modes)),
        errors=arrays["compression_errors"],
        exponent=description["exponent"],
        mask=arrays.get("mask"),
        long_factor=long_factor,
    )
    settings = Interpolation(**description["interpolation"])
    interpolant = Interpolant(
        sampling,
        compression.coefficients,
        settings,
        arrays["kernel_weights"],
        arrays["residuals"],
        description["nugget"],
        Patches(arrays["patches"]) if "patches" in arrays else Patches.whole(),
    )
    return Surrogate(field, compression, interpolant, Evidence(*arrays["evidence"]))


def _long_factor(array: StoredArray) -> LongFactor:
    (rank, *shape), (_, *tile) = array.spec.shape, array.spec.chunks
    tiling = Tiling.within([[n] for n in shape], tuple(tile))
    return LongFactor(tiling, rank, _StoredTiles(array), array.location)


@dataclass(frozen=True)
class _StoredTiles:
    array: StoredArray

    def __call__(self, tile: Index) -> np.ndarray:
        try:
            return self.array.read_chunk((0, *tile))
        except DamageError:
            group = self.array.location.parent
            if (group / "zarr.json").read() is None:
                raise StoreError(
                    f"{group.parent} was replaced or deleted after it was loaded. A large model "
                    "reads its basis from its store as it predicts; load it again."
                ) from None
            raise
