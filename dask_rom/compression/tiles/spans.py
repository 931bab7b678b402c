"""Sharing a pass over a stack's tiles among tasks, by its work and by the size of the cluster."""

import math
from collections.abc import Callable
from typing import Any

from dask_rom.cluster.graph import Adder
from dask_rom.compression.tiles.row_space import GRAMS_PER_SUM, StripStack, merge_gram_or_r
from dask_rom.compression.tiles.tiling import TILE_CELLS, TILES_PER_STRIP

#: What a core does in a second, roughly: operations in a product, and bytes read from a disk.
_OPERATIONS_PER_SECOND = 40e9
_BYTES_PER_SECOND = 2e9
#: A task of this length costs the scheduler 2 % of its time, and holds nobody up for long.
_TASK_SECONDS = 0.1
#: To give every thread work, tasks may be as short as this.
_SHORTEST_SECONDS = 0.01
#: Each thread gets at least this many tasks, so that they share out evenly.
_FEWEST_PER_THREAD = 2
#: More than this many gain nothing, and each has a Gram matrix to send.
_MOST_PER_THREAD = 64
#: Below this size, asking a disk for data takes longer than getting it.
_DISK_REQUEST_BYTES = 2**17
#: A bucket takes as long to answer a smaller request, and charges as much.
_SMALLEST_REQUEST_BYTES = 2**16


def tiles_per_task(stack: StripStack, threads: int) -> int:
    """Return how many tiles of a strip one task takes: a power of two."""
    tiles, height = sum(map(len, stack.tiling.strips)), sum(rows.height for rows in stack.parts)
    if stack.remote:
        wanted, least = float(TILES_PER_STRIP), _SMALLEST_REQUEST_BYTES / stack.request_bytes
    else:
        seconds = TILE_CELLS * height**2 / _OPERATIONS_PER_SECOND
        seconds += stack.tile_bytes / _BYTES_PER_SECOND
        wanted = max(_TASK_SECONDS / seconds, _DISK_REQUEST_BYTES / stack.request_bytes)
        least = _SHORTEST_SECONDS / seconds
    step = min(wanted, tiles / (_FEWEST_PER_THREAD * threads))
    step = max(step, least, tiles / (_MOST_PER_THREAD * threads), 1)
    return min(2 ** int(math.log2(step)), TILES_PER_STRIP)


def add_sum(add: Adder, grams: list[Any], last: Callable[..., Any], *args: Any) -> Any:
    """Add the tasks that merge Gram matrices, of which the last is ``last(the rest, *args)``."""
    while len(grams) > GRAMS_PER_SUM:
        groups = (grams[i : i + GRAMS_PER_SUM] for i in range(0, len(grams), GRAMS_PER_SUM))
        grams = [add(merge_gram_or_r, group) if len(group) > 1 else group[0] for group in groups]
    return add(last, grams, *args)
