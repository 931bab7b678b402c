"""Google Cloud Storage, through gcsfs."""

import inspect
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import Any
from urllib.parse import quote

from dask_rom.errors import require_module
from dask_rom.store.drivers.base import FileInfo, limit_on_silence
from dask_rom.store.drivers.bucket import Bucket, Listed

_BOUNDARY = "dask_rom_batch"
_DELETED = re.compile(rb"^HTTP/[\d.]+ (?:200|204|404)", re.MULTILINE)


class Gcs(Bucket):
    """``gs://`` URLs."""

    batch_size = 100

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__(
            _file_system_class()(**{"requests_timeout": limit_on_silence(), **options})
        )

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
        """Delete objects with one request. The `rm` of gcsfs would take names for patterns."""
        body = "".join(
            f"--{_BOUNDARY}\r\nContent-Type: application/http\r\nContent-ID: <{number}>\r\n\r\n"
            f"DELETE /storage/v1/b/{bucket}/o/{quote(key, safe='')} HTTP/1.1\r\n\r\n\r\n"
            for number, key in enumerate(keys)
        )
        headers = {"Content-Type": f"multipart/mixed; boundary={_BOUNDARY}"}
        url = self.fs.base.removesuffix("storage/v1/") + "batch/storage/v1"
        _, answer = self.fs.call("POST", url, headers=headers, data=f"{body}--{_BOUNDARY}--\r\n")
        if len(_DELETED.findall(answer)) != len(keys):
            for key in keys:
                with suppress(FileNotFoundError):
                    self.remove(f"{bucket}/{key}")  # alone, it raises an error that says why


def _described(item: dict[str, Any]) -> FileInfo:
    return FileInfo(int(item.get("size", 0)), item.get("etag", ""))


@cache
def _file_system_class() -> type:
    base: Any = require_module("gcsfs.core", "gcs", "A gs:// URL").GCSFileSystem

    class SingleAttempt(base):
        # gcsfs would try an expired token for half a minute and log a traceback; it has no option.
        _request = inspect.unwrap(base._request)  # noqa: SLF001

    return SingleAttempt
