"""A small program that runs a user's command, and cleans up after it whatever becomes of us.

    python supervisor.py SCRATCH FOLDER LOG CORES COMMAND...

A process that is killed with SIGKILL can stop nothing, but its pipes close. So this one, in a
session of its own, watches its standard input. When the command ends, it stops what the command
has left running, and prints the exit status, a tab, and the names of those that were at work. When
its input closes, it stops whatever still runs and deletes the scratch folder. It imports nothing
of dask_rom, to start quickly.
"""

import ctypes
import os
import select
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

#: From <linux/prctl.h>: orphans become our children, so that no daemon or MPI rank gets away.
_PR_SET_CHILD_SUBREAPER = 36
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGHUP, signal.SIGINT)
#: The longest that the end of a command goes unnoticed.
_POLL_SECONDS = 0.02
#: A process may start another while it is being killed, so killing is repeated.
_KILLING_ROUNDS = 10
#: Each round waits this long. A process that outlasts them all is given up.
_SECONDS_TO_DIE = 0.5
#: Between SIGTERM and SIGKILL: time to give back a licence, or to cancel a job in a queue.
_SECONDS_TO_STOP = 10
#: What a command leaves running has this long to end by itself, as a tee does.
_SECONDS_TO_FINISH = 1


def supervise(scratch: str, folder: str, log: str, cores: str, *command: str) -> None:
    """Run the command in the folder and on the cores, with its output going to the log."""
    parent = os.getppid()
    if sys.platform == "linux":
        if cores:
            os.sched_setaffinity(0, map(int, cores.split(",")))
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
        _wait_for_descendants(_SECONDS_TO_FINISH)
        busy = {name for process in _descendants() if (name := _name_if_busy(process, scratch))}
        _stop_descendants()
        print(status, ", ".join(sorted(busy)), sep="\t", flush=True)
        while not _is_let_go(parent):
            pass
    finally:
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        _stop_descendants()
        shutil.rmtree(scratch, ignore_errors=True)
        os.killpg(0, signal.SIGKILL)  # ourselves; and outside Linux, the command's orphans


def _is_let_go(parent: int) -> bool:
    """Wait a moment, and return whether our input has closed or our parent has died."""
    return bool(select.select([sys.stdin], [], [], _POLL_SECONDS)[0]) or os.getppid() != parent


def _descendants() -> list[psutil.Process]:
    """Return the processes below us that have not ended."""
    return psutil.wait_procs(psutil.Process().children(recursive=True), 0)[1]


def _wait_for_descendants(seconds: float) -> None:
    end = time.monotonic() + seconds
    while _descendants() and time.monotonic() < end:
        time.sleep(_POLL_SECONDS)


def _name_if_busy(process: psutil.Process, scratch: str) -> str | None:
    """Return a process's name if it computes, or writes to the run's files, as no daemon does."""
    with suppress(psutil.Error):
        own = [
            f for f in process.open_files() if Path(f.path).is_relative_to(Path(scratch).resolve())
        ]
        is_writing = any(getattr(file, "mode", "w") != "r" for file in own)
        if is_writing or process.status() in (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP):
            return process.name()
    return None


def _stop_descendants() -> None:
    """Ask once, so that what a trap then starts may finish; and kill those that stay."""
    rounds = [
        (signal.SIGTERM, _SECONDS_TO_STOP),
        *[(signal.SIGKILL, _SECONDS_TO_DIE)] * _KILLING_ROUNDS,
    ]
    for number, seconds in rounds:
        if not (descendants := _descendants()):
            return
        for process in descendants:
            with suppress(psutil.Error):
                process.send_signal(number)
        _wait_for_descendants(seconds)


if __name__ == "__main__":
    supervise(*sys.argv[1:])
