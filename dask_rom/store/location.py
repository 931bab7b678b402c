"""A place on disk or in object storage: the one path by which our stores are read and written."""

import errno
import hashlib
import os
import re
import stat
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import IO, Any, TypeVar
from uuid import uuid4

import fsspec
import numpy as np

from dask_rom.errors import DaskRomError, InputError, StoreError, require_module

T = TypeVar("T")
Url = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

_BUCKET_DRIVERS = {
    "s3": ("s3fs", "s3"),
    "gs": ("gcsfs", "gcs"),
    "gcs": ("gcsfs", "gcs"),
    "az": ("adlfs", "azure"),
    "abfs": ("adlfs", "azure"),
}
_SECRET_NAME = re.compile("key|secret|token|passw|credential|connection_string|sas", re.IGNORECASE)
_CREDENTIALS_IN_URL = re.compile(r"(?<=://)[^/@\s]*:[^@\s]*@|\?[^\s\"']*=[^\s\"']*")
_THREAD = threading.local()
_PARTIAL = ".partial"
#: Enough to hide the latency of a small store's requests behind one another.
_CONCURRENT_REQUESTS = 32


@dataclass(frozen=True)
class Location:
    """A URL with its storage options. Neither its text nor its errors show a credential."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict)
    #: Seconds for which a failing remote request is tried again.
    patience: float = 60

    @classmethod
    def of(cls, url: "Url | Location", storage_options: StorageOptions = None) -> "Location":
        """Return the location of a URL or path. Paths become absolute, for workers' sake."""
        if isinstance(url, Location):
            return url
        if not isinstance(url, str | os.PathLike) or not os.fspath(url):
            raise InputError(f"Expected a path or URL, not {type(url).__name__} {url!r:.60}.")
        text = os.fspath(url).removeprefix("file://")
        if "://" not in text:
            return cls(os.path.abspath(Path(text).expanduser()))  # noqa: PTH100 (keeps a link's name)
        return cls(text.rstrip("/"), dict(storage_options or {}))

    def __truediv__(self, key: str) -> "Location":
        return replace(self, url=f"{self.url}/{key}")

    def __repr__(self) -> str:
        return _CREDENTIALS_IN_URL.sub("", self.url)

    @property
    def name(self) -> str:
        """The last part of the path."""
        return PurePath(str(self)).name

    @property
    def suffix(self) -> str:
        """The extension, in lower case."""
        return PurePath(self.name).suffix.lower()

    def sibling(self, name: str) -> "Location":
        """Return another name in the same folder."""
        return replace(self, url=self.url.removesuffix(self.name) + name)

    @property
    def parent(self) -> "Location":
        """The folder that holds this."""
        return replace(self, url=self.url.rpartition("/")[0])

    @property
    def is_local(self) -> bool:
        """Whether this is a path in the file system."""
        return "://" not in self.url

    @property
    def is_pattern(self) -> bool:
        """Whether the path has a glob's wildcards, or a ``{placeholder}``."""
        return bool(re.search(r"[*?\[{]", self.url))

    @property
    def impatient(self) -> "Location":
        """The location for a first contact, where a failure is a mistake and not an outage."""
        return replace(self, patience=0)

    def filesystem(self) -> tuple[fsspec.AbstractFileSystem, str]:
        """Return the fsspec file system, and the path in it."""
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        protocol = self.url.partition("://")[0]
        if protocol in _BUCKET_DRIVERS:
            require_module(*_BUCKET_DRIVERS[protocol], f"A {protocol}:// URL")
        try:
            return fsspec.core.url_to_fs(self.url, **self.options)
        except (ImportError, TypeError, ValueError) as error:
            raise StoreError(f"Cannot open {self}: {self.redact(str(error))}") from None

    def read(self) -> bytes | None:
        """Return this object's content, or None if there is none."""

        def fetch(fs: fsspec.AbstractFileSystem, path: str) -> bytes | None:
            with suppress(FileNotFoundError, NotADirectoryError):
                return fs.cat_file(path)
            return None

        return self.attempt("read", fetch)

    def read_array(self, *, fleeting: bool = False) -> np.ndarray | None:
        """Return `read` as a writable array, which gets huge pages and so is filled sooner.

        A `fleeting` one is overwritten by this thread's next, and so needs no fresh pages at all.
        """

        def fetch(_: fsspec.AbstractFileSystem, path: str) -> np.ndarray | None:
            with suppress(FileNotFoundError, NotADirectoryError):
                return _read_into_buffer(path) if fleeting else np.fromfile(path, np.uint8)
            return None

        if self.is_local:
            return self.attempt("read", fetch)
        return None if (data := self.read()) is None else np.frombuffer(bytearray(data), np.uint8)

    def read_range(self, start: int, stop: int) -> np.ndarray | None:
        """Return these bytes of the object, or those of them that it has; None if there is none."""

        def fetch(fs: fsspec.AbstractFileSystem, path: str) -> np.ndarray | None:
            with suppress(FileNotFoundError, NotADirectoryError):
                if self.is_local:
                    return np.fromfile(path, np.uint8, stop - start, offset=start)
                return np.frombuffer(fs.cat_file(path, start, stop), np.uint8)
            return None

        return self.attempt("read", fetch)

    def open(self) -> IO[bytes]:
        """Open this file for reading parts of it."""
        if self.is_local:
            return self.attempt("read", lambda _, path: Path(path).open("rb"))
        return self.attempt("read", lambda fs, path: fs.open(path, "rb"))

    def glob(self) -> list["Location"]:
        """Return the files and folders that this pattern matches."""

        def search(fs: fsspec.AbstractFileSystem, path: str) -> list[str]:
            fs.invalidate_cache()
            return [name if self.is_local else fs.unstrip_protocol(name) for name in fs.glob(path)]

        return [replace(self, url=url) for url in self.impatient.attempt("list", search)]

    def write(self, *parts: Any, durable: bool = False) -> None:
        """Replace this object by the joined parts, all or nothing.

        A `durable` file also survives a power cut, at the cost of waiting for the disk.
        """
        if self.is_local:
            self.attempt("write", lambda _, path: _write_file(Path(path), parts, durable))
        else:
            self.attempt("write", lambda fs, path: fs.pipe_file(path, b"".join(parts)))

    def write_stream(self, parts: Iterable[Any]) -> None:
        """Replace this object by parts that are made one by one, and never held together."""
        if self.is_local:
            self.attempt("write", lambda _, path: _write_file(Path(path), parts, durable=False))
            return
        with self.staged() as path, path.open("wb") as file:
            file.writelines(parts)

    def exists(self) -> bool:
        """Return whether there is a file here, or a folder with something in it."""
        if self.is_local and os.path.isfile(self.url):  # noqa: PTH113
            return True
        return bool(self.names())

    def size(self) -> int:
        """Return this file's length in bytes."""
        return self.attempt("read", lambda fs, path: fs.size(path))

    def names(self) -> list[str]:
        """Return the names directly inside this folder; a file contains its own name."""

        def listing(fs: fsspec.AbstractFileSystem, path: str) -> list[str]:
            fs.invalidate_cache()
            with suppress(FileNotFoundError):
                entries = [entry for entry in fs.ls(path, detail=False) if entry != f"{path}/"]
                return sorted({entry.rstrip("/").rpartition("/")[2] for entry in entries})
            return []

        return [name for name in self.attempt("list", listing) if not name.endswith(_PARTIAL)]

    def remove(self, *, recursive: bool = False) -> None:
        """Delete this object, or with `recursive` this folder, if it exists."""

        def delete(fs: fsspec.AbstractFileSystem, path: str) -> None:
            fs.invalidate_cache()
            with suppress(FileNotFoundError):
                if recursive and self.is_local:
                    fs.rm(path, recursive=True)
                    return
                # Not `rm`, which would take brackets in a name for a pattern.
                for name in fs.find(path) if recursive else [path]:
                    fs.rm_file(name)

        self.attempt("delete", delete)

    def discard(self) -> None:
        """Delete this folder if that can be done; a cancelled task may still be writing to it."""
        for _ in range(2):
            with suppress(StoreError):
                return self.impatient.remove(recursive=True)

    def stamps(self) -> dict[str, str] | None:
        """Return for this file, or each in this folder, a text that changes whenever the file does.

        The keys are paths within the folder. None if this kind of storage does not tell.
        """

        def listed(fs: fsspec.AbstractFileSystem, path: str) -> dict[str, str] | None:
            fs.invalidate_cache()
            files = fs.find(path, detail=True).items()
            tags = {name: info.get("ETag") or info.get("etag") for name, info in files}
            is_telling = tags and all(tags.values())
            return (
                {n.removeprefix(path).lstrip("/"): str(t) for n, t in tags.items()}
                if is_telling
                else None
            )

        if self.is_local:
            return self.attempt("list", lambda _, path: dict(_local_stamps(path, "")))
        is_bucket = self.url.partition("://")[0] in _BUCKET_DRIVERS
        return self.attempt("list", listed) if is_bucket else None

    def version(self) -> str:
        """Return a digest of `stamps`, or an empty text if there are none."""
        stamps = self.stamps()
        return (
            hashlib.sha256(repr(sorted(stamps.items())).encode()).hexdigest()[:32] if stamps else ""
        )

    def make_folder(self) -> None:
        """Create this folder, where folders exist apart from their files."""
        if self.is_local:
            self.attempt("create", lambda _, path: Path(path).mkdir(parents=True, exist_ok=True))

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """Yield a local path to write, which replaces this file only if all goes well."""
        folder = Path(self.url).parent if self.is_local else None
        try:
            if folder:
                folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(_PARTIAL, dir=folder) as scratch:
                yield (file := Path(scratch, self.name))
                if self.is_local:
                    file.replace(self.url)
                else:
                    self.attempt("write", lambda fs, path: fs.put_file(str(file), path))
        except OSError as error:
            raise StoreError(f"Cannot write {self}: {error.strerror or error}.") from None

    def check_vacant(self, *, overwrite: bool) -> None:
        """Raise unless a file may be written here."""
        if not self.impatient.names():
            self.check_bucket()
        elif not self.attempt("reach", lambda fs, path: fs.isfile(path)):
            raise StoreError(f"{self} is a folder, so it is never replaced by a file.")
        elif not overwrite:
            raise StoreError(f"{self} exists. Replace it with --overwrite (overwrite=True).")

    def discard_partial_writes(self) -> None:
        """Delete the temporary files that killed writers left below this folder."""
        if self.is_local:
            for leftover in Path(self.url).rglob(f"*{_PARTIAL}"):
                leftover.unlink(missing_ok=True)

    def check_bucket(self) -> None:
        """Raise if this URL's bucket does not exist; some servers would silently create it."""

        def look_up(fs: fsspec.AbstractFileSystem, path: str) -> None:
            bucket = path.partition("/")[0]
            try:
                fs.info(bucket)
            except FileNotFoundError:
                if not fs.exists(bucket):  # older s3fs has no info on an empty bucket
                    raise StoreError(f"The bucket {bucket!r} does not exist; create it.") from None
            except PermissionError:
                pass  # access may be limited to a prefix

        if self.url.partition("://")[0] in _BUCKET_DRIVERS:
            self.impatient.attempt("reach", look_up)

    def attempt(self, verb: str, action: Callable[[fsspec.AbstractFileSystem, str], T]) -> T:
        """Run ``action(filesystem, path)``, riding out outages and explaining failures."""
        deadline = time.monotonic() + (0 if self.is_local else self.patience)
        while True:
            try:
                return action(*self.filesystem())
            except DaskRomError:
                raise
            except Exception as error:  # each driver has its own family of errors
                advice = _advice(error, self.is_local)
                if advice or time.monotonic() >= deadline:
                    reason = self.redact(str(error) or type(error).__name__).rstrip(".")
                    raise StoreError(f"Cannot {verb} {self}: {reason}.{advice}") from None
            time.sleep(1)

    def redact(self, text: str) -> str:
        """Return `text` without the credentials in this location or in the environment."""
        for secret in (*_secrets(self.options), *_secrets(os.environ)):
            text = text.replace(secret, "***")
        return _CREDENTIALS_IN_URL.sub("", text)


def concurrently(function: Callable[[Any], T], items: Iterable[Any], where: Location) -> list[T]:
    """Call a function that makes requests to `where` on each item; together if it is remote."""
    if where.is_local:
        return list(map(function, items))
    with ThreadPoolExecutor(_CONCURRENT_REQUESTS) as pool:
        return list(pool.map(function, items))


def _local_stamps(path: str, name: str) -> Iterator[tuple[str, str]]:
    try:
        found = os.stat(path)  # noqa: PTH116 (a store may have a million files)
    except FileNotFoundError:
        return
    if stat.S_ISDIR(found.st_mode):
        for entry in os.listdir(path):  # noqa: PTH208
            yield from _local_stamps(f"{path}/{entry}", f"{name}/{entry}".lstrip("/"))
    else:  # copying can keep the time of modification, but not the time of change
        yield name, f"{found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"


def _read_into_buffer(path: str) -> np.ndarray:
    with Path(path).open("rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        if len(getattr(_THREAD, "buffer", ())) < size:
            _THREAD.buffer = np.empty(size, np.uint8)
        filled = 0
        while count := file.readinto(_THREAD.buffer[filled:size]):
            filled += count
        return _THREAD.buffer[:filled]


def _write_file(path: Path, parts: Iterable[Any], durable: bool) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f"{path.name}.{uuid4().hex[:8]}{_PARTIAL}")
    try:
        with temporary.open("wb") as file:
            file.writelines(parts)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _advice(error: Exception, is_local: bool) -> str:
    """Say what to do about a failure that waiting will not mend."""
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return " Free some space and run the same command again; finished work is kept."
    if is_local:
        return ""
    if isinstance(error, PermissionError) or "Credential" in type(error).__name__:
        return " Check the credentials."
    if isinstance(error, TypeError | ValueError):
        return " Check the URL and the storage options."
    return ""


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) > 5 and _SECRET_NAME.search(name):
            yield value
