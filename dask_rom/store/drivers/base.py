"""What a driver does, and how any fsspec file system does it."""

import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from dask_rom.store import failures

#: Enough to ask for all the arrays of a small model at once.
CONCURRENT_REQUESTS = 64
#: What a file system raises for a path that leads nowhere.
ABSENT = (FileNotFoundError, NotADirectoryError)


@dataclass(frozen=True)
class FileInfo:
    """What one request tells of a file."""

    size: int
    #: Changes whenever the file does; empty if the storage has nothing that we can trust to.
    tag: str = ""
    #: Whether a part can be read without all that precedes it.
    has_ranges: bool = True


def limit_on_silence() -> Any:
    """Return aiohttp's time-out for a silent server. A download may take any time in all."""
    from aiohttp import ClientTimeout

    return ClientTimeout(sock_connect=failures.SILENT_SECONDS, sock_read=failures.SILENT_SECONDS)


class Driver:
    """Makes each request once, and lets its errors through. `Location` retries and explains."""

    #: Whether this process has had an answer, after which silence is an outage and no mistake.
    has_answered = False
    #: Whether the latest request was given up, so that it is not worth trying to tidy up.
    is_given_up = False

    def __init__(self, fs: Any) -> None:
        self.fs = fs

    def uncached_fs(self) -> Any:
        """Return the file system without the listings that it remembers."""
        self.fs.invalidate_cache()
        return self.fs

    def read(self, path: str) -> bytes:
        """Return a file's content, or raise FileNotFoundError."""
        return self.fs.cat_file(path)

    def read_range(self, path: str, start: int, stop: int) -> bytes:
        """Return those of these bytes that a file has, or raise FileNotFoundError."""
        return self.fs.cat_file(path, start=start, end=stop)

    def download(self, path: str, target: IO[bytes]) -> None:
        """Copy a file without holding it in memory."""
        with self.fs.open(path, "rb") as source:
            shutil.copyfileobj(source, target)

    def info(self, path: str) -> FileInfo | None:
        """Describe a file; None if there is none, or a folder."""
        with suppress(*ABSENT):
            found = self.uncached_fs().info(path)
            return None if found["type"] == "directory" else FileInfo(found["size"])
        return None

    def exists(self, path: str) -> bool:
        """Return whether there is a file, or a folder with something in it."""
        return self.info(path) is not None or bool(self.members(path))

    def members(self, path: str) -> dict[str, bool]:
        """Return the names directly inside a folder, and whether each is a folder."""
        with suppress(*ABSENT):
            items = self.uncached_fs().ls(path, detail=True)
            listed = {item["name"].rstrip("/"): item for item in items}
            return {
                name.rpartition("/")[2]: item["type"] == "directory"
                for name, item in listed.items()
                if name.lstrip("/") != path.strip("/")
            }
        return {}

    def stamps(self, path: str) -> dict[str, str] | None:
        """Return the tag of this file, or of each in this folder; None if there are no tags."""
        return None

    def write(self, path: str, parts: Iterable[Any], *, durable: bool) -> None:
        """Replace a file by the joined parts."""
        self._make_parent(path)
        self.fs.pipe_file(path, b"".join(parts))

    def upload(self, path: str, file: Path) -> None:
        """Replace a file by a local one."""
        self._make_parent(path)
        self.fs.put_file(str(file), path)

    def remove(self, path: str) -> None:
        """Delete a file, or raise FileNotFoundError."""
        self.fs.rm_file(path)

    def remove_tree(self, path: str) -> None:
        """Delete a file, or a folder with all that is in it."""
        # Not `rm`, which would take brackets in a name for a glob.
        for name in self.uncached_fs().find(path):
            self.fs.rm_file(name)

    def check_bucket(self, path: str) -> None:
        """Raise if the path is in a bucket that does not exist."""

    def _make_parent(self, path: str) -> None:
        self.fs.makedirs(path.rpartition("/")[0], exist_ok=True)
