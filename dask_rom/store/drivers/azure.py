"""Azure Blob Storage, through the client that adlfs sets up.

No request here is about the account or the container itself, which a container SAS may not ask.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from fsspec.asyn import sync

from dask_rom.errors import require_module
from dask_rom.store import failures
from dask_rom.store.drivers.base import FileInfo
from dask_rom.store.drivers.bucket import Bucket, Listed
from dask_rom.store.failures import status_of
from dask_rom.store.urls import UrlParts

_NOT_FOUND = 404


def resolve(parts: UrlParts, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return ``container/key``, and the options with the account and the SAS that a URL gives."""
    authority, _, key = parts.path.partition("/")
    container, _, host = authority.partition("@")
    if ".core.windows.net" in container:  # abfs://account.dfs.core.windows.net/container/key
        host, (container, _, key) = container, key.partition("/")
    options = dict(options)
    if host:
        options.setdefault("account_name", host.partition(".")[0])
    if "." in host:
        options.setdefault("account_host", host.replace(".dfs.", ".blob."))
    if parts.query and options.get("connection_string"):
        options["connection_string"] = (
            f"{options['connection_string'].rstrip(';')};SharedAccessSignature={parts.query}"
        )
    elif parts.query:
        options["sas_token"] = parts.query
    return f"{container}/{key}".rstrip("/"), options


class Azure(Bucket):
    """``az://``, ``abfs://`` and ``abfss://`` URLs."""

    batch_size = 256

    def __init__(self, options: dict[str, Any]) -> None:
        adlfs = require_module("adlfs", "azure", "An az:// or abfs:// URL")
        super().__init__(adlfs.AzureBlobFileSystem(**options))
        # The SDK would wait 15 seconds before its second try, and adlfs has no option for that.
        self._once = {"retry_total": 0} | {
            name: options.get(name, failures.SILENT_SECONDS)
            for name in ("connection_timeout", "read_timeout")
        }

    def read(self, path: str) -> bytes:
        """Return a blob's content."""
        return self._download(path)

    def read_range(self, path: str, start: int, stop: int) -> bytes:
        """Return a part of a blob."""
        return self._download(path, offset=start, length=stop - start)

    def write(self, path: str, parts: Iterable[Any], *, durable: bool) -> None:
        """Replace a blob."""
        self._run(self._blob(path).upload_blob, b"".join(parts), overwrite=True, **self._once)

    def upload(self, path: str, file: Path) -> None:
        """Replace a blob by a local file."""
        with file.open("rb") as source:
            self._run(self._blob(path).upload_blob, source, overwrite=True, **self._once)

    def remove(self, path: str) -> None:
        """Delete a blob."""
        self._run(self._blob(path).delete_blob, **self._once)

    def head(self, bucket: str, key: str) -> FileInfo:
        """Describe a blob."""
        found = self._run(self._blob(f"{bucket}/{key}").get_blob_properties, **self._once)
        if _is_folder(found):
            raise FileNotFoundError(key)
        return _described(found)

    def list_keys(
        self, bucket: str, prefix: str, *, is_deep: bool, page_size: int | None = None
    ) -> Iterator[Listed]:
        """Yield what begins with a prefix."""
        container = self.fs.service_client.get_container_client(bucket)
        lister = container.list_blobs if is_deep else container.walk_blobs
        pages = lister(
            prefix or None, ["metadata"], results_per_page=page_size, **self._once
        ).by_page()

        async def next_page() -> list[Any] | None:
            page = await anext(pages, None)
            return None if page is None else [item async for item in page]

        while (items := self._run(next_page)) is not None:
            for item in items:
                if not hasattr(item, "size"):
                    yield item.name, None
                elif not _is_folder(item):
                    yield item.name, _described(item)

    def delete_batch(self, bucket: str, keys: list[str]) -> None:
        """Delete blobs with one request, or all at once where an account takes no batches."""
        container = self.fs.service_client.get_container_client(bucket)

        async def delete() -> None:
            try:
                await container.delete_blobs(*keys, **self._once)
            except Exception:  # if the cause was another, it shows again, and more clearly
                singly = (container.delete_blob(key, **self._once) for key in keys)
                outcomes = await asyncio.gather(*singly, return_exceptions=True)
                errors = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
                if errors := [error for error in errors if status_of(error) != _NOT_FOUND]:
                    raise errors[0] from None

        self._run(delete)

    def _blob(self, path: str) -> Any:
        return self.fs.service_client.get_blob_client(*path.split("/", 1))

    def _download(self, path: str, **part: int) -> bytes:
        async def download() -> bytes:
            return await (await self._blob(path).download_blob(**part, **self._once)).readall()

        return self._run(download)

    def _run(self, request: Callable[..., Awaitable[Any]], *args: Any, **kwargs: Any) -> Any:
        try:
            return sync(self.fs.loop, request, *args, **kwargs)
        except Exception as error:
            if status_of(error) == _NOT_FOUND:
                raise FileNotFoundError(str(error)) from None
            raise


def _described(blob: Any) -> FileInfo:
    return FileInfo(blob.size, (blob.etag or "").strip('"'))


def _is_folder(blob: Any) -> bool:
    """Return whether a blob stands for a folder, as in an account with hierarchical names."""
    marks = {name.lower(): value for name, value in (blob.metadata or {}).items()}
    return "true" in (marks.get("hdi_isfolder"), marks.get("is_directory"))
