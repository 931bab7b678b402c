"""How many samples and measurements an analysis takes, so that more are refused at once."""

import sys

from dask_rom.cluster.memory import Memory
from dask_rom.errors import InputError, ResourceError, format_bytes

#: This many take minutes even with the fastest model, and leave margins far below its own error.
MOST_SAMPLES = 2**24
#: Every step of the chains predicts them all, so this many take an hour or more.
MOST_MEASUREMENTS = 10**6
#: Any machine has room for this many values (128 MB), and asking for its limit is a slow import.
_ALWAYS_FITTING = 2**24


def check_count(count: int, most: int, what: str) -> None:
    """Raise if there are more than `most` of something."""
    if count > most:
        raise InputError(f"At most {most:,} {what} are taken, not {count:,}. Give fewer.")


def check_memory(values: float, purpose: str, remedy: str) -> None:
    """Raise unless this process can hold this many more numbers."""
    if values > _ALWAYS_FITTING and 8 * values > (room := _room()):
        raise ResourceError(
            f"{purpose} needs about {format_bytes(8 * values)} of memory, and this process has "
            f"{format_bytes(room)}. Try {remedy}."
        )


def _room() -> float:
    room = Memory.of_client().per_task
    if sys.platform == "linux":  # `ulimit -v`, as batch systems set it, is not among dask's limits
        import psutil

        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            room = min(room, limit - process.memory_info().vms)
    return room
