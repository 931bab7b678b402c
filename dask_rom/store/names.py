"""Users' names for variables, and the keys under which Zarr can hold them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from dask_rom.errors import InputError
from dask_rom.store.location import Location
from dask_rom.store.ownership import PRIVATE


def check_name(name: object) -> None:
    """Raise unless `name` can name a variable in a store."""
    reserved = name in ("zarr.json", PRIVATE) or str(name).startswith("__")
    if not isinstance(name, str) or reserved or not name.strip(".") or "\0" in name:
        raise InputError(f"{name!r} cannot name a variable in a Zarr store. Rename it.")


def key_of(name: str) -> str:
    """Return the key of a variable: its name, with slashes escaped as in a URL."""
    return re.sub(r"[/\\]", lambda match: f"%{ord(match[0]):X}", name)


def check_names_differ(location: Location, names: Iterable[Any]) -> None:
    """Raise if this place would take two names for one, as a disk that ignores case may."""
    seen: dict[str, str] = {}
    for name in map(str, names):
        other = seen.setdefault(unicodedata.normalize("NFC", key_of(name)).casefold(), name)
        if other != name and _confuses(location, key_of(name), key_of(other)):
            raise InputError(
                f"{other!r} and {name!r} would be one folder in {location}, whose disk does not "
                "tell them apart. Rename one of them, or use another disk."
            )


def _confuses(location: Location, key: str, other: str) -> bool:
    written, asked = (location / f"{text}.probe.partial" for text in (key, other))
    written.write(b"")
    try:
        return asked.read() is not None
    finally:
        written.remove()
