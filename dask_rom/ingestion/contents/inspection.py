"""Looking into one file: its fields' shapes, its grid, its times and its parameters."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError, unknown
from dask_rom.formats.mesh import AXES, CELLS, cell_coordinate
from dask_rom.formats.readers.arrays.stacks import Scalars
from dask_rom.formats.readers.choice import is_mesh, open_file
from dask_rom.formats.readers.contents import FileArray, FileContents
from dask_rom.formats.readers.known_layout import KnownLayout, last_part
from dask_rom.ingestion.contents.labels import Labels, labels_of
from dask_rom.ingestion.contents.remarks import remarks_on, was_counted
from dask_rom.ingestion.contents.selection import Choices, Selection, select, selection_of
from dask_rom.store.location import Location
from dask_rom.store.units import units_of

#: No more numbers of a file are compared, to suggest them as parameters.
_MOST_LISTED = 20
#: Half a megabyte as float64, which stays in the cache; a mesh's connectivity may be gigabytes.
_HASHED_AT_ONCE = 2**16


@dataclass(frozen=True)
class Wanted:
    """What to take from each file."""

    choices: Choices
    #: Selectors of variables in the file, by the coordinate that they become.
    coords: Mapping[str, str]
    #: Attributes or variables that hold parameters.
    attributes: Sequence[str]


@dataclass(frozen=True, eq=False)
class Inspection:
    """What a file holds, in the form in which files are compared."""

    #: Each field's dims other than run and time, with their sizes.
    space: dict[str, dict[str, int]]
    unsteady: frozenset[str]
    runs: int | None
    steps: int | None
    times: np.ndarray | None
    #: A digest of each coordinate that varies with neither run nor time.
    grid: dict[str, str]
    units: dict[str, str]
    #: A digest of each attribute by (variable or "", name), and of each scalar by (its name, "").
    metadata: dict[tuple[str, str], str]
    parameters: dict[str, np.ndarray]
    is_single_precision: bool
    #: Changes whenever the file does; empty if that cannot be told.
    version: str
    notes: tuple[str, ...] = ()
    #: Why the file cannot be read. The rest then describes another file, as a stand-in.
    problem: str | None = None
    #: A digest of the file's times, if it has some that the continued store lacks.
    unstored_times: str = ""
    #: The single numbers that it holds, by their paths, to suggest as parameters.
    numbers: dict[str, float] = field(default_factory=dict)
    #: The axes of a field as the user would name them, to suggest how to rename one.
    dims: tuple[str, ...] = ()
    #: The numbers that the file gives its runs, if it does.
    run_numbers: np.ndarray | None = None
    is_mesh: bool = False
    #: Whether release 0.1 numbered its steps, where we take their times.
    was_counted: bool = False


def inspect_file(location: Location, wanted: Wanted) -> Inspection:
    """Describe a file."""
    version = location.version()  # first, so that a change during the reading is noticed later
    with open_file(location, wanted.choices.block) as contents:
        versions = [version, *(member.version() for member in contents.members)]
        selection = selection_of(contents, wanted.choices, location)
        fields, sizes = selection.fields, dim_sizes(selection.fields, location)
        found = _labels(selection, wanted, location)
        labels, unstored = found.dataset, dict(found.unstored)
        unstored_times = digest(unstored.pop("time")) if "time" in unstored else ""
        fixed = {
            str(name): digest(item.values)
            for name, item in labels.variables.items()
            if item.dims and not {"run", "time"} & set(item.dims)
            if not (wanted.choices.moving_mesh and name in AXES)
        } | {name: digest(values) for name, values in unstored.items()}
        for name, item in labels.variables.items():
            may_differ = wanted.choices.morph and "time" not in item.dims
            if "run" in item.dims and item.ndim > 1 and not may_differ:
                raise InputError(
                    f"{name!r} in {location} differs by run. The runs must share their times; and "
                    f"their grid, unless you give --morph. If it is an input, give --input {name}, "
                    "and name it and the fields with --variable."
                )
        return Inspection(
            space={name: _space(array) for name, array in fields.items()},
            unsteady=frozenset(
                name for name, array in fields.items() if "time" in (array.dims or ())
            ),
            runs=sizes.get("run"),
            steps=sizes.get("time"),
            times=np.atleast_1d(labels["time"].values) if "time" in labels.variables else None,
            grid=fixed,
            units=_own_units(contents, selection) | units_of({**labels.variables, **fields}),
            metadata=_metadata(labels, fields),
            parameters=_parameters(
                selection.contents, labels, wanted.attributes, sizes.get("run", 1), location
            ),
            is_single_precision=all(
                array.dtype.kind == "f" and array.dtype.itemsize <= 4 for array in fields.values()
            ),
            version=" ".join(versions) if all(versions) else "",
            notes=(*contents.notes, *found.notes, *_notes(selection, found, wanted)),
            unstored_times=unstored_times,
            run_numbers=labels["run"].values if "run" in labels.xindexes else None,
            numbers=_numbers(contents),
            is_mesh=is_mesh(location),
            was_counted=was_counted(selection, found, wanted.choices),
            dims=max((array.dims or () for array in fields.values()), key=len),
        )


def dim_sizes(fields: Mapping[str, FileArray], file: object) -> dict[str, int]:
    """Return the size of each dim, on which the fields must agree."""
    sizes: dict[str, int] = {}
    for name, array in fields.items():
        for dim, n in zip(array.dims or (), array.shape, strict=True):
            if n == 0 or sizes.setdefault(dim, n) != n:
                raise InputError(
                    f"In {file}, {dim!r} has length {n} in {name!r}"
                    + (
                        f" but {sizes[dim]} elsewhere. Give each field its own --dims."
                        if n
                        else "."
                    )
                )
    if "run" in sizes and (
        lacking := [n for n, a in fields.items() if "run" not in (a.dims or ())]
    ):
        raise InputError(
            f"{', '.join(lacking)} in {file} has no run axis. Choose the fields with --variable."
        )
    return sizes


def read_labels(
    contents: FileContents, fields: Mapping[str, FileArray], wanted: Wanted, file: object
) -> xr.Dataset:
    """Return the file's coordinates under the user's names for the dims, and those asked for."""
    selection = selection_of(contents, wanted.choices, file)
    return _labels(replace(selection, fields=dict(fields)), wanted, file).dataset


def _labels(selection: Selection, wanted: Wanted, file: object) -> Labels:
    sizes, context = dim_sizes(selection.fields, file), wanted.choices.context
    given = {name.partition("@")[0]: selector for name, selector in wanted.coords.items()}
    labels = labels_of(selection, sizes, replace(context, coords={**context.coords, **given}), file)
    for name, selector in wanted.coords.items():
        array = select(selection.contents, selector, file)
        add_coordinate(labels.dataset, name, array.load(), sizes, array.attrs)
    return labels


def _own_units(contents: FileContents, selection: Selection) -> dict[str, str]:
    stated = contents.units if isinstance(contents, KnownLayout) else {}
    return {name: unit for name, unit in stated.items() if name in (*selection.paths, *AXES)}


def _notes(selection: Selection, labels: Labels, wanted: Wanted) -> list[str]:
    taken = {selector.partition("[")[0] for selector in wanted.coords.values()}
    taken |= {_parameter_name(selection.contents, name) for name in wanted.attributes}
    return remarks_on(selection, labels, wanted.choices, taken)


def _numbers(contents: FileContents) -> dict[str, float]:
    scalars = Scalars(contents)
    return {
        f"{group}/{name}".lstrip("/"): scalars.value(group, name)
        for group, name in scalars.places()[:_MOST_LISTED]
    }


def add_coordinate(
    labels: xr.Dataset, name: str, values: Any, sizes: Mapping[str, int], attrs: Mapping[str, Any]
) -> None:
    """Add a coordinate on the dims that its name, ``name@dim``, or else its shape, identifies."""
    if isinstance(values, xr.DataArray | xr.Variable):
        name, attrs = f"{name}@{','.join(map(str, values.dims))}", values.attrs
    name, _, given = name.partition("@")
    values = np.squeeze(values) if np.ndim(values) > 1 else np.asarray(values)
    values = values.astype(values.dtype.newbyteorder("=")) if values.dtype.kind in "fiu" else values
    if name == "triangles" or name.startswith(CELLS):
        if (
            values.dtype.kind not in "iu"
            or values.shape[:-2] not in ((), (sizes.get("run"),))
            or values.ndim < 2
            or values.min() < 0
            or values.max() >= max(sizes.values())
        ):
            raise InputError(
                f"{name} must have a row of node numbers, counted from 0, for each cell."
            )
        labels.coords.update(
            dict(
                [
                    cell_coordinate(
                        "triangle" if name == "triangles" else name.removeprefix(CELLS), values
                    )
                ]
            )
        )
        return
    if name == "time" and "time" not in sizes and values.size == 1:
        labels.coords["time"] = ((), values.reshape(()), dict(attrs))
        return
    space = {dim: n for dim, n in sizes.items() if dim not in ("run", "time")}
    if given or name in sizes:
        dims = given.split(",") if given else [name]
    elif values.shape == tuple(space.values()):
        dims = list(space)
    elif values.ndim == 2 and len(values) == sizes.get("run"):
        dims = ["run", *(dim for dim, n in space.items() if n == values.shape[1])]
    else:
        dims = [dim for dim, n in space.items() if (n,) == values.shape]
    if tuple(sizes.get(dim) for dim in dims) != values.shape:
        raise InputError(
            f"Cannot place the coordinate {name!r} of shape {values.shape} among the dims "
            f"{dict(sizes)}. Pick a row as in coords.npy[0], or name the dim as in {name}@node."
        )
    labels.coords[name] = (dims, values, dict(attrs))


def _metadata(labels: xr.Dataset, fields: Mapping[str, FileArray]) -> dict[tuple[str, str], str]:
    owners: dict[Any, Any] = {"": labels, **labels.variables, **fields}
    values = {(owner, k): v for owner, item in owners.items() for k, v in item.attrs.items()}
    values |= {(name, ""): item.values for name, item in labels.variables.items() if not item.dims}
    return {key: digest(np.array(repr(value))) for key, value in values.items()}


def _space(array: FileArray) -> dict[str, int]:
    axes = zip(array.dims or (), array.shape, strict=True)
    return {dim: n for dim, n in axes if dim not in ("run", "time")}


def digest(values: np.ndarray) -> str:
    """Return a name for an array's values, whatever their type and byte order."""
    hashed = hashlib.sha256(repr(values.shape).encode())
    if values.dtype.kind in "fiub":
        flat = values.reshape(-1) if values.flags.c_contiguous else values.flat
        for start in range(0, values.size, _HASHED_AT_ONCE):
            block = flat[start : start + _HASHED_AT_ONCE].astype("<f8")
            block += 0.0  # turns -0 into 0
            hashed.update(block.data)
    else:
        hashed.update(repr(values.tolist()).encode())
    return hashed.hexdigest()[:16]


def _parameters(
    contents: FileContents, labels: xr.Dataset, names: Sequence[str], runs: int, file: object
) -> dict[str, np.ndarray]:
    if not names:
        along_run = labels.variables.items()
        return {
            str(n): v.values
            for n, v in along_run
            if v.dims == ("run",) and n != "run" and v.dtype.kind in "fiu"
        }
    attrs = {
        k: v for array in contents.arrays.values() for k, v in array.attrs.items()
    } | labels.attrs
    parameters = {}
    for name in names:
        value = _attribute(contents, attrs, name, file)
        if np.size(value) > runs and len(np.unique(value)) == 1:  # a column that repeats it
            value = np.ravel(value)[0]
        try:
            parameters[_parameter_name(contents, name)] = np.broadcast_to(_values(value), runs)
        except (TypeError, ValueError):
            raise InputError(
                f"{name} in {file} is {value!r:.60}, not one number or name for each run."
            ) from None
    return parameters


def _values(given: Any) -> np.ndarray:
    """Return numbers; or the levels of a category, which begin with a letter."""
    values = np.ravel(given)
    try:
        return values.astype(float, casting="same_kind" if np.iscomplexobj(values) else "unsafe")
    except ValueError:
        texts = [one.decode() if isinstance(one, bytes) else one for one in values.tolist()]
        if not all(isinstance(one, str) and one[:1].isalpha() for one in texts):
            raise
        return np.array(texts)


def _attribute(contents: FileContents, attrs: Mapping[str, Any], name: str, file: object) -> Any:
    """Return the attribute or variable with this path, or the only one whose path ends so."""
    known = [*attrs, *contents.arrays, *map(str, contents.labels.variables)]
    ending = [path for path in known if f"/{path}".endswith("/" + name.replace(".", "/"))]
    if name not in known and len(ending) != 1:
        raise unknown(f"attribute in {file}:", name, [*attrs, *contents.arrays])
    path = name if name in known else ending[0]
    along_run = contents.labels.variables.get(path)
    if along_run is not None and along_run.dims == ("run",):
        return along_run.values
    return attrs[path] if path in attrs else select(contents, path, file).load()


def _parameter_name(contents: FileContents, name: str) -> str:
    if name in contents.arrays and not contents.has_groups:
        return name
    is_field_of_struct = any(
        f"/{p}".endswith("/" + name.replace(".", "/")) for p in contents.arrays
    )
    return last_part(name.replace(".", "/") if is_field_of_struct else name)
