"""Keeping dask's profiler from freezing a process under Python 3.11.

The profiler calls `sys._current_frames` a hundred times a second. That holds the interpreter's
list of threads, and may collect garbage, whose finalisers let other threads run. If one of those
starts a thread, as our requests to a bucket do, each waits for the other for ever
(https://github.com/python/cpython/issues/106883). CPython's own remedy is to pause the collector
during the call, but it came too late for most installations of 3.11.
"""

import gc
import sys
import threading
from functools import cache
from types import FrameType


@cache
def prevent_profiler_deadlock() -> None:
    """Pause the garbage collector whenever this process lists its threads' frames."""
    if sys.version_info >= (3, 12):  # which never collects inside a C function
        return
    # Two threads of a worker call it, and neither may resume the collector under the other.
    lock = threading.RLock()
    current_frames = sys._current_frames  # noqa: SLF001 (it is documented)

    def without_collecting() -> dict[int, FrameType]:
        with lock:
            was_enabled = gc.isenabled()
            gc.disable()
            try:
                return current_frames()
            finally:
                if was_enabled:
                    gc.enable()

    sys._current_frames = without_collecting  # noqa: SLF001
