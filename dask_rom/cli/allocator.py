"""Settings for glibc's allocator in the workers of the command's own cluster.

Dask's nanny sets a trim threshold of 64 kB, which also fixes the mmap threshold at 128 kB. Then
nearly every temporary array is mapped anew, and costs a page fault for each 4 kB of it.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import dask

_SETTING = "distributed.nanny.pre-spawn-environ"
_MMAP = "MALLOC_MMAP_THRESHOLD_"
_TRIM = "MALLOC_TRIM_THRESHOLD_"
_DASKS_OWN = {_MMAP: None, _TRIM: 65536}
#: Arrays under this share of a worker's limit come from the heap, where their pages are used again.
_HEAP_ARRAY_SHARE = 1 / 128
#: glibc ignores a higher mmap threshold.
_LARGEST_HEAP_ARRAY = 32 * 2**20
#: The heap keeps room for this many freed arrays, which is 3 % of the limit at most.
_ARRAYS_KEPT = 4


@contextmanager
def reusing_memory(worker_bytes: int) -> Iterator[None]:
    """Raise both thresholds for the nannies that are made within, unless the user set either."""
    configured = dask.config.get(_SETTING)
    if any(name in os.environ or configured.get(name) != own for name, own in _DASKS_OWN.items()):
        yield
        return
    largest = min(int(worker_bytes * _HEAP_ARRAY_SHARE), _LARGEST_HEAP_ARRAY)
    thresholds = {_MMAP: largest, _TRIM: _ARRAYS_KEPT * largest}
    try:
        with dask.config.set({_SETTING: configured | thresholds}):
            yield
    finally:
        for name in thresholds:  # nannies leave them here, where they would pass for the user's
            os.environ.pop(name, None)
