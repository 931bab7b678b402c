"""Telling our stores from other folders, and keeping each to one writing command."""

import json
import os
import random
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, TypeVar, cast
from uuid import uuid4

import psutil

from dask_rom.errors import StoreError
from dask_rom.store.documents import read_json
from dask_rom.store.location import Location, concurrently

T = TypeVar("T")
Kind = Literal["snapshots", "model", "checkpoint", "prediction"]

#: The version that is written of each kind of store, and the newest that is read.
FORMAT_VERSIONS: dict[Kind, int] = {"snapshots": 2, "model": 3, "checkpoint": 2, "prediction": 1}
#: The subgroup that marks a store as ours, and holds its bookkeeping.
PRIVATE = "_dask_rom"
#: Root attributes with this prefix are ours; the rest are the user's.
ATTRIBUTE_PREFIX = "dask_rom_"
#: This one is a variable's, and travels with it as the user's own do.
ROLE = "dask_rom_role"

_NOUNS = {
    "snapshots": "snapshot store",
    "model": "model",
    "checkpoint": "checkpoint",
    "prediction": "prediction",
}
#: A claim from another machine outlasts several missed renewals, or a short outage.
_RENEW_SECONDS = 10
_EXPIRE_SECONDS = 90


def format_attributes(kind: Kind) -> dict[str, Any]:
    """Return the root attributes that name a store's format."""
    return {"dask_rom_format": kind, "dask_rom_format_version": FORMAT_VERSIONS[kind]}


def write_attributes(group: Location, attributes: dict[str, Any]) -> None:
    """Make `group` a Zarr group with just these attributes, in one atomic write."""
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    (group / "zarr.json").write(json.dumps(document, indent=2).encode(), durable=True)


def kind_of(location: Location) -> Kind | None:
    """Return which of our stores this is, or None if it is not ours."""
    file = location.impatient / PRIVATE / "zarr.json"
    if (marker := read_json(file)) is None:
        return None
    kind = _attributes(marker).get("dask_rom_format")
    if not isinstance(kind, str):
        raise StoreError(f"{file} is damaged: it names no kind of store.")
    return cast(Kind, kind)


def read_root(location: Location, kind: Kind) -> dict[str, Any]:
    """Return the root metadata of a store, having checked its kind and format version."""
    found, root = _kind_and(location, lambda store: read_json(store / "zarr.json"))
    if found is None:
        if location.impatient.exists():
            names = location.names()
            hint = f" Did you mean {location / kind}.zarr?" if f"{kind}.zarr" in names else ""
            raise StoreError(f"{location} is not a dask_rom {_NOUNS[kind]}.{hint}")
        location.check_bucket()
        raise StoreError(f"There is no {_NOUNS[kind]} at {location}.")
    if found != kind:
        raise StoreError(f"{location} is a {_NOUNS.get(found, found)}, not a {_NOUNS[kind]}.")
    root = root or {"attributes": format_attributes(kind)}
    version = _attributes(root).get("dask_rom_format_version")
    if not isinstance(version, int) or version < 1:
        raise StoreError(f"{location / 'zarr.json'} is damaged: it names no format version.")
    if version > FORMAT_VERSIONS[kind]:
        raise StoreError(
            f"{location} has format version {version}, and this dask_rom reads up to version "
            f"{FORMAT_VERSIONS[kind]}. Upgrade dask_rom."
        )
    return root


def _kind_and(location: Location, ask: Callable[[Location], T]) -> tuple[Kind | None, T]:
    """Return the kind of store and the answer to another question, in one round trip."""
    kind, answer = concurrently(lambda read: read(location.impatient), (kind_of, ask), location)
    return kind, answer


def _attributes(document: dict[str, Any]) -> dict[str, Any]:
    attributes = document.get("attributes")
    return attributes if isinstance(attributes, dict) else {}


def check_writable(location: Location, kind: Kind) -> bool:
    """Raise unless the location is vacant or our store of this kind; return True for a store."""
    found, names = _kind_and(location, Location.names)
    if found not in (None, kind):
        read_root(location, kind)
    if not names:
        location.check_bucket()
    # Asked again, since another command may have begun the store in between.
    elif names != [PRIVATE] and found is None and kind_of(location) is None:
        raise StoreError(
            f"{location} exists and is not a dask_rom {_NOUNS[kind]}, so it is never replaced. "
            "Choose another path."
        )
    return "zarr.json" in names


def check_replaceable(location: Location, kind: Kind, *, overwrite: bool) -> None:
    """Raise unless a whole new store of this kind may be written here."""
    has_root = check_writable(location, kind)
    # What a store holds outlives the loss of its root; only a write that never finished does not.
    if not overwrite and (has_root or _has_whole_member(location)):
        raise StoreError(f"{location} exists. Replace it with --overwrite (overwrite=True).")


def _has_whole_member(location: Location) -> bool:
    members = (name for name in location.members() if name != PRIVATE)
    return any((location / name / "zarr.json").read() for name in members)


def check_same_recipe(location: Location, stored: Any, wanted: Any) -> None:
    """Raise, naming the differences, unless a store was made the way that is wanted now."""
    if changes := list(_differences(*json.loads(json.dumps([stored, wanted])))):
        raise StoreError(
            f"{location} was made differently: {'; '.join(changes[:5])}. "
            "Use another path, or replace it with --overwrite (overwrite=True)."
        )


def _differences(old: Any, new: Any, path: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from _differences(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
    elif old != new:
        was, now = ("not set" if value is None else f"{value!r:.80}" for value in (old, new))
        yield f"{path} was {was} and is now {now}"


class Claim:
    """The right to write a store, held as a small object inside it.

    Each writer posts its claim and then looks for others, so of two writers at least one sees
    the other. That needs no atomic operation, which some object stores lack.
    """

    def __init__(self, store: Location) -> None:
        self._store = store
        self._folder = store / PRIVATE / "claims"
        self._name = uuid4().hex

    def check_visible(self) -> None:
        """Raise unless this process sees the store that the claim's holder sees."""
        if (self._folder.impatient / self._name).read() is None:
            raise StoreError(
                f"{self._store} is not the place that the client writes to. A cluster of several "
                "machines needs a shared file system, or object storage such as s3://."
            )

    @contextmanager
    def held(self) -> Iterator["Claim"]:
        """Acquire the claim, keep renewing it, and withdraw it in the end."""
        self._acquire()
        released = threading.Event()
        renewer = threading.Thread(target=self._renew_until, args=(released,), daemon=True)
        renewer.start()
        try:
            yield self
        finally:
            released.set()
            renewer.join(timeout=1)
            self._withdraw()

    def _post(self) -> None:
        (self._folder / self._name).write(json.dumps(this_process()).encode())

    def _withdraw(self) -> None:
        with suppress(StoreError):  # a claim that stays behind expires
            (self._folder.hurried / self._name).remove()

    def _acquire(self) -> None:
        for _ in range(3):
            self._post()
            rival = self._live_rival()
            if rival is None:
                return
            self._withdraw()
            time.sleep(random.uniform(0.02, 0.3))  # two that arrived together both withdrew
        raise StoreError(
            f"{self._store} is being written by process {rival['pid']} on {rival['host']}. Wait "
            f"for it; if it has died, its claim ends within {_EXPIRE_SECONDS} seconds."
        )

    def _live_rival(self) -> Any:
        for name in set(self._folder.members()) - {self._name}:
            with suppress(KeyError, TypeError, ValueError):  # withdrawn, or emptied by a power cut
                holder = json.loads((self._folder / name).read() or b"")
                if is_live(holder, _EXPIRE_SECONDS):
                    return holder
            (self._folder / name).remove()
        return None

    def _renew_until(self, released: threading.Event) -> None:
        while not released.wait(_RENEW_SECONDS):
            with suppress(StoreError):
                self._post()


@contextmanager
def claim(location: Location, kind: Kind) -> Iterator[Claim]:
    """Hold the sole right to write a store, creating its folder if need be."""
    check_writable(location, kind)
    if kind_of(location) is None:
        write_attributes(location.impatient / PRIVATE, {"dask_rom_format": kind})
    with Claim(location).held() as held:
        yield held


def _pid_space() -> str:
    """Name the set of processes among which our process id means something."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    return socket.gethostname()


def this_process() -> dict[str, Any]:
    """Return a note by which others can tell whether this process is still alive."""
    place = {"host": socket.gethostname(), "pid": os.getpid(), "space": _pid_space()}
    return place | {"renewed": time.time()}


def is_live(holder: dict[str, Any], expiry: float) -> bool:
    """Return whether a noted process is alive; one on another machine is, for `expiry` seconds."""
    if holder["space"] != _pid_space():
        return time.time() - holder["renewed"] < expiry
    try:
        process = psutil.Process(holder["pid"])
        # A process that started after the last renewal has merely inherited the id.
        return (
            process.status() != psutil.STATUS_ZOMBIE
            and process.create_time() < holder["renewed"] + _RENEW_SECONDS
        )
    except psutil.NoSuchProcess:
        return False
