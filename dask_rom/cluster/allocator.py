"""Letting glibc's allocator on a worker use freed memory again.

Dask's nanny sets a trim threshold of 64 kB, which also fixes the mmap threshold at 128 kB. Then
nearly every temporary array is mapped anew, and costs a page fault for each 4 kB of it. That took
a quarter of a fit's time.
"""

import ctypes
import math
import os
import platform
from contextlib import suppress
from functools import cache

_DASKS_OWN = {"MALLOC_MMAP_THRESHOLD_": None, "MALLOC_TRIM_THRESHOLD_": "65536"}
#: The numbers of these settings in malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
#: Arrays under this share of a worker's limit come from the heap, where their pages are used again.
_HEAP_ARRAY_SHARE = 1 / 128
#: glibc refuses a higher mmap threshold.
_LARGEST_HEAP_ARRAY = 32 * 2**20
#: The heap keeps room for this many freed arrays, which is 3 % of the limit at most.
_ARRAYS_KEPT = 4


@cache
def reuse_freed_memory() -> None:
    """Raise both thresholds in this worker's process, unless the user has chosen either."""
    is_dasks = all(os.environ.get(name) == own for name, own in _DASKS_OWN.items())
    if not (is_dasks and platform.libc_ver()[0] == "glibc"):
        return
    from distributed import get_worker

    with suppress(ValueError):  # this is no worker; a nanny leaves its settings in the client too
        limit = get_worker().memory_manager.memory_limit or math.inf
        largest = int(min(limit * _HEAP_ARRAY_SHARE, _LARGEST_HEAP_ARRAY))
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, largest)
        libc.mallopt(_M_TRIM_THRESHOLD, _ARRAYS_KEPT * largest)
