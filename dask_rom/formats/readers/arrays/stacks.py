"""A dataset or group for each step or run, taken as one array: ``run{run}/step{time}/u``."""

import math
import posixpath
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.formats.readers.contents import FileArray, FileContents, Region
from dask_rom.formats.readers.known_layout import (
    Unreadable,
    axis_called,
    dims_or_unnamed,
    is_numeric,
    is_unnamed,
    last_part,
    unnamed,
)

PLACEHOLDER = re.compile(r"\{([^\W\d]\w*)\}")
#: FEniCSx writes the time 0.25 as 0_25.
_NUMBER = r"[-+]?\d+(?:[._p]\d+)?(?:[eE][-+]?\d+)?"
_NUMBERED = re.compile(rf"(?P<word>(?:[^\W\d]+[-_=# ]?)?)(?P<number>{_NUMBER})")
_STEP_WORDS = {"t", "time", "step", "timestep", "it", "iter", "iteration", "frame", "snapshot"}
_RUN_WORDS = {"run", "case", "sample", "seed", "sim", "simulation", "traj", "trajectory"}


@dataclass(frozen=True, eq=False)
class Stack:
    """The stacked array, whose first axes are run and time; their coordinates; and its parts."""

    array: FileArray
    labels: xr.Dataset
    paths: list[str]


@dataclass(frozen=True)
class _Member:
    path: str
    #: The number in place of each placeholder.
    values: dict[str, float]
    #: The groups, or the dataset itself, whose names hold the run's and the step's numbers.
    run_group: str
    step_group: str


class Scalars:
    """The single numbers in each group, be they attributes or datasets."""

    def __init__(self, contents: FileContents) -> None:
        self._groups: dict[str, dict[str, Any]] = {}
        for path, value in contents.labels.attrs.items():
            self._add(path, value)
        for path, array in contents.arrays.items():
            for name, value in array.attrs.items():
                self._add(f"{path}/{name}", value)
            if math.prod(array.shape) == 1 and not isinstance(array, Unreadable):
                self._add(path, array)

    def _add(self, path: str, value: Any) -> None:
        kind = (value if isinstance(value, FileArray) else np.asarray(value)).dtype.kind
        if kind in "fiu" and math.prod(np.shape(value)) == 1:
            group, _, name = path.rpartition("/")
            self._groups.setdefault(group, {})[name] = value

    def places(self) -> list[tuple[str, str]]:
        """Return the group and name of every number."""
        return [(group, name) for group, numbers in self._groups.items() for name in numbers]

    def names(self, group: str) -> list[str]:
        """Return the names of a group's numbers."""
        return list(self._groups.get(group, {}))

    def value(self, group: str, name: str) -> float:
        """Read one of them."""
        value = self._groups[group][name]
        return float(np.ravel(value.load() if isinstance(value, FileArray) else value)[0])

    def time_name(self, group: str) -> str | None:
        """Return which of a group's numbers is its time, if any is."""
        return next((name for name in self.names(group) if axis_called(name) == "time"), None)


def stack(contents: FileContents, pattern: str, scalars: Scalars, file: object) -> Stack:
    """Stack what a glob matches. ``{time}`` tells steps apart, any other placeholder runs."""
    members = _matches(contents, pattern, file)
    names = [name for name in members[0].values if name != "time"]
    runs: dict[tuple[float, ...], list[_Member]] = {}
    for member in sorted(members, key=lambda member: list(member.values.values())):
        runs.setdefault(tuple(member.values[name] for name in names), []).append(member)
    grid = [runs[key] for key in sorted(runs)]
    labels, leading = xr.Dataset(), {}
    if names:
        leading["run"] = len(grid)
        labels = labels.assign_coords(_parameters([run[0] for run in grid], scalars))
    if "time" in members[0].values:
        grid, times = _in_order_of_time(grid, scalars, _time_vectors(contents), file)
        leading["time"] = len(times)
        labels = labels.assign_coords(time=times)
    elif twins := [run for run in grid if len(run) > 1]:
        raise InputError(f"{twins[0][0].path} and {twins[0][1].path} in {file} have one number.")
    paths = [member.path for run in grid for member in run]
    return Stack(_stacked(contents, paths, leading), labels, paths)


def numbered_families(contents: FileContents, scalars: Scalars) -> dict[str, bool]:
    """Return a glob for each family of numbered arrays, and whether its meaning is certain."""
    families: dict[tuple[str, ...], list[str]] = {}
    for path, array in contents.arrays.items():
        template = tuple(map(_without_number, path.split("/")))
        if is_numeric(array) and template != tuple(path.split("/")):
            families.setdefault(template, []).append(path)
    timed_groups = {  # those that hold a list of times, and so a whole run
        "/".join(path.split("/")[:depth])
        for path in _time_vectors(contents)
        for depth in range(1, path.count("/") + 1)
    }
    time_counts = {math.prod(array.shape) for array in _time_vectors(contents).values()}
    patterns = {}
    for template, paths in families.items():
        parts, first, is_certain = paths[0].split("/"), contents.arrays[paths[0]], True
        for depth in (depth for depth, part in enumerate(template) if "\0" in part):
            group = "/".join(paths[0].split("/")[: depth + 1])
            role = _role(template[depth], group, scalars, timed_groups, paths[0])
            count = len({path.split("/")[depth] for path in paths})
            if role is None and count == 1:
                continue  # a name that happens to end in a digit
            if role is None and count in time_counts and count not in first.shape:
                role = "time"
            is_certain &= role is not None
            role = role or _guess(template, depth, has_numbers=bool(scalars.names(group)))
            parts[depth] = template[depth].replace("\0", f"{{{role}}}")
        names = PLACEHOLDER.findall(pattern := "/".join(parts))
        if names and len(set(names)) == len(names):
            patterns[pattern] = is_certain
    return patterns


def name_of_family(pattern: str) -> str:
    """Return the field's name in a glob: ``u`` of ``u/{time}`` or of ``step{time}/u``."""
    parts = pattern.strip("/").split("/")
    last = PLACEHOLDER.sub("", parts[-1]).strip("_-=# ")
    if last and last.lower().rpartition("_")[2] not in {*_STEP_WORDS, *_RUN_WORDS, "vector"}:
        return last
    return next((part for part in reversed(parts) if not PLACEHOLDER.search(part)), "data")


def _without_number(part: str) -> str:
    """Replace the number that ends a group's name by a null, which no name holds."""
    match = _NUMBERED.fullmatch(part)
    return f"{match['word']}\0" if match else part


def _role(
    template: str, group: str, scalars: Scalars, timed_groups: set[str], path: str
) -> str | None:
    word = template.strip("\0_-=# ").rpartition("_")[2]
    if word.lower() in _RUN_WORDS or (group in timed_groups and not word):
        return "run"
    if (word.lower() in _STEP_WORDS and word != "T") or path.startswith("Function/"):
        # Datasets t1 and t2 may as well be two fields.
        return None if template == "t\0" and group == path else "time"
    return "time" if scalars.time_name(group) and (not word or word == "vector") else None


def _guess(template: tuple[str, ...], depth: int, *, has_numbers: bool) -> str:
    """Take a group such as Re_100, or one that holds numbers, for a run; all else for a step."""
    word, is_group = template[depth].strip("\0_-=# "), depth < len(template) - 1
    return word if word and is_group else "run" if is_group and has_numbers else "time"


def _time_vectors(contents: FileContents) -> dict[str, FileArray]:
    return {
        path: array
        for path, array in contents.arrays.items()
        if axis_called(last_part(path)) == "time" and array.dtype.kind in "fiu"
        if sum(n > 1 for n in array.shape) == 1
    }


def _listed_times(vectors: Mapping[str, FileArray], run: list[_Member]) -> np.ndarray | None:
    """Return the times of a run's steps from the nearest vector that has one for each."""
    fitting = [path for path, array in vectors.items() if math.prod(array.shape) == len(run)]
    if not fitting:
        return None
    path = max(fitting, key=lambda path: len(posixpath.commonpath([path, run[0].path])))
    return vectors[path].load().ravel().astype(float)


def _matches(contents: FileContents, pattern: str, file: object) -> list[_Member]:
    pieces = PLACEHOLDER.split(pattern.strip("/"))
    names = pieces[1::2]
    if len(set(names)) < len(names) or "" in pieces[2:-1:2]:
        raise InputError(f"In {pattern}, use each placeholder once, with fixed text between them.")
    regex = re.compile(f"({_NUMBER})".join(map(re.escape, pieces[::2])))
    members = []
    for path in contents.arrays:
        if not (match := regex.fullmatch(path)):
            continue
        numbers = [float(re.sub("[_p]", ".", text)) for text in match.groups()]
        groups = {
            name == "time": path[: match.end(i)] + path[match.end(i) :].partition("/")[0]
            for i, name in enumerate(names, 1)
        }
        values = dict(zip(names, numbers, strict=True))
        members.append(_Member(path, values, groups.get(False, ""), groups.get(True, "")))
    if not members:
        raise InputError(f"Nothing in {file} matches {pattern}. {contents.listing()}")
    is_after_word = re.search(r"[^\W_]\{time\}", pattern)
    if is_after_word and all(member.values["time"] <= 0 for member in members):
        for member in members:  # in step-1, step-2, the dash is no sign
            member.values["time"] = abs(member.values["time"])
    return members


def _in_order_of_time(
    grid: list[list[_Member]], scalars: Scalars, vectors: Mapping[str, FileArray], file: object
) -> tuple[list[list[_Member]], np.ndarray]:
    """Sort steps by time: their own, those listed beside them, or those in their names."""
    owners = {
        member.path: next(
            (owner for owner in (member.step_group, member.path) if scalars.time_name(owner)), None
        )
        for run in grid
        for member in run
    }
    if any(owners.values()) and not all(owners.values()):
        path = next(path for path, owner in owners.items() if not owner)
        raise InputError(f"{path} in {file} states no time, though other steps do.")

    def time_of(member: _Member) -> float:
        if owner := owners[member.path]:
            return scalars.value(owner, scalars.time_name(owner) or "")
        return member.values["time"]

    timed = [sorted(((time_of(m), m) for m in run), key=lambda pair: pair[0]) for run in grid]
    stamps = [np.array([time for time, _ in run]) for run in timed]
    if not any(owners.values()):
        listed = [_listed_times(vectors, run) for run in grid]
        stamps = [a if a is not None else b for a, b in zip(listed, stamps, strict=True)]
    for run, times in zip(grid, stamps, strict=True):
        if times.shape != stamps[0].shape or not np.allclose(times, stamps[0], 1e-9, 0):
            raise InputError(
                f"In {file}, {run[0].run_group} has other times than {grid[0][0].run_group}. Runs "
                "in one file must share their times; write a file for each, and give --resample."
            )
    return [[member for _, member in run] for run in timed], stamps[0]


def _parameters(firsts: list[_Member], scalars: Scalars) -> dict[str, Any]:
    """Return the numbers in the runs' names, and those in their groups that tell them apart."""
    found = {}
    for suffix in ("", "/params", "/parameters"):
        groups = [member.run_group + suffix for member in firsts]
        for name in scalars.names(groups[0]):
            if axis_called(name) != "time" and all(name in scalars.names(g) for g in groups):
                values = [scalars.value(group, name) for group in groups]
                if len(set(values)) > 1 or len(groups) == 1:
                    found[name] = values
    for name in firsts[0].values.keys() - {"time"}:
        found[name] = [member.values[name] for member in firsts]
    return {name: ("run", found[name]) for name in sorted(found)}


def _stacked(contents: FileContents, paths: list[str], leading: Mapping[str, int]) -> FileArray:
    parts = [contents.arrays[path] for path in paths]
    first, count = parts[0], len(leading)
    shape = (*leading.values(), *first.shape)
    for path, part in zip(paths, parts, strict=True):
        if isinstance(part, Unreadable):
            return Unreadable.because(f"includes {path}, which {part.remark}", shape)
        if part.shape != first.shape:
            return Unreadable.because(
                f"includes {paths[0]} of shape {first.shape} and {path} of shape {part.shape}. "
                "All must have one shape.",
                shape,
            )
    numbers = np.arange(len(parts)).reshape(tuple(leading.values()))

    def read(region: Region) -> np.ndarray:
        wanted = numbers[region[:count]]
        values = np.stack([np.asarray(parts[i].read(region[count:])) for i in wanted.ravel()])
        return values.reshape(wanted.shape + values.shape[1:])

    inner = [
        unnamed(axis) if is_unnamed(dim) or dim in leading else dim
        for axis, dim in enumerate(dims_or_unnamed(first), count)
    ]
    shared = {
        name: value
        for name, value in first.attrs.items()
        if all(np.array_equal(part.attrs.get(name, ()), value) for part in parts)
    }
    dtype = np.result_type(*{part.dtype for part in parts})

    def doubt() -> str:
        return next(filter(None, (part.doubt() for part in parts)), "")

    return replace(
        first,
        shape=shape,
        dtype=dtype,
        read=read,
        dims=(*leading, *inner),
        attrs=shared,
        doubt=doubt,
    )
