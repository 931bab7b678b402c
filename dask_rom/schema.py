"""Holding what a file contains against what its format declares."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dask_rom.errors import FormatError

#: The length of each axis: a number, or a name for lengths that must agree.
Shape = tuple[str | int, ...]
Entries = Mapping[str, Any]
NamedArrays = Mapping[str, np.ndarray]


def check_entries(
    found: Any, what: str, required: Collection[str], optional: Collection[str] = ()
) -> None:
    """Raise unless `found` is a mapping with all the required entries, and no unknown one."""
    if not isinstance(found, Mapping):
        raise FormatError(f"{what} must be a table, not {found!r:.40}")
    if missing := [name for name in required if name not in found]:
        raise FormatError(f"{missing[0]!r} is missing from {what}")
    if unknown := [name for name in found if name not in required and name not in optional]:
        raise FormatError(f"{unknown[0]!r} is unknown in {what}")


def check_shapes(
    arrays: Mapping[str, Any], declared: Mapping[str, Shape], lengths: Mapping[str, int]
) -> None:
    """Raise unless the arrays have their declared shapes, given these named `lengths`."""
    known: dict[Any, int] = dict(lengths)
    for name, array in arrays.items():
        pairs = zip(declared[name], array.shape, strict=False)
        expected = [
            axis if isinstance(axis, int) else known.setdefault(axis, n) for axis, n in pairs
        ]
        if len(array.shape) != len(declared[name]) or tuple(expected) != tuple(array.shape):
            raise FormatError(f"the array {name!r} has the shape {array.shape}, which does not fit")


def with_prefix(prefix: str, entries: Mapping[str, Any]) -> dict[str, Any]:
    """Return a part's entries under names that say whose they are."""
    return {prefix + name: value for name, value in entries.items()}


def without_prefix(
    prefix: str, entries: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Undo `with_prefix`; also return the other entries."""
    own = {name.removeprefix(prefix): v for name, v in entries.items() if name.startswith(prefix)}
    return own, {name: value for name, value in entries.items() if not name.startswith(prefix)}
