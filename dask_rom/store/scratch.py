"""A folder for tiles, which the client and the workers share, and which is deleted after use."""

import json
import os
import tempfile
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
        scratch = cls(parent / f"{_PREFIX}{uuid4().hex}", is_owner=True)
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
        """Delete the folder now."""
        self._finalizer()

    def __reduce__(self) -> tuple[Any, ...]:
        return Scratch, (self.location,)  # a worker's copy deletes nothing

    def __deepcopy__(self, _memo: object) -> "Scratch":
        return self

    def _check_shared(self) -> None:
        if (self.location.impatient / "owner").read() is None:
            raise StoreError(f"{self.location} is not there.")


def _delete(location: Location, owner: int) -> None:
    if os.getpid() == owner:
        with suppress(StoreError):  # the next fit tries again
            location.impatient.remove(recursive=True)


def _delete_abandoned(parent: Location) -> None:
    """Delete the folders of processes that were killed."""
    for name in parent.names():
        if name.startswith(_PREFIX):
            with suppress(StoreError, KeyError, TypeError, ValueError):  # another user's, or new
                owner = json.loads((parent / name / "owner").read() or b"")
                if not is_live(owner, _ABANDONED_SECONDS):
                    (parent / name).remove(recursive=True)
