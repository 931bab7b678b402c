"""What the object stores share.

Their fsspec drivers bring the credentials and the connection. But to imitate folders they add
requests, list a missing path's parent, and hide some failed listings, so we list by ourselves.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

from dask_rom.errors import StoreError
from dask_rom.store.drivers.base import Driver, FileInfo

#: Large enough that latency does not count, and no larger than a block.
_DOWNLOAD_BYTES = 2**24
#: A key, with None in place of the description if it is the common prefix of several.
Listed = tuple[str, FileInfo | None]


class Bucket(Driver, ABC):
    """Paths of the form ``bucket/key``."""

    #: The most keys that the service deletes in one request.
    batch_size: int

    @abstractmethod
    def head(self, bucket: str, key: str) -> FileInfo:
        """Describe an object, or raise FileNotFoundError."""

    @abstractmethod
    def list_keys(
        self, bucket: str, prefix: str, *, is_deep: bool, page_size: int | None = None
    ) -> Iterator[Listed]:
        """Yield what begins with a prefix, a page at a time. FileNotFoundError means no bucket."""

    @abstractmethod
    def delete_batch(self, bucket: str, keys: list[str]) -> None:
        """Delete those of the objects that exist."""

    def info(self, path: str) -> FileInfo | None:
        """Describe an object, with one request."""
        bucket, _, key = path.partition("/")
        with suppress(FileNotFoundError):
            return self.head(bucket, key) if key else None
        return None

    def download(self, path: str, target: IO[bytes]) -> None:
        """Copy an object without holding it in memory."""
        bucket, _, key = path.partition("/")
        size = self.head(bucket, key).size
        for start in range(0, size, _DOWNLOAD_BYTES):
            target.write(self.read_range(path, start, min(start + _DOWNLOAD_BYTES, size)))

    def exists(self, path: str) -> bool:
        """Return whether there is an object at or below a path, without listing more than one."""
        with suppress(FileNotFoundError):
            return self.info(path) is not None or any(self._below(path, is_deep=True, page_size=2))
        return False

    def members(self, path: str) -> dict[str, bool]:
        """Return the names directly inside a folder, and whether each is a folder."""
        with suppress(FileNotFoundError):
            return {n.rstrip("/"): info is None for n, info in self._below(path, is_deep=False)}
        return {}

    def stamps(self, path: str) -> dict[str, str] | None:
        """Return the ETag of this object, or of each below it."""
        info = self.info(path)
        files = {"": info} if info else self._files(path)
        tags = {name: file.tag for name, file in files.items()}
        return tags if tags and all(tags.values()) else None

    def remove_tree(self, path: str) -> None:
        """Delete an object, or all below it, in batches."""
        bucket, _, key = path.partition("/")
        keys = [name for name, _ in self.list_keys(bucket, _prefix(key), is_deep=True)]
        if not keys:
            self.remove(path)
        for first in range(0, len(keys), self.batch_size):
            self.delete_batch(bucket, keys[first : first + self.batch_size])

    def check_bucket(self, path: str) -> None:
        """Raise if there is no such bucket. A listing tells, and needs no right to the bucket."""
        try:
            next(self._below(path, is_deep=True, page_size=2), None)
        except FileNotFoundError:
            bucket = path.partition("/")[0]
            raise StoreError(f"The bucket {bucket!r} does not exist; create it.") from None

    def _files(self, path: str) -> dict[str, FileInfo]:
        with suppress(FileNotFoundError):
            return {name: info for name, info in self._below(path, is_deep=True) if info}
        return {}

    def _below(self, path: str, *, is_deep: bool, page_size: int | None = None) -> Iterator[Listed]:
        bucket, _, key = path.partition("/")
        prefix = _prefix(key)
        for name, info in self.list_keys(bucket, prefix, is_deep=is_deep, page_size=page_size):
            if name != prefix:  # the empty object by which consoles mark a folder
                yield name.removeprefix(prefix), info

    def _make_parent(self, path: str) -> None:
        pass  # folders exist only as the beginnings of keys


def _prefix(key: str) -> str:
    return key and f"{key}/"
