"""The fields, times and coordinates that a run's files give a store, whoever wrote the files."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.formats.readers.choice import SUFFIXES, open_file
from dask_rom.formats.readers.meshes.vtk import SERIES_SUFFIXES, read_series
from dask_rom.ingestion.contents.selection import select
from dask_rom.ingestion.pipeline.assembly import Entry, Run
from dask_rom.ingestion.pipeline.files import NamedFile
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.store.location import Location
from dask_rom.store.urls import without_credentials

_IN_ANOTHER_FILE = re.compile(
    rf"""
    (?P<file>
        .+(?:{"|".join(map(re.escape, SUFFIXES))})
        (?:::.+\.(?:zip|tar))?              # the archive that holds it
        (?:\?(?:[^\[]*&)?[^:\[]*)?          # a signature, whose date may have colons
    )
    (?::(?!//)|(?=\[)|$)
    (?P<selector>.*)
    """,
    re.IGNORECASE | re.VERBOSE,
)


def listed_in(file: NamedFile) -> list[NamedFile]:
    """Return the files that a series lists, each with its time; or else the file itself."""
    steps = read_series(file.location) if file.location.suffix in SERIES_SUFFIXES else None
    return [NamedFile(step, file.values | {"time": time}) for time, step in steps or ()] or [file]


def split_coordinates(
    coords: Mapping[str, Any], locate: Callable[[str], Location]
) -> tuple[dict[str, str], dict[str, Any]]:
    """Return the selectors of the coordinates in a run's own files, and the others' values."""
    given = {name: _from_another_file(value, locate) for name, value in coords.items()}
    in_file = {name: value for name, value in given.items() if isinstance(value, str)}
    return in_file, {name: value for name, value in given.items() if name not in in_file}


def unsteady_variables(first: Entry, run: Run) -> Collection[str]:
    """Return the variables that have a time axis: all of them, if each file is a step."""
    is_series = len(run.segments) > 1 or "time" in first.file.values
    return first.found.unsteady or (first.found.space.keys() if is_series else set())


def parts_of(variable: str, is_complex: bool) -> dict[str, str | None]:
    """Return the fields that a variable becomes, with the part of it that each holds."""
    if is_complex:
        return {f"{variable}_{part}": part for part in ("real", "imag")}
    return {variable: None}


def field_layout(
    name: str, steps: int | None, space: Mapping[str, int], attrs: Mapping[str, Any]
) -> FieldLayout:
    """Return the layout of a field, which is steady if it has no `steps`."""
    sizes = {**({} if steps is None else {"time": steps}), **space}
    return FieldLayout(name, tuple(sizes), tuple(sizes.values()), dict(attrs))


def with_times(labels: xr.Dataset, times: np.ndarray | None) -> xr.Dataset:
    """Replace the first file's times by the run's, and drop what went with the old ones."""
    attrs = dict(labels["time"].attrs) if "time" in labels.variables else {}
    attrs.pop("bounds", None)
    labels = labels.drop_dims("time", errors="ignore")
    if times is None:
        return labels
    return labels.drop_vars("time", errors="ignore").assign_coords(time=("time", times, attrs))


def _from_another_file(value: Any, locate: Callable[[str], Location]) -> Any:
    """Load ``FILE``, ``FILE[0]`` or ``FILE:VARIABLE``; pass anything else on."""
    if not isinstance(value, str) or not (match := _IN_ANOTHER_FILE.fullmatch(value)):
        return value
    location, selector = locate(match["file"]), match["selector"]
    with open_file(location) as contents:
        if len(contents.arrays) > 1 and not selector.partition("[")[0]:
            example = f"{without_credentials(match['file'])}:NAME"
            raise InputError(f"Choose a variable, as in {example}. {contents.listing()}")
        return select(contents, selector, location).load()
