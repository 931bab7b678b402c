"""Progress bars on stderr, for the task graphs that a command runs."""

import asyncio
import concurrent.futures
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

from distributed import Future
from distributed.diagnostics.progressbar import ProgressBar
from rich.console import Console
from rich.progress import Progress, TaskID, TimeElapsedColumn

from dask_rom.cluster.graph import watched_by

#: The longest wait for the scheduler's last count of a finished graph, if it is busy.
_LAST_COUNT_SECONDS = 5


@contextmanager
def progress_bars() -> Iterator[Callable[[str], AbstractContextManager[TaskID]]]:
    """Draw a bar for each graph; in a log file, write a line. Yields a maker of further bars."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns()[:3], TimeElapsedColumn())
    display = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    logged = [""]

    @contextmanager
    def bar(label: str) -> Iterator[TaskID]:
        if not console.is_terminal and label not in logged[-3:]:
            logged.append(label)
            print(f"{label}...", file=sys.stderr, flush=True)
        task = display.add_task(label, total=None)
        try:
            yield task
        finally:
            display.remove_task(task)

    @contextmanager
    def watch(label: str, future: Future) -> Iterator[None]:
        with bar(label) as task:
            update = partial(display.update, task)
            with _Feed(future, update).running() if console.is_terminal else nullcontext():
                yield

    with display, watched_by(watch):
        yield bar


class _Feed(ProgressBar):
    """Passes on the scheduler's count of the tasks that a future still waits for."""

    def __init__(self, future: Future, update: Callable[..., None]) -> None:
        super().__init__([future], future.client.scheduler.address, interval="100ms")
        self._loop = future.client.loop.asyncio_loop
        self._update = update

    @contextmanager
    def running(self) -> Iterator[None]:
        """Listen in the background, so that the caller is free to watch over the cluster."""
        listening = asyncio.run_coroutine_threadsafe(self.listen(), self._loop)
        try:
            yield
            # The scheduler would look for ever for a future that is released before the feed began.
            concurrent.futures.wait([listening], _LAST_COUNT_SECONDS)
        finally:
            listening.cancel()

    def _draw_bar(self, remaining: int, all: int, **_: Any) -> None:
        with suppress(KeyError):  # a count may arrive just after its bar was removed
            self._update(completed=all - remaining, total=all or None)
