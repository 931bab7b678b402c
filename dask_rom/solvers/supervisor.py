"""A small program that runs a user's command, and cleans up after it whatever becomes of us.

    python supervisor.py SCRATCH FOLDER LOG COMMAND...

A process that is killed with SIGKILL can stop nothing, but its pipes close. So this one, in a
session of its own, watches its standard input. When the command ends, it kills what the command
has left running and prints the exit status. When its input closes, it kills whatever still runs
and deletes the scratch folder. It imports nothing of dask_rom, to start quickly.
"""

import ctypes
import os
import select
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

#: From <linux/prctl.h>: orphans become our children, so that no daemon or MPI rank gets away.
_PR_SET_CHILD_SUBREAPER = 36
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGHUP, signal.SIGINT)
#: The longest that the end of a command goes unnoticed.
_POLL_SECONDS = 0.02
#: A process may start another while it is being killed. One that cannot be killed is given up.
_KILLING_ROUNDS, _SECONDS_TO_DIE = 10, 0.5


def supervise(scratch: str, folder: str, log: str, *command: str) -> None:
    """Run the command in the folder, with its output going to the log."""
    parent = os.getppid()
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    # As a batch system's SIGTERM may reach every process, it must not skip the cleaning up.
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: sys.exit(1))
    try:
        with Path(log).open("wb") as file:
            try:
                process = subprocess.Popen(
                    command, cwd=folder, stdin=subprocess.DEVNULL, stdout=file, stderr=file
                )
            except OSError as error:
                status = error.strerror or str(error)
            else:
                while process.poll() is None:
                    if _is_let_go(parent):
                        return
                status = str(process.returncode)
        _kill_descendants()
        print(status, flush=True)
        while not _is_let_go(parent):
            pass
    finally:
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        _kill_descendants()
        shutil.rmtree(scratch, ignore_errors=True)
        os.killpg(0, signal.SIGKILL)  # ourselves; and outside Linux, the command's orphans


def _is_let_go(parent: int) -> bool:
    """Wait a moment, and return whether our input has closed or our parent has died."""
    return bool(select.select([sys.stdin], [], [], _POLL_SECONDS)[0]) or os.getppid() != parent


def _kill_descendants() -> None:
    for _ in range(_KILLING_ROUNDS):
        if not (descendants := psutil.Process().children(recursive=True)):
            return
        for process in descendants:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(descendants, _SECONDS_TO_DIE)


if __name__ == "__main__":
    supervise(*sys.argv[1:])
