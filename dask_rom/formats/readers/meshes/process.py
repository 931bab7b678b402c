"""Running VTK in a process of its own.

On a damaged file VTK may crash, or only print a warning and return part of the mesh. Apart from
us, it cannot take a worker down, all that it prints can be read, and threads need not take turns.
"""

import atexit
import importlib.util
import os
import pickle
import re
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress

from dask_rom.errors import require_module
from dask_rom.formats.readers.meshes.kinds import KINDS
from dask_rom.formats.readers.meshes.messages import MeshError, Question, Step

#: Long enough to bridge the gap between tasks; then the process gives its memory back.
_IDLE_SECONDS = 5
#: A line of VTK's log, of its output window, or of the XDMF library.
_COMPLAINT = re.compile(
    r"(?:(?:ERR|WARN)\| |(?:ERROR|Warning): In .*\n|XDMF Error in .*? line \d+ )"
    r"(?:vtk\w+ ?\(\w+\): )?\s*(.+)"
)
_IDLE: dict["_Process", threading.Timer] = {}
_IDLE_LOCK = threading.Lock()


def ask_vtk(question: Question) -> Step:
    """Return a step of a mesh. Raises `MeshError` if VTK crashes, fails or warns."""
    for module in ("vtkmodules", *KINDS[question.parts[0].kind].needs):
        if importlib.util.find_spec(module) is None:
            require_module(module.removesuffix("modules"), "vtk", "Reading this mesh")
    process = _take(question.version) or _Process()
    try:
        step = process.ask(question)
    except BaseException:  # after a failure, VTK's state is not to be trusted
        process.close()
        raise
    timer = threading.Timer(_IDLE_SECONDS, _retire, [process])
    timer.daemon = True
    with _IDLE_LOCK:
        _IDLE[process] = timer
        timer.start()
    return step


class _Process:
    """Answers questions through private pipes, and ends when they close, as when we are killed."""

    def __init__(self) -> None:
        self.version = ""
        self._log = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (lives as long as we do)
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.server"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=os.environ
            | {
                "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
                "OPENBLAS_NUM_THREADS": "1",
            },
        )

    def ask(self, question: Question) -> Step:
        assert self._child.stdin and self._child.stdout
        self.version = question.version
        try:
            pickle.dump(question, self._child.stdin)
            self._child.stdin.flush()
            answer = pickle.load(self._child.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            answer = None
        printed = self._printed()
        if complaint := _COMPLAINT.search(printed):
            raise MeshError(f"VTK says: {complaint[1].strip():.300}")
        if answer is None:
            last_words = " ".join(printed.split())[-200:]
            raise MeshError(
                f"VTK crashed or hung, with status {self._child.wait()}"
                f"{last_words and f' ({last_words})'}. The file may be damaged or cut short, or "
                "too large for the memory"
            )
        if isinstance(answer, str):
            raise MeshError(answer)
        return answer

    def is_running(self) -> bool:
        return self._child.poll() is None

    def close(self) -> None:
        self._child.kill()
        with suppress(OSError):
            self._child.communicate()
        self._log.close()

    def _printed(self) -> str:
        self._log.seek(0)
        text = self._log.read().decode(errors="replace")
        self._log.seek(0)
        self._log.truncate()
        return re.sub(r"\x1b\[[\d;]*m", "", text)  # VTK's log is in colour


def _take(version: str) -> _Process | None:
    """Return an idle process; if possible the one that has this file open."""
    with _IDLE_LOCK:
        if not _IDLE:
            return None
        process = max(_IDLE, key=lambda idle: idle.version == version)
        _IDLE.pop(process).cancel()
    if process.is_running():
        return process
    process.close()
    return None


def _retire(process: _Process) -> None:
    with _IDLE_LOCK:
        is_idle = _IDLE.pop(process, None) is not None
    if is_idle:
        process.close()


@atexit.register
def _retire_all() -> None:
    for process in list(_IDLE):
        _retire(process)


if hasattr(os, "register_at_fork"):  # a forked worker must not speak through its parent's pipes
    os.register_at_fork(after_in_child=_IDLE.clear)
