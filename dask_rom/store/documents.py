"""JSON documents in a store: strict JSON on disk, and a seal that reveals any change."""

import hashlib
import json
import math
from collections.abc import Iterator
from typing import Any

from dask_rom.errors import StoreError
from dask_rom.store.location import Location

#: The keys and positions that lead to a value.
Path = list[str | int]


def read_json(location: Location) -> dict[str, Any] | None:
    """Return a JSON object, or None if it is absent."""
    data = location.read()
    try:
        document = None if data is None else json.loads(data)
    except ValueError:
        raise StoreError(f"{location} is damaged: it is not valid JSON.") from None
    if data is not None and not isinstance(document, dict):
        raise StoreError(f"{location} is damaged: it is not a JSON object.")
    return document


def seal_of(*content: Any) -> str:
    """Return a digest of JSON values, which does not depend on how they are laid out."""
    canonical = json.dumps(json.loads(json.dumps(content)), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()[:32]


def write_sealed(location: Location, content: dict[str, Any], context: str) -> None:
    """Write an object with a seal, which holds only under this name and in this `context`."""
    seal = seal_of(content, location.name, context)
    location.write(json.dumps(content | {"seal": seal}).encode())


def is_sealed(location: Location, document: dict[str, Any], context: str) -> bool:
    """Return whether an object is as `write_sealed` wrote it."""
    content = {key: value for key, value in document.items() if key != "seal"}
    return document.get("seal") == seal_of(content, location.name, context)


def spell_out_numbers(document: Any) -> list[Path]:
    """Replace NaN and infinity, which JSON lacks, by Zarr's words for them. Returns where."""
    paths = list(_not_finite(document, []))
    for path in paths:
        parent = _follow(document, path[:-1])
        parent[path[-1]] = json.dumps(parent[path[-1]])
    return paths


def restore_numbers(document: Any, paths: list[Path]) -> None:
    """Undo `spell_out_numbers`."""
    for path in paths:
        parent = _follow(document, path[:-1])
        parent[path[-1]] = float(parent[path[-1]])


def _not_finite(value: Any, path: Path) -> Iterator[Path]:
    if isinstance(value, float) and not math.isfinite(value):
        yield path
    elif isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _not_finite(item, [*path, key])


def _follow(value: Any, path: Path) -> Any:
    for step in path:
        value = value[step]
    return value
