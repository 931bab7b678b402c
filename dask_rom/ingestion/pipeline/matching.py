"""Which row of parameters belongs to which file: by the table's word, or by lying beside it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import PurePosixPath

from dask_rom.errors import InputError, StoreError
from dask_rom.store.globs import glob
from dask_rom.store.location import Location, StorageOptions

_PLACEHOLDERS = re.compile(r"(\{\w+\})+")
_USUAL_NAMES = ("params", "parameters", "config")
_USUAL_SUFFIXES = (".json", ".yaml", ".yml", ".toml", ".txt")

_RowsByName = dict[str, list[tuple[int, PurePosixPath]]]


def rows_by_file(files: Sequence[str]) -> _RowsByName:
    """Index a table's file column."""
    by_name: _RowsByName = {}
    for row, text in enumerate(files):
        path = PurePosixPath(text.replace("\\", "/").lower())
        by_name.setdefault(path.name, []).append((row, path))
    return by_name


def row_of_file(by_name: _RowsByName, source: Location) -> int:
    """Return the row that names a file, with or without its suffix; or else its folder."""
    path = PurePosixPath(source.url.lower())
    if path.name not in by_name and path.stem not in by_name:
        path = path.parent
    named = [entry for name in {path.name, path.stem} for entry in by_name.get(name, [])]
    in_folder = [
        row
        for row, given in named
        if path.parent.parts[len(path.parts) - len(given.parts) :] == given.parent.parts
    ]
    rows = in_folder or [row for row, _ in named if len(named) == 1]
    if len(rows) != 1:
        raise InputError(f"The table's file column names {source} {len(rows)} times, and not once.")
    return rows[0]


def files_beside(
    given: str, sources: Sequence[Location], storage_options: StorageOptions
) -> list[Location]:
    """Return the files that a glob finds, or a bare name in the runs' folders; none for a table."""
    location = Location.of(given, storage_options)
    if location.impatient.exists():
        return []
    found = _glob(location) if location.is_glob else []
    if not found and not re.search(r"[/\\]", given):
        places = {(p / given).url: p / given for s in sources for p in (s.parent, s)}
        found = [file for place in places.values() for file in _glob(place)]
    if not found and location.is_glob:
        raise InputError(f"No file of parameters matches {location}.")
    return sorted({file.url: file for file in found}.values(), key=lambda file: file.url)


def file_beside(source: Location) -> str | None:
    """Return what to give as --parameters, if a file that seems to hold them lies beside this."""
    stem = PurePosixPath(source.name).stem
    with suppress(StoreError):  # this is only a hint, and a server may refuse what it lacks
        for name in (name + suffix for name in (stem, *_USUAL_NAMES) for suffix in _USUAL_SUFFIXES):
            if name != source.name and (source.parent / name).impatient.exists():
                return name.replace(stem, "*", 1) if name.startswith(f"{stem}.") else name
    return None


class FilesBeside:
    """Finds each run's own among the files that hold parameters."""

    def __init__(self, files: Sequence[Location]) -> None:
        self._paths = [_path(file) for file in files]
        self._rows: dict[tuple[object, object], list[int]] = {}
        for row, path in enumerate(self._paths):
            for folder in (path.parent, None):
                for name in (path.stem, _numbers(path), None):
                    self._rows.setdefault((folder, name), []).append(row)

    def row_of(self, source: Location) -> int:
        """Return the file with the run's name or numbers, or else the only one in its folder."""
        path = _path(source)
        names = [path.stem, *([_numbers(path)] if _numbers(path) else [])]
        keys: list[tuple[object, object]] = [(path.parent, name) for name in names]
        keys += [(folder, None) for folder in (path, *path.parents)]
        keys += [(None, name) for name in names]
        for folder, name in keys:
            rows = self._rows.get((folder, name), [])
            if len(rows) != 1:
                continue
            # run1.json is not the file of run2.h5, even if it is the only one in their folder.
            if name is None and _numbers(path) and _numbers(self._paths[rows[0]]):
                continue
            return rows[0]
        raise InputError(
            f"{source} has no file of parameters of its own. Each run needs one that has its name "
            "or its number, or that is the only one in its folder."
        )


def _path(file: Location) -> PurePosixPath:
    return PurePosixPath(str(file).replace("\\", "/"))


def _numbers(path: PurePosixPath) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"[0-9]+", path.stem)))


def _glob(pattern: Location) -> list[Location]:
    return glob(replace(pattern, url=_PLACEHOLDERS.sub("*", pattern.url)))
