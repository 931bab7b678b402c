"""Web servers, through the session that fsspec sets up.

fsspec itself takes any failed look-up for a missing file, and a whole file for the range that it
asked for. Both would give wrong data here, so we read the status of each answer.
"""

import html
import io
import re
from collections.abc import Iterable
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote, unquote, urljoin, urlsplit

from fsspec.asyn import sync

from dask_rom.errors import require_module
from dask_rom.store.drivers.base import Driver, FileInfo, limit_on_silence

#: One of these is in every Zarr store, and so reveals a folder that has no index page.
ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
_ZARR_METADATA = (*ZARR_MARKS, ".zattrs", ".zmetadata")
#: The options that are about http. The rest are for a bucket that the same command uses.
_REQUEST_OPTIONS = ("headers", "auth", "cookies", "params", "proxy", "proxy_auth", "ssl", "timeout")
_SESSION_OPTIONS = ("client_kwargs", "get_client")
#: Characters that are sent as they were given, since a signature covers their spelling.
_UNQUOTED = "%/:?=&@!$'()*+,;[]"
_LINK = re.compile(r"""<a\s[^>]*?href=["']([^"']+)""", re.IGNORECASE)


class Web(Driver):
    """``http://`` and ``https://`` URLs, for reading. A path is the whole URL."""

    def __init__(self, options: dict[str, Any]) -> None:
        require_module("aiohttp", "http", "An http:// or https:// URL")
        from fsspec.implementations.http import HTTPFileSystem

        settings = {name: options[name] for name in _SESSION_OPTIONS if name in options}
        super().__init__(HTTPFileSystem(**settings, encoded=True))
        self._options = {"timeout": limit_on_silence()} | {
            name: options[name] for name in _REQUEST_OPTIONS if name in options
        }

    def read(self, path: str) -> bytes:
        """Return a file's content."""
        self._get(path, target := io.BytesIO())
        return target.getvalue()

    def read_range(self, path: str, start: int, stop: int) -> bytes:
        """Return a part of a file, even if the server sends all of it."""
        answer = self._get(path, target := io.BytesIO(), f"{start}-{stop - 1}")
        is_part = answer.status == HTTPStatus.PARTIAL_CONTENT
        return target.getvalue() if is_part else target.getvalue()[start:stop]

    def download(self, path: str, target: IO[bytes]) -> None:
        """Copy a file without holding it in memory."""
        self._get(path, target)

    def info(self, path: str) -> FileInfo | None:
        """Describe a file by asking for its first byte, since a signature may not allow HEAD."""
        try:
            answer = self._get(path, None, "0-0")
        except FileNotFoundError:
            return None
        if answer.url.path.endswith("/"):
            return None
        size = answer.headers.get("Content-Range", "").rpartition("/")[2]
        if size.isdecimal():
            return FileInfo(int(size))
        return FileInfo(answer.content_length or 0, has_ranges=False)

    def exists(self, path: str) -> bool:
        """Return whether there is a file, an index page or a Zarr store."""
        try:
            self._get(path, None, "0-0")
        except (FileNotFoundError, PermissionError) as error:
            if any(self.info(_inside(path, mark)) for mark in ZARR_MARKS):
                return True
            if isinstance(error, PermissionError):
                raise
            return False
        return True

    def members(self, path: str) -> dict[str, bool]:
        """Return what a folder's index page links to; nothing if it has no such page."""
        found, index = {}, _inside(path, "")
        with suppress(FileNotFoundError, PermissionError):
            answer = self._get(index, page := io.BytesIO())
            folder = unquote(answer.url.raw_path)
            for link in _LINK.findall(page.getvalue().decode(errors="replace")):
                target = unquote(urlsplit(urljoin(str(answer.url), html.unescape(link))).path)
                name = target.removeprefix(folder)
                if target.startswith(folder) and name and "/" not in name.rstrip("/"):
                    found[name.rstrip("/")] = name.endswith("/")
        return found

    def write(self, path: str, parts: Iterable[Any], *, durable: bool) -> None:
        """Refuse."""
        raise NotImplementedError("an http URL can only be read; write to a path or a bucket")

    def upload(self, path: str, file: Path) -> None:
        """Refuse."""
        self.write(path, (), durable=False)

    def _get(self, url: str, target: IO[bytes] | None, span: str = "") -> Any:
        """Return the answer to a GET, having written its body to `target` if there is one."""
        headers = dict(self._options.get("headers", {}))
        if span:
            headers |= {"Range": f"bytes={span}", "Accept-Encoding": "identity"}

        async def get() -> Any:
            session = await self.fs.set_session()
            address = self.fs.encode_url(quote(url, _UNQUOTED))
            async with session.get(address, **self._options | {"headers": headers}) as answer:
                if target is not None and answer.ok:
                    async for piece in answer.content.iter_any():
                        target.write(piece)
                return answer

        answer = sync(self.fs.loop, get)
        if not answer.ok and answer.status != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
            raise _error_for(answer, url)
        return answer


class _RefusalError(OSError):
    """An answer that is neither the file, nor its absence, nor a denial."""

    status = 0


def _error_for(answer: Any, url: str) -> OSError:
    reason = f"the server answered {answer.status} {answer.reason}"
    # A bucket that may not be listed says 403 for what it lacks, and Zarr asks for each kind of
    # metadata. A chunk never gets this doubt, for it would be read as fill values.
    is_probe = url.partition("?")[0].rpartition("/")[2] in _ZARR_METADATA
    if answer.status == HTTPStatus.NOT_FOUND or (
        is_probe and answer.status == HTTPStatus.FORBIDDEN
    ):
        return FileNotFoundError(reason)
    if answer.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        return PermissionError(reason)
    error = _RefusalError(reason)
    error.status = answer.status
    return error


def _inside(url: str, name: str) -> str:
    folder, mark, query = url.partition("?")
    return f"{folder}/{name}{mark}{query}"
