"""Google Cloud Storage, through gcsfs."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from dask_rom.errors import require_module
from dask_rom.store.drivers.base import FileInfo, limit_on_silence
from dask_rom.store.drivers.bucket import Bucket, Listed
from dask_rom.store.failures import reason_for

_BOUNDARY = "dask_rom_batch"
#: For these statuses gcsfs raises Python's own errors at once, or none.
_LEFT_TO_GCSFS = (403, 404, 412, 499)
_DELETED = re.compile(rb"^HTTP/[\d.]+ (?:200|204|404)", re.MULTILINE)


class Gcs(Bucket):
    """``gs://`` URLs."""

    batch_size = 100

    def __init__(self, options: dict[str, Any]) -> None:
        gcsfs = require_module("gcsfs.core", "gcs", "A gs:// URL")
        session = dict(options.get("session_kwargs") or {})
        session["middlewares"] = (*(session.get("middlewares") or ()), _once)
        settings = {"requests_timeout": limit_on_silence(), **options, "session_kwargs": session}
        super().__init__(gcsfs.GCSFileSystem(**settings))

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
        """Delete objects with one request. The `rm` of gcsfs would take names for globs."""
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


class _RequestError(Exception):
    """A failure that gcsfs does not know, and so neither retries for minutes nor logs in full."""

    status: int | None = None


async def _once(request: Any, send: Any) -> Any:
    """Make a request, as aiohttp's middleware. gcsfs has no option to turn its retries off."""
    from aiohttp import ClientError

    try:
        response = await send(request)
        content = await response.read()
    except ClientError as error:
        raise _RequestError(reason_for(error)) from error
    if response.ok or response.status in _LEFT_TO_GCSFS:
        return response
    failure = _RequestError(content.decode(errors="replace") or response.reason)
    with suppress(ValueError, LookupError, TypeError):
        failure = _RequestError(json.loads(content)["error"]["message"])
    failure.status = response.status
    raise failure
