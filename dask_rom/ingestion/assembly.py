"""Arranging inspected files into runs: which files, which parameters, which times."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Literal

import numpy as np

from dask_rom.errors import InputError
from dask_rom.formats.mesh import AXES, CELLS
from dask_rom.formats.readers.tables import Table
from dask_rom.ingestion.files import NamedFile
from dask_rom.ingestion.inspection import Inspection
from dask_rom.snapshots.units import check_same_units
from dask_rom.store.location import Location

EachFile = Literal["run", "time"] | None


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
    parameters: dict[str, float] = field(default_factory=dict)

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
        if ours.space != theirs.space or ours.unsteady != theirs.unsteady:
            raise InputError(
                f"The fields or grids differ between {pair}: {ours.space} against {theirs.space}."
            )
        if differing := ours.grid.items() ^ theirs.grid.items():
            name, _ = min(differing)
            is_mesh = any(key.startswith(CELLS) for key in ours.grid) and name in AXES
            remedy = " If one mesh is deformed, give --moving-mesh." if is_mesh else ""
            raise InputError(
                f"The grids differ between {pair}, in the coordinate {name!r}.{remedy}"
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
            "(--parameters, --attribute, or {name} in the pattern); for steps, --each-file time."
        )
    groups: dict[object, list[tuple[Entry, int]]] = {}
    for entry in entries:
        for index in range(entry.found.runs or 1):
            own = _own_parameters(entry, index)
            is_listed = entry.source != entry.file.location
            key = (
                (index, *own.items()) if is_series and not is_listed else (entry.source.url, index)
            )
            groups.setdefault(key, []).append((entry, index))
    runs = [_run(members) for members in groups.values()]
    if table is not None:
        for run, row in zip(runs, _rows(table, runs), strict=True):
            for name, column in table.columns.items():
                given = run.parameters.get(name)
                if given is not None and not np.isclose(given, column[row], rtol=1e-6, atol=0):
                    raise InputError(
                        f"{name} is {given:g} in {run.source}, but {column[row]:g} in the table."
                    )
                run.parameters[name] = float(column[row])
    for run in runs:
        run.parameters.pop("run", None)
        if run.parameters.keys() != runs[0].parameters.keys():
            raise InputError(f"{run.source} and {runs[0].source} do not give the same parameters.")
    return runs


def common_times(runs: Sequence[Run], *, resample: bool) -> np.ndarray | None:
    """Return the store's times: those of all the runs, or the first's that all runs span."""
    first = runs[0]
    differing = next((run for run in runs if not same_times(run, first.times, first.steps)), None)
    if differing is None:
        return first.times
    known = [run.times for run in runs if run.times is not None]
    if not resample or len(known) < len(runs):
        remedy = (
            "Interpolate with --resample"
            if len(known) == len(runs)
            else "Give the times with --coord time=VARIABLE, and --resample"
        )
        raise InputError(
            f"The time stamps differ between {first.source} ({_span(first)}) and "
            f"{differing.source} ({_span(differing)}). {remedy}. If they are parts of one run, "
            "number them with {time} in the pattern."
        )
    start, end = max(times[0] for times in known), min(times[-1] for times in known)
    shared = known[0][(known[0] >= start) & (known[0] <= end)]
    if not shared.size:
        raise InputError("The runs have no span of time in common, so cannot be resampled.")
    return shared


def same_times(run: Run, times: np.ndarray | None, steps: int) -> bool:
    """Return whether a run has these times, to within a rounding far below one step."""
    if run.steps != steps or run.times is None or times is None:
        return run.steps == steps and run.times is None and times is None
    if times.dtype.kind != "f" or run.times.dtype.kind != "f" or steps == 1:
        return steps == 1 or bool(np.all(run.times == times))
    return np.allclose(run.times, times, rtol=0, atol=1e-4 * np.diff(times).min())


def _own_parameters(entry: Entry, index: int) -> dict[str, float]:
    from_file = {name: float(values[index]) for name, values in entry.found.parameters.items()}
    return {
        name: value for name, value in (from_file | entry.file.values).items() if name != "time"
    }


def _stamps(entry: Entry) -> np.ndarray | None:
    if entry.found.steps is None and "time" in entry.file.values:
        return np.array([entry.file.values["time"]])
    return (
        entry.found.times if entry.found.times is not None else entry.found.parameters.get("time")
    )


def _run(members: list[tuple[Entry, int]]) -> Run:
    stamps = [stamp for entry, _ in members if (stamp := _stamps(entry)) is not None]
    times = None
    if len(stamps) == len(members):
        order = sorted(range(len(members)), key=lambda i: stamps[i][0])
        members, times = [members[i] for i in order], np.concatenate([stamps[i] for i in order])
        if not (increases := times[1:] > times[:-1]).all():
            i = increases.argmin()
            files = np.repeat(np.arange(len(order)), [len(stamps[j]) for j in order])[i : i + 2]
            where = " and ".join(str(members[j][0].file.location) for j in np.unique(files))
            raise InputError(
                f"The times of {where} do not increase: {times[i]}, then {times[i + 1]}."
            )
    elif all("time" in entry.file.values for entry, _ in members):
        members = sorted(members, key=lambda member: member[0].file.values["time"])
    segments = [
        Segment(entry.file.location, index, entry.found.steps or 1) for entry, index in members
    ]
    versions = [entry.found.version for entry, _ in members]
    version = " ".join(versions) if all(versions) else ""
    return Run(members[0][0].source, segments, times, version, _own_parameters(*members[0]))


def _rows(table: Table, runs: Sequence[Run]) -> list[int]:
    """Return each run's row: by file name, else by run number, else by order."""
    if table.files is not None:
        by_name: dict[str, list[tuple[int, PurePosixPath]]] = {}
        for row, text in enumerate(table.files):
            path = PurePosixPath(text.replace("\\", "/").lower())
            by_name.setdefault(path.name, []).append((row, path))
        return [_row_of_file(by_name, run) for run in runs]
    if table.runs is not None and "run" in runs[0].parameters:
        rows = {number: row for row, number in enumerate(table.runs.tolist())}
        for number in (run.parameters["run"] for run in runs):
            if number not in rows or len(rows) < len(table):
                raise InputError(f"The table needs one row for each run, such as run {number:g}.")
        return [rows[run.parameters["run"]] for run in runs]
    if len(table) != len(runs):
        raise InputError(
            f"The table has {len(table)} rows, but there are {len(runs)} runs. It needs a row per "
            "run; check too that --dims names the run axis."
        )
    if table.is_shuffled:
        raise InputError(
            "The table's index column is out of order, so the rows may not be in the runs' order. "
            "Sort by it, delete it, or call it run and put {run} in the pattern."
        )
    return list(range(len(runs)))


def _row_of_file(by_name: dict[str, list[tuple[int, PurePosixPath]]], run: Run) -> int:
    path = PurePosixPath(run.source.url.lower())
    named = by_name.get(path.name, []) + by_name.get(path.stem, [])
    in_folder = [
        row
        for row, given in named
        if path.parent.parts[len(path.parts) - len(given.parts) :] == given.parent.parts
    ]
    rows = in_folder or [row for row, _ in named if len(named) == 1]
    if len(rows) != 1:
        raise InputError(
            f"The table's file column names {run.source} {len(rows)} times, and not once."
        )
    return rows[0]


def _span(run: Run) -> str:
    return f"{run.steps} steps" + (
        "" if run.times is None else f" from {run.times[0]} to {run.times[-1]}"
    )
