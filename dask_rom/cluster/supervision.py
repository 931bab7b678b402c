"""Watching over a cluster while a graph runs on it, as workers come and go."""

import asyncio
import concurrent.futures
from contextlib import suppress
from typing import Any

from distributed import Client, Future, WorkerPlugin

from dask_rom.cluster.waiting import connected_workers, scheduler_lost
from dask_rom.cluster.workers import check_cluster, check_version, version_finder

#: The name of our plugin, and of the scheduler's log to which it writes.
_TOPIC = "dask_rom-versions"
#: How soon trouble is noticed. The end of a graph is noticed at once.
_POLL_SECONDS = 1


class Supervisor:
    """Checks a cluster before a graph is submitted to it, and until the graph's result is here."""

    def __init__(self, client: Client) -> None:
        self._client = client
        check_cluster(client)
        with suppress(OSError):  # a worker died as it was told; the scheduler has the plugin
            client.register_plugin(_version_reporter(), name=_TOPIC)
        self._earlier = self._reports()

    def result(self, future: Future) -> Any:
        """Return a future's result; raise if a wrong worker joins, or there is none for long."""

        async def fetch() -> Any:
            return await future

        # Unlike future.result(timeout), this does not start a large download anew at each poll.
        fetching = asyncio.run_coroutine_threadsafe(fetch(), future.client.loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([fetching], _POLL_SECONDS).done:
                connected_workers(self._client, while_waiting=self._check_newcomers)
                self._check_newcomers()
            self._check_newcomers()  # first, as a newcomer may be why the graph has failed
            return fetching.result()
        except concurrent.futures.CancelledError:
            raise scheduler_lost() from None
        finally:
            fetching.cancel()

    def _check_newcomers(self) -> None:
        for _, worker, version in sorted(self._reports() - self._earlier):
            check_version(version, f"worker {worker}")

    def _reports(self) -> set[tuple[float, str, str]]:
        if self._client.status != "running":
            raise scheduler_lost()
        try:
            events = self._client.get_events(_TOPIC)
        except OSError:
            raise scheduler_lost() from None
        return {(when, *report) for when, report in events}


def _version_reporter() -> WorkerPlugin:
    """Return a plugin by which each worker tells its version before it takes any task.

    Asking would be too late: a worker without dask_rom dies of the first task that it is sent.
    The plugin changes nothing on a worker, so it can stay on a cluster that others use too.
    """
    installed_version = version_finder()

    class VersionReporter(WorkerPlugin):  # nested, so that it is sent by value
        idempotent = True

        async def setup(self, worker: Any) -> None:
            report = (worker.address, installed_version())
            await worker.scheduler.log_event(topic=_TOPIC, msg=report)

    return VersionReporter()
