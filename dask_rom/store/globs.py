"""Globs, on the disk and over remote folders.

fsspec's own glob passes over a folder whose listing fails, which would lose runs without a word.
"""

from dataclasses import replace
from fnmatch import fnmatchcase

from dask_rom.store.location import Location
from dask_rom.store.urls import WILDCARD


def glob(pattern: Location) -> list[Location]:
    """Return the files and folders that a glob matches."""
    if pattern.is_local:
        found = pattern.attempt("list", lambda fs, path: fs.glob(path))
        return [replace(pattern, url=url) for url in found]
    steps = pattern.parts.path.split("/")
    fixed = next((i for i, step in enumerate(steps) if WILDCARD.search(step)), len(steps))
    folder = pattern.at("/".join(steps[:fixed])).impatient
    return [replace(one, waits=pattern.waits) for one in _matches(folder, steps[fixed:])]


def _matches(folder: Location, steps: list[str]) -> list[Location]:
    """Return what the parts of a glob lead to from a folder, which is listed at most once."""
    if not steps:
        return [folder]
    if not any(map(WILDCARD.search, steps)):
        return [target] if (target := folder / "/".join(steps)).exists() else []
    if not WILDCARD.search(steps[0]):
        return _matches(folder / steps[0], steps[1:])
    return _among(folder, folder.members(), steps)


def _among(folder: Location, members: dict[str, bool], steps: list[str]) -> list[Location]:
    step, *rest = steps
    found = []
    if step == "**":  # this folder, and every folder below it
        found += _among(folder, members, rest or ["*"])
        step, rest = "*", steps
    for name, is_folder in members.items():
        if fnmatchcase(name, step) and (is_folder or not rest):
            found += _matches(folder / name, rest)
    return found
