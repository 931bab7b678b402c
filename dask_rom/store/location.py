"""A place on disk or behind a URL: the one path by which files are read and written."""

import hashlib
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from http import HTTPStatus
from pathlib import Path, PurePath
from typing import IO, Any, TypeVar, cast
from uuid import uuid4

import numpy as np
from fsspec.utils import tokenize

from dask_rom.errors import InputError, StoreError
from dask_rom.store import failures, retrying, urls
from dask_rom.store.drivers.archive import Archive
from dask_rom.store.drivers.base import ABSENT, CONCURRENT_REQUESTS, Driver, FileInfo
from dask_rom.store.drivers.choice import remote_driver
from dask_rom.store.drivers.disk import PARTIAL, Disk, read_into, thread_buffer
from dask_rom.store.drivers.remote_file import LocalCopy, RemoteFile
from dask_rom.store.urls import UrlParts

T = TypeVar("T")
Url = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

#: This many requests for chunks or tiles fill most networks.
_LARGE_REQUESTS_AT_ONCE = 16
#: Together they hold no more than this, which even a small worker can spare.
_BYTES_AT_ONCE = 2**26

_DISK = Disk()


@dataclass(frozen=True)
class Location:
    """A URL with its storage options. Neither its text nor its errors show a credential."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)
    waits: retrying.Waits = "always"
    #: New each time that a user names an archive or a web file, so that no earlier copy is used.
    opening: str = field(default="", compare=False)

    @classmethod
    def of(cls, url: "Url | Location", storage_options: StorageOptions = None) -> "Location":
        """Return the location of a URL or path. Paths become absolute, for workers' sake."""
        if isinstance(url, Location):
            return url
        if not isinstance(url, str | os.PathLike) or not os.fspath(url):
            shown = urls.without_credentials(repr(url))
            raise InputError(f"Expected a path or URL, not {type(url).__name__} {shown:.60}.")
        text = os.fspath(url).removeprefix("file://")
        if "://" not in text:
            path = os.path.abspath(Path(text).expanduser())  # noqa: PTH100 (keeps a link's name)
            return cls(path.replace(os.sep, "/"))  # which Windows takes too
        parts = UrlParts.of(text)
        if parts.archive:
            parts = replace(parts, archive=cls.of(parts.archive).url)
        opening = uuid4().hex if parts.archive or parts.protocol in urls.WEB else ""
        return cls(parts.with_path(parts.path), dict(storage_options or {}), opening=opening)

    def __truediv__(self, key: str) -> "Location":
        if self.is_local:
            return replace(self, url=f"{self.url.rstrip('/')}/{key}")
        return self.at(self.parts.child(self.parts.path, key))

    def __repr__(self) -> str:
        return urls.without_credentials(self.url)

    def __hash__(self) -> int:
        return hash(self.url)

    @property
    def parts(self) -> UrlParts:
        """The pieces of a URL that is not local."""
        return UrlParts.of(self.url)

    @property
    def name(self) -> str:
        """The last part of the path."""
        return PurePath(self.url).name if self.is_local else self.parts.name

    @property
    def suffix(self) -> str:
        """The extension, in lower case."""
        return PurePath(self.name).suffix.lower()

    def sibling(self, name: str) -> "Location":
        """Return another name in the same folder."""
        if self.is_local:
            return replace(self, url=self.url.removesuffix(self.name) + name)
        return self.parent / name

    @property
    def parent(self) -> "Location":
        """The folder that holds this."""
        if self.is_local:
            return replace(self, url=PurePath(self.url).parent.as_posix())
        return self.at(self.parts.path.rpartition("/")[0])

    @property
    def is_local(self) -> bool:
        """Whether this is a path in the file system."""
        return "://" not in self.url

    @property
    def can_list(self) -> bool:
        """Whether a folder here can be listed. A web server need not have an index of it."""
        return self.is_local or self.parts.protocol not in urls.WEB

    @property
    def is_glob(self) -> bool:
        """Whether the path has a glob's wildcards, or a ``{placeholder}``."""
        path = self.url if self.is_local else self.parts.path
        if not self.can_list:
            path = path.partition("/")[2]  # an IPv6 host is in brackets
        return "{" in path or bool(urls.WILDCARD.search(path))

    @property
    def impatient(self) -> "Location":
        """The location for a first contact, where silence is a mistake and not an outage."""
        return replace(self, waits="once answered")

    @property
    def hurried(self) -> "Location":
        """The location for tidying up, which is not worth waiting for."""
        return replace(self, waits="never")

    def read(self) -> bytes | None:
        """Return this object's content, or None if there is none."""
        return self._if_present("read", lambda driver, path: driver.read(path))

    def read_array(self, *, fleeting: bool = False) -> np.ndarray | None:
        """Return `read` as a writable array, which gets huge pages and so is filled sooner.

        A `fleeting` one is overwritten by this thread's next, and so needs no fresh pages at all.
        """

        def read(_driver: Driver, path: str) -> np.ndarray:
            size = os.stat(path).st_size  # noqa: PTH116 (a Path takes longer than the call)
            return read_into(thread_buffer(size) if fleeting else np.empty(size, np.uint8), path)

        if self.is_local:
            return self._if_present("read", read)
        return None if (data := self.read()) is None else np.frombuffer(bytearray(data), np.uint8)

    def read_range(
        self, start: int, stop: int, buffer: np.ndarray | None = None
    ) -> np.ndarray | None:
        """Return these bytes of the object, or those of them that it has; None if there is none.

        They may be put in a `buffer` of that many bytes, which spares a disk's read fresh pages.
        """

        def fetch(driver: Driver, path: str) -> np.ndarray:
            if self.is_local:
                target = np.empty(stop - start, np.uint8) if buffer is None else buffer
                return read_into(target, path, start)
            try:
                return np.frombuffer(driver.read_range(path, start, stop), np.uint8)
            except Exception as error:  # as a bucket answers to any range of an empty object
                if failures.status_of(error) != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                    raise
                return np.empty(0, np.uint8)

        return self._if_present("read", fetch)

    def open(self) -> IO[bytes]:
        """Open this file for reading parts of it. A remote one can be sent to workers."""
        if self.is_local:
            return self._request("read", lambda _, path: Path(path).open("rb"))
        info = self._file_info()
        if info.has_ranges:
            size, fetch = info.size, self._fetch
        else:
            copy = _local_copy(self, self.opening or uuid4().hex)
            size, fetch = copy.size, copy.fetch
        version = info.tag or self.opening
        identity = version and tokenize(version, self.url, self.options)
        return cast(IO[bytes], RemoteFile(str(self), identity, size, fetch, self.open))

    def download(self, target: IO[bytes]) -> None:
        """Replace the content of an open local file by this file's, a part at a time."""

        def copy(driver: Driver, path: str) -> None:
            target.seek(0)
            target.truncate()
            driver.download(path, target)

        self._request("read", copy)

    def write(self, *parts: Any, durable: bool = False) -> None:
        """Replace this object by the joined parts, all or nothing.

        A `durable` file also survives a power cut, at the cost of waiting for the disk.
        """
        size = sum(memoryview(part).nbytes for part in parts)
        self._request(
            "write", lambda driver, path: driver.write(path, parts, durable=durable), size
        )

    def write_stream(self, parts: Iterable[Any]) -> None:
        """Replace this object by parts that are made one by one, and never held together."""
        if self.is_local:
            self._request("write", lambda driver, path: driver.write(path, parts, durable=False))
            return
        with self.staged() as path, path.open("wb") as file:
            file.writelines(parts)

    def exists(self) -> bool:
        """Return whether there is a file here, or a folder with something in it."""
        return self._request("reach", lambda driver, path: driver.exists(path))

    def is_file(self) -> bool:
        """Return whether there is a file here."""
        return self._request("reach", lambda driver, path: driver.info(path)) is not None

    def size(self) -> int:
        """Return this file's length in bytes."""
        if (info := self._file_info()).size or info.has_ranges:
            return info.size
        with self.open() as file:  # a server that streams a file need not tell its length
            return file.seek(0, os.SEEK_END)

    def members(self) -> dict[str, bool]:
        """Return the names directly inside this folder, and whether each is a folder."""
        found = self._request("list", lambda driver, path: driver.members(path))
        return {name: found[name] for name in sorted(found) if not name.endswith(PARTIAL)}

    def names(self) -> list[str]:
        """Return the names directly inside this folder; a file contains its own name."""
        return list(self.members()) or ([self.name] if self.is_file() else [])

    def remove(self, *, recursive: bool = False) -> None:
        """Delete this object, or with `recursive` this folder, if it exists."""
        self._if_present(
            "delete",
            lambda driver, path: (driver.remove_tree if recursive else driver.remove)(path),
        )

    def discard(self) -> None:
        """Delete this folder if that can be done; a cancelled task may still be writing to it."""
        for _ in range(2):
            with suppress(StoreError):
                return self.hurried.remove(recursive=True)

    def stamps(self) -> dict[str, str] | None:
        """Return for this file, or each in this folder, a text that changes whenever the file does.

        The keys are paths within the folder. None if this kind of storage does not tell.
        """
        return self._request("list", lambda driver, path: driver.stamps(path))

    def version(self) -> str:
        """Return a digest of `stamps`, or an empty text if there are none."""
        stamps = self.stamps()
        return (
            hashlib.sha256(repr(sorted(stamps.items())).encode()).hexdigest()[:32] if stamps else ""
        )

    def make_folder(self) -> None:
        """Create this folder, where folders exist apart from their files."""
        if self.is_local:
            self._request("create", lambda _, path: Path(path).mkdir(parents=True, exist_ok=True))

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """Yield a local path to write, which replaces this file only if all goes well."""
        folder = Path(self.url).parent if self.is_local else None
        try:
            if folder:
                folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(PARTIAL, dir=folder) as scratch:
                yield (file := Path(scratch, self.name))
                if self.is_local:
                    file.replace(self.url)
                else:
                    self._request(
                        "write", lambda driver, path: driver.upload(path, file), file.stat().st_size
                    )
        except OSError as error:
            raise StoreError(f"Cannot write {self}: {error.strerror or error}.") from None

    def check_vacant(self, *, overwrite: bool) -> None:
        """Raise unless a file may be written here."""
        if not self.impatient.exists():
            self.check_bucket()
        elif not self.is_file():
            raise StoreError(f"{self} is a folder, so it is never replaced by a file.")
        elif not overwrite:
            raise StoreError(f"{self} exists. Replace it with --overwrite (overwrite=True).")

    def discard_partial_writes(self) -> None:
        """Delete the temporary files that killed writers left below this folder."""
        if self.is_local:
            for leftover in Path(self.url).rglob(f"*{PARTIAL}"):
                leftover.unlink(missing_ok=True)

    def check_bucket(self) -> None:
        """Raise if this URL's bucket does not exist; some servers would silently create it."""
        self._request("reach", lambda driver, path: driver.check_bucket(path))

    def filesystem(self) -> tuple[Any, str]:
        """Return the fsspec file system, and the path in it."""
        return self.attempt("open", lambda fs, path: (fs, path))

    def attempt(self, verb: str, action: Callable[[Any, str], T]) -> T:
        """Run ``action(filesystem, path)``, riding out outages and explaining failures."""
        return self._request(verb, lambda driver, path: action(driver.uncached_fs(), path))

    def _request(self, verb: str, action: Callable[[Driver, str], T], sent_bytes: int = 0) -> T:
        return retrying.request(
            verb,
            self.url,
            self.options,
            self.waits,
            connect=self._driver,
            action=action,
            sent_bytes=sent_bytes,
        )

    def redact(self, text: str) -> str:
        """Return `text` without the credentials in this location or in the environment."""
        return urls.redact(text, self.url, self.options)

    def _driver(self) -> tuple[Driver, str]:
        if self.is_local:
            return _DISK, self.url
        parts = self.parts
        if parts.archive and parts.protocol in urls.ARCHIVES:
            file = replace(self, url=parts.archive)
            return _archive(parts.protocol, file, self.opening), parts.path.lstrip("/")
        return remote_driver(self.url, self.options)

    def at(self, path: str) -> "Location":
        """Return another path on the same storage."""
        return replace(self, url=self.parts.with_path(path))

    def _if_present(self, verb: str, action: Callable[[Driver, str], T]) -> T | None:
        def tolerant(driver: Driver, path: str) -> T | None:
            with suppress(*ABSENT):
                return action(driver, path)
            return None

        return self._request(verb, tolerant)

    def _file_info(self) -> FileInfo:
        if (info := self._request("read", lambda driver, path: driver.info(path))) is None:
            raise StoreError(f"There is no file {self}.")
        return info

    def _fetch(self, start: int, stop: int) -> bytes:
        data = self._if_present("read", lambda driver, path: driver.read_range(path, start, stop))
        return data or b""


def requests_at_once(size: int) -> int:
    """Return how many requests of this many bytes to have under way, since each mostly waits."""
    return min(max(_BYTES_AT_ONCE // max(size, 1), 1), _LARGE_REQUESTS_AT_ONCE)


def concurrently(
    function: Callable[[Any], T],
    items: Iterable[Any],
    where: Location,
    at_once: int = CONCURRENT_REQUESTS,
) -> list[T]:
    """Call a function that makes requests to `where` on each item; together if it is remote."""
    if where.is_local:
        return list(map(function, items))
    with ThreadPoolExecutor(at_once) as pool:
        return list(pool.map(function, items))


# A command opens a file several times in a row, and reads from few archives at once.
@lru_cache(maxsize=4)
def _archive(protocol: str, file: Location, _opening: str) -> Archive:
    return Archive(protocol, file.open())


@lru_cache(maxsize=2)
def _local_copy(file: Location, _opening: str) -> LocalCopy:
    copy = LocalCopy()
    file.download(copy.file)
    return copy
