"""What makes the runs of a workflow: a study's equations, its command, or a Python function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import xarray as xr

from dask_rom.errors import InputError
from dask_rom.ingestion.contents.selection import Choices
from dask_rom.ingestion.from_command import check_command, command_recipe, ingest_command
from dask_rom.ingestion.from_function import ingest_function
from dask_rom.solvers.built_in import recipe_of
from dask_rom.solvers.command import Command
from dask_rom.solvers.fingerprint import signature
from dask_rom.store.location import Location
from dask_rom.studies.study import CommandStudy, Study
from dask_rom.studies.sweep import swept_names
from dask_rom.workflows.equations import solve_equations


@dataclass(frozen=True, eq=False)
class Simulator:
    """Makes runs at any parameter points."""

    #: Returns what a folder must remember of it, to refuse being continued by another.
    recipe: Callable[[], dict[str, Any]]
    #: ``(points, destination, skip_failed=...)`` makes the runs that are missing, and returns all.
    simulate: Callable[..., xr.Dataset]
    #: Raises if it cannot begin, with this output folder. Nothing is run or written.
    check: Callable[[Location], None] = lambda _out: None
    #: The names of the fields, if they are known before the first run.
    fields: Sequence[str] = ()
    #: Whether it takes ``times=``, those of the runs to compare with. Any other has fixed times.
    resamples: bool = False
    #: Whether it takes ``reference=``, the store or model whose mesh its runs are morphed onto.
    morphs: bool = False


def simulator_of(study: Study, *, allow_command: bool) -> Simulator:
    """Return what makes a study's runs. This is the one gate before any command."""
    if not isinstance(study, Study):
        raise InputError(f"Expected a Study, not {type(study).__name__}. Use Study.load.")
    if not isinstance(study, CommandStudy):
        return Simulator(
            partial(recipe_of, study), partial(solve_equations, study), fields=study.system.species
        )
    if allow_command is not True:
        raise InputError(
            f"This study runs the command {list(study.solver.command)} with your rights, in "
            f"copies of {study.solver.template!r}. If you trust both, give --allow-command "
            "(allow_command=True)."
        )
    # Read once, so that all the runs of a workflow come from one state of the template.
    command = Command.of(study)
    recipe = partial(command_recipe, command, study.solver, swept_names(study.sweep))
    check = partial(check_command, command, study.solver)
    simulate = partial(ingest_command, command, study.solver)
    return Simulator(recipe, simulate, check, resamples=True, morphs=study.solver.morph)


def function_simulator(
    function: Callable[..., Any], choices: Choices, coords: Mapping[str, Any]
) -> Simulator:
    """Return a Python function, as `ingest` takes one, as a simulator."""
    simulate = partial(ingest_function, function, choices=choices, coords=coords)
    return Simulator(lambda: {"solver": signature(function)}, simulate)
