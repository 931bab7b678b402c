"""What makes the runs of a workflow: a study's equations, its command, or a Python function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.ingestion.contents.selection import Choices
from dask_rom.ingestion.destination import Destination
from dask_rom.ingestion.from_command import check_command, command_recipe, ingest_command
from dask_rom.ingestion.from_function import ingest_solver
from dask_rom.parameters.space import Point
from dask_rom.pde.equations import check_diffusion
from dask_rom.solvers.command import Command
from dask_rom.solvers.function import describe_function
from dask_rom.solvers.recipe import recipe_of
from dask_rom.store.location import Location
from dask_rom.studies.study import CommandStudy, Study, checked_points
from dask_rom.studies.sweep import swept_names
from dask_rom.workflows.equations import solve_equations


class Simulator(Protocol):
    """Makes runs at any parameter points."""

    @property
    def fields(self) -> Sequence[str] | None:
        """The names of the fields, if they are known before the first run."""

    def recipe(self) -> dict[str, Any]:
        """Return what a folder must remember of it, to refuse being continued by another."""

    def check(self, out: Location) -> None:
        """Raise if it cannot begin, on the current cluster. Nothing is run or written."""

    def simulate(
        self,
        destination: Destination,
        points: Sequence[Point],
        *,
        skip_failed: bool,
        times: np.ndarray | None = None,
    ) -> xr.Dataset:
        """Make the runs that a store lacks. `times` are those of the runs to compare them with."""


def simulator_of(study: Study, *, allow_command: bool) -> Simulator:
    """Return what makes a study's runs. This is the one gate before any command."""
    if not isinstance(study, Study):
        raise InputError(f"Expected a Study, not {type(study).__name__}. Use Study.load.")
    if not isinstance(study, CommandStudy):
        return _EquationSimulator(study)
    if allow_command is not True:
        raise InputError(
            f"This study runs the command {list(study.solver.command)} with your rights, in "
            f"copies of {study.solver.template!r}. If you trust both, give --allow-command "
            "(allow_command=True)."
        )
    return _CommandSimulator(study, Command.of(study))


@dataclass(frozen=True)
class _EquationSimulator:
    study: Study

    @property
    def fields(self) -> Sequence[str]:
        return self.study.system.species

    def recipe(self) -> dict[str, Any]:
        return recipe_of(self.study)

    def check(self, out: Location) -> None:
        """Do nothing: a study checks its equations when it is made."""

    def simulate(
        self,
        destination: Destination,
        points: Sequence[Point],
        *,
        skip_failed: bool,
        times: np.ndarray | None = None,
    ) -> xr.Dataset:
        checked = checked_points(self.study, points)
        check_diffusion(self.study, checked)
        return solve_equations(self.study, checked, destination, skip_failed=skip_failed)


@dataclass(frozen=True)
class _CommandSimulator:
    study: CommandStudy
    #: Read once, so that all the runs of a workflow come from one state of the template.
    command: Command
    fields = None

    def recipe(self) -> dict[str, Any]:
        return command_recipe(self.command, self.study.solver, swept_names(self.study.sweep))

    def check(self, out: Location) -> None:
        check_command(self.command, self.study.solver, out)

    def simulate(
        self,
        destination: Destination,
        points: Sequence[Point],
        *,
        skip_failed: bool,
        times: np.ndarray | None = None,
    ) -> xr.Dataset:
        checked, table = checked_points(self.study, points), self.study.solver
        return ingest_command(
            self.command, table, checked, destination, times=times, skip_failed=skip_failed
        )


@dataclass(frozen=True, eq=False)
class FunctionSimulator:
    """A Python function, as `ingest` takes one."""

    function: Callable[..., Any]
    choices: Choices
    coords: Mapping[str, Any]
    fields = None

    def recipe(self) -> dict[str, Any]:
        """Return its name and source. The snapshot store compares all that it refers to."""
        return {"solver": describe_function(self.function)}

    def check(self, out: Location) -> None:
        """Do nothing: only calling the function can tell."""

    def simulate(
        self,
        destination: Destination,
        points: Sequence[Point],
        *,
        skip_failed: bool,
        times: np.ndarray | None = None,
    ) -> xr.Dataset:
        """Make the runs that a store lacks."""
        return ingest_solver(
            self.function,
            [dict(point) for point in points],
            destination,
            choices=self.choices,
            coords=self.coords,
            skip_failed=skip_failed,
        )
