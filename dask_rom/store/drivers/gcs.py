"""Google Cloud Storage, through gcsfs."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any

from fsspec.asyn import sync

from dask_rom.errors import require_module
from dask_rom.store.drivers.base import FileInfo
from dask_rom.store.drivers.bucket import Bucket, Listed


class Gcs(Bucket):
    """``gs://`` URLs."""

    batch_size = 100

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__(_file_system_class()(**options))

    def head(self, bucket: str, key: str) -> FileInfo:
        """Describe an object."""
        return _described(self.fs.call("GET", "b/{}/o/{}", bucket, key, json_out=True))

    def list_keys(
        self, bucket: str, prefix: str, *, is_deep: bool, page_size: int | None = None
    ) -> Iterator[Listed]:
        """Yield what begins with a prefix."""
        query = {"prefix": prefix, "delimiter": None if is_deep else "/", "maxResults": page_size}
        token = None
        while True:
            page = self.fs.call("GET", "b/{}/o", bucket, json_out=True, pageToken=token, **query)
            for item in page.get("items", []):
                yield item["name"], _described(item)
            for folder in page.get("prefixes", []):
                yield folder, None
            if not (token := page.get("nextPageToken")):
                return

    def delete_batch(self, bucket: str, keys: list[str]) -> None:
        """Delete objects with one request."""
        paths = [f"{bucket}/{key}" for key in keys]
        for path in set(paths) - self.fs.delete_together(paths):
            with suppress(FileNotFoundError):
                self.remove(path)  # alone, it raises an error that says why


def _described(item: dict[str, Any]) -> FileInfo:
    return FileInfo(int(item.get("size", 0)), item.get("etag", ""))


@cache
def _file_system_class() -> type:
    base: Any = require_module("gcsfs.core", "gcs", "A gs:// URL").GCSFileSystem

    class SingleAttempt(base):
        # gcsfs would try an expired token for half a minute and log a traceback; it has no option.
        _request = inspect.unwrap(base._request)  # noqa: SLF001

        def delete_together(self, paths: list[str]) -> set[str]:
            """Return the paths that were deleted. The public `rm` takes names for patterns."""
            outcomes = sync(self.loop, self._rm_files, paths)
            return {outcome for outcome in outcomes if isinstance(outcome, str)}

    return SingleAttempt
