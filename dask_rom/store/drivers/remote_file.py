"""A remote file that is read in parts, and fetches little more than is read.

fsspec's caches have one block size. For an HDF5 file with a group for each step, whose metadata is
scattered, they fetch over six times as many bytes, or make over ten times the requests.
"""

import io
import os
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from dask_rom.errors import StoreError

#: Small reads are rounded to pages. HDF5's metadata is scattered in pieces of a few kB.
_PAGE_BYTES = 2**12
#: A read of this size is worth a request of its own, and is fetched exactly.
_LARGE_BYTES = 2**20
#: What is remembered of a file: little beside a block, which a worker's memory is planned in.
_KEPT_PAGES = 2**22 // _PAGE_BYTES
#: Reading ahead by this share of what was read in a row wastes no more than that share.
_AHEAD_SHARE = 1 / 8

#: Returns the bytes from a start to a stop.
Fetch = Callable[[int, int], bytes]


class Pages:
    """The pages of a file that were fetched last, by their numbers."""

    def __init__(self) -> None:
        self._pages: OrderedDict[int, bytes] = OrderedDict()
        self._turn = threading.Lock()

    def get(self, number: int) -> bytes:
        """Return a page, or no bytes if it is not kept."""
        return self._pages.get(number, b"")

    def add(self, number: int, page: bytes) -> None:
        """Keep a page, in place of the oldest if there are too many."""
        with self._turn:
            self._pages[number] = page
            if len(self._pages) > _KEPT_PAGES:
                self._pages.popitem(last=False)


@lru_cache(maxsize=2)
def _scattered_pages(_label: str, _version: str) -> Pages:
    """Return the pages that hold a file's metadata, which each task that opens it reads again."""
    return Pages()


class RemoteFile(io.RawIOBase):
    """A read-only file. A copy that is sent to a worker calls `reopen` there.

    Files of one `label` and `version` have the same content. The version is empty if unknown.
    """

    def __init__(
        self, label: str, version: str, size: int, fetch: Fetch, reopen: Callable[[], Any]
    ) -> None:
        self._label, self._size, self._fetch, self._reopen = label, size, fetch, reopen
        self._position = 0
        self._in_a_row = Pages()
        self._scattered = _scattered_pages(label, version) if version else Pages()
        #: The stretch that was last read without a jump.
        self._streak = range(0)

    def __repr__(self) -> str:
        return f"<file {self._label}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reopen, ()

    def readable(self) -> bool:
        """Return True."""
        return True

    def seekable(self) -> bool:
        """Return True."""
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move to a position, and return it."""
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        if origins[whence] + offset < 0:
            raise OSError("The file is too short.")
        self._position = origins[whence] + int(offset)
        return self._position

    def readall(self) -> bytes:
        """Return the rest of the file, with one request."""
        return self._take(self._size)

    def readinto(self, buffer: Any) -> int:
        """Fill a buffer, as far as the file goes."""
        target = memoryview(buffer).cast("B")
        data = self._take(len(target))
        target[: len(data)] = data
        return len(data)

    def close(self) -> None:
        """Close the file, and forget its pages."""
        self._in_a_row = self._scattered = Pages()
        super().close()

    def _take(self, count: int) -> bytes:
        start, stop = self._position, min(self._position + count, self._size)
        if stop <= start:
            return b""
        follows = abs(start - self._streak.stop) <= _PAGE_BYTES
        self._streak = range(self._streak.start if follows else start, stop)
        is_large = stop - start >= _LARGE_BYTES
        data = self._exactly(start, stop) if is_large else self._from_pages(start, stop)
        self._position = stop
        return data

    def _from_pages(self, start: int, stop: int) -> bytes:
        numbers = range(start // _PAGE_BYTES, (stop - 1) // _PAGE_BYTES + 1)
        pages = {n: self._in_a_row.get(n) or self._scattered.get(n) for n in numbers}
        if missing := [number for number, page in pages.items() if not page]:
            ahead = min(int(len(self._streak) * _AHEAD_SHARE) // _PAGE_BYTES, _KEPT_PAGES // 2)
            end = min((missing[-1] + 1 + ahead) * _PAGE_BYTES, self._size)
            data = self._exactly(missing[0] * _PAGE_BYTES, end)
            for number, offset in enumerate(range(0, len(data), _PAGE_BYTES), missing[0]):
                pages[number] = data[offset : offset + _PAGE_BYTES]
                (self._in_a_row if ahead else self._scattered).add(number, pages[number])
        first = start % _PAGE_BYTES
        return b"".join(pages[number] for number in numbers)[first : first + stop - start]

    def _exactly(self, start: int, stop: int) -> bytes:
        data = self._fetch(start, stop)
        if len(data) != stop - start:  # HDF5 would take zeros for the rest
            raise StoreError(f"{self._label} was changed or deleted while it was read.")
        return data


class LocalCopy:
    """A temporary copy of a file whose storage cannot give a part of it."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115 (it goes when this object does)
        self._turn = threading.Lock()

    @property
    def size(self) -> int:
        """The copy's length in bytes."""
        with self._turn:
            return self.file.seek(0, os.SEEK_END)

    def fetch(self, start: int, stop: int) -> bytes:
        """Return a part of the copy."""
        with self._turn:
            self.file.seek(start)
            return self.file.read(stop - start)

    def __del__(self) -> None:
        self.file.close()
