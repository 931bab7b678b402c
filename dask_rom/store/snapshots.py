"""The snapshot store: a Dataset in Zarr, with a record of which runs are complete."""

import itertools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from dask_rom.errors import DamageError, StoreError, format_point, warn
from dask_rom.store.arrays import ArraySpec, StoredArray
from dask_rom.store.groups import read_group, write_group
from dask_rom.store.location import Location, StorageOptions, Url
from dask_rom.store.origin import Origin, RegionReader
from dask_rom.store.ownership import (
    PRIVATE,
    check_same_recipe,
    check_writable,
    format_attributes,
    read_json,
    read_root,
    write_attributes,
)


@dataclass(frozen=True)
class RunWriter:
    """The little that a task needs to fill one run of a store."""

    store: Location
    identity: str
    run: int
    fields: Mapping[str, StoredArray]

    def write(self, field: str, start: tuple[int, ...], values: np.ndarray) -> None:
        """Store whole chunks of a field. `start` and `values` leave out the run axis."""
        _check_identity(self.store, self.identity)
        array = self.fields[field]
        sizes = array.spec.chunks[1:]
        counts = [-(-n // size) for n, size in zip(values.shape, sizes, strict=True)]
        for offsets in np.ndindex(*counts):
            axes = list(zip(offsets, sizes, start, strict=True))
            part = tuple(slice(i * size, (i + 1) * size) for i, size, _ in axes)
            index = tuple(first // size + i for i, size, first in axes)
            array.write_chunk((self.run, *index), np.asarray(values[part])[None])

    def read_snapshot(self, field: str, step: int) -> np.ndarray:
        """Return one stored snapshot of a field whose first axis after the run is time."""
        array = self.fields[field]
        block, offset = divmod(step, array.spec.chunks[1])
        snapshot = np.empty(array.spec.shape[2:], array.spec.dtype)
        for index in np.ndindex(array.spec.grid[2:]):
            chunk = (self.run, block, *index)
            snapshot[array.spec.region(chunk)[2:]] = array.read_chunk(chunk)[0, offset]
        return snapshot

    def stored_snapshots(self, total: int) -> int:
        """Return how many leading snapshots are stored, of the run's `total`."""
        begun = read_json(self._marker("begun"))
        return begun["snapshots"] if begun else total * (self._marker("done").read() is not None)

    def mark_partial(self, snapshots: int) -> None:
        """Record how many leading snapshots are stored."""
        self._marker("begun").write(json.dumps({"snapshots": snapshots}).encode())

    def source_version(self) -> str:
        """Return what a finished run noted of its source."""
        return read_json(self._marker("done"))["source"]

    def mark_done(self, source_version: str = "") -> None:
        """Record that every chunk of the run is stored, and from which state of its source."""
        self._marker("done").write(json.dumps({"source": source_version}).encode())
        self._marker("begun").remove()

    def mark_failed(self, reason: str) -> None:
        """Record that the run cannot be completed, and why."""
        self._marker("failed").write(json.dumps({"reason": reason}).encode())

    def _marker(self, state: str) -> Location:
        return self.store / PRIVATE / "runs" / f"{self.run}.{state}"


@dataclass(frozen=True)
class Status:
    """Which runs of a store are done, failed (with the reason) or begun (with the snapshots)."""

    done: set[int]
    failed: dict[int, str]
    begun: dict[int, int]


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
        if "dask_rom_identity" not in root["attributes"]:
            raise StoreError(f"{location} is incomplete. Run the command that began it again.")
        identity, recipe = (root["attributes"][f"dask_rom_{key}"] for key in ("identity", "recipe"))
        return cls(location, identity, json.loads(recipe), *read_group(location, root))

    @classmethod
    def open_if_begun(cls, location: Location) -> "SnapshotStore | None":
        """Open a store that holds some work; otherwise there is nothing to continue or to lose."""
        if not check_writable(location, "snapshots"):
            return None
        if "dask_rom_identity" not in read_root(location, "snapshots")["attributes"]:
            return None
        store = cls.open(location)
        status = store.status()
        return store if status.done or status.begun else None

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
        store = None if overwrite else cls.open_if_begun(location)
        if store is None:
            identity = _clear(location)
            store = cls(location, identity, dict(recipe), coordinates, {}).declare(
                coordinates, fields
            )
            return store, list(range(store.run_count))
        check_same_recipe(location, store.recipe, recipe)
        location.discard_partial_writes()
        places = {key: run for run, key in enumerate(_run_keys(store.coordinates))}
        wanted = _run_keys(coordinates)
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
            store = store.declare(grown, {name: a.spec for name, a in store.fields.items()})
        return store, [places[key] for key in wanted]

    @property
    def run_count(self) -> int:
        """The number of runs, finished or not."""
        return next(iter(self.fields.values())).spec.shape[0]

    def point(self, run: int) -> dict[str, float]:
        """Return a run's parameters."""
        along_run = _run_coordinates(self.coordinates).items()
        return {name: float(item[run]) for name, item in along_run if item.dtype.kind in "fiu"}

    def writer(self, run: int) -> RunWriter:
        """Return the handle by which tasks fill a run."""
        return RunWriter(self.location, self.identity, run, self.fields)

    def status(self) -> Status:
        """Read the record of what is complete."""
        folder = self.location / PRIVATE / "runs"
        runs: dict[str, set[int]] = {"done": set(), "failed": set(), "begun": set()}
        for name in folder.names():
            run, _, state = name.partition(".")
            if run.isdigit() and state in runs:
                runs[state].add(int(run))

        def notes(state: str, key: str) -> dict[int, Any]:
            unfinished = sorted(runs[state] - runs["done"])
            return {run: read_json(folder / f"{run}.{state}")[key] for run in unfinished}

        return Status(runs["done"], notes("failed", "reason"), notes("begun", "snapshots"))

    def dataset(
        self, runs: Sequence[int] | None = None, *, skip_failed: bool = False
    ) -> xr.Dataset:
        """Return these runs, or all, as a lazy Dataset. Raises if any is unfinished."""
        runs = self._finished(range(self.run_count) if runs is None else runs, skip_failed)
        dataset = self.coordinates.isel(run=runs, missing_dims="ignore")
        dask_names: dict[str, str] = {}
        readers: dict[str, RegionReader] = {}
        for name, array in self.fields.items():
            reader = _ChunkReader(self.location, self.identity, array, runs)
            lazy = reader.as_dask_array()
            dataset[name] = (array.spec.dims, lazy, array.spec.attrs)
            dask_names[name], readers[lazy.name] = lazy.name, reader.read_region
        run_ids = [f"{self.identity}/{run}" for run in runs]
        Origin(self.location / PRIVATE / "identity", dask_names, run_ids, readers).attach(dataset)
        return dataset

    def _finished(self, runs: Sequence[int], skip_failed: bool) -> list[int]:
        status = self.status()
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
        for reason in failed:
            warn(f"{reason} It is left out.")
        return done

    def declare(self, coordinates: xr.Dataset, fields: Mapping[str, ArraySpec]) -> "SnapshotStore":
        """Write the store's metadata for these runs, and return it opened anew."""
        specs = {
            name: replace(spec, shape=(coordinates.sizes.get("run", 1), *spec.shape[1:]))
            for name, spec in fields.items()
        }
        ours = {"dask_rom_identity": self.identity, "dask_rom_recipe": json.dumps(self.recipe)}
        write_group(self.location, coordinates, specs, format_attributes("snapshots") | ours)
        return self.open(self.location)


class _ChunkReader:
    def __init__(self, store: Location, identity: str, array: StoredArray, runs: list[int]) -> None:
        self.store, self.identity, self.array, self.runs = store, identity, array, np.array(runs)

    def as_dask_array(self) -> da.Array:
        spec = self.array.spec
        return da.map_blocks(
            self,
            chunks=da.core.normalize_chunks(spec.chunks, (len(self.runs), *spec.shape[1:])),
            meta=np.empty((0,) * len(spec.shape), spec.dtype),
            name=f"read-{tokenize(self.identity, str(self.array.location), self.runs)}",
        )

    def read_region(self, region: tuple[slice, ...]) -> np.ndarray:
        sizes = self.array.spec.chunks
        spans = [range(p.start // n, -(-p.stop // n)) for p, n in zip(region, sizes, strict=True)]
        indices = list(itertools.product(*spans))
        if len(indices) == 1:
            return self(indices[0])
        values = np.empty([part.stop - part.start for part in region], self.array.spec.dtype)
        for index in indices:
            corner = (np.subtract(index, indices[0]) * sizes).tolist()
            values[tuple(slice(at, at + n) for at, n in zip(corner, sizes, strict=True))] = self(
                index
            )
        return values

    def __call__(self, block_id: tuple[int, ...] = ()) -> np.ndarray:
        _check_identity(self.store, self.identity)
        run = int(self.runs[block_id[0]])
        try:
            return self.array.read_chunk((run, *block_id[1:]))
        except DamageError as error:
            raise DamageError(
                f"{error} To remake that run, delete {PRIVATE}/runs/{run}.done in the store, and "
                "repeat the command that made it."
            ) from None


def _check_identity(store: Location, identity: str) -> None:
    """Raise if a lazy Dataset, or a cancelled command's task, has outlived its store."""
    if (store / PRIVATE / "identity").read() != identity.encode():
        raise StoreError(f"{store} was replaced or deleted after it was opened.")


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
    """
    return SnapshotStore.open(Location.of(store, storage_options)).dataset(skip_failed=skip_failed)


def describe_failures(reasons: Sequence[str], total: int) -> str:
    """Return the message for a sweep in which some runs failed."""
    lines = [f"{len(reasons)} of {total} runs failed:", *(f"  {line}" for line in reasons[:10])]
    if len(reasons) < total:
        lines.append("The others are kept; use them with --skip-failed (skip_failed=True).")
    return "\n".join(lines)


def _clear(location: Location) -> str:
    """Empty a store, so that it is refused from the first step on, and give it a new identity."""
    identity = uuid4().hex
    write_attributes(location, format_attributes("snapshots"))
    (location / PRIVATE / "identity").write(identity.encode(), durable=True)
    (location / PRIVATE / "runs").remove(recursive=True)
    for name in set(location.names()) - {PRIVATE, "zarr.json"}:
        (location / name).remove(recursive=True)
    return identity


def _run_coordinates(coordinates: xr.Dataset) -> dict[str, np.ndarray]:
    items = coordinates.variables.items()
    return {str(name): item.values for name, item in items if item.dims == ("run",)}


def _run_keys(coordinates: xr.Dataset) -> list[tuple[Any, ...]]:
    columns = [values.tolist() for _, values in sorted(_run_coordinates(coordinates).items())]
    return list(zip(*columns, strict=True)) or [()]
