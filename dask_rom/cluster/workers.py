"""Finding the current cluster, and checking its workers before heavy work."""

import logging
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from dask_rom._version import __version__
from dask_rom.errors import DaskRomError, ResourceError

if TYPE_CHECKING:
    from distributed import Client

Error = TypeVar("Error", bound=Exception)
_UNLOGGED: set[str] = set()


def current_client() -> "Client | None":
    """Return the client that dask would compute on, if it would use one."""
    if "distributed" not in sys.modules:
        return None
    from dask.base import get_scheduler
    from distributed import Client

    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def parallel_tasks() -> int:
    """Return how many tasks can run at once."""
    from dask.system import CPU_COUNT

    client = current_client()
    return max(1, sum(client.nthreads().values())) if client else CPU_COUNT


def check_workers(probe: Callable[[], None] | None = None) -> None:
    """Raise unless every worker has this version of dask_rom, and `probe` passes on it."""
    client = current_client()
    if client is None:
        return

    def installed_version() -> str:  # nested, so that it is sent by value and needs no dask_rom
        try:
            return str(__import__("dask_rom").__version__)
        except ImportError:
            return "not installed"

    for worker, version in client.run(installed_version).items():
        if version != __version__:
            raise ResourceError(
                f"dask_rom is {__version__} here but {version} on worker {worker}. "
                "Install the same version everywhere."
            )
    if probe is not None:
        for worker, problem in client.run(_problem_of, probe).items():
            if problem:
                raise ResourceError(f"On worker {worker}: {problem}")


async def _problem_of(probe: Callable[[], None]) -> str | None:
    import asyncio

    try:
        await asyncio.to_thread(probe)  # a slow store must not stop the worker's heartbeat
    except DaskRomError as error:
        return str(error)
    return None


def unlogged(error: Error) -> Error:
    """Return an error that the client will act on, so that no worker logs it as a failure."""
    logger, name = logging.getLogger("distributed.worker"), type(error).__name__
    if name not in _UNLOGGED:
        _UNLOGGED.add(name)
        logger.addFilter(lambda record: f"{name}(" not in record.getMessage())
    return error
