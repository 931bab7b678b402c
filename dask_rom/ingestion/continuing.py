"""Holding the runs that a store has against the files that are given now."""

import posixpath
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from dask_rom.errors import StoreError, format_point, warn
from dask_rom.formats.mesh import CELLS, cells_of
from dask_rom.formats.readers.meshes.kinds import ONCE_ROUNDED, kind_by_name
from dask_rom.ingestion.pipeline.assembly import Run
from dask_rom.store.arrays import UNKNOWN
from dask_rom.store.documents import seal_of
from dask_rom.store.location import Location
from dask_rom.store.ownership import PRIVATE
from dask_rom.store.runs.records import Provenance, Record
from dask_rom.store.runs.snapshots import SnapshotStore

ROUNDED_TO_STORE = (
    "The store was begun in single precision, so the runs are rounded to that. To keep all their "
    "digits, take them anew with --overwrite."
)


def source_of(run: Run, store: SnapshotStore) -> Provenance:
    """Return what a store notes of a run's files."""
    origin = seal_of([(str(segment.location), segment.index) for segment in run.segments])
    relative = seal_of([(_seen_from(store.location, s.location), s.index) for s in run.segments])
    return Provenance(origin, seal_of(origin, run.version) if run.version else "", relative)


def source_names(runs: Sequence[Run], store: Location) -> list[str]:
    """Name each run by its first file, as seen from the store, and by its place there."""
    firsts = [run.segments[0] for run in runs]
    return [_seen_from(store, one.location) + f"[{one.index}]" * bool(one.index) for one in firsts]


def _seen_from(store: Location, file: Location) -> str:
    start, path = ("/" + str(one).replace("\\", "/") for one in (store, file))
    return posixpath.relpath(path, start)


def was_once_rounded(file: Location) -> bool:
    """Return whether release 0.2 read some of this mesh's numbers in single precision."""
    return kind_by_name(file.name) in (None, *ONCE_ROUNDED)  # a folder is an OpenFOAM case


def in_stored_precision(
    labels: xr.Dataset, store: SnapshotStore, *, is_single: bool
) -> tuple[xr.Dataset, bool]:
    """Take a store's own nodes and times where they are these but for rounding.

    Also returns whether the fields are to be stored in single precision.
    """
    for name, ours in list(labels.variables.items()):
        theirs = store.coordinates.variables.get(name)
        if theirs is None or ours.dtype.kind != "f" or theirs.shape != ours.shape or not ours.dims:
            continue
        was_rounded = np.array_equal(theirs.values, theirs.values.astype(np.float32))
        slack = 2 * np.finfo(np.float32).eps * np.abs(ours.values).max()
        if was_rounded and np.allclose(ours.values, theirs.values, rtol=0, atol=slack):
            labels = labels.assign_coords({name: ours.copy(data=theirs.values)})
    was_single = all(array.spec.dtype == "float32" for array in store.fields.values())
    if was_single and not is_single:
        warn(ROUNDED_TO_STORE)
    return labels, was_single


def in_stored_cell_order(
    labels: xr.Dataset, store: SnapshotStore
) -> tuple[xr.Dataset, np.ndarray | None]:
    """Sort a mesh's cells by type, if the store has them so, as the first release made them.

    Also returns the number in the files of each of the store's cells, if they were sorted.
    """
    listed = f"{CELLS}types"
    cells = (
        cells_of(labels) if listed in labels.coords and listed not in store.coordinates else None
    )
    if cells is None or not (order := cells.order_of_tables()).size:
        return labels, None
    lists = [name for name in labels.coords if str(name).startswith(CELLS)]
    return labels.drop_vars(lists).assign_coords(cells.tables()), order


def check_unchanged(
    store: SnapshotStore,
    runs: Mapping[int, Run],
    agree: Callable[[Mapping[int, Record]], Iterable[bool]],
) -> None:
    """Raise if a stored run differs from its files. `agree` reads those that were touched."""
    records = dict(zip(runs, store.records(list(runs)), strict=True))
    sources = {place: source_of(run, store) for place, run in runs.items()}
    doubtful = {
        place: records[place]
        for place, now in sources.items()
        if not now.stamp or now != records[place].source
    }
    for place, agrees in zip(doubtful, agree(doubtful) if doubtful else (), strict=True):
        if not agrees:
            raise _changed(store, place, runs[place])
        store.writer(place).mark_done(records[place].checksums, sources[place])


def _changed(store: SnapshotStore, place: int, run: Run) -> StoreError:
    return StoreError(
        f"{run.source} is not the file that {store.location} took the run with "
        f"{format_point(store.point(place)) or 'no parameters'} from, or has changed since. To "
        f"take that run anew, delete {PRIVATE}/runs/{place}.done in the store; to take all anew, "
        "give --overwrite (overwrite=True)."
    )


def drop_relabelled(store: SnapshotStore, runs: Mapping[int, Run]) -> None:
    """Drop stored runs that are among `runs` again under other parameters, and say so.

    That is what a corrected parameter table leaves behind. Where it is only likely, warn.
    """
    done = store.status().done
    others, runs = sorted(done - runs.keys()), {place: runs[place] for place in runs.keys() & done}
    if not others:
        return
    records = dict(zip(runs, store.records(list(runs)), strict=True))
    by_origin = {
        origin: place for place, record in records.items() for origin in _origins(record.source)
    }
    by_content = {_content(store, place, record): place for place, record in records.items()}
    for old, record in zip(others, store.records(others), strict=True):
        content = _content(store, old, record)
        origin = next((one for one in _origins(record.source) if one in by_origin), "")
        new = by_origin.get(origin, by_content.get(content))
        if new is None:
            continue
        is_same_data = content == _content(store, new, records[new])
        was, now = (format_point(store.point(place)) for place in (old, new))
        if is_same_data and origin in by_origin:
            store.writer(old).mark_dropped()
            warn(f"{runs[new].source} was in the store as {was}. That run is dropped for {now}.")
        elif is_same_data or len(runs) > 1:  # one file alone may be reused for run after run
            relation = "has the same values as" if is_same_data else "is from an earlier state of"
            warn(
                f"The store's run with {was} {relation} {runs[new].source}, which is now given as "
                f"{now}. It stays, and is trained on. If it is mislabelled, rename "
                f"{PRIVATE}/runs/{old}.done in the store to {old}.dropped."
            )


def _origins(source: Provenance) -> list[str]:
    return [origin for origin in (source.origin, source.relative_origin) if origin]


def _content(store: SnapshotStore, run: int, record: Record) -> tuple[int, ...]:
    """Return the checksums of a run's chunks; from the chunks, where version 1 kept none."""
    found = []
    for name, array in store.fields.items():
        for number, index in enumerate(np.ndindex(array.spec.grid[1:])):
            known = record.checksums.get(name, {}).get(number, UNKNOWN)
            found.append(array.stored_checksum((run, *index)) if known == UNKNOWN else known)
    return tuple(found)
