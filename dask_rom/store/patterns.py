"""Globs over remote folders.

fsspec's own glob passes over a folder whose listing fails, which would lose runs without a word.
"""

import re
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dask_rom.store.location import Location

WILDCARD = re.compile(r"[*?\[]")


def matches(folder: "Location", steps: list[str]) -> list["Location"]:
    """Return what the parts of a pattern lead to from a folder, which is listed at most once."""
    if not steps:
        return [folder]
    if not any(map(WILDCARD.search, steps)):
        return [target] if (target := folder / "/".join(steps)).exists() else []
    if not WILDCARD.search(steps[0]):
        return matches(folder / steps[0], steps[1:])
    return _among(folder, folder.members(), steps)


def _among(folder: "Location", members: dict[str, bool], steps: list[str]) -> list["Location"]:
    step, *rest = steps
    found = []
    if step == "**":  # this folder, and every folder below it
        found += _among(folder, members, rest or ["*"])
        step, rest = "*", steps
    for name, is_folder in members.items():
        if fnmatchcase(name, step) and (is_folder or not rest):
            found += matches(folder / name, rest)
    return found
