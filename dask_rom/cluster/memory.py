"""How much memory a task may use, and the blocks that follow from it."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from dask_rom.cluster.waiting import connected_workers
from dask_rom.cluster.workers import ask_workers, current_client, unlogged
from dask_rom.errors import TooLargeError, format_bytes

if TYPE_CHECKING:
    from distributed import Client

#: A worker's size with our libraries loaded and no data.
_IDLE_WORKER_BYTES = 200e6
#: Dask pauses a worker at this share of its limit.
_USABLE_SHARE = 0.8
#: Larger blocks are no faster.
LARGEST_BLOCK_BYTES = 32 * 2**20
#: Smaller blocks cost more to schedule than to compress.
_SMALLEST_BLOCK_BYTES = 2**20
#: Room for a block's working copies, and for the results that wait beside it.
_BLOCKS_PER_TASK = 12


@dataclass(frozen=True)
class Memory:
    """The memory of the tightest worker, or of this process when there is no cluster."""

    limit: float
    threads: int
    holder: str
    #: The field that refusals are about.
    subject: str = ""

    @classmethod
    def of_client(cls, threads: int = 1) -> "Memory":
        """Return this process's limit, control groups included."""
        from distributed.system import MEMORY_LIMIT

        return cls(MEMORY_LIMIT, threads, "this process")

    @classmethod
    def of_workers(cls) -> "Memory":
        """Return the limit under which tasks will run. On a cluster, this waits for a worker."""
        from dask.system import CPU_COUNT

        client = current_client()
        if client is None:
            return cls.of_client(CPU_COUNT)
        limits: list[Memory] = []
        while not limits:  # again if the only worker has left before it could answer
            limits = _worker_limits(client)
        return min(limits, key=lambda memory: memory.per_task)

    def about(self, subject: str) -> "Memory":
        """Return the same limit, whose refusals are about this field."""
        return replace(self, subject=subject)

    @property
    def per_task(self) -> float:
        """Bytes that each of the tasks running at once may use."""
        return (self.limit * _USABLE_SHARE - _IDLE_WORKER_BYTES) / self.threads

    @property
    def block_bytes(self) -> int:
        """The size of block to aim for."""
        fitting = self.per_task / _BLOCKS_PER_TASK
        return int(min(LARGEST_BLOCK_BYTES, max(_SMALLEST_BLOCK_BYTES, fitting)))

    def require(self, task_bytes: float, purpose: str, remedy: str) -> None:
        """Raise unless every thread can run a task of `task_bytes` at once."""
        if task_bytes > self.per_task:
            needed = (task_bytes * self.threads + _IDLE_WORKER_BYTES) / _USABLE_SHARE
            raise unlogged(
                TooLargeError(
                    f"{purpose} needs {format_bytes(needed)}, and {self.holder} has "
                    f"{format_bytes(self.limit)}. Try {remedy}, or more memory (--memory-limit).",
                    self.subject,
                )
            )


def _worker_limits(client: "Client") -> list[Memory]:
    """Return each worker's limit. One that has none shares its machine with the others on it."""
    workers = connected_workers(client)
    limits = [
        Memory(worker["memory_limit"], worker["nthreads"], "a worker")
        for worker in workers.values()
        if worker["memory_limit"]
    ]
    if len(limits) == len(workers):
        return limits

    def machine_bytes() -> int:  # nested, so that it is sent by value and needs no dask_rom
        from distributed.system import MEMORY_LIMIT

        return MEMORY_LIMIT

    for address, size in ask_workers(client, machine_bytes).items():
        if address in workers and not workers[address]["memory_limit"]:
            worker = workers[address]
            neighbours = sum(other["host"] == worker["host"] for other in workers.values())
            limits.append(Memory(size / neighbours, worker["nthreads"], "a worker"))
    return limits


def block_shape(shape: tuple[int, ...], elements: int, *, leading: int = 1) -> tuple[int, ...]:
    """Return a block of about `elements` at most, cut along the earliest axes and evenly.

    The block keeps `leading` steps of the first axis if cutting later axes allows it.
    """
    if not shape:
        return ()
    steps = min(shape[0], max(leading, elements // math.prod(shape[1:])), max(elements, 1))
    steps = math.ceil(shape[0] / math.ceil(shape[0] / steps))
    return (steps, *block_shape(shape[1:], elements // steps))
