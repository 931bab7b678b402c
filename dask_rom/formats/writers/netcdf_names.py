"""Names that NetCDF accepts, for those that it does not."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import xarray as xr

from dask_rom.errors import warn

_FORBIDDEN = re.compile(r"[/\x00-\x1f\x7f\ud800-\udfff]| $")
#: NetCDF allows 256 bytes; this leaves room for what is added.
_LONGEST_BYTES = 240
#: HDF5 and NetCDF keep these attributes for themselves.
_RESERVED_ATTRIBUTES = (
    *("CLASS", "DIMENSION_LIST", "NAME", "REFERENCE_LIST", "_ARRAY_DIMENSIONS", "_Codecs"),
    *("_Format", "_IsNetcdf4", "_NCProperties", "_Netcdf4Coordinates", "_Netcdf4Dimid"),
    *("_SuperblockVersion", "_nc3_strict"),
)


def with_netcdf_names(dataset: xr.Dataset) -> xr.Dataset:
    """Rename what NetCDF forbids, and say so. A variable keeps its name as ``original_name``."""
    renamed = _replacements([*dataset.variables, *dataset.dims])
    dataset, changes = dataset.rename(renamed).copy(), list(renamed.items())
    owners: list[Any] = [dataset, *dataset.variables.values()]
    for owner in owners:
        keys = _replacements(owner.attrs, _RESERVED_ATTRIBUTES)
        owner.attrs = {keys.get(key, key): value for key, value in owner.attrs.items()}
        if str(owner.attrs.get("bounds")) in renamed:
            owner.attrs["bounds"] = renamed[owner.attrs["bounds"]]
        changes += keys.items()
    for old, new in renamed.items():
        if new in dataset.variables:
            dataset.variables[new].attrs["original_name"] = old
    if changes:
        listed = ", ".join(f"{old!r} as {new!r}" for old, new in dict.fromkeys(changes))
        warn(f"NetCDF forbids some names, so it has {listed}.")
    return dataset


def _replacements(names: Iterable[Any], reserved: Collection[str] = ()) -> dict[str, str]:
    wanted = {name: _allowed(name) for name in map(str, names)}
    kept = {name for name, new in wanted.items() if new == name and name not in reserved}
    taken, replacements = {*kept, *reserved}, {}
    for name, new in wanted.items():
        if name not in kept:
            while new in taken:
                new += "_"
            taken.add(new)
            replacements[name] = new
    return replacements


def _allowed(name: str) -> str:
    text = _FORBIDDEN.sub("_", unicodedata.normalize("NFC", name))
    if len(text.encode()) > _LONGEST_BYTES:
        text = text.encode()[:_LONGEST_BYTES].decode(errors="ignore").rstrip()
    return text if re.match(r"\w|[^\x00-\x7f]", text) else f"_{text}"
