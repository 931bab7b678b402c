"""Waiting for a cluster that has no worker, with a message and a limit."""

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from dask_rom.errors import InputError, ResourceError, warn

if TYPE_CHECKING:
    from distributed import Client, Future

_SETTING = "rom.worker-timeout"
_HOW_TO_SET = f"DASK_ROM__WORKER_TIMEOUT, or {_SETTING} in dask's configuration"
#: Enough to boot a cloud machine and pull an image. A busy batch queue needs more.
_DEFAULT_LIMIT = "10 minutes"
#: A worker that is merely starting, or being restarted, is there sooner, and needs no message.
_QUIET_SECONDS = 15
#: Short beside the start of a worker, and no burden on a scheduler that has none.
_POLL_SECONDS = 0.1


def wait_limit() -> float:
    """Return the seconds for which a cluster may be without workers."""
    import dask
    from dask.utils import parse_timedelta

    setting = dask.config.get(_SETTING, _DEFAULT_LIMIT)
    if str(setting).lower() == "none":
        return math.inf
    try:
        seconds = float(parse_timedelta(setting))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError):
        seconds = math.nan
    if not seconds >= 0:
        raise InputError(
            f"{_HOW_TO_SET}, must be a duration such as 90s or 2h, or None for no limit; "
            f"not {setting!r}."
        )
    return seconds


def describe_limit(seconds: float) -> str:
    """Return how long a wait may last, as the end of a sentence."""
    return "without a limit" if math.isinf(seconds) else f"for up to {seconds:g} s"


def ask_for_a_worker(client: "Client") -> "Future":
    """Submit a trivial task, as an adaptive cluster starts no worker until it has one.

    Such a cluster also keeps a worker for as long as the future is held.
    """
    return client.submit(int, pure=False)


def connected_workers(
    client: "Client", while_waiting: Callable[[], None] | None = None
) -> dict[str, dict[str, Any]]:
    """Return the scheduler's description of each worker by address; wait if there is none.

    `while_waiting` is called again and again, and may end the wait by raising.
    """
    limit = wait_limit()
    if workers := _workers_now(client):
        return workers
    began, has_warned, request = time.monotonic(), False, ask_for_a_worker(client)
    try:
        while not (workers := _workers_now(client)):
            if while_waiting:
                while_waiting()
            waited = time.monotonic() - began
            if waited >= limit:
                raise ResourceError(
                    f"The cluster has had no worker for {limit:g} s. See why in the workers' logs "
                    f"or the batch queue, or allow more time with {_HOW_TO_SET}. "
                    "What is already stored is kept."
                )
            if not has_warned and waited >= min(_QUIET_SECONDS, limit / 2):
                has_warned = True
                warn(
                    f"The cluster has no worker. Waiting for one {describe_limit(limit)}; "
                    f"to change that, set {_HOW_TO_SET}."
                )
            time.sleep(_POLL_SECONDS)
    finally:
        request.release()
    return workers


def scheduler_lost() -> ResourceError:
    """Return the error for a scheduler that has ended, or dropped our tasks."""
    return ResourceError(
        "The scheduler has gone away, or has cancelled the work. See its log, and start again; "
        "what is already stored is kept."
    )


def _workers_now(client: "Client") -> dict[str, dict[str, Any]]:
    # Not client.scheduler_info, which answers from memory when the scheduler has gone.
    if client.status != "running" or client.scheduler is None:
        raise scheduler_lost()
    try:
        return client.sync(client.scheduler.identity, n_workers=-1)["workers"]
    except OSError:
        raise scheduler_lost() from None
