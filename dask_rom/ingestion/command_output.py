"""Reading the files that one run of a command has left, on the worker that ran it."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dask_rom.errors import InputError
from dask_rom.formats.mesh import AXES
from dask_rom.formats.readers.meshes.sequels import unread_sequels
from dask_rom.ingestion.contents.context import Context
from dask_rom.ingestion.contents.inspection import Wanted, digest, inspect_file
from dask_rom.ingestion.contents.selection import Choices
from dask_rom.ingestion.continuing import ROUNDED_TO_STORE, was_once_rounded
from dask_rom.ingestion.pipeline.assembly import ROUNDING, Entry, Run, arrange_runs, check_same_grid
from dask_rom.ingestion.pipeline.files import find_files
from dask_rom.ingestion.pipeline.outline import (
    add_given,
    describe_runs,
    listed_in,
    read_first,
    split_coordinates,
    with_times,
)
from dask_rom.ingestion.pipeline.reading import Extraction, whole_snapshots
from dask_rom.ingestion.pipeline.resampling import resampling_notes
from dask_rom.ingestion.pipeline.times import same_times
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.solvers.external import Outline, Snapshot, Target
from dask_rom.store.location import Location
from dask_rom.store.units import check_same_units
from dask_rom.studies.solver_table import SolverTable

#: A time that was stored in single precision, or printed with six digits, is this far off.
_TIME_PRECISION = 1e-5
_MORPH = "If each run is meshed anew, set solver.morph = true, which is ingest's --morph."


class CommandOutput:
    """One run's files. Anything that is wrong with them is an `InputError`."""

    def __init__(self, folder: Path, table: SolverTable) -> None:
        self._table = table
        in_file, self._given = split_coordinates(
            table.coords, lambda name: Location.of(folder / name)
        )
        selectors = {name.partition("@")[0]: in_file.get(name, "") for name in table.coords}
        self._choices = replace(
            Choices.of(table.variables, table.dims, table.moving_mesh, table.block),
            context=Context(coords=selectors, attributes=table.attributes),
        )
        wanted = Wanted(self._choices, in_file, table.attributes)
        entries = [
            Entry(source.location, file, inspect_file(file.location, wanted))
            for source in find_files([Location.of(folder / name) for name in table.output])
            for file in listed_in(source)
        ]
        check_same_grid(entries)
        self._run = _only_run(entries)
        self._found = entries[0].found
        #: What is left out of the files, in sentences.
        self.notes = [note for entry in entries for note in entry.found.notes]
        self.notes += unread_sequels([entry.file.location for entry in entries])
        self._was_rounded = self._found.is_mesh and was_once_rounded(entries[0].file.location)
        if self._run.steps < sum(entry.found.steps or 1 for entry in entries):
            self.notes.append(
                "The output repeats times, as a restart does. The later part is taken."
            )
        self.outline = self._describe(entries, wanted)
        if not self.has_time:  # such as u[-1] of many times
            self._run.segments = [replace(self._run.segments[0], steps=1)]
        self._check_complete()

    @property
    def files(self) -> list[Location]:
        """The files that hold the snapshots."""
        return [segment.location for segment in self._run.segments]

    @property
    def has_time(self) -> bool:
        """Whether the snapshots are steps in time, however few."""
        return not all(field.is_steady for field in self.outline.fields)

    @property
    def steps(self) -> int:
        """The number of snapshots."""
        return self._run.steps

    def goes_beyond(self, target: Target) -> bool:
        """Return whether the run has the store's fields and times, and then more times."""
        count, times = target.snapshots, self._run.times
        if self.steps <= count or _space_of(self.outline.fields) != _space_of(target.fields):
            return False
        if times is None or target.times is None or times.dtype.kind != "f":
            return True
        # The store's last time may be that of a crash.
        return np.allclose(times[: count - 1], target.times[:-1], rtol=_TIME_PRECISION, atol=0)

    def check_fits(self, target: Target) -> None:
        """Raise unless the run has the fields, grid and times of the store's other runs."""
        check_same_units(target.units, self._found.units, "the store and this run")
        if not self._table.morph:
            self._check_grid(target)
        if not all(field.is_steady for field in target.fields):
            self._check_times(target)

    def snapshots(self, target: Target | None = None) -> AbstractContextManager[Iterator[Snapshot]]:
        """Give the run's snapshots one by one: at the target's times, or else all of them."""
        times = target.times if target else None
        return whole_snapshots(self._run, Extraction(self._choices, self._origins, times))

    def _check_grid(self, target: Target) -> None:
        ours, theirs = _space_of(self.outline.fields), _space_of(target.fields)
        if ours != theirs:
            remedy = f" {_MORPH}" * (ours.keys() == theirs.keys())
            raise InputError(f"Its fields are {ours}, and those of the store {theirs}.{remedy}")
        if (self.outline.dtype, target.dtype) == ("float64", "float32"):
            if not self._was_rounded:
                raise InputError("It is in double precision, and the store in single.")
            self.notes.append(ROUNDED_TO_STORE)
        labels, moving = self.outline.labels, AXES if self._table.moving_mesh else ()
        for name in (name for name in target.grid if name not in moving):
            forms = [labels[name].values] if name in labels.variables else []
            forms += [
                v.astype(np.float32) for v in forms if self._was_rounded and v.dtype.kind == "f"
            ]
            if target.grid[name] not in map(digest, forms):
                raise InputError(
                    f"Its grid differs from the store's, in the coordinate {name!r}. If the "
                    f"parameters deform one mesh, set solver.moving_mesh = true. {_MORPH}"
                )

    def _describe(self, entries: Sequence[Entry], wanted: Wanted) -> Outline:
        run = self._run
        labels, variables = read_first(entries[0].file.location, wanted)
        labels, self._origins = describe_runs(entries[0], run, run.times, labels, variables)
        fields = [origin.layout for origin in self._origins.values()]
        has_time = not all(field.is_steady for field in fields)
        # What lies along the time of one run, or a steady run's own time, is not true of others.
        labels = with_times(
            labels.drop_dims("run", errors="ignore"), run.times if has_time else None
        )
        if "time" not in labels.dims:
            labels = labels.drop_vars("time", errors="ignore")
        add_given(labels, self._given, fields)
        if has_time and "time" in self._given:
            run.times = labels["time"].values
        is_single = all(e.found.is_single_precision for e in entries) and not self._table.resample
        return Outline(labels, fields, "float32" if is_single else "float64")

    def _check_complete(self) -> None:
        end, times = self._table.end_time, self._run.times
        if end is None:
            return
        if times is None or times.dtype.kind not in "fiu":
            raise InputError(
                "Its output gives no times as numbers, to compare with solver.end_time."
            )
        if times[-1] < end - _TIME_PRECISION * abs(end):
            raise InputError(f"It is cut short: it ends at {times[-1]:g}, and not at {end:g}.")

    def _check_times(self, target: Target) -> None:
        ours, theirs = self._run.times, target.times
        if same_times(self._run, theirs, target.snapshots):
            return
        if self._table.resample and ours is not None and theirs is not None and len(ours) > 1:
            slack = ROUNDING * np.diff(ours).min()
            if ours[0] - slack <= theirs[0] and theirs[-1] <= ours[-1] + slack:
                # Less than a step is only a run's overshooting of its end.
                if ours[1] <= theirs[0] + slack or theirs[-1] - slack <= ours[-2]:
                    self.notes.append(
                        f"The store's times go from {theirs[0]} to {theirs[-1]}. What some runs "
                        "have outside that span is left out."
                    )
                extraction = Extraction(self._choices, self._origins, theirs)
                self.notes += resampling_notes(self._run, extraction)
                return
        remedy = (
            "" if self._table.resample else " For other time steps, set solver.resample = true."
        )
        raise InputError(
            f"It has {_span(self.steps, ours)}, but the store took "
            f"{_span(target.snapshots, theirs)} from the first run to finish. If that one was "
            f"cut short or overshot, set solver.end_time and give --overwrite.{remedy}"
        )


def at_times(outline: Outline, times: np.ndarray) -> Outline:
    """Return an outline with other times."""
    attrs = outline.labels["time"].attrs
    labels = outline.labels.drop_dims("time").assign_coords(time=("time", times, attrs))
    fields = [
        field if field.is_steady else replace(field, shape=(len(times), *field.shape[1:]))
        for field in outline.fields
    ]
    return Outline(labels, fields, outline.dtype)


def _only_run(entries: Sequence[Entry]) -> Run:
    """Join the files as steps of one run. The study gives its parameters, whatever they say."""
    if any((entry.found.runs or 1) > 1 for entry in entries):
        raise InputError("Its output holds several runs. Check solver.dims.")
    runs = arrange_runs(entries, None, "time")
    if len(runs) > 1:
        raise InputError(
            f"{runs[0].source} and {runs[1].source} are not time steps of one run. In "
            "solver.output, name one series, or use {time} as the only placeholder."
        )
    return runs[0]


def _space_of(fields: Sequence[FieldLayout]) -> dict[str, Any]:
    """Return each field's dims, with the sizes of those other than time."""
    return {
        field.name: [
            dim if dim == "time" else f"{dim}: {n}"
            for dim, n in zip(field.dims, field.shape, strict=True)
        ]
        for field in fields
    }


def _span(steps: int, times: np.ndarray | None) -> str:
    return f"{steps} steps" + ("" if times is None else f" from {times[0]} to {times[-1]}")
