"""Arranging inspected files into runs: which files, which parameters, which times."""

import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from dask_rom.errors import InputError, format_point, format_value, warn
from dask_rom.formats.mesh import AXES, CELLS
from dask_rom.formats.readers.known_layout import axis_called, last_part
from dask_rom.formats.readers.meshes.vtk import SERIES_SUFFIXES
from dask_rom.formats.readers.text.tables import Table
from dask_rom.headings import is_clock
from dask_rom.ingestion.contents.inspection import Inspection
from dask_rom.ingestion.pipeline.files import NamedFile
from dask_rom.ingestion.pipeline.matching import FilesBeside, file_beside, row_of_file, rows_by_file
from dask_rom.store.location import Location
from dask_rom.store.units import check_same_units

EachFile = Literal["run", "time"] | None

#: Times that differ by less than this share of a step were rounded differently, and are the same.
ROUNDING = 1e-4
#: A warning that names more rows of a table than this is not read.
_MOST_NAMED = 5
_MORPH = " If each run has a mesh of its own, give --morph (morph=True); one run's steps need one."


@dataclass(frozen=True)
class Segment:
    """Consecutive snapshots of a run in one file; `index` is the run's place in that file."""

    location: Location
    index: int
    steps: int


@dataclass(eq=False)
class Run:
    """A run's files in time order, with its parameters and its times if they are known."""

    source: Location
    segments: list[Segment]
    times: np.ndarray | None
    #: Changes whenever a file does; empty if that cannot be told.
    version: str
    parameters: dict[str, Any] = field(default_factory=dict)
    #: Why the run cannot be taken, if it cannot.
    problem: str | None = None

    @property
    def steps(self) -> int:
        """The number of snapshots."""
        return sum(segment.steps for segment in self.segments)


@dataclass(frozen=True, eq=False)
class Entry:
    """An inspected file; `source` is the series that lists it, or else the file itself."""

    source: Location
    file: NamedFile
    found: Inspection


def check_same_grid(entries: Sequence[Entry]) -> None:
    """Raise unless all files hold the same fields on the same grid, in the same units."""
    first, units = entries[0], entries[0].found.units
    for entry in entries[1:]:
        ours, theirs = first.found, entry.found
        pair = f"{first.file.location} and {entry.file.location}"
        check_same_units(units, theirs.units, f"the earlier files and {entry.file.location}")
        units = theirs.units | units
        _check_clock(ours, theirs, pair)
        if ours.space != theirs.space or ours.unsteady != theirs.unsteady:
            remedy = _MORPH * (
                ours.space.keys() == theirs.space.keys() and any(ours.space.values())
            )
            raise InputError(
                f"The fields or grids differ between {pair}: {ours.space} against {theirs.space}."
                f"{remedy}"
            )
        if differing := ours.grid.items() ^ theirs.grid.items():
            name, _ = min(differing)
            is_mesh = any(key.startswith(CELLS) for key in ours.grid) and name in AXES
            remedy = " If one mesh is deformed, give --moving-mesh." if is_mesh else ""
            raise InputError(
                f"The grids differ between {pair}, in the coordinate {name!r}.{remedy}{_MORPH}"
            )


def check_same_fields(entries: Sequence[Entry], runs: Sequence[Run]) -> None:
    """Raise unless all files hold the same fields, and those of each run are on one grid."""
    by_url = {entry.file.location.url: entry for entry in entries}
    for run in runs:
        own = [by_url[segment.location.url] for segment in run.segments]
        if not own[0].found.is_mesh:  # a mesh's steps are held to the first as they are read
            check_same_grid(own)
    meshless = (replace(e.found, space={n: {} for n in e.found.space}, grid={}) for e in entries)
    check_same_grid([replace(e, found=found) for e, found in zip(entries, meshless, strict=True)])


def _check_clock(ours: Inspection, theirs: Inspection, pair: str) -> None:
    """Raise if a dim differs that seems to be the time under another name."""
    for name in () if ours.unsteady else filter(is_clock, ours.dims):
        lengths = [{own.get(name) for own in one.space.values()} for one in (ours, theirs)]
        if ours.grid.get(name) != theirs.grid.get(name) or lengths[0] != lengths[1]:
            dims = ",".join("time" if dim == name else dim for dim in ours.dims)
            raise InputError(
                f"{name!r} differs between {pair}. If it is the time, say so with --dims {dims}, "
                "and interpolate with --resample."
            )


def arrange_runs(entries: Sequence[Entry], table: Table | None, each_file: EachFile) -> list[Run]:
    """Group files into runs, and give each run its parameters."""
    has_own_parameters = any(
        entry.found.parameters or set(entry.file.values) - {"time"} for entry in entries
    )
    is_series = each_file == "time" or any(
        "time" in (*entry.file.values, *entry.found.parameters) for entry in entries
    )
    if len(entries) > 1 and not (is_series or each_file or table or has_own_parameters):
        raise InputError(
            f"Are the {len(entries)} files runs or time steps? For runs, give their parameters "
            "(--parameters, --attribute, or {name} in the glob); for steps, --each-file time."
            " For runs that differ only in their start, give --each-file run."
            f"{_likely_parameters(entries)}"
        )
    groups: dict[object, list[tuple[Entry, int]]] = {}
    for entry in entries:
        for index in range(entry.found.runs or 1):
            own = _own_parameters(entry, index)
            is_broken_index = bool(entry.found.problem) and entry.source.suffix in SERIES_SUFFIXES
            is_listed = entry.source != entry.file.location or is_broken_index
            key = (
                (index, *own.items()) if is_series and not is_listed else (entry.source.url, index)
            )
            groups.setdefault(key, []).append((entry, index))
    _check_unstored_times(list(groups.values()))
    runs = [_run(members) for members in groups.values()]
    if table is not None:
        rows = _rows_by_number(table, entries, len(runs)) or _rows(table, runs)
        _warn_of_unused_rows(table, rows)
        for run, row in zip(runs, rows, strict=True):
            for name, column in table.columns.items():
                listed = column[row].item()
                if not _agree(given := run.parameters.get(name, listed), listed):
                    raise InputError(
                        f"{name} is {format_value(given, 6)} in {run.source}, but "
                        f"{format_value(listed, 6)} in the table."
                    )
                run.parameters[name] = listed
    sound = [run for run in runs if not run.problem]
    for run in sound:
        run.parameters.pop("run", None)
        if run.parameters.keys() != sound[0].parameters.keys():
            raise InputError(f"{run.source} and {sound[0].source} do not give the same parameters.")
        for name, value in run.parameters.items():
            if isinstance(value, str) != isinstance(sound[0].parameters[name], str):
                raise InputError(
                    f"{name} is a number in just one of {run.source} and {sound[0].source}."
                )
    return runs


def _agree(one: float | str, other: float | str) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return one == other
    return bool(np.isclose(one, other, rtol=1e-6, atol=0, equal_nan=True))


def _own_parameters(entry: Entry, index: int) -> dict[str, Any]:
    from_file = {
        name: (str if values.dtype.kind == "U" else float)(values[index])
        for name, values in entry.found.parameters.items()
    }
    return {
        name: value for name, value in (from_file | entry.file.values).items() if name != "time"
    }


def _stamps(entries: Sequence[Entry]) -> list[np.ndarray] | None:
    """Return each file's times: its own, unless a series lists it or they tell no step apart."""
    own = [
        e.found.parameters.get("time") if e.found.times is None else e.found.times for e in entries
    ]
    known = [times for times in own if times is not None]
    is_named = all(entry.found.steps is None and "time" in entry.file.values for entry in entries)
    is_telling = len(known) == len(entries) and 2 * len({str(t[0]) for t in known}) > len(known)
    if is_named and (entries[0].source != entries[0].file.location or not is_telling):
        return [np.array([entry.file.values["time"]]) for entry in entries]
    if len(entries) > 1 and all(e.found.steps is None and e.found.is_mesh for e in entries):
        known = known if any(times.any() for times in known) else []  # VTK says 0 where it has none
    return known if len(known) == len(entries) else None


def _run(members: list[tuple[Entry, int]]) -> Run:
    if problem := next((entry.found.problem for entry, _ in members if entry.found.problem), None):
        return Run(members[0][0].source, [], None, "", _own_parameters(*members[0]), problem)
    if all("time" in entry.file.values for entry, _ in members):
        members = sorted(members, key=lambda member: member[0].file.values["time"])
    segments = [
        Segment(entry.file.location, index, entry.found.steps or 1) for entry, index in members
    ]
    times, stamps = None, _stamps([entry for entry, _ in members])
    if stamps is not None:
        segments, times = _joined(segments, stamps)
    versions = [entry.found.version for entry, _ in members]
    version = " ".join(versions) if all(versions) else ""
    return Run(members[0][0].source, segments, times, version, _own_parameters(*members[0]))


def _joined(parts: list[Segment], stamps: list[np.ndarray]) -> tuple[list[Segment], np.ndarray]:
    """Put a run's files in order of time. Where a restart repeats times, the later part wins."""
    order = sorted(range(len(parts)), key=lambda i: stamps[i][0])
    parts, stamps = [parts[i] for i in order], [stamps[i] for i in order]
    kept = [_steps_before(times, later[0]) for times, later in pairwise(stamps)] + [len(stamps[-1])]
    # Parts that all begin together are no restarts: their clocks were reset, or they are runs.
    is_restarted = 2 * kept.count(0) < len(kept) and all(
        k or len(t) == 1 for k, t in zip(kept, stamps, strict=True)
    )
    kept = kept if is_restarted else list(map(len, stamps))
    times = np.concatenate([own[:count] for own, count in zip(stamps, kept, strict=True)])
    if not (increases := times[1:] > times[:-1]).all():
        i = increases.argmin()
        files = np.unique(np.repeat(np.arange(len(parts)), kept)[i : i + 2])
        where = " and ".join(str(parts[j].location) for j in files)
        raise InputError(f"The times of {where} do not increase: {times[i]}, then {times[i + 1]}.")
    if cut := [i for i, count in enumerate(kept) if count < len(stamps[i])]:
        warn(
            f"{parts[cut[0] + 1].location} repeats times of {parts[cut[0]].location}, as a restart "
            f"does. The later part is taken, and {sum(map(len, stamps)) - len(times)} of the run's "
            "earlier snapshots are left out."
        )
    return [replace(part, steps=n) for part, n in zip(parts, kept, strict=True) if n], times


def _steps_before(times: np.ndarray, restart: Any) -> int:
    if times.dtype.kind == "f" and len(times) > 1:
        restart = restart - ROUNDING * np.abs(np.diff(times)).min()
    is_before = times < restart
    return len(times) if is_before.all() else int(is_before.argmin())


def _rows_by_number(table: Table, entries: Sequence[Entry], count: int) -> list[int]:
    """Return each run's row, if one file numbers its runs as the table's run column does."""
    numbers = entries[0].found.run_numbers
    if len(entries) > 1 or numbers is None or table.runs is None or len(numbers) != count:
        return []
    rows = {number: row for row, number in enumerate(table.runs.tolist())}
    is_matched = len(rows) == len(table) and rows.keys() >= set(numbers.tolist())
    return [rows[number] for number in numbers.tolist()] if is_matched else []


def _rows(table: Table, runs: Sequence[Run]) -> list[int]:
    """Return each run's row: by file name, else by run number, else by order."""
    if table.sources is not None:
        beside = FilesBeside(table.sources)
        rows = [beside.row_of(run.source) for run in runs]
        if shared := [row for row, count in Counter(rows).items() if count > 1]:
            raise InputError(
                f"{table.sources[shared[0]]} lies beside several runs. Each needs a file of its "
                "own; or give one table with a row for each."
            )
        return rows
    if table.files is not None:
        by_name = rows_by_file(table.files)
        return [row_of_file(by_name, run.source) for run in runs]
    if table.runs is not None and "run" in runs[0].parameters:
        numbered = {number: row for row, number in enumerate(table.runs.tolist())}
        for number in (run.parameters["run"] for run in runs):
            if number not in numbered or len(numbered) < len(table):
                raise InputError(f"The table needs one row for each run, such as run {number:g}.")
        return [numbered[run.parameters["run"]] for run in runs]
    if len(table) != len(runs):
        raise InputError(
            f"The table has {len(table)} rows, but there are {len(runs)} runs. It needs a row per "
            "run; check too that --dims names the run axis."
        )
    if table.is_shuffled:
        raise InputError(
            "The table's index column is out of order, so the rows may not be in the runs' order. "
            "Sort by it, delete it, or call it run and put {run} in the glob."
        )
    return list(range(len(runs)))


def _warn_of_unused_rows(table: Table, rows: Sequence[int]) -> None:
    """Name the parameters that no run has taken, as when a run died before it wrote anything."""
    unused = sorted(set(range(len(table))) - set(rows))
    if not unused:
        return
    names = [
        format_point({name: column[row] for name, column in table.columns.items()})
        for row in unused[:_MOST_NAMED]
    ]
    if len(unused) > len(names):
        names.append(f"and {len(unused) - len(names)} more")
    warn(f"The files have no run for these parameters, which are left out: {'; '.join(names)}.")


def _likely_parameters(entries: Sequence[Entry]) -> str:
    """Say where the files seem to have their parameters, if anywhere."""
    first = entries[0]
    differing = [
        path
        for path, value in first.found.numbers.items()
        if all(path in entry.found.numbers for entry in entries)
        if any(entry.found.numbers[path] != value for entry in entries)
    ]
    if clocks := [path for path in differing if axis_called(last_part(path)) == "time"]:
        differing = [path for path in differing if last_part(path) == "time"] or clocks
        if last_part(differing[0]) != "time":
            return f" Probably add: --each-file time --coord time={shlex.quote(differing[0])}"
    words = [word for path in differing for word in ("--attribute", path)]
    if not words and (beside := file_beside(first.source)):
        words = ["--parameters", beside]
    return f" Probably add: {shlex.join(words)}" if words else ""


def _check_unstored_times(runs: Sequence[list[tuple[Entry, int]]]) -> None:
    """Raise if the runs of a store that has no times turn out to have different ones."""
    sound = [run for run in runs if not any(entry.found.problem for entry, _ in run)]
    times = {tuple(entry.found.unstored_times for entry, _ in run): run for run in sound}
    if len({key for key in times if any(key)}) > 1:
        one, other, *_ = (run[0][0].source for run in times.values())
        raise InputError(
            f"The time stamps differ between {one} and {other}, and the store was begun without "
            "them. Take all runs anew, with --overwrite and --resample."
        )
