"""Starting or joining the cluster that a command runs on."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path

from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

from dask_rom.cli.progress import progress_bars
from dask_rom.cluster.waiting import ask_for_a_worker, describe_limit, wait_limit
from dask_rom.cluster.workers import check_cluster
from dask_rom.errors import InputError, ResourceError
from dask_rom.logs import stage

logger = logging.getLogger(__name__)

#: A scheduler that is up answers at once, so a wrong address should not cost a long wait.
_CONNECT_SECONDS = 10
#: With less, a worker has room for little beside its libraries.
_SMALLEST_DEFAULT_WORKER = 1e9


@contextmanager
def cluster(workers: int | None, memory_limit: str | None, scheduler: str | None) -> Iterator[None]:
    """Make a cluster current, with progress bars, and stop whatever was started afterwards."""
    if scheduler and (workers is not None or memory_limit):
        raise InputError(
            "--workers and --memory-limit describe a local cluster, not --scheduler's."
        )
    if workers == 0 and memory_limit:
        raise InputError("--memory-limit needs workers.")
    limit = wait_limit()
    with ExitStack() as stack:
        status = stack.enter_context(progress_bars())
        if scheduler:
            client = stack.enter_context(_join(scheduler))
            # Held to the end, so that an adaptive cluster keeps a worker between two graphs.
            stack.callback(ask_for_a_worker(client).release)
            with status(f"Waiting for a worker, {describe_limit(limit)}"):
                check_cluster(client)
        elif workers != 0:
            with status("Starting workers"), stage(logger, "Starting workers"):
                local = stack.enter_context(_start(workers, memory_limit))
                client = stack.enter_context(Client(local))
        if workers != 0 and logger.isEnabledFor(logging.INFO):
            _log_cluster(client)
        try:
            yield
        except KeyboardInterrupt:
            logging.disable()  # dask would report each task that is cut short
            raise


@contextmanager
def _start(workers: int | None, memory_limit: str | None) -> Iterator[LocalCluster]:
    try:
        limit = parse_bytes(memory_limit) if memory_limit else None
    except ValueError:
        raise InputError(
            f"--memory-limit must be a size such as 2GB, not {memory_limit!r}."
        ) from None
    if limit is not None and limit < 3e8:
        raise ResourceError(f"A worker needs 300 MB to start, and has {memory_limit}. Try 1GB.")
    fitting = int(MEMORY_LIMIT // (limit or _SMALLEST_DEFAULT_WORKER))
    count = workers or max(1, min(CPU_COUNT, fitting))
    worker_bytes = limit or MEMORY_LIMIT // count
    with (
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            memory_limit=worker_bytes,
            preload=["dask_rom.cli.worker_setup"],
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            # Unless more is asked for, a task's error is reported once, by us.
            silence_logs=logging.WARNING if logger.isEnabledFor(logging.INFO) else logging.CRITICAL,
        ) as local,
    ):
        yield local


def _log_cluster(client: Client) -> None:
    """Say what the cluster is, and have its workers send their retries to our log."""
    logger.info("The cluster has %d threads", sum(client.nthreads().values()))
    if find_spec("bokeh"):
        logger.info("Its dashboard is at %s", client.dashboard_link)
    client.forward_logging("dask_rom")  # undoing it would cut off other clients too


def _join(scheduler: str) -> Client:
    try:
        if Path(scheduler).is_file():
            return Client(scheduler_file=scheduler, timeout=_CONNECT_SECONDS)
        if ":" not in scheduler:
            raise InputError(f"--scheduler {scheduler} is neither a file nor an address HOST:PORT.")
        return Client(scheduler, timeout=_CONNECT_SECONDS)
    except InputError:
        raise
    except (OSError, TypeError, ValueError) as error:
        raise ResourceError(f"Cannot join the scheduler {scheduler}: {error}") from None
