"""Telling a run's output from what was there before its solver began.

A command such as ``sbatch job`` or ``solver &`` ends well at once, and leaves an initial state.
"""

import filecmp
from contextlib import ExitStack
from pathlib import Path

from dask_rom.errors import InputError
from dask_rom.formats.readers.choice import is_mesh
from dask_rom.formats.readers.meshes.kinds import foam_times
from dask_rom.formats.readers.meshes.members import SERIES_SUFFIXES
from dask_rom.formats.readers.meshes.source import MeshSource, kind_of_mesh
from dask_rom.ingestion.command_output import CommandOutput
from dask_rom.solvers.command import RunFolder

_WAIT = "The command must wait for its solver, as with sbatch --wait, or wait in a script."


def check_written(output: CommandOutput, folder: RunFolder) -> None:
    """Raise unless the command has written its output. A mere doubt joins the output's notes."""
    is_a_start = output.has_time and output.steps == 1
    for file in output.files:
        members = MeshSource(file, None, ExitStack()).members() if is_mesh(file) else []
        if members and file.suffix not in SERIES_SUFFIXES and kind_of_mesh(file) == "foam":
            is_a_start = _check_case(Path(file.url), folder, output.notes)
            continue
        parts = [Path(one.url) for one in (file, *members)]
        if not any(folder.is_written(path) for part in parts for path in _files(part)):
            raise InputError(
                f"{file} is the template's own file; the command did not write it. {_WAIT}"
            )
    if not folder.left_running:
        return
    stopped = f"The command ended while {folder.left_running} was still at work, which was stopped."
    if is_a_start:
        raise InputError(f"{stopped} Its output has only one time. {_WAIT}")
    output.notes.append(f"{stopped} If that is the solver, its output is not whole. {_WAIT}")


def _check_case(path: Path, folder: RunFolder, notes: list[str]) -> bool:
    """Check an OpenFOAM case's last time, and return whether that is also its first."""
    case = path if path.is_dir() else path.parent
    times = foam_times(case / "processor0") | foam_times(case)
    last = times[max(times)]
    # Scripts begin by copying or renaming 0.orig to 0.
    originals = {file: Path(f"{last}.orig", file.relative_to(last)) for file in _files(last)}
    written = [
        file
        for file, original in originals.items()
        if (folder.is_changed(file) if len(times) == 1 else folder.is_written(file))
        and not (original.is_file() and filecmp.cmp(file, original, False))
    ]
    if not written:
        raise InputError(f"The command has not written {last}, the case's last time. {_WAIT}")
    if len(times) == 1 and max(times) == 0:
        notes.append(
            "The case has only the time 0. Unless the solver writes there, that is its initial "
            f"state. {_WAIT}"
        )
    return len(times) == 1


def _files(path: Path) -> list[Path]:
    return [file for file in (path, *path.rglob("*")) if file.is_file()]
