"""Calling a function on several items: in turn, or as tasks that the cluster shares."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import call
from typing import Any, Protocol, TypeVar

from dask_rom.cluster.memory import Memory
from dask_rom.cluster.workers import current_client, parallel_tasks
from dask_rom.errors import ResourceError

logger = logging.getLogger(__name__)

Item = TypeVar("Item")
Result = TypeVar("Result")


class Mapper(Protocol):
    """Like `map`. What it returns does not depend on where the calls are made."""

    def __call__(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Return the function's result for each item."""


def in_turn(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Make the calls here, one after the other. That is the way inside a task."""
    return list(map(function, items))


def in_parallel(label: str, task_bytes: float) -> Mapper:
    """Return what makes the calls on the workers; or in threads, or in turn, as memory allows."""
    client = current_client()
    if client and client.nthreads() and task_bytes <= Memory.of_workers().per_task:
        return _AsTasks(label, local=False)
    if task_bytes <= Memory.of_client(parallel_tasks(local=True)).per_task:
        return _AsTasks(label, local=True)
    return in_turn


@dataclass
class _AsTasks:
    label: str
    local: bool

    def __call__(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        from dask_rom.cluster.graph import TaskGraph  # predicting needs no dask

        if len(items := list(items)) < 2:
            return in_turn(function, items)
        graph = TaskGraph(self.label, local=self.local)
        shared = graph.share(function)
        try:
            return graph.compute([graph.add(call, shared, item) for item in items])
        except ResourceError as error:
            if self.local:
                raise
            # All that it needs is here. And a candidate must not lose because a worker has died.
            logger.warning("%s goes on without the cluster. %s", self.label, error)
            self.local = True
            return in_turn(function, items)
