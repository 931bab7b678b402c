"""Streaming another solver's output into a snapshot store."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError, unknown
from dask_rom.formats.readers.text.tables import Table, read_rows, read_table
from dask_rom.ingestion.contents.context import Begun, Context
from dask_rom.ingestion.contents.selection import Choices, Dims
from dask_rom.ingestion.destination import Destination
from dask_rom.ingestion.from_files import ingest_files
from dask_rom.ingestion.from_function import ingest_function
from dask_rom.ingestion.pipeline.assembly import EachFile
from dask_rom.ingestion.pipeline.matching import files_beside
from dask_rom.ingestion.reference_mesh import reference_at
from dask_rom.store.location import Location, StorageOptions, Url
from dask_rom.store.ownership import check_writable

Parameters = Url | Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]]


def ingest(
    source: Url | Sequence[Url] | Callable[..., Any],
    store: Url,
    *,
    parameters: Parameters | None = None,
    names: Sequence[str] | None = None,
    attributes: Sequence[str] = (),
    variables: Sequence[str] | Mapping[str, str] | None = None,
    dims: Dims | Mapping[str, Dims] | None = None,
    coords: Mapping[str, Any] | None = None,
    each_file: EachFile = None,
    resample: bool = False,
    moving_mesh: bool = False,
    morph: bool | Url = False,
    inputs: Sequence[str] = (),
    block: str | None = None,
    overwrite: bool = False,
    skip_failed: bool = False,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Stream files, or the output of a solver, into a snapshot store, on the cluster.

    A store that the same call began is continued, and new runs are appended.

    Parameters
    ----------
    source : str, path, list of them, or callable
        Files, or globs such as ``"run_Re{Re}_t{time}.vtu"``. Or a solver: a function of
        the parameters that yields snapshots, or returns a steady one. A snapshot is an array, a
        dict of arrays, or a Dataset.
    store : str or path
        A path or fsspec URL that every worker can reach.
    parameters : str, path, dict of lists, or list of dict, optional
        A row per run: a table (CSV, TSV, ``.xlsx``, JSON, YAML or ``.npy``), or the values
        themselves. Or a small file beside each run, as ``"params.json"`` or ``"runs/*.json"``.
    names : sequence of str, optional
        The table's columns to use; or, if it has no header, their names. A column of text that is
        named is a category, as is a placeholder in `source` that stands for words.
    attributes : sequence of str
        Attributes or small variables in each file that hold its parameters.
    variables : sequence of str or dict, optional
        The fields, such as ``["flow/u"]`` or ``{"vx": "data[:, :100]"}``; or
        ``"step{time}/u"`` for a group per step. Needed where a file does not say enough.
    dims : str, sequence of str, or dict of them by field, optional
        The axes of an array in a file, such as ``"run,time,node"``. An entry such as
        ``{"Time": "time"}`` renames one of the file's own dims in all fields.
    coords : dict, optional
        Coordinates, each an array, a variable in the files, or another file such as
        ``"coords.npy[0]"``. A solver that yields needs ``"time"``.
    each_file : {"run", "time"}, optional
        Whether the files are runs or time steps, where nothing else says.
    resample : bool
        Interpolate runs with other time stamps, linearly, onto the first run's.
    moving_mesh : bool
        Accept meshes with the same cells but other node positions, and make those a field,
        ``node_position``.
    morph : bool, str or path
        Accept runs that each have a mesh, or a cloud of points, of their own. One of those is bent
        onto each run; the store has the fields that it sees there, and ``node_position``. Given
        a store or a model, its reference mesh is taken, as `Model.validate` needs.
    inputs : sequence of str
        Those of the fields that tell the runs apart, and that `fit` is to take as its `inputs`.
        The runs then need no parameters, or may share them.
    block : str, optional
        The block to read, of files that hold several meshes.
    overwrite : bool
        Start afresh, replacing an existing snapshot store.
    skip_failed : bool
        Go on without the runs that are broken, not finite or cut short, and name each.
    storage_options : mapping, optional
        Passed to fsspec, for the store and the sources.

    Returns
    -------
    xarray.Dataset
        The runs, lazily. A complex field ``u`` becomes ``u_real`` and ``u_imag``. Morphed
        runs have the coordinates ``morph_error_<field>``, their relative error on the way to the
        reference mesh and back, and ``morph_gap``.

    Examples
    --------
    >>> import dask_rom, numpy as np
    >>> for nu in (1, 2, 3):
    ...     np.save(f"run_{nu}.npy", nu * np.ones((4, 10)))
    >>> dask_rom.ingest("run_{nu}.npy", "runs.zarr", dims="time,x").nu.values
    array([1., 2., 3.])
    """
    destination = Destination(Location.of(store, storage_options), overwrite)
    check_writable(destination.location, "snapshots")
    choices = Choices.of(variables, dims, moving_mesh, block)
    begun = Begun.of(destination.begun())
    if callable(source):
        if inputs:
            raise InputError("inputs= is for files. Let the function save each run with its input.")
        if morph:
            raise InputError(
                "morph= is for files, and for a study's [solver]. Let the function save each run "
                "with its mesh, and ingest those files."
            )
        table = _table(parameters, names, [], begun, storage_options)
        if table is None:
            raise InputError("Give the points at which to run the solver, as parameters=.")
        return ingest_function(
            source,
            _points(table),
            destination,
            choices=choices,
            coords=coords or {},
            skip_failed=skip_failed,
        )
    if each_file not in (None, "run", "time"):
        raise unknown("each_file", each_file, ("run", "time"))
    urls: Any = source if isinstance(source, list | tuple) else [source]
    sources = [Location.of(url, storage_options) for url in urls]
    if not sources:
        raise InputError("There is no source.")
    if any(f"{item.url}/".startswith(f"{destination.location.url}/") for item in sources):
        raise InputError(f"{destination.location} cannot be both a source and the store.")
    table = _table(parameters, names, sources, begun, storage_options)
    attributes = (attributes,) if isinstance(attributes, str) else tuple(attributes)
    is_one_file = len(sources) == 1 and not sources[0].is_glob
    options: dict[str, Sequence[Any]] = {
        "--parameters": [parameters] if isinstance(parameters, str | os.PathLike) else [],
        "--names": [",".join(names)] if names else [],
        "--attribute": attributes,
        "--coord": [f"{k}={v}" for k, v in (coords or {}).items() if isinstance(v, str)],
        "--each-file": [each_file] if each_file else [],
    }
    words = [word for flag, values in options.items() for value in values for word in (flag, value)]
    context = Context(
        (
            *map(str, sources),
            str(destination.location),
            *(sources[0].redact(str(w)) for w in words),
        ),
        len(table) if table and is_one_file else None,
        table.units if table else {},
        {k.partition("@")[0]: v if isinstance(v, str) else "" for k, v in (coords or {}).items()},
        attributes,
        None if morph else begun,  # a morphed store does not have the form of its files
    )
    other = Location.of(morph, storage_options) if isinstance(morph, str | os.PathLike) else None
    return ingest_files(
        sources,
        destination,
        table=table,
        attributes=attributes,
        choices=replace(choices, context=context, morph=bool(morph)),
        coords=coords or {},
        each_file=each_file or ("run" if morph or inputs else None),
        resample=resample,
        inputs=[inputs] if isinstance(inputs, str) else inputs,
        reference=reference_at(other) if other else None,
        skip_failed=skip_failed,
    )


def points_of(parameters: Parameters, storage_options: StorageOptions) -> list[dict[str, Any]]:
    """Return the rows of a parameter table, in any form that `ingest` takes."""
    table = _table(parameters, None, [], None, storage_options)
    return _points(table) if table else []


def _points(table: Table) -> list[dict[str, Any]]:
    rows = zip(*(column.tolist() for column in table.columns.values()), strict=True)
    return [dict(zip(table.columns, row, strict=True)) for row in rows]


def _table(
    parameters: Any,
    names: Sequence[str] | None,
    sources: Sequence[Location],
    begun: Begun | None,
    storage_options: StorageOptions,
) -> Table | None:
    if parameters is None:
        return None
    if isinstance(parameters, str | os.PathLike):
        beside = files_beside(os.fspath(parameters), sources, storage_options)
        location = Location.of(parameters, storage_options)
        table = read_rows(beside, names) if beside else read_table(location, names)
        return _with_headings_of(begun, table) if begun else table
    try:
        if not hasattr(parameters, "keys"):
            keys = dict.fromkeys(name for row in parameters for name in row)
            parameters = {name: [row[name] for row in parameters] for name in keys}
        columns = {name: _column(parameters[name]) for name in parameters}
        [(count,)] = {column.shape for column in columns.values()}
        if count:
            return Table(columns)
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(
        "parameters must be a table's path, a dict of equally long lists of numbers or names, or "
        "a list of dicts."
    )


def _column(values: Any) -> np.ndarray:
    try:
        return np.array(values, float)
    except ValueError:
        if not all(isinstance(value, str) for value in values):
            raise
        return np.array(list(values), str)


def _with_headings_of(begun: Begun, table: Table) -> Table:
    """Keep a whole heading such as ``T [K]`` as the name, where the store has it so."""
    whole = {name: h.text for name, h in table.headings.items() if h.text in begun.names}
    return replace(
        table,
        columns={whole.get(name, name): values for name, values in table.columns.items()},
        headings={name: h for name, h in table.headings.items() if name not in whole},
    )
