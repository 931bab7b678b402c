"""Progress bars on stderr, for the task graphs that a command runs."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

from distributed import Future
from distributed.diagnostics.progressbar import ProgressBar
from rich.console import Console
from rich.progress import Progress, TaskID, TimeElapsedColumn

from dask_rom.cluster.graph import watched_by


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

    def watch(label: str, future: Future) -> None:
        with bar(label) as task:
            if console.is_terminal:
                future.client.sync(_Feed(future, partial(display.update, task)).listen)

    with display, watched_by(watch):
        yield bar


class _Feed(ProgressBar):
    """Passes on the scheduler's count of the tasks that a future still waits for."""

    def __init__(self, future: Future, update: Callable[..., None]) -> None:
        super().__init__([future], interval="100ms")
        self._update = update

    def _draw_bar(self, remaining: int, all: int, **_: Any) -> None:
        self._update(completed=all - remaining, total=all or None)
