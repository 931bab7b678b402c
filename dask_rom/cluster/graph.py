"""Building and running a dask task graph.

`dask.delayed` would do, but it searches every argument for collections and adds a graph layer
per task, which costs more than many of our tasks do.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, List, Task, TaskRef
from distributed import Client, Future, KilledWorker
from threadpoolctl import threadpool_limits

from dask_rom._version import __version__
from dask_rom.cluster.supervision import Supervisor
from dask_rom.cluster.workers import call_if_version, current_client
from dask_rom.errors import ResourceError
from dask_rom.logs import stage

logger = logging.getLogger(__name__)

#: `TaskGraph.add`, or `call_now` where the same steps run inside one task.
Adder = Callable[..., Any]
#: Must not wait for the future. A context that it returns lasts for as long as the graph runs.
Watcher = Callable[[str, Future], AbstractContextManager[Any] | None]
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
#: Dask advises scattering what makes a graph large; `TaskGraph.share` has a reason not to.
_NO_SIZE_WARNING = {"distributed.admin.large-graph-warning-threshold": "1 PB"}


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Hand the label and future of each graph that runs on a cluster to `watcher`."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def call_now(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function at once, in place of adding it to a graph."""
    return function(*args)


class TaskGraph:
    """Tasks that refer to each other's results.

    Parameters
    ----------
    label : str
        What the graph does, for progress bars and errors.
    local : bool
        Run in this process even if there is a cluster, because the data is here.
    """

    def __init__(self, label: str, *, local: bool = False) -> None:
        self._label = label
        self._client = None if local else current_client()
        self._scheduler = "threads" if local and current_client() else None
        self._token = uuid4().hex
        self._tasks: dict[Any, Any] = {}
        self._priorities: dict[Any, int] = {}
        self._has_shared = False

    def add(self, function: Callable[..., Any], *args: Any, priority: int = 0) -> TaskRef:
        """Add a call. Arguments that are references, or lists of them, become results."""
        key = self._new_key(function.__name__)
        nested = [List(*arg) if isinstance(arg, list) else arg for arg in args]
        self._tasks[key] = Task(key, call_if_version, __version__, function, *nested)
        if priority:
            self._priorities[key] = priority
        return TaskRef(key)

    def share(self, value: Any) -> TaskRef:
        """Put a large value into the graph once; each worker that needs it gets one copy.

        The scheduler keeps the value while the graph runs, and so can replace a copy that is lost.
        A scattered value would be gone with its worker, and all the work with it.
        """
        self._has_shared = True
        return self.constant(value)

    def constant(self, value: Any) -> TaskRef:
        """Put a value that many tasks need into the graph once."""
        key = self._new_key("constant")
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def map_blocks(self, function: Callable[..., Any], array: da.Array, *args: Any) -> np.ndarray:
        """Add ``function(block, start, *args)`` for each block, and return a grid of references.

        The call is fused with the task that makes the block, so blocks neither pile up nor travel.
        """
        starts = [np.cumsum((0, *sizes)).tolist() for sizes in array.chunks]
        call = _OnBlock(function, starts)
        shared = [
            Delayed(arg.key, {arg.key: self._tasks[arg.key]}) if type(arg) is TaskRef else arg
            for arg in args
        ]
        mapped = da.map_blocks(
            call,
            array,
            *shared,
            name=self._new_key(function.__name__)[0] + uuid4().hex[:8],
            chunks=(1,) * array.ndim,
            meta=np.empty((0,) * array.ndim, object),
        )
        self._tasks.update(mapped.__dask_optimize__(mapped.dask, mapped.__dask_keys__()))
        grid = np.empty(array.numblocks, object)
        for index in np.ndindex(grid.shape):
            grid[index] = TaskRef((mapped.name, *index))
        return grid

    def compute(self, results: Sequence[TaskRef]) -> list[Any]:
        """Run what the results need, and return them."""
        key = self.add(list, list(results)).key
        priorities = self._priorities
        notes = {"priority": lambda key: priorities.get(key, 0)} if priorities else None
        layer = MaterializedLayer(self._tasks, annotations=notes)
        root = Delayed(key, HighLevelGraph({"all": layer}, {"all": set()}), layer="all")
        with stage(logger, f"{self._label} ({len(self._tasks):,} tasks)"):
            if self._client:
                return self._compute_on(self._client, root)
            with threadpool_limits(1):  # dask's threads already fill the cores
                return dask.compute(root, scheduler=self._scheduler)[0]

    def _compute_on(self, client: Client, root: Delayed) -> list[Any]:
        supervisor, watcher = Supervisor(client), _watcher.get()
        with dask.config.set(_NO_SIZE_WARNING if self._has_shared else {}):
            future = client.compute(root)
        try:
            watching = watcher(self._label, future) if watcher else None
            with watching or nullcontext():
                return supervisor.result(future)
        except KilledWorker:
            raise ResourceError(
                f"{self._label}: workers died again and again on one task, most often for lack "
                "of memory. Give each worker more (--memory-limit), and see their logs."
            ) from None
        finally:
            future.release()

    def _new_key(self, name: str) -> tuple[str, int]:
        return f"{name.strip('_')}-{self._token}", len(self._tasks)


class _OnBlock:
    """Calls a function with a block and the index of the block's first element."""

    def __init__(self, function: Callable[..., Any], starts: list[list[int]]) -> None:
        self.function = function
        self.starts = starts
        self.version = __version__

    def __call__(self, block: Any, *args: Any, block_id: tuple[int, ...] = ()) -> Any:
        start = tuple(axis[i] for axis, i in zip(self.starts, block_id, strict=True))
        return call_if_version(self.version, self.function, block, start, *args)
