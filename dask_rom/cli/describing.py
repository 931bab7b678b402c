"""What `dask-rom info` says of a study, a store, a model or a data file."""

import math
import shlex
from typing import Any

from dask_rom.cli.output import Result, describe_model, describe_snapshots, table
from dask_rom.cluster.memory import Memory
from dask_rom.errors import InputError, format_bytes, format_point, format_value
from dask_rom.formats.readers.array_formats import TEXT
from dask_rom.formats.readers.choice import SUFFIXES, open_file, reader_for
from dask_rom.formats.readers.text.tables import TABLE_SUFFIXES, read_table
from dask_rom.ingestion.contents.context import Context
from dask_rom.ingestion.contents.defaults import likely_command
from dask_rom.model.model import Model, load
from dask_rom.pde import equations
from dask_rom.pde.stability import linear_stability
from dask_rom.pde.tables import Sides
from dask_rom.solvers.built_in import BuiltInSolver
from dask_rom.store.location import Location
from dask_rom.store.ownership import kind_of
from dask_rom.store.runs.snapshots import SnapshotStore
from dask_rom.studies.step_error import step_error
from dask_rom.studies.study import CommandStudy, Study
from dask_rom.workflows.folder import StudyFolder

#: The most points whose stability is listed. Each takes a search for its steady state.
_MOST_POINTS = 200


def describe(
    source: str,
    storage_options: dict[str, Any],
    suggestions: int,
    goal: dict[str, Any],
    *,
    checks_steps: bool,
) -> list[Result]:
    """Describe whatever `source` is."""
    location = Location.of(source, storage_options)
    kind, made = kind_of(location), StudyFolder(location).model
    if not kind and (kind := kind_of(made)):
        location = made
    if checks_steps and (kind or not _is_study(location)):
        raise InputError(f"--step-error needs a study, and {location} is not one.")
    if kind == "model":
        model = load(location)
        return [
            describe_model(model),
            *([_suggestions(model, suggestions, goal)] if suggestions else []),
        ]
    if suggestions:
        raise InputError(f"--suggest needs a model, and {location} is not one.")
    if kind in ("snapshots", "checkpoint"):
        return _store(SnapshotStore.open(location))
    if _is_study(location):
        study = Study.load(source)
        return _with_step_error(study) if checks_steps else [_study(study)]
    return [_parameter_table(location) if _is_table(location) else _data_file(location)]


def _is_table(location: Location) -> bool:
    return location.suffix in TABLE_SUFFIXES and location.suffix != ".toml"


def _is_study(location: Location) -> bool:
    is_other = _is_table(location) or location.suffix in SUFFIXES
    return location.is_local and not is_other and not _is_data(location)


def _is_data(location: Location) -> bool:
    """Return whether a reader knows a file or folder by its content."""
    try:
        return location.suffix != ".toml" and bool(reader_for(location))
    except InputError:
        return False


def _data_file(location: Location) -> Result:
    with open_file(location) as contents:
        arrays = {
            name: {"shape": a.shape, "dims": a.dims, "dtype": a.dtype.name}
            for name, a in contents.arrays.items()
        }
        command = likely_command(contents, {}, Context(), location)
        lines = [contents.listing(), *contents.notes]
        if coordinates := [str(name) for name in contents.labels.coords]:
            lines.append(f"Its coordinates are {', '.join(coordinates)}.")
        if command:
            lines += ["This would probably ingest it, if the axes are as it says:", f"  {command}"]
        if location.suffix in TEXT.suffixes and not any(a.dims for a in contents.arrays.values()):
            lines.append("If it has a row of parameters for each run, give it as --parameters.")
        return {"arrays": arrays, "command": command or None}, lines


def _parameter_table(location: Location) -> Result:
    found = read_table(location)
    names = [f"{n} [{found.units[n]}]" if n in found.units else n for n in found.columns]
    data = {"rows": len(found), "parameters": list(found.columns), "units": found.units}
    lines = [f"A table of {', '.join(names)}, with {len(found)} rows. Give it as --parameters."]
    return {"table": data}, lines


def _suggestions(model: Model, count: int, goal: dict[str, Any]) -> Result:
    points = model.suggest(count, **goal)
    return {"suggested": points}, ["Simulate next:", *map(format_point, points)]


def _store(store: SnapshotStore) -> list[Result]:
    status = store.status()
    unfinished = store.run_count - len(status.done) - len(status.failed) - len(status.dropped)
    data = {
        "done": len(status.done),
        "unfinished": unfinished,
        "failed": list(status.failed.values()),
    }
    summary = f"{len(status.done)} runs done, {unfinished} unfinished, {len(status.failed)} failed"
    done = [describe_snapshots(store.dataset(sorted(status.done)))] if status.done else []
    return [*done, ({"status": data}, [summary, *status.failed.values()])]


def _command_study(study: CommandStudy) -> Result:
    """Say what would be run, without running it or reading its template."""
    points, solver = study.points, study.solver
    lines = table(
        [
            ("template", _visible(str(solver.template))),
            ("command", _visible(shlex.join(solver.command))),
            ("output", _visible(str(solver.output))),
            ("runs", f"{len(points)}, and {len(study.test_points)} to test"),
        ]
    )
    shown = points[:_MOST_POINTS]
    rows = [list(points[0]), *([format_value(x, 6) for x in point.values()] for point in shown)]
    more = [f"and {len(points) - len(shown)} more"] if len(points) > len(shown) else []
    data = {
        "runs": len(points),
        "template": str(solver.template),
        "command": list(solver.command),
        "points": [{"parameters": point} for point in shown],
    }
    return {"study": data}, [*lines, "", *table(rows), *more]


def _visible(text: str) -> str:
    """Spell out the characters with which a study could hide its command on a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _boundaries(study: Study) -> str:
    kinds = study.grid.boundary
    text = kinds if isinstance(kinds, str) else " x ".join(kinds)
    listed = [f"{name} at {side}" for side, name, _ in (study.boundary or Sides()).listed()]
    return f"{text}, but for {', '.join(listed)}" if listed else text


def _steps(study: Study) -> str:
    if tolerance := equations.tolerance(study):
        return f"adapt to a tolerance of {tolerance:g}"
    return f"of first order, fixed at {study.time.step:g}"


def _with_step_error(study: Study) -> list[Result]:
    """Describe a study, and check the steps of its least stable run, or else of its middle one."""
    if isinstance(study, CommandStudy):
        raise InputError("--step-error is for a study's own equations, and not for a [solver].")
    described = _study(study)
    runs = described[0]["study"]["points"]
    fastest = max(runs, key=lambda run: run["growth_rate"] or 0)
    point = (fastest if "unstable" in fastest["stability"] else runs[len(runs) // 2])["parameters"]
    errors = step_error(study, point)
    remedy = "lower" if equations.tolerance(study) else "shorten time.step, or give"
    listed = ", ".join(f"{error:.1e} in {name}" for name, error in errors.items())
    lines = [
        f"At {format_point(point)}, the time steps cause a relative error of about {listed}.",
        f"For less, {remedy} time.tolerance. The error of the grid is not included.",
    ]
    return [described, ({"step_error": {"parameters": point, "errors": errors}}, lines)]


def _study(study: Study) -> Result:
    if isinstance(study, CommandStudy):
        return _command_study(study)
    points, species = study.points, study.system.species
    size = 8 * len(points) * len(species) * study.time.snapshots * math.prod(study.grid.points)
    lines = table(
        [
            ("species", ", ".join(species)),
            ("grid", f"{' x '.join(map(str, study.grid.points))}, {_boundaries(study)}"),
            ("time", f"{study.time.snapshots} snapshots, to t = {study.time.end:g}"),
            ("steps", f"{_steps(study)}; --step-error estimates their error"),
            ("runs", f"{len(points)}, and {len(study.test_points)} to test"),
            ("store", f"{format_bytes(size)} before lossless compression"),
        ]
    )
    BuiltInSolver(study).require_memory(1, Memory.of_client())  # judging stability takes the grid
    rows, records = [[*points[0], "uniform state", "growth rate"]], []
    for point in points[:_MOST_POINTS]:
        verdict, growth = linear_stability(study, point)
        records.append({"parameters": point, "stability": verdict, "growth_rate": growth})
        rows.append(
            [
                *(format_value(x, 6) for x in point.values()),
                verdict,
                "-" if growth is None else f"{growth:.3g}",
            ]
        )
    more = [f"and {len(points) - _MOST_POINTS} more"] if len(points) > _MOST_POINTS else []
    data = {
        "runs": len(points),
        "snapshots": study.time.snapshots,
        "bytes": size,
        "tolerance": equations.tolerance(study),
        "points": records,
    }
    return {"study": data}, [*lines, "", *table(rows), *more]
