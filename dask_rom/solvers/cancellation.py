"""How a long task learns that nobody waits for it any more. Dask never stops a running task."""

from contextlib import suppress
from uuid import uuid4

from distributed import get_worker

from dask_rom.cluster.workers import unlogged
from dask_rom.errors import DaskRomError

#: How often a waiting task should check: soon enough for Ctrl-C, and it costs nothing.
CHECK_SECONDS = 0.2
#: The tokens that were cancelled in this process, for tasks that run in its threads.
_CANCELLED: set[str] = set()


class AbandonedError(DaskRomError):
    """The call that a task works for has ended. That is no failure of its run."""


class CancellationToken:
    """Ties tasks to a `with` block on the client. It is sent to the workers."""

    def __init__(self) -> None:
        self._name = uuid4().hex

    def __enter__(self) -> "CancellationToken":
        return self

    def __exit__(self, *_error: object) -> None:
        _CANCELLED.add(self._name)

    def check(self) -> None:
        """Raise in a task whose client has left the block, or has died."""
        if self._name in _CANCELLED or _is_cancelled():
            raise unlogged(AbandonedError("The run was cancelled."))


def _is_cancelled() -> bool:
    """Return whether the scheduler has cancelled this task, as it does when a client is lost."""
    with suppress(ValueError):  # not on a worker
        worker = get_worker()
        task = worker.state.tasks.get(worker.get_current_task())
        return task is None or task.state == "cancelled"
    return False
