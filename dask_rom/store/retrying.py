"""Making a request until it succeeds, or until it is clear that waiting will not help."""

import logging
import operator
import random
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, TypeVar

from dask_rom.errors import DaskRomError, StoreError
from dask_rom.store import failures, urls
from dask_rom.store.drivers.base import Driver
from dask_rom.store.drivers.choice import is_left_to_fsspec

logger = logging.getLogger(__name__)

T = TypeVar("T")
#: When an outage is ridden out.
Waits = Literal["always", "once answered", "never"]


def request(
    verb: str,
    url: str,
    options: Mapping[str, Any],
    waits: Waits,
    *,
    connect: Callable[[], tuple[Driver, str]],
    action: Callable[[Driver, str], T],
    sent_bytes: int,
) -> T:
    """Return what an action gives with the driver and path from `connect`, or explain why not."""
    deadline, pause = time.monotonic() + failures.PATIENCE_SECONDS, failures.FIRST_PAUSE_SECONDS
    is_local, is_first = "://" not in url, verb == "reach" or waits == "once answered"
    # We time only uploads, and a first contact through a library that may have no time-out.
    is_foreign = is_first and not is_local and is_left_to_fsspec(url)
    limit = failures.SILENT_SECONDS + sent_bytes / failures.SLOWEST_BYTES_PER_SECOND
    is_watched = is_foreign or (sent_bytes and not is_local)
    run: Any = partial(failures.within, limit) if is_watched else operator.call
    while True:
        driver = None
        try:
            driver, path = run(connect) if is_foreign else connect()
            if driver.is_given_up and waits == "never":
                raise TimeoutError
            result = run(partial(action, driver, path))
        except (DaskRomError, MemoryError):
            raise
        except Exception as error:  # each driver has its own family of errors
            has_answered = bool(failures.status_of(error) or (driver and driver.has_answered))
            if (remedy := failures.remedy_for(error, is_local=is_local)) is None:
                remedy = _why_not_wait(waits, has_answered, deadline)
                if driver and remedy and waits == "always":
                    driver.is_given_up = True
            reason = urls.redact(failures.reason_for(error), url, options)
            problem = f"Cannot {verb} {urls.without_credentials(url)}: {reason}."
            if remedy is not None:
                raise StoreError(problem + remedy) from None
            logger.warning("%s Trying again.", problem)
        else:
            driver.has_answered, driver.is_given_up = True, False
            return result
        time.sleep(pause * random.uniform(0.5, 1))  # so that workers do not return in step
        pause = min(2 * pause, failures.LONGEST_PAUSE_SECONDS)


def _why_not_wait(waits: Waits, has_answered: bool, deadline: float) -> str | None:
    if waits == "never" or (waits == "once answered" and not has_answered):
        return " Check the URL, the storage options and the network."
    if time.monotonic() >= deadline:
        return (
            f" It was tried for {failures.PATIENCE_SECONDS:g} seconds. When the server is "
            "back, run the same command again; finished work is kept."
        )
    return None
