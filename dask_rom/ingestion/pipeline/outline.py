"""The fields, times and coordinates that a run's files give a store, whoever wrote the files."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.cluster.memory import Memory
from dask_rom.errors import InputError
from dask_rom.formats.readers.choice import SUFFIXES, open_file
from dask_rom.formats.readers.meshes.vtk import SERIES_SUFFIXES, read_series
from dask_rom.ingestion.contents.inspection import Wanted, add_coordinate, read_labels
from dask_rom.ingestion.contents.selection import select, select_fields
from dask_rom.ingestion.pipeline.assembly import Entry, Run
from dask_rom.ingestion.pipeline.files import NamedFile
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.store.location import Location
from dask_rom.store.urls import without_credentials

#: By name, each selected variable's attributes and whether it is complex.
Variables = Mapping[str, tuple[dict, bool]]
IN_ANOTHER_FILE = re.compile(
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


@dataclass(frozen=True)
class FieldOrigin:
    """A field of the store, and the selected variable that it is, or is one complex part of."""

    layout: FieldLayout
    variable: str
    part: str | None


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


def read_first(
    location: Location, wanted: Wanted, memory: Memory | None = None
) -> tuple[xr.Dataset, Variables]:
    """Return a file's coordinates and variables; or raise if it would not fit in `memory`."""
    with open_file(location, wanted.choices.block) as contents:
        arrays = select_fields(contents, wanted.choices, location)
        if memory:
            resident = sum(array.resident_bytes for array in arrays.values())
            remedy = "a format that can be read in parts, such as HDF5, .npy or MATLAB 7.3"
            memory.require(3 * resident, f"Reading {location}", remedy)
        variables = {
            name: (dict(one.attrs), np.iscomplexobj(one.read((slice(0, 1),) * len(one.shape))))
            for name, one in arrays.items()
        }
        return read_labels(contents, arrays, wanted, location), variables


def describe_runs(
    first: Entry,
    run: Run,
    times: np.ndarray | None,
    labels: xr.Dataset,
    variables: Variables,
    unsteady: Collection[str] = (),
) -> tuple[xr.Dataset, dict[str, FieldOrigin]]:
    """Return the coordinates and fields of runs like this one at these times, from `read_first`.

    The variables named `unsteady` get a time axis, whatever the first file says.
    """
    steps = run.steps if times is None else len(times)
    is_series = len(run.segments) > 1 or "time" in first.file.values  # each file is a step
    unsteady = {*unsteady, *(first.found.unsteady or (variables if is_series else ()))}
    fields = {}
    for variable, (attrs, is_complex) in variables.items():
        sizes = ({"time": steps} if variable in unsteady else {}) | first.found.space[variable]
        for part in ("real", "imag") if is_complex else (None,):
            name = f"{variable}_{part}" if part else variable
            layout = FieldLayout(name, tuple(sizes), tuple(sizes.values()), dict(attrs))
            fields[name] = FieldOrigin(layout, variable, part)
    if run.segments[0].steps != steps or "time" not in labels.dims:
        labels = with_times(labels, times if unsteady else None)
    if unsteady and times is None:  # the first file's own time is not that of all the steps
        labels = labels.drop_vars("time", errors="ignore")
    return labels, fields


def add_given(labels: xr.Dataset, given: Mapping[str, Any], fields: Iterable[FieldLayout]) -> None:
    """Add the coordinates whose values the user gives, on the dims of these fields."""
    sizes = {dim: n for field in fields for dim, n in zip(field.dims, field.shape, strict=True)}
    for name, values in given.items():
        add_coordinate(labels, name, values, sizes, {})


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
    if not isinstance(value, str) or not (match := IN_ANOTHER_FILE.fullmatch(value)):
        return value
    location, selector = locate(match["file"]), match["selector"]
    with open_file(location) as contents:
        if len(contents.arrays) > 1 and not selector.partition("[")[0]:
            example = f"{without_credentials(match['file'])}:NAME"
            raise InputError(f"Choose a variable, as in {example}. {contents.listing()}")
        return select(contents, selector, location).load()
