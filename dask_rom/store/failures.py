"""Telling an outage, which waiting mends, from a failure that only the user can mend."""

import errno
import re
import ssl
import tarfile
import threading
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from http import HTTPStatus
from typing import TypeVar

T = TypeVar("T")

#: A failing remote request is retried for this long: enough for a server to restart.
PATIENCE_SECONDS = 60.0
#: A request is given up once its server has been silent for this long. With the patience above,
#: that makes 90 seconds at most.
SILENT_SECONDS = 30.0
#: No library notices a server that stops taking an upload, so one slower than this is given up.
SLOWEST_BYTES_PER_SECOND = 5e4
#: The first pause is short, so that a single 503 costs next to nothing.
FIRST_PAUSE_SECONDS = 0.1
#: Pauses double up to this, so that a server's return is soon noticed.
LONGEST_PAUSE_SECONDS = 2.0

#: Statuses by which a server says to come back later.
_BUSY = (408, 429, 500, 502, 503, 504)
#: In the class names and error codes of botocore, google-auth and the Azure SDK.
_ABOUT_CREDENTIALS = re.compile("Credential|Authenticat|RefreshError|Token|SSO")
_MISTAKES = (
    TypeError,
    ValueError,
    LookupError,
    ImportError,
    NotImplementedError,
    FileNotFoundError,
    IsADirectoryError,
    NotADirectoryError,
    tarfile.TarError,
    zipfile.BadZipFile,
)


def within(seconds: float, request: Callable[[], T]) -> T:
    """Make a request that has no time-out of its own, and leave it behind if it takes longer."""
    answer: Future[T] = Future()

    def make() -> None:
        try:
            answer.set_result(request())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=make, daemon=True).start()
    return answer.result(seconds)


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error and those that led to it."""
    while error is not None:
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def status_of(error: Exception) -> int | None:
    """Return the HTTP status that a server answered with, wherever its client library keeps it."""
    for cause in causes(error):
        candidates = [getattr(cause, name, None) for name in ("status", "status_code")]
        candidates.append(vars(cause).get("code"))  # as a property, aiohttp deprecates it
        candidates.append(_s3_answer(cause, "ResponseMetadata").get("HTTPStatusCode"))
        for status in candidates:
            if isinstance(status, int) and status >= HTTPStatus.BAD_REQUEST:
                return status
    return None


def is_denial(error: Exception) -> bool:
    """Return whether credentials are missing, wrong or expired, or allow too little."""
    names = [f"{type(cause).__name__} {_s3_code(cause)}" for cause in causes(error)]
    return (
        isinstance(error, PermissionError)
        or status_of(error) in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
        or str(error).startswith("Forbidden")  # gcsfs keeps no status with this one
        or any(map(_ABOUT_CREDENTIALS.search, names))
    )


def remedy_for(error: Exception, *, is_local: bool) -> str | None:
    """Return what to do about a failure, which may be no words; None if it may be an outage."""
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return " Free some space and run the same command again; finished work is kept."
    if is_local:
        return ""
    status = status_of(error)
    if status in _BUSY or any(_s3_code(cause) == "RequestTimeout" for cause in causes(error)):
        return None
    if is_denial(error):
        return " Check the credentials: they may be missing or expired, or not allow this."
    if status == HTTPStatus.BAD_REQUEST:  # all that S3 says to a HEAD with an expired token
        return " Check the credentials, the URL and the storage options."
    is_untrusted = any(isinstance(cause, ssl.SSLCertVerificationError) for cause in causes(error))
    if status or is_untrusted or isinstance(error, _MISTAKES):
        return " Check the URL and the storage options."
    return None


def reason_for(error: Exception) -> str:
    """Return a failure in one line. Some libraries add the server's whole answer below it."""
    if isinstance(error, TimeoutError) and not str(error):
        return "the server does not answer"
    line = (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")
    status = status_of(error)
    return f"{line} (HTTP {status})" if status and str(status) not in line else line


def _s3_answer(error: BaseException, part: str) -> dict:
    response = getattr(error, "response", None)
    return response.get(part, {}) if isinstance(response, dict) else {}


def _s3_code(error: BaseException) -> str:
    return str(_s3_answer(error, "Error").get("Code", ""))
