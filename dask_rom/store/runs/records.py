"""A snapshot store's record of each run: how far it is, and the checksum of each of its chunks.

The checksums bind every chunk to its place and its run, and say which data a run is. The record
names the run's parameters, since a place may be given to another run after a backup is restored.

Run n has the file ``_dask_rom/runs/<n>.<state>``. It holds that ``point``, and a ``seal`` that is
true of this run of this store alone. If it is ``begun``, its first ``snapshots`` are stored, with
their ``checksums``. If it is ``done``, all are, and ``origin``, ``relative_origin`` (as seen from
the store) and ``stamp`` are digests of the names and the state of its files. If it has ``failed``,
there is a ``reason``. One that is ``dropped`` is not to be used.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from dask_rom.errors import DamageError, StoreError, format_point
from dask_rom.store.arrays import UNKNOWN, StoredArray, chunk_key
from dask_rom.store.bundles import read_bundle, write_bundle
from dask_rom.store.documents import is_sealed, read_json, write_sealed
from dask_rom.store.location import Location
from dask_rom.store.ownership import PRIVATE

#: By field, and by the chunk's number within the run.
Checksums = dict[str, dict[int, int]]

STATES = ("done", "begun", "failed", "dropped")
#: In format version 1, a record had this one entry and no seal.
_UNSEALED = {"done": ("source", str), "begun": ("snapshots", int), "failed": ("reason", str)}


def runs_folder(store: Location) -> Location:
    """Return the folder of a store's records."""
    return store / f"{PRIVATE}/runs"


def marked_runs(location: Location) -> dict[str, set[int]]:
    """Return the runs that have a marker of each state."""
    runs: dict[str, set[int]] = {state: set() for state in STATES}
    for name in runs_folder(location).members():
        run, _, state = name.partition(".")
        if run.isdecimal() and state in runs:
            runs[state].add(int(run))
    return runs


def check_identity(store: Location, identity: str) -> None:
    """Raise if a lazy Dataset, or a cancelled command's task, has outlived its store."""
    if (store / f"{PRIVATE}/identity").read() != identity.encode():
        raise StoreError(
            f"{store} was replaced or deleted after it was opened, or {PRIVATE}/identity in it is "
            "damaged."
        )


@dataclass(frozen=True)
class Status:
    """Which runs of a store are done, begun, failed (with the reason) or dropped."""

    done: set[int]
    begun: set[int]
    failed: dict[int, str]
    dropped: set[int]


@dataclass(frozen=True)
class Provenance:
    """Where a run was copied from. An entry is empty if that is not known."""

    #: A digest of the files' names and of the run's place in them.
    origin: str = ""
    #: A digest of their state, which changes whenever they do.
    stamp: str = ""
    #: Like `origin`, with the paths as seen from the store, which may move along with the files.
    relative_origin: str = ""


@dataclass(frozen=True)
class Record:
    """What is noted of a run that is begun or done."""

    #: How many leading snapshots are stored; None if all are.
    snapshots: int | None
    checksums: Checksums = field(default_factory=dict)
    source: Provenance = Provenance()


@dataclass(frozen=True)
class RunWriter:
    """The little that a task needs to fill one run of a store, and to keep its record."""

    store: Location
    identity: str
    run: int
    point: dict[str, Any]
    fields: Mapping[str, StoredArray]

    def write(self, field: str, start: tuple[int, ...], values: np.ndarray) -> dict[int, int]:
        """Store whole chunks of a field, and return their checksums. The run axis is left out."""
        array, checksums = self.fields[field], {}
        sizes = array.spec.chunks[1:]
        counts = [-(-n // size) for n, size in zip(values.shape, sizes, strict=True)]
        for offsets in np.ndindex(*counts):
            axes = list(zip(offsets, sizes, start, strict=True))
            part = tuple(slice(i * size, (i + 1) * size) for i, size, _ in axes)
            index = (self.run, *(first // size + i for i, size, first in axes))
            checksums[_number(array, index)] = array.write_chunk(
                index, np.asarray(values[part])[None]
            )
        return checksums

    def check_current(self) -> None:
        """Raise if the store is no longer the one that this writer was made for."""
        check_identity(self.store, self.identity)

    def read_chunk(self, field: str, index: tuple[int, ...], known: Checksums) -> np.ndarray:
        """Return a chunk of the run, by its index without the run axis."""
        array, chunk = self.fields[field], (self.run, *index)
        return array.read_chunk(chunk, known.get(field, {}).get(_number(array, chunk), UNKNOWN))[0]

    def read_snapshot(self, field: str, step: int, known: Checksums) -> np.ndarray:
        """Return one stored snapshot of a field whose first axis after the run is time."""
        spec = self.fields[field].spec
        block, offset = divmod(step, spec.chunks[1])
        snapshot = np.empty(spec.shape[2:], spec.dtype)
        for index in np.ndindex(spec.grid[2:]):
            region = spec.region((self.run, block, *index))[2:]
            snapshot[region] = self.read_chunk(field, (block, *index), known)[offset]
        return snapshot

    def record(self, state: str) -> Record | None:
        """Return the run's record if it is in this state: "begun" or "done"."""
        if (note := self.note(state)) is None:
            return None
        listed = note.get("checksums", {})
        checksums = {name: dict(enumerate(values)) for name, values in listed.items()}
        source = Provenance(*(note.get(key, "") for key in ("origin", "stamp", "relative_origin")))
        return Record(note.get("snapshots"), checksums, source)

    def note(self, state: str) -> dict[str, Any] | None:
        """Return the checked entries of one of the run's markers, or None if it has none."""
        marker = self._marker(state)
        remedy = "Delete it, and repeat the command that made the store, to remake that run."
        try:
            note = read_json(marker)
        except StoreError as error:
            raise StoreError(f"{error} {remedy}") from None
        key, kind = _UNSEALED[state]
        if note is None or (list(note) == [key] and isinstance(note[key], kind)):
            return note
        if not is_sealed(marker, note, self.identity):
            raise StoreError(f"{marker} is damaged, or belongs to another run. {remedy}")
        if note.get("point", self.point) != self.point:
            raise StoreError(
                f"{marker} is the record of a run with {format_point(note['point'])}, but the "
                f"store has {format_point(self.point)} in that place. {remedy}"
            )
        return note

    def claims_point(self, state: str) -> bool:
        """Return whether one of the run's markers is sealed, and names this very point."""
        marker = self._marker(state)
        note = read_json(marker) or {}
        return note.get("point") == self.point and is_sealed(marker, note, self.identity)

    def has_every_chunk(self) -> bool:
        """Return whether all the run's chunks are there, whatever its records say."""
        return all(
            (array.location / chunk_key((self.run, *index))).is_file()
            for array in self.fields.values()
            for index in np.ndindex(array.spec.grid[1:])
        )

    def mark_partial(self, snapshots: int, checksums: Checksums) -> None:
        """Record how many leading snapshots are stored."""
        self._mark("begun", {"snapshots": snapshots, "checksums": self._listed(checksums)})

    def mark_done(self, checksums: Checksums, source: Provenance = Provenance()) -> None:
        """Record that every chunk of the run is stored."""
        self._mark("done", {"checksums": self._listed(checksums), **asdict(source)})

    def mark_failed(self, reason: str) -> None:
        """Record that the run could not be completed, and why."""
        self._mark("failed", {"reason": reason})

    def mark_dropped(self) -> None:
        """Record that the run is not to be used."""
        self._mark("dropped", {})
        self.forget("done")

    def forget(self, state: str) -> None:
        """Delete one of the run's markers."""
        self._marker(state).remove()

    def attach(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Keep some arrays with the run. That comes before it is marked as done."""
        write_bundle(self._attachment(name), arrays)

    def attached(self, name: str) -> dict[str, np.ndarray]:
        """Return what `attach` kept."""
        try:
            return read_bundle(self._attachment(name))
        except DamageError as error:
            raise StoreError(
                f"{error} Delete {self._marker('done')}, and repeat the command that made the "
                "store, to remake that run."
            ) from None

    def _attachment(self, name: str) -> Location:
        return runs_folder(self.store) / f"originals/{self.run}.{name}"

    def _listed(self, checksums: Checksums) -> dict[str, list[int]]:
        return {
            name: [
                checksums.get(name, {}).get(number, UNKNOWN)
                for number in range(math.prod(array.spec.grid[1:]))
            ]
            for name, array in self.fields.items()
        }

    def _mark(self, state: str, note: dict[str, Any]) -> None:
        self.check_current()
        write_sealed(self._marker(state), {"point": self.point} | note, self.identity)

    def _marker(self, state: str) -> Location:
        return runs_folder(self.store) / f"{self.run}.{state}"


@dataclass(frozen=True, eq=False)
class RunWriters:
    """Gives the writer of each run of a store. It is small enough to send to every task."""

    store: Location
    identity: str
    #: Each parameter's values, by run.
    parameters: Mapping[str, np.ndarray]
    fields: Mapping[str, StoredArray]

    def __getitem__(self, run: int) -> RunWriter:
        point = {
            name: (float if values.dtype.kind in "fiu" else str)(values[run])
            for name, values in self.parameters.items()
        }
        return RunWriter(self.store, self.identity, run, point, self.fields)


def _number(array: StoredArray, index: tuple[int, ...]) -> int:
    return int(np.ravel_multi_index((0, *index[1:]), (1, *array.spec.grid[1:])))
