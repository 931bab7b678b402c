"""Files seen in the system's page cache, without the copy that a read makes."""

import ctypes
import mmap
import os
import weakref
from functools import cache

import numpy as np

#: Mapped pages are the cache's own, but they count as a process's size, by which dask and batch
#: systems judge it. With this many, a process of 1 GB still has room to work.
_MOST_BYTES = 500e6
#: The size of each mapping, by its address.
_LIVE: dict[int, int] = {}


def mapped(path: str, start: int, size: int) -> np.ndarray | None:
    """Return these bytes of a file, which must have them; or None if they may not be mapped.

    Python's `mmap` would keep a descriptor open for each, and a basis has hundreds of files.
    """
    if os.name != "posix" or sum(list(_LIVE.values())) + size > _MOST_BYTES:
        return None
    libc, before = _libc(), start % mmap.PAGESIZE
    with open(path, "rb", buffering=0) as file:  # noqa: PTH123 (a Path takes longer than the call)
        how = mmap.PROT_READ, mmap.MAP_SHARED, file.fileno()
        address = libc.mmap(None, before + size, *how, start - before)
    if address == -1:
        return None
    memory, _LIVE[address] = (ctypes.c_char * (before + size)).from_address(address), before + size
    # At exit a thread may still be reading, and the system unmaps everything anyway.
    weakref.finalize(memory, lambda: libc.munmap(address, _LIVE.pop(address))).atexit = False
    return np.frombuffer(memoryview(memory).toreadonly(), np.uint8, offset=before)


@cache
def _libc() -> ctypes.CDLL:
    libc, address, size = ctypes.CDLL(None), ctypes.c_void_p, ctypes.c_size_t
    libc.mmap.argtypes = address, size, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long
    libc.mmap.restype = ctypes.c_ssize_t
    libc.munmap.argtypes = address, size
    return libc
