"""Work in a snapshot store that its metadata or its records no longer account for.

A restored backup or a deleted file leaves such work. It is neither trusted nor replaced unasked.
"""

from dask_rom.errors import StoreError, format_point, warn
from dask_rom.store.location import Location
from dask_rom.store.ownership import PRIVATE
from dask_rom.store.runs.records import (
    STATES,
    RunWriter,
    RunWriters,
    Status,
    marked_runs,
    runs_folder,
)

_GIVE_UP = "give them up with --overwrite (overwrite=True)"


def array_names(store: Location) -> list[str]:
    """Return the folders of a store that are arrays, whole or not. Anything else is the user's."""
    folders = [name for name, is_folder in store.members().items() if is_folder and name != PRIVATE]
    return [name for name in folders if (store / name).members().keys() <= {"zarr.json", "c"}]


def check_root_not_lost(store: Location) -> None:
    """Raise if a store without its metadata has work in it, which starting afresh would delete."""
    runs, root = marked_runs(store), store / "zarr.json"
    if count := len(runs["done"] | runs["begun"] | runs["dropped"]):
        held = f"{count} runs"
    elif array_names(store) and not root.is_file():  # a root is written before any array
        held = "arrays"
    else:
        return
    raise StoreError(
        f"{root} is missing or damaged, and the store holds {held}. Restore that file, or "
        f"{_GIVE_UP}."
    )


def unrecorded_runs(writers: RunWriters, status: Status) -> set[int]:
    """Return the runs that have all their chunks, in a store that records no finished work."""
    if status.done or status.begun:
        return set()
    field = next(iter(writers.fields.values()))
    names = (field.location / "c").members()
    runs = {run for run in range(field.spec.shape[0]) if str(run) in names}
    runs -= status.failed.keys() | status.dropped
    return {run for run in runs if writers[run].has_every_chunk()}


def check_records_not_lost(writers: RunWriters, status: Status, asked_again: set[int]) -> None:
    """Raise if whole runs have no record, unless they are about to be made again anyway.

    A command that was killed just before its first record leaves the same, and may be repeated.
    """
    if lost := unrecorded_runs(writers, status) - asked_again:
        raise StoreError(
            f"{_describe(writers[min(lost)])} is stored, but {runs_folder(writers.store)} records "
            "no finished run. Restore that folder, repeat the command with all the store's runs, "
            f"or {_GIVE_UP}."
        )


def check_places_vacant(grown: RunWriters, added: range) -> None:
    """Raise if the places that are to be added hold other runs than those meant for them."""
    marked = marked_runs(grown.store)
    foreign = [
        f"{run}.{state}"
        for run in added
        for state in STATES
        if run in marked[state] and not grown[run].claims_point(state)
    ]
    if foreign:
        raise StoreError(
            f"{grown.store} lists {added.start} runs, but has records of later ones, which the new "
            "runs would replace. Was an older copy restored over it? Restore the newer copy, or "
            f"give those runs up by deleting {', '.join(foreign)} in {runs_folder(grown.store)}."
        )


def warn_if_dropped_by_hand(writer: RunWriter) -> None:
    """Name a dropped run, unless `ingest` dropped it: its values are then in another run."""
    if not writer.claims_point("dropped"):
        warn(
            f"{_describe(writer)} is left out, since its record is named "
            f"{PRIVATE}/runs/{writer.run}.dropped. To use it, rename that to {writer.run}.done."
        )


def take_back(writer: RunWriter) -> None:
    """Let a dropped run be made again, and say so if it was the user who dropped it."""
    if not writer.claims_point("dropped"):
        warn(f"{_describe(writer)} was dropped, but is asked for, and so is made again.")
    writer.forget("dropped")


def _describe(writer: RunWriter) -> str:
    point = format_point(writer.point)
    return f"Run {writer.run}{point and f' ({point})'} of {writer.store}"
