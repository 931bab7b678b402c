"""Which arrays are the fields when the user does not say, and what to suggest if it is unclear."""

import math
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.formats.readers.arrays.stacks import (
    PLACEHOLDER,
    Scalars,
    name_of_family,
    numbered_families,
    stack,
)
from dask_rom.formats.readers.contents import FileArray, FileContents
from dask_rom.formats.readers.known_layout import (
    KnownLayout,
    Unreadable,
    axis_called,
    dims_or_unnamed,
    is_named,
    is_numeric,
    is_unnamed,
    last_part,
)
from dask_rom.formats.readers.text.exports import SUFFIXES as TEXT_SUFFIXES
from dask_rom.headings import is_clock
from dask_rom.ingestion.contents.axes import certain_dims, is_axis_vector, likely_dims
from dask_rom.ingestion.contents.context import Context

#: More options than this would bury the command that they are meant to show.
_MOST_SUGGESTED = 8
#: So few numbered arrays, such as u1 and u2, are more likely to be components than steps.
_MOST_COMPONENTS = 3
#: Names of vectors that count a solver's steps, and stand for time only if nothing else does.
_COUNTER = re.compile("step|iter|cycle", re.IGNORECASE)


def auxiliary_of(contents: FileContents) -> frozenset[str]:
    """Return the arrays that are no fields, or that are parts of one."""
    return contents.auxiliary if isinstance(contents, KnownLayout) else frozenset()


def run_count(contents: FileContents, context: Context) -> int | None:
    """Return how many runs a file must hold, if a table or a vector of parameters tells."""
    vectors = [contents.arrays[name] for name in context.attributes if name in contents.arrays]
    return context.runs or max((math.prod(array.shape) for array in vectors), default=None)


def with_stacks(contents: FileContents, selectors: Iterable[str], file: object) -> FileContents:
    """Add the arrays that selectors such as ``step{time}/u`` stand for, and their coordinates."""
    paths = [
        s if s in contents.arrays else s.partition("[")[0].strip().lstrip("/") for s in selectors
    ]
    patterns = [p for p in paths if p not in contents.arrays and PLACEHOLDER.search(p)]
    if not patterns:
        return contents
    scalars, arrays, parts = Scalars(contents), dict(contents.arrays), set(auxiliary_of(contents))
    coords: dict[str, xr.Variable] = {}
    for pattern in patterns:
        stacked = stack(contents, pattern, scalars, file)
        arrays[pattern] = stacked.array
        parts.update(stacked.paths)
        for name, values in stacked.labels.variables.items():
            if not coords.setdefault(str(name), values).equals(values):
                raise InputError(
                    f"In {file}, {pattern} and {patterns[0]} differ in {name}. Choose fields that "
                    "share it with --variable."
                )
    dims = {dim for values in coords.values() for dim in values.dims}
    labels = contents.labels.drop_dims(dims, errors="ignore").assign_coords(coords)
    return KnownLayout(
        arrays,
        labels,
        contents.members,
        contents.notes,
        contents.has_groups,
        bare=contents.bare if isinstance(contents, KnownLayout) else contents,
        auxiliary=frozenset(parts),
    )


def plain_fields(contents: FileContents) -> dict[str, str]:
    """Return a file's only array, or all if all name their axes; else nothing."""
    numeric = {n: a for n, a in contents.arrays.items() if is_numeric(a) and a.shape}
    if len(contents.arrays) == 1 or len(numeric) == 1 or all(map(is_named, numeric.values())):
        lone = list(contents.arrays) if len(contents.arrays) == 1 else []
        return _by_name(contents, list(numeric) or lone)
    return {}


def default_fields(
    contents: FileContents, context: Context, file: object, *, has_dims: bool
) -> dict[str, str]:
    """Return the fields' selectors by name, or nothing if the user must choose."""
    own = contents.fields if isinstance(contents, KnownLayout) else {}
    if fields := own or plain_fields(contents):
        fields = {name: path for name, path in fields.items() if path not in context.attributes}
        is_only_a_grid = len(contents.arrays) > 1 and not any(
            is_named(contents.arrays[path]) or not is_axis_vector(path, contents.arrays[path])
            for path in fields.values()
        )
        if own or not is_only_a_grid:
            return fields
    candidates = _candidates(contents, context)
    families = _families(contents, candidates)
    if patterns := [pattern for pattern, is_certain in families.items() if is_certain]:
        return _by_name(with_stacks(contents, patterns, file), patterns)
    if labelled := [path for path, array in candidates.items() if array.dims]:
        return _by_name(contents, labelled)
    runs = run_count(contents, context)
    is_clear = not has_dims and all(certain_dims(contents, path, runs) for path in candidates)
    is_clear = is_clear and not (families and len(candidates) > _MOST_COMPONENTS)
    return _by_name(contents, list(candidates)) if len(candidates) == 1 or is_clear else {}


def likely_command(
    contents: FileContents,
    variables: Mapping[str, str],
    context: Context,
    file: object,
    given_dims: Sequence[str] | None = None,
) -> str:
    """Return a command that would probably ingest this file, keeping what the user has chosen."""
    words = ["dask-rom", "ingest", *(context.words or (str(file), "snapshots.zarr"))]
    candidates = _candidates(contents, context)
    default = default_fields(contents, context, file, has_dims=False)
    clocks = [] if "time" in context.coords else _clocks(candidates)
    clocks += [path for path in default.values() if axis_called(last_part(path)) == "time"]
    candidates = {path: array for path, array in candidates.items() if path not in clocks}
    unasked = {name: path for name, path in default.items() if path not in clocks}
    chosen = dict(variables or unasked or _largest(contents, candidates, file))
    if not variables and not given_dims and _begins_with_times(contents, file):
        options = ["--variable", "data[:, 1:]", "--dims", "time,node", "--coord", "time=data[:, 0]"]
        return shlex.join([*words, *options])
    contents = with_stacks(contents, chosen.values(), file)
    paths = [path for path in chosen.values() if path in contents.arrays]
    vectors = {
        path: math.prod(array.shape)
        for path, array in candidates.items()
        if path not in (*paths, *auxiliary_of(contents)) and sum(n > 1 for n in array.shape) == 1
        if array.dtype.kind in "fiu"
    }
    dims, parameters, count, times = {}, [], run_count(contents, context), None
    for name, path in chosen.items():
        array = contents.arrays.get(path)
        if given_dims:
            dims[name] = ",".join(given_dims)
            continue
        if array is None or is_named(array) or certain_dims(contents, path, count):
            continue
        # A vector as long as the first axis is likely to hold a parameter of each run.
        firsts = [p for p, n in vectors.items() if n == array.shape[0] and len(array.shape) > 1]
        runs = [count] if count else [array.shape[0]] * bool(firsts)
        clock = next(
            (c for c in clocks if math.prod(contents.arrays[c].shape) in array.shape), None
        )
        guess = likely_dims(contents, path, runs, clock)
        times = times or (clock if "time" in guess else None)
        if guess[0] == "run" and not count:
            parameters = firsts
        own = dims_or_unnamed(array)
        stacked = sum(not is_unnamed(dim) for dim in own[:2] if dim in ("run", "time"))
        dims[name] = ",".join(guess[stacked if "{" in path else 0 :])
    if chosen != default or dims:
        for name, path in chosen.items():
            words += ["--variable", path if name == last_part(path) else f"{name}={path}"]
    is_shared = len(dims) == len(chosen) and len(set(dims.values())) == 1
    for text in set(dims.values()) if is_shared else (f"{n}={d}" for n, d in dims.items()):
        words += ["--dims", text]
    words += ["--coord", f"time={times}"] if times else []
    for path in parameters[:_MOST_SUGGESTED]:
        words += ["--attribute", path]
    has_runs = any("run" in (contents.arrays[path].dims or ()) for path in paths)
    along_run = [n for n, v in contents.labels.variables.items() if v.dims == ("run",)]
    if has_runs and not set(along_run) - {"run"} and not context.words:
        words += ["--parameters", "TABLE.csv"]
    return shlex.join(words) if chosen else ""


def _clocks(candidates: Mapping[str, FileArray]) -> list[str]:
    """Return the vectors that rise, and are named like a time; those that count steps last."""
    return [
        path
        for path, array in sorted(candidates.items(), key=lambda one: bool(_COUNTER.search(one[0])))
        if is_clock(last_part(path))
        and sum(n > 1 for n in array.shape) == 1
        and _rises(array.load())
    ]


def _begins_with_times(contents: FileContents, file: object) -> bool:
    """Return whether text without a header has a first column that rises, as a log's times do."""
    table = contents.arrays.get("data")
    if not str(file).lower().endswith(TEXT_SUFFIXES) or len(contents.arrays) > 1 or table is None:
        return False
    return not table.dims and min(table.shape) > 1 and _rises(table.load()[:, 0])


def _rises(values: np.ndarray) -> bool:
    return values.dtype.kind in "fiu" and bool((np.diff(values.ravel()) > 0).all())


def _candidates(contents: FileContents, context: Context) -> dict[str, FileArray]:
    taken = {*auxiliary_of(contents), *context.attributes, *context.coords.values()}
    return {
        path: array
        for path, array in contents.arrays.items()
        if is_numeric(array) and path not in taken and not is_axis_vector(path, array)
        if math.prod(array.shape) > 1 or isinstance(array, Unreadable)
    }


def _families(contents: FileContents, candidates: Mapping[str, FileArray]) -> dict[str, bool]:
    if not contents.has_groups:
        return {}
    grid = {path: a for path, a in contents.arrays.items() if is_axis_vector(path, a)}
    families = numbered_families(
        replace(contents, arrays={**candidates, **grid}), Scalars(contents)
    )
    names = {last_part(path) for path in grid}
    return {p: is_certain for p, is_certain in families.items() if last_part(p) not in names}


def _largest(
    contents: FileContents, candidates: Mapping[str, FileArray], file: object
) -> dict[str, str]:
    """Guess the fields: the largest arrays, where numbered ones count together."""
    arrays = dict(candidates)
    for pattern in _families(contents, candidates):
        stacked = with_stacks(contents, [pattern], file).arrays[pattern]
        if stacked.shape[0] > _MOST_COMPONENTS or "/" in pattern:
            arrays[pattern] = stacked
    readable = {path: a for path, a in arrays.items() if not isinstance(a, Unreadable)}
    if not readable:
        return {}
    shape = max((array.shape for array in readable.values()), key=math.prod)
    paths = [path for path, array in readable.items() if array.shape == shape]
    return _by_name(contents, paths[:_MOST_SUGGESTED])


def _by_name(contents: FileContents, paths: Sequence[str]) -> dict[str, str]:
    def name_of(path: str) -> str:
        if not contents.has_groups:
            return path
        return name_of_family(path) if PLACEHOLDER.search(path) else last_part(path)

    names = [name_of(path) for path in paths]
    return {
        path if names.count(name) > 1 else name: path
        for name, path in zip(names, paths, strict=True)
    }
