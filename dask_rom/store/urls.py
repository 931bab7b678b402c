"""Taking URLs apart, and keeping their credentials out of messages."""

import os
import posixpath
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

WEB = ("http", "https")
AZURE = ("az", "abfs", "abfss")
ARCHIVES = ("zip", "tar")

#: Separates the links of a chain, as in ``zip://a.nc::s3://b/c.zip``; but not ``http://[::1]``.
_LINK = re.compile(r"::(?![0-9a-fA-F:]*\])")
_SECRET_NAME = re.compile(
    "key|secret|token|passw|credential|connection_string|sas|authorization|cookie", re.IGNORECASE
)
#: Shorter values are too likely to be ordinary words of a message.
_SHORTEST_SECRET = 6
#: A password may hold a slash, unlike a port. Azure's ``container@account`` is no credential.
_USER_PART = re.compile(
    r"(?<=://)[^/:@\s\[]*:(?!\d+/)[^@\s]*@(?:[^/\s]*@)?"
    r"|(?<=://)(?<!az://)(?<!abfs://)(?<!abfss://)[^/?\s]*@"
)
#: Outside http, a question mark with no ``=`` after it is a glob's wildcard.
_QUERY = re.compile(r"(https?://[^\s?]*)\?[^\s\"']*|\?[^\s\"']*=[^\s\"']*")
WILDCARD = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class UrlParts:
    """A URL as ``{wrappers}{protocol}://{path}?{query}::{archive}``."""

    #: Links that have no path of their own, as in ``simplecache::``.
    wrappers: str
    protocol: str
    #: With the host or bucket, and without a trailing slash.
    path: str
    query: str
    #: The URL or path of the file that `path` is inside.
    archive: str

    @classmethod
    def of(cls, url: str) -> "UrlParts":
        """Take apart a text that has ``://`` in it."""
        links = [f"{link}://" if link in ARCHIVES else link for link in _LINK.split(url)]
        main = next(i for i, link in enumerate(links) if "://" in link)
        protocol, _, path = links[main].partition("://")
        query = ""
        if protocol in WEB or (protocol in AZURE and re.search("[?&]sig=", path)):
            path, _, query = path.partition("?") if protocol in WEB else path.rpartition("?")
        wrappers = "".join(f"{link}::" for link in links[:main])
        return cls(wrappers, protocol, path.rstrip("/"), query, "::".join(links[main + 1 :]))

    def with_path(self, path: str) -> str:
        """Return the URL of another path, with the same signature and in the same archive."""
        query, archive = self.query and f"?{self.query}", self.archive and f"::{self.archive}"
        return f"{self.wrappers}{self.protocol}://{path}{query}{archive}"

    def child(self, folder: str, key: str) -> str:
        """Return the path of a key inside a folder."""
        if self.protocol in WEB:
            key = re.sub("[%?#]", lambda match: f"%{ord(match[0]):X}", key)
        path = f"{folder}/{key}" if folder else key
        return posixpath.normpath(path) if {".", ".."} & set(key.split("/")) else path

    @property
    def name(self) -> str:
        """The last part of the path."""
        name = _USER_PART.sub("", f"{self.protocol}://{self.path}").rpartition("/")[2]
        return unquote(name) if self.protocol in WEB else name


def without_credentials(text: str) -> str:
    """Return a text in which no URL has a user part or a query."""
    return _QUERY.sub(lambda match: match[1] or "", _USER_PART.sub("", text))


def redact(text: str, url: str, options: Mapping[str, Any]) -> str:
    """Return `text` without the credentials in a URL, its options or the environment."""
    text = without_credentials(text)
    secrets = {*_secrets_in(options), *_secrets_in(os.environ), *_secrets_of(url)}
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            text = text.replace(secret, "***")
    return text


def _secrets_of(url: str) -> Iterator[str]:
    for user_part in _USER_PART.findall(url):
        yield from user_part.removesuffix("@").split(":", 1)
    if "://" in url:
        for pair in url.partition("?")[2].split("&"):
            value = pair.partition("=")[2]
            yield from (value, unquote(value))


def _secrets_in(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets_in(value)
        elif isinstance(value, str) and _SECRET_NAME.search(name):
            yield value
            yield from re.findall("(?:AccountKey|sig)=([^;&]+)", value)
