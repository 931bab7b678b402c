"""Ingesting what a study's command writes, run by run, as each ends on its worker."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.cluster.workers import check_workers, current_client, unlogged
from dask_rom.errors import InputError, SimulationError, StoreError, warn
from dask_rom.ingestion.command_output import CommandOutput, at_times
from dask_rom.ingestion.contents.selection import Choices
from dask_rom.ingestion.destination import Destination
from dask_rom.ingestion.launching import launch_runs
from dask_rom.ingestion.pipeline.morphing import MeshedRun, morphed
from dask_rom.ingestion.reference_mesh import reference_at, reference_for
from dask_rom.ingestion.written import check_written
from dask_rom.parameters.design import design_of
from dask_rom.parameters.points import Point
from dask_rom.solvers.cancellation import CancellationToken
from dask_rom.solvers.command import Command, RunFolder
from dask_rom.solvers.external import Outline, Target, in_blocks
from dask_rom.solvers.protocol import Lengths, Note, Output
from dask_rom.store.location import Location
from dask_rom.store.ownership import PRIVATE
from dask_rom.store.runs.snapshots import SnapshotStore, describe_failures
from dask_rom.studies.solver_table import SolverTable

#: If this many of the most central runs fail, the study is at fault and not the runs.
_TRIED_FIRST = 3


def command_recipe(command: Command, table: SolverTable, swept: Sequence[str]) -> dict[str, Any]:
    """Return all that decides a run's snapshots, apart from its point."""
    # The template's place, and the time and cores that a run gets, change no value.
    settings = table.model_dump(
        exclude={"template", "timeout", "cores", "each_file"}, exclude_defaults=True
    )
    return {
        "solver": settings,
        **({"morph": True} if table.morph else {}),
        "template": command.template.recipe(),
        "parameters": sorted(swept),
        "fixed": {name: value for name, value in command.fixed.items() if name not in swept},
    }


def check_command(command: Command, table: SolverTable, out: Location) -> None:
    """Raise for the mistakes that can be found before anything is run or written."""
    Choices.of(table.variables, table.dims, table.moving_mesh, table.block)
    if out.is_local and Path(out.url).resolve().is_relative_to(command.template.root.resolve()):
        raise InputError(f"{out} is inside the template, which it would change. Put it elsewhere.")
    if current_client():  # only the workers need the program
        check_workers(command.check_startable)
    else:
        command.check_startable()


def ingest_command(
    command: Command,
    table: SolverTable,
    points: Sequence[Point],
    destination: Destination,
    *,
    times: np.ndarray | None = None,
    reference: Location | None = None,
    skip_failed: bool,
) -> xr.Dataset:
    """Run the command at each point that the destination lacks, and return the runs.

    A new store gets these `times`, or else those of the first run to finish. If runs are morphed,
    it gets the mesh of the store or model at `reference`, or else that of the most central point.
    """
    location, recipe = destination.location, command_recipe(command, table, list(points[0]))
    is_new = destination.begun() is None
    if reference:
        reference_for(destination, reference_at(reference))
    elif table.morph and is_new and len(points) > 1:
        destination = _begun_in_the_middle(command, table, points, destination, times)
        is_new = False

    @contextmanager
    def launching(least_steps: int, is_tentative: bool) -> Iterator[_CommandLauncher]:
        depot = location / PRIVATE / "template"
        with command.template.shared_through(depot) as template, CancellationToken() as token:
            sent = replace(command, template=template)
            yield _CommandLauncher(
                sent, table, location, token, times, reference, least_steps, is_tentative
            )

    is_tentative = is_new and times is None and table.end_time is None and not table.resample
    try:
        first_try = launching(0, is_tentative)
        return launch_runs(first_try, points, destination, recipe, skip_failed=skip_failed)
    except _FirstRunWasShortError as error:
        second_try = launching(error.args[0], False)
    warn(
        "The first run to finish was cut short, though its command reported no error, so the "
        "store and the runs under way are begun again. solver.end_time would prevent that."
    )
    anew = Destination(location, overwrite=True)
    return launch_runs(second_try, points, anew, recipe, skip_failed=skip_failed)


def _begun_in_the_middle(
    command: Command,
    table: SolverTable,
    points: Sequence[Point],
    destination: Destination,
    times: np.ndarray | None,
) -> Destination:
    """Make the most central run alone, so that its mesh is the reference; or else the next."""
    shares = design_of(points).own_shares
    order, reasons = np.argsort(np.linalg.norm(shares - shares.mean(axis=0), axis=1)), []
    for run in order[:_TRIED_FIRST]:
        try:
            ingest_command(
                command, table, [points[run]], destination, times=times, skip_failed=False
            )
            return Destination(destination.location, overwrite=False)
        except SimulationError as error:
            reasons.append(str(error).partition("\n")[2].strip())
    raise SimulationError(describe_failures(reasons, len(reasons)))


class _FirstRunWasShortError(Exception):
    """The second run to finish has more steps than the first. Its argument says how many."""


@dataclass(frozen=True, eq=False)
class _CommandLauncher:
    command: Command
    table: SolverTable
    store: Location
    token: CancellationToken
    times: np.ndarray | None
    reference: Location | None
    least_steps: int
    #: Whether the store's times rest only on whichever run of this call finishes first.
    is_tentative: bool

    @contextmanager
    def launch(self, point: Point) -> Iterator["_CommandRun"]:
        with self.command.run(point, self.store / PRIVATE / "logs", self.token) as folder:
            with _as_failure(folder):
                output = CommandOutput(folder.path, self.table)
                check_written(output, folder)
                if output.steps < self.least_steps:
                    raise InputError(
                        f"It is cut short: it has {output.steps} steps of {self.least_steps}."
                    )
            yield _CommandRun(self, folder, output)


@dataclass(frozen=True, eq=False)
class _CommandRun:
    """A command that has ended well."""

    launcher: _CommandLauncher
    folder: RunFolder
    output: CommandOutput

    def outline(self) -> Outline:
        outline, table = self.output.outline, self.launcher.table
        # A run that blew up tends to end first, and must not set the times for the others.
        with _as_failure(self.folder):
            lengths = {field.name: 1 for field in outline.fields}
            with self.output.snapshots() as snapshots:
                for _ in in_blocks(snapshots, outline.fields, lengths):
                    self.launcher.token.check()
            if table.morph:
                reference = self.launcher.reference
                outline = self._meshed.outline_on(reference_at(reference) if reference else None)
        if "time" not in outline.labels.indexes:
            return outline
        times = outline.labels["time"].values
        if self.launcher.times is not None:
            return at_times(outline, self.launcher.times)
        if table.resample and table.end_time is not None and times[-1] > table.end_time:
            # Other runs need not overshoot as far as this one.
            return at_times(outline, np.append(times[times < table.end_time], table.end_time))
        return outline

    @cached_property
    def _meshed(self) -> MeshedRun:
        return MeshedRun.of(self.output.outline, self.output.files[0], self.launcher.table.block)

    def blocks(self, target: Target, lengths: Lengths) -> Iterator[Output]:
        is_longer = self.launcher.is_tentative and self.output.goes_beyond(target)
        # If the first two runs differ, the longer wins, as in `ingest`. Two that agree stand.
        if is_longer and len(SnapshotStore.open(self.launcher.store).status().done) <= 1:
            raise unlogged(_FirstRunWasShortError(self.output.steps))
        with _as_failure(self.folder), ExitStack() as stack:
            self.output.check_fits(target)
            yield from (Note(self.folder.relative(note)) for note in self.output.notes)
            snapshots, fields = stack.enter_context(self.output.snapshots(target)), target.fields
            if self.launcher.table.morph:
                reference = SnapshotStore.open(self.launcher.store).coordinates
                blocks: Iterator[Output] = morphed(
                    self._meshed, snapshots, reference, fields, lengths
                )
            else:
                blocks = in_blocks(snapshots, fields, lengths)
            for block in blocks:
                self.launcher.token.check()
                yield block
        self.folder.kept_log.remove()  # of an earlier attempt


@contextmanager
def _as_failure(folder: RunFolder) -> Iterator[None]:
    try:
        yield
    except (InputError, StoreError) as error:  # a local file's errors are of both kinds
        raise folder.failure(str(error)) from None
