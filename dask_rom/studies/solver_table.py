"""A study's ``[solver]`` table: another program, and how to read what it writes."""

import os
from pathlib import Path, PurePosixPath
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from dask_rom.errors import InputError
from dask_rom.study_table import Number, StudyTable


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Texts = Annotated[tuple[str, ...], BeforeValidator(_listed)]


class SolverTable(StudyTable):
    """The folder to copy for a run, the command to run in it, and the files to read afterwards."""

    template: str
    command: tuple[str, ...] = Field(min_length=1)
    output: Texts = Field(min_length=1)
    #: Seconds that a run may take.
    timeout: Annotated[Number, Field(gt=0)] | None = None
    #: The cores that a run takes, as ranks or as threads.
    cores: Annotated[int, Field(ge=1, strict=True)] | None = None
    #: The time that a run must reach to count as complete.
    end_time: Number | None = None
    #: Globs for files of the template whose double braces are not ours to fill in.
    verbatim: Texts = ()

    # As for `ingest`.
    variables: Texts | dict[str, str] | None = None
    dims: str | tuple[str, ...] | dict[str, str | tuple[str, ...]] | None = None
    coords: dict[str, str | list[Any]] = Field(default_factory=dict)
    attributes: Texts = ()
    each_file: Literal["time"] | None = None
    resample: bool = False
    moving_mesh: bool = False
    morph: bool = False
    block: str | None = None

    @field_validator("template", mode="before")
    @classmethod
    def _is_a_local_path(cls, path: Any) -> Any:
        if not isinstance(path, str | os.PathLike):
            return path
        if not os.fspath(path) or "://" in os.fspath(path):
            raise InputError("The template must be a local folder.")
        return str(Path(path).expanduser().absolute())

    @field_validator("command", mode="before")
    @classmethod
    def _is_a_list_of_words(cls, command: Any) -> Any:
        if isinstance(command, str):
            raise InputError(
                'No shell splits the command, so list its words: ["./solve", "--fast"]. Put '
                "pipes, or several steps, in a script in the template."
            )
        if not isinstance(command, list | tuple):
            return command
        if any("\0" in str(word) for word in command):
            raise InputError("A command cannot contain a null character.")
        return [os.fspath(word) if isinstance(word, os.PathLike) else word for word in command]

    @field_validator("output")
    @classmethod
    def _is_in_the_runs_folder(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        # Anywhere else, runs would overwrite and read each other's files.
        for name in names:
            path = PurePosixPath(name)
            if not name or path.is_absolute() or ".." in path.parts or "://" in name:
                raise InputError(f"{name!r} must be a path inside the run's copy of the template.")
        return names


def anchored(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return a study file's tables, with its template's path taken from the file's own folder."""

    def entry(key: str, value: Any) -> Any:
        is_path = key.strip().lower() == "template" and isinstance(value, str)
        return (
            folder / Path(value).expanduser() if is_path and value and "://" not in value else value
        )

    return {
        name: {key: entry(key, value) for key, value in table.items()}
        if name.strip().lower() == "solver" and isinstance(table, dict)
        else table
        for name, table in tables.items()
    }
