"""Finding the current cluster, and checking its workers before heavy work."""

import logging
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from dask_rom._version import __version__
from dask_rom.cluster.allocator import reuse_freed_memory
from dask_rom.cluster.profiler import prevent_profiler_deadlock
from dask_rom.cluster.waiting import connected_workers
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


def parallel_tasks(*, local: bool = False) -> int:
    """Return how many tasks can run at once: on the cluster, unless they are `local`."""
    from dask.system import CPU_COUNT

    client = None if local else current_client()
    return max(1, sum(client.nthreads().values())) if client else CPU_COUNT


def check_workers(probe: Callable[[], None] | None = None) -> None:
    """Raise unless the cluster has this version of dask_rom, and `probe` passes on every worker.

    If there is no worker yet, this waits for one.
    """
    client = current_client()
    if client is None:
        return
    check_cluster(client)
    if probe is not None:
        for worker, problem in ask_workers(client, _problem_of, probe).items():
            if problem:
                raise ResourceError(f"On worker {worker}: {problem}")


def check_cluster(client: "Client") -> None:
    """Wait for a worker, and raise unless the workers and the scheduler have this version."""
    prevent_profiler_deadlock()  # a local scheduler profiles this process
    installed_version = version_finder()

    def check_scheduler() -> None:  # it unpickles our graphs, so it needs dask_rom too
        check_version(client.run_on_scheduler(installed_version), "the scheduler")

    connected_workers(client, while_waiting=check_scheduler)
    for worker, version in ask_workers(client, installed_version).items():
        check_version(version, f"worker {worker}")
    check_scheduler()


def ask_workers(client: "Client", function: Callable[..., Any], *args: Any) -> dict[str, Any]:
    """Call a function on every worker, and return the answers of those that live to give one."""
    answers = {}
    for worker, answer in client.run(function, *args, on_error="return").items():
        if isinstance(answer, OSError):  # the connection broke; dask does without that worker
            continue
        if isinstance(answer, Exception):
            raise answer
        answers[worker] = answer
    return answers


def version_finder() -> Callable[[], str]:
    """Return a function that tells the version of dask_rom wherever it is called."""

    def installed_version() -> str:  # nested, so that it is sent by value and needs no dask_rom
        try:
            return str(__import__("dask_rom").__version__)
        except (AttributeError, ImportError):  # any folder called dask_rom can be imported
            return "not installed"

    return installed_version


def check_version(version: str, place: str) -> None:
    """Raise unless `version`, which was found in `place`, is the one that runs here."""
    if version != __version__:
        raise _other_version(__version__, version, place)


def call_if_version(version: str, function: Callable[..., Any], *args: Any) -> Any:
    """Run a task, unless this worker's dask_rom is not the client's `version`.

    So a wrong worker that joins in mid-graph stores nothing in the moment before it is noticed.
    """
    if version != __version__:
        from distributed import get_worker

        raise _other_version(version, __version__, f"worker {get_worker().address}")
    reuse_freed_memory()
    prevent_profiler_deadlock()
    return function(*args)


def _other_version(ours: str, theirs: str, place: str) -> ResourceError:
    return ResourceError(
        f"dask_rom is {ours} here but {theirs} on {place}. Install the same version everywhere."
    )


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
