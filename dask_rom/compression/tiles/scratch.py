"""A folder for tiles, which the client and the workers share, and which is deleted after use."""

import json
import os
import tempfile
import threading
import time
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import dask

from dask_rom.cluster.workers import check_workers
from dask_rom.errors import ResourceError, StoreError
from dask_rom.store.location import Location
from dask_rom.store.ownership import is_live, this_process

_PREFIX = "dask_rom-scratch-"
#: Whether a process on another machine is alive cannot be told, so its folder is kept for a week.
_ABANDONED_SECONDS = 7 * 24 * 3600
#: A new folder gets its owner's note at once; this allows for a slow store and unequal clocks.
_SECONDS_TO_SIGN = 600
#: Long enough for the few requests that delete a usual folder, which then ends before the program.
_SECONDS_TO_WAIT = 2


class Scratch:
    """A folder that lives as long as this object does in the process that made it."""

    def __init__(self, location: Location, *, is_owner: bool = False) -> None:
        self.location = location
        self._finalizer = weakref.finalize(self, _delete, location, os.getpid() * is_owner)

    @classmethod
    def create(cls, parent: Location | None, *, is_local: bool) -> "Scratch | None":
        """Make a folder in `parent`, or in dask's temporary directory.

        Returns None if the workers, which are asked unless the work `is_local`, cannot use it.
        """
        if parent is None:
            parent = Location.of(dask.config.get("temporary-directory") or tempfile.gettempdir())
        _delete_abandoned(parent)
        scratch = cls(parent / f"{_PREFIX}{uuid4().hex}-{int(time.time())}", is_owner=True)
        if parent.is_local:  # a temporary directory is open to other users
            scratch.location.attempt("create", lambda _, path: Path(path).mkdir(0o700, True))
        (scratch.location / "owner").write(json.dumps(this_process()).encode())
        try:
            if not is_local:
                check_workers(scratch._check_shared)
        except ResourceError:
            scratch.delete()
            return None
        return scratch

    def delete(self) -> None:
        """Delete the folder without waiting for its last user."""
        self._finalizer()

    def __reduce__(self) -> tuple[Any, ...]:
        return Scratch, (self.location,)  # a worker's copy deletes nothing

    def __deepcopy__(self, _memo: object) -> "Scratch":
        return self

    def _check_shared(self) -> None:
        if (self.location.impatient / "owner").read() is None:
            raise StoreError(f"{self.location} is not there.")


def _delete(location: Location, owner: int) -> None:
    if os.getpid() != owner:
        return
    is_exiting = not threading.main_thread().is_alive()
    if location.is_local or is_exiting:
        location.discard()  # what stays behind goes with a later fit
        return
    # The garbage collector may call this in the thread that serves requests, or in one that holds a
    # lock that they need. So another thread makes them, and this one does not wait for ever.
    # Unlike that of `failures.within`, it is no daemon: a large folder may take longer to go.
    deleting = threading.Thread(target=location.discard)
    deleting.start()
    deleting.join(_SECONDS_TO_WAIT)


def _delete_abandoned(parent: Location) -> None:
    """Delete the folders that killed processes, or their last tasks, have left."""
    for name in parent.members():
        if name.startswith(_PREFIX):
            with suppress(
                StoreError, KeyError, TypeError, ValueError
            ):  # another user's, or damaged
                note, born = (parent / name / "owner").read(), int(name.rpartition("-")[2])
                is_new = time.time() - born < _SECONDS_TO_SIGN
                if not (is_live(json.loads(note), _ABANDONED_SECONDS) if note else is_new):
                    (parent / name).discard()
