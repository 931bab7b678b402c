"""The snapshot store: a Dataset in Zarr, with a record of which runs are complete.

A field is ``(run, time, *space)`` with one run in a chunk and NaN as its fill value. The attribute
``dask_rom_recipe`` is JSON text: the study without its sweep, or how the files were read. Only the
same recipe continues the store. ``dask_rom_identity`` and ``_dask_rom/identity`` hold a random
name, which is new whenever the store is begun afresh. ``_dask_rom/function`` has digests of the
Python function that made the runs, and ``_dask_rom/template/`` a template's large files while runs
are made. A morphed store has ``morph`` in its recipe, and the reference as its mesh. The nodes of
named boundaries are then in ``boundary_nodes``, whose attributes ``names`` and ``counts`` part it.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from dask_rom.errors import StoreError, format_point, warn
from dask_rom.store.arrays import UNKNOWN, ArraySpec, StoredArray
from dask_rom.store.groups import read_group, write_group
from dask_rom.store.location import Location, StorageOptions, Url, concurrently
from dask_rom.store.names import check_names_differ
from dask_rom.store.ownership import (
    PRIVATE,
    check_same_recipe,
    check_writable,
    format_attributes,
    read_root,
    write_attributes,
)
from dask_rom.store.runs import leftovers
from dask_rom.store.runs.lazy_fields import LazyField
from dask_rom.store.runs.origin import KnownField, Origin
from dask_rom.store.runs.originals import Originals
from dask_rom.store.runs.records import (
    STATES,
    Record,
    RunWriter,
    RunWriters,
    Status,
    marked_runs,
    runs_folder,
)
from dask_rom.store.runs.roles import is_parameter


@dataclass(frozen=True)
class SnapshotStore:
    """An open snapshot store. Its `recipe` says what made it; only that may continue it."""

    location: Location
    identity: str
    recipe: dict[str, Any]
    coordinates: xr.Dataset
    fields: dict[str, StoredArray]

    @classmethod
    def open(cls, location: Location) -> "SnapshotStore":
        """Open a store, complete or not."""
        root = read_root(location, "snapshots")
        attributes = root["attributes"]
        if "dask_rom_identity" not in attributes:
            leftovers.check_root_not_lost(location)
            raise StoreError(f"{location} is incomplete. Run the command that began it again.")
        is_sealed = attributes["dask_rom_format_version"] > 1
        coordinates, fields = read_group(location, root, is_sealed=is_sealed)
        try:
            recipe = json.loads(attributes["dask_rom_recipe"])
        except (KeyError, TypeError, ValueError):
            raise StoreError(f"{location / 'zarr.json'} is damaged: it has no recipe.") from None
        return cls(location, attributes["dask_rom_identity"], recipe, coordinates, fields)

    @classmethod
    def open_if_begun(cls, location: Location) -> "SnapshotStore | None":
        """Open a store that holds some work; otherwise there is nothing to continue or to lose."""
        has_root = check_writable(location, "snapshots")
        if (
            not has_root
            or "dask_rom_identity" not in read_root(location, "snapshots")["attributes"]
        ):
            leftovers.check_root_not_lost(location)
            return None
        store = cls.open(location)
        status = store.status()
        holds_work = status.done or status.begun or status.dropped
        return store if holds_work or leftovers.unrecorded_runs(store.writers, status) else None

    @classmethod
    def prepare(
        cls,
        location: Location,
        coordinates: xr.Dataset,
        fields: Mapping[str, ArraySpec],
        recipe: Mapping[str, Any],
        *,
        overwrite: bool,
    ) -> tuple["SnapshotStore", list[int]]:
        """Create a store, or continue it and append the runs it lacks. The caller holds the claim.

        Runs are told apart by their coordinates along ``run``, and each field's first axis is
        ``run`` in chunks of 1. A continued store keeps its own chunks. Also returns the place in
        the store of each run of `coordinates`.
        """
        check_names_differ(location, [*coordinates.variables, *fields])
        # Before anyone looks for it: a network file system remembers what it did not find.
        runs_folder(location).make_folder()
        store = None if overwrite else cls.open_if_begun(location)
        if store is None:
            identity = _clear(location, overwrite=overwrite)
            empty = cls(location, identity, dict(recipe), coordinates, {})
            store = empty.declare(coordinates, fields)
            return store, list(range(store.run_count))
        check_same_recipe(location, store.recipe, recipe)
        location.discard_partial_writes()
        places = {key: run for run, key in enumerate(_run_keys(store.coordinates))}
        wanted = _run_keys(coordinates)
        status, asked_again = store.status(), {places[key] for key in wanted if key in places}
        leftovers.check_records_not_lost(store.writers, status, asked_again)
        if new := [run for run, key in enumerate(wanted) if key not in places]:
            places |= {wanted[run]: place for place, run in enumerate(new, store.run_count)}
            grown = xr.concat(
                [store.coordinates, coordinates.isel(run=new)],
                "run",
                data_vars="minimal",
                coords="minimal",
                compat="override",
                join="override",
            )
            added = range(store.run_count, len(places))
            leftovers.check_places_vacant(replace(store, coordinates=grown).writers, added)
            store = store.declare(grown, {name: a.spec for name, a in store.fields.items()})
        for run in sorted(status.dropped & asked_again):
            leftovers.take_back(store.writer(run))
        return store, [places[key] for key in wanted]

    @property
    def run_count(self) -> int:
        """The number of runs, finished or not."""
        return next(iter(self.fields.values())).spec.shape[0]

    @property
    def is_morphed(self) -> bool:
        """Whether its mesh is a reference, which was bent onto each run's own."""
        return bool(self.recipe.get("morph"))

    def point(self, run: int) -> dict[str, Any]:
        """Return a run's parameters."""
        return self.writers[run].point

    @cached_property
    def writers(self) -> RunWriters:
        """The handles by which tasks fill the runs."""
        items = self.coordinates.variables.items()
        parameters = {str(name): item.values for name, item in items if is_parameter(item)}
        return RunWriters(self.location, self.identity, parameters, self.fields)

    def writer(self, run: int) -> RunWriter:
        """Return the handle by which tasks fill a run."""
        return self.writers[run]

    def status(self) -> Status:
        """Read which runs are in which state."""
        runs = marked_runs(self.location) if self.location.can_list else self._probed_runs()
        listed = set(range(self.run_count))  # a restored backup may leave records of later runs
        done, begun, failed, dropped = (runs[state] & listed for state in STATES)
        notes = {run: self.writer(run).note("failed") for run in sorted(failed - done)}
        reasons = {run: note["reason"] for run, note in notes.items() if note}
        return Status(done, begun - done, reasons, dropped - done)

    def records(self, runs: Sequence[int]) -> list[Record]:
        """Return the records of runs that are done."""

        def record(run: int) -> Record:
            if (found := self.writer(run).record("done")) is None:
                raise StoreError(f"Run {run} of {self.location} was removed while it was opened.")
            return found

        return concurrently(record, runs, self.location)

    def dataset(
        self, runs: Sequence[int] | None = None, *, skip_failed: bool = False
    ) -> xr.Dataset:
        """Return these runs, or all, as a lazy Dataset. Raises if any is unfinished."""
        runs = self._finished(runs, skip_failed)
        dataset = self.coordinates.isel(run=runs, missing_dims="ignore")
        records = self.records(runs)
        known = {}
        for name, array in self.fields.items():
            numbers = range(math.prod(array.spec.grid[1:]))
            recorded = [record.checksums.get(name, {}) for record in records]
            checksums = np.array([[own.get(n, UNKNOWN) for n in numbers] for own in recorded])
            field = LazyField(
                array, self.identity, runs, checksums.reshape(-1, *array.spec.grid[1:])
            )
            lazy = field.as_dask_array()
            dataset[name] = (array.spec.dims, lazy, array.spec.attrs)
            known[lazy.name] = KnownField(array.spec.dims, field.run_ids, field.read_region, field)
        originals = Originals.of(self.writers, runs) if self.is_morphed else None
        dataset = dataset.assign_coords(originals.coordinates()) if originals else dataset
        Origin(self.location / PRIVATE / "identity", known, originals).attach(dataset)
        return dataset

    def declare(self, coordinates: xr.Dataset, fields: Mapping[str, ArraySpec]) -> "SnapshotStore":
        """Write the store's metadata for these runs, and return it opened anew."""
        specs = {
            name: replace(spec, shape=(coordinates.sizes.get("run", 1), *spec.shape[1:]))
            for name, spec in fields.items()
        }
        ours = {"dask_rom_identity": self.identity, "dask_rom_recipe": json.dumps(self.recipe)}
        write_group(self.location, coordinates, specs, format_attributes("snapshots") | ours)
        return self.open(self.location)

    def _probed_runs(self) -> dict[str, set[int]]:
        """Return the runs in each state by asking for their markers, where there is no listing."""

        def states(run: int) -> list[str]:
            markers = {state: runs_folder(self.location) / f"{run}.{state}" for state in STATES}
            if markers.pop("done").is_file():
                return ["done"]
            return [state for state, marker in markers.items() if marker.is_file()]

        found = concurrently(states, range(self.run_count), self.location)
        return {state: {run for run, own in enumerate(found) if state in own} for state in STATES}

    def _finished(self, runs: Sequence[int] | None, skip_failed: bool) -> list[int]:
        status = self.status()
        if runs is None:
            runs = [run for run in range(self.run_count) if run not in status.dropped]
            for run in sorted(status.dropped):
                leftovers.warn_if_dropped_by_hand(self.writer(run))
            if not runs:
                raise StoreError(f"Every run of {self.location} is dropped.")
        done = [run for run in runs if run in status.done]
        failed = [status.failed[run] for run in runs if run in status.failed]
        if pending := [run for run in runs if run not in status.done and run not in status.failed]:
            point = format_point(self.point(pending[0]))
            raise StoreError(
                f"{self.location} is incomplete: {len(pending)} of {len(runs)} runs are "
                f"unfinished, the first being run {pending[0]}{point and f' ({point})'}. "
                "Run the command that began it again, to finish it or to see why it stopped."
            )
        if failed and not (skip_failed and done):
            raise StoreError(describe_failures(failed, len(runs)))
        for run in (run for run in runs if run in status.failed):
            warn(f"{status.failed[run]} It is left out (run {run}).")
        return done


def open_snapshots(
    store: Url, *, skip_failed: bool = False, storage_options: StorageOptions = None
) -> xr.Dataset:
    """Open a snapshot store as a lazy Dataset.

    Unlike `xarray.open_zarr`, this refuses an incomplete store, and a missing or damaged chunk
    is an error when it is read.

    Parameters
    ----------
    store : str or path
        A path or fsspec URL.
    skip_failed : bool
        Leave out the runs that diverged, instead of refusing the store.
    storage_options : mapping, optional
        Passed to fsspec.

    Returns
    -------
    xarray.Dataset
        Fields with dims ``(run, time, *space)``, and the parameters as coordinates along ``run``.

    Examples
    --------
    >>> import dask_rom
    >>> study = dask_rom.Study.load("demo").replace(grid={"points": [17, 17]}, time={"end": 0.1})
    >>> _ = dask_rom.simulate(study, "runs.zarr")
    >>> list(dask_rom.open_snapshots("runs.zarr"))
    ['u', 'v']
    """
    return SnapshotStore.open(Location.of(store, storage_options)).dataset(skip_failed=skip_failed)


def describe_failures(reasons: Sequence[str], total: int) -> str:
    """Return the message for a sweep in which some runs failed."""
    lines = [f"{len(reasons)} of {total} runs failed:", *(f"  {line}" for line in reasons[:10])]
    if len(reasons) < total:
        lines.append("The others are kept; use them with --skip-failed (skip_failed=True).")
    return "\n".join(lines)


def _clear(location: Location, *, overwrite: bool) -> str:
    """Empty a store, so that it is refused from the first step on, and give it a new identity.

    Without `overwrite`, what the user has put there stays.
    """
    identity = uuid4().hex
    write_attributes(location, format_attributes("snapshots"))
    (location / PRIVATE / "identity").write(identity.encode(), durable=True)
    runs_folder(location).remove(recursive=True)
    runs_folder(location).make_folder()
    (location / PRIVATE / "function").remove()
    names = location.names() if overwrite else leftovers.array_names(location)
    for name in set(names) - {PRIVATE, "zarr.json"}:
        (location / name).remove(recursive=True)
    return identity


def _run_coordinates(coordinates: xr.Dataset) -> dict[str, np.ndarray]:
    items = coordinates.variables.items()
    return {str(name): item.values for name, item in items if item.dims == ("run",)}


def _run_keys(coordinates: xr.Dataset) -> list[tuple[Any, ...]]:
    columns = [values.tolist() for _, values in sorted(_run_coordinates(coordinates).items())]
    return list(zip(*columns, strict=True)) or [()]
