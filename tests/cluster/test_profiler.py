"""Dask's profiler beside tasks that start threads."""

import subprocess
import sys

# In a process of its own, since a deadlock holds the GIL. The profiler's call is made in a tight
# loop, and nearly every allocation collects, so that what takes hours in a fit takes a moment.
PROGRAM = """
import gc, sys, threading, time
from dask_rom import __version__
from dask_rom.cluster.workers import call_if_version

class Connection:
    def __init__(self):
        self.cycle = self

    def __del__(self):
        time.sleep(0.001)

def start_threads():
    while True:
        (thread := threading.Thread(target=int)).start()
        thread.join()

def profile():
    return sys._current_frames()

def task():
    threading.Thread(target=start_threads, daemon=True).start()
    for threshold in [1, 2, 3, 4, 5, 6, 7, 8] * 40:
        gc.set_threshold(threshold, 1)
        Connection()
        frames = profile()
    return threading.get_ident() in frames, gc.isenabled()

print(*call_if_version(__version__, task))
"""


def test_listing_frames_does_not_freeze_a_task_that_starts_threads():
    result = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=30, check=True
    )
    assert result.stdout.split() == ["True", "True"]
