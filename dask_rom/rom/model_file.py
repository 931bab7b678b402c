"""The model's Zarr store.

The root names a subgroup that holds the model. Saving fills a new subgroup and then renames it in
the root, in one atomic write, so an interrupted save leaves the earlier model in place.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any
from uuid import uuid4

import numpy as np

from dask_rom.cluster.memory import LARGEST_BLOCK_BYTES, block_shape
from dask_rom.errors import StoreError
from dask_rom.rom.field import Compression
from dask_rom.rom.interpolation.interpolant import Interpolant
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


@dataclass(frozen=True, eq=False)
class Contents:
    """Everything in a model. `tol` is None for the paper's method, which promises none."""

    layout: Layout
    surrogates: dict[str, Surrogate]
    method: str
    tol: float | None


def write_model(contents: Contents, location: Location, *, overwrite: bool) -> None:
    """Save a model, replacing an earlier one only if `overwrite`."""
    arrays: dict[str, np.ndarray] = {}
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
        layout = Layout(
            coordinates, sampling, {name: one.field for name, one in surrogates.items()}
        )
        return Contents(layout, surrogates, description["method"], description["tol"])
    except (KeyError, TypeError) as error:
        raise StoreError(f"{location / group / 'zarr.json'} is damaged: {error!r}.") from None


def _arrays(surrogate: Surrogate) -> dict[str, np.ndarray]:
    compression, interpolant = surrogate.compression, surrogate.interpolant
    arrays = {
        "core": compression.core,
        "coefficients": compression.coefficients,
        "compression_errors": compression.errors,
        "mask": compression.mask,
        "root_weights": surrogate.field.root_weights,
        "kernel_weights": interpolant.weights,
        "residuals": interpolant.residuals,
        "evidence": np.array([*asdict(surrogate.evidence).values()]),
        **{f"factor_{mode}": factor for mode, factor in enumerate(compression.factors)},
        **{
            f"singular_values_{mode}": values
            for mode, values in enumerate(compression.singular_values)
        },
    }
    return {name: np.asarray(values) for name, values in arrays.items() if values is not None}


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


def _spec(name: str, values: np.ndarray) -> ArraySpec:
    chunks = block_shape(tuple(max(n, 1) for n in values.shape), LARGEST_BLOCK_BYTES // 8)
    dims = tuple(f"{name}.{axis}" for axis in range(values.ndim))
    return ArraySpec(dims, values.shape, chunks, values.dtype.name)


def _surrogate(
    description: dict[str, Any], prefix: str, stored: Mapping[str, StoredArray], sampling: Sampling
) -> Surrogate:
    arrays = {n.removeprefix(prefix): a.read() for n, a in stored.items() if n.startswith(prefix)}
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
        factors=tuple(arrays[f"factor_{mode}"] for mode in range(modes - 1)),
        singular_values=tuple(arrays[f"singular_values_{mode}"] for mode in range(modes)),
        errors=arrays["compression_errors"],
        exponent=description["exponent"],
        mask=arrays.get("mask"),
    )
    settings = Interpolation(**description["interpolation"])
    interpolant = Interpolant(
        sampling,
        compression.coefficients,
        settings,
        arrays["kernel_weights"],
        arrays["residuals"],
        description["nugget"],
    )
    return Surrogate(field, compression, interpolant, Evidence(*arrays["evidence"]))
