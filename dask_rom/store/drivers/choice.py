"""Choosing a URL's driver, and keeping it with its connections."""

import os
import threading
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import urlsplit

import fsspec
from fsspec.registry import known_implementations
from fsspec.utils import tokenize

from dask_rom.store.drivers import azure
from dask_rom.store.drivers.base import Driver
from dask_rom.store.drivers.gcs import Gcs
from dask_rom.store.drivers.s3 import S3
from dask_rom.store.drivers.web import Web
from dask_rom.store.urls import ARCHIVES, AZURE, WEB, UrlParts

_KINDS: dict[str, Callable[[dict[str, Any]], Driver]] = {
    **dict.fromkeys(("s3", "s3a"), S3),
    **dict.fromkeys(("gs", "gcs"), Gcs),
    **dict.fromkeys(AZURE, azure.Azure),
    **dict.fromkeys(WEB, Web),
}
_KEPT: dict[str, Driver] = {}
_MAKING = threading.Lock()


def is_left_to_fsspec(url: str) -> bool:
    """Return whether a URL has none of our drivers, which notice a silent server."""
    parts = UrlParts.of(url)
    is_in_archive = parts.archive and parts.protocol in ARCHIVES
    return not is_in_archive and bool(
        parts.wrappers or parts.archive or parts.protocol not in _KINDS
    )


def remote_driver(url: str, options: Mapping[str, Any]) -> tuple[Driver, str]:
    """Return the driver of a URL that is not inside an archive, and the path that it takes."""
    parts = UrlParts.of(url)
    if is_left_to_fsspec(url):
        fs, path = fsspec.core.url_to_fs(url, **options)
        return Driver(fs), path
    # Options under a protocol's name are for that protocol alone, as in fsspec's chains.
    own = {name: value for name, value in options.items() if name not in known_implementations}
    own |= options.get(parts.protocol, {})
    path, server = parts.path, ""
    if parts.protocol in AZURE:
        path, own = azure.resolve(parts, own)
    elif parts.protocol in WEB:
        path, server = url, urlsplit(url).netloc
    kind = _KINDS[parts.protocol]
    if own.get("skip_instance_cache"):
        return kind(own), path
    key = tokenize(os.getpid(), parts.protocol, server, own)
    # No lock for a known driver, so that its requests never wait while another is being made.
    if key not in _KEPT:
        with _MAKING:
            _KEPT[key] = _KEPT.get(key) or kind(own)
    return _KEPT[key], path
