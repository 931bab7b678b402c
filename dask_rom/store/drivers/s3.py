"""Amazon S3 and the servers that speak its protocol, through s3fs."""

from collections.abc import Iterator
from typing import Any

from dask_rom.errors import require_module
from dask_rom.store import failures
from dask_rom.store.drivers.base import CONCURRENT_REQUESTS, FileInfo
from dask_rom.store.drivers.bucket import Bucket, Listed


class S3(Bucket):
    """``s3://`` URLs."""

    batch_size = 1000

    def __init__(self, options: dict[str, Any]) -> None:
        s3fs = require_module("s3fs", "s3", "A s3:// URL")
        config = {
            "max_pool_connections": CONCURRENT_REQUESTS,
            "retries": {"total_max_attempts": 1},
            "read_timeout": failures.SILENT_SECONDS,
            **options.get("config_kwargs", {}),
        }
        # With any more concurrency, s3fs asks for an object's size before it reads it.
        settings = {"max_concurrency": 1, **options, "config_kwargs": config}
        super().__init__(s3fs.S3FileSystem(**settings))
        self.fs.retries = 1  # or it would wait five times as long before we hear of a failure
        self.fs.connect()  # now, or the first requests would each open a session

    def head(self, bucket: str, key: str) -> FileInfo:
        """Describe an object."""
        _, key, version = self.fs.split_path(f"{bucket}/{key}")
        found = self._call("head_object", Bucket=bucket, Key=key, VersionId=version)
        return FileInfo(found["ContentLength"], found.get("ETag", ""))

    def list_keys(
        self, bucket: str, prefix: str, *, is_deep: bool, page_size: int | None = None
    ) -> Iterator[Listed]:
        """Yield what begins with a prefix."""
        query = {"Prefix": prefix, "Delimiter": None if is_deep else "/", "MaxKeys": page_size}
        token = None
        while True:
            page = self._call("list_objects_v2", Bucket=bucket, ContinuationToken=token, **query)
            for item in page.get("Contents", []):
                yield item["Key"], FileInfo(item["Size"], item.get("ETag", ""))
            for item in page.get("CommonPrefixes", []):
                yield item["Prefix"], None
            if not page.get("IsTruncated"):
                return
            token = page["NextContinuationToken"]

    def delete_batch(self, bucket: str, keys: list[str]) -> None:
        """Delete objects with one request."""
        objects = {"Objects": [{"Key": key} for key in keys], "Quiet": True}
        answer = self._call("delete_objects", Bucket=bucket, Delete=objects)
        for failure in answer.get("Errors", []):  # alone, each raises an error that says why
            self.remove(f"{bucket}/{failure['Key']}")

    def _call(self, method: str, **arguments: Any) -> dict[str, Any]:
        given = {name: value for name, value in arguments.items() if value is not None}
        return self.fs.call_s3(method, **given, **self.fs.req_kw)
