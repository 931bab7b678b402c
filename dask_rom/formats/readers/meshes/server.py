"""The program that VTK's process runs: it answers questions until its input closes."""

import os
import pickle
import signal
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow

from dask_rom.formats.readers.meshes.blocks import choose_blocks, fluent_cell_zones, leaves_of
from dask_rom.formats.readers.meshes.conversion import to_step
from dask_rom.formats.readers.meshes.messages import Question, Step, Unreadable
from dask_rom.formats.readers.meshes.vtk_readers import OpenFile

#: Processor time, and bytes a second, that leave a sound file many times what it needs.
_LEAST_SECONDS, _SLOWEST_RATE = 20, 1e5


class _Server:
    """Keeps the latest files open, since their readers hold the mesh from step to step."""

    def __init__(self) -> None:
        self._key: object = None
        self._files: list[OpenFile] = []

    def answer(self, question: Question) -> Step:
        key = (question.parts, question.version, question.block)
        if key != self._key or not question.version:
            self._files.clear()  # first, so that two meshes are never held
            self._files += [OpenFile(part, question.block) for part in question.parts]
            self._key = key
        leaves = [
            leaf
            for part, file in zip(question.parts, self._files, strict=True)
            for leaf in leaves_of(file.read(question.step), (part.name,) if part.name else ())
        ]
        if question.parts[0].kind == "fluent" and question.block is None:
            leaves = fluent_cell_zones(leaves)
        chosen, notes = choose_blocks(leaves, question.block)
        first = self._files[0]
        step = to_step(chosen, first.output, question.parts[0].kind, question.detail)
        return replace(step, times=first.times, notes=(*first.notes, *notes, *step.notes))


def _limit_time(question: Question) -> None:
    """Have the system end us, if a parser that can loop on a damaged file computes for too long."""
    texts = [Path(part.path) for part in question.parts if part.kind in ("tecplot", "fluent")]
    files = {*texts, *(path.with_suffix(".dat") for path in texts)}
    size = sum(file.stat().st_size for file in files if file.exists())
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, _LEAST_SECONDS + size / _SLOWEST_RATE if texts else 0)


def _end_with_parent(parent: int) -> None:
    """End even in the middle of a read, which on a damaged file may last for ever."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def serve() -> None:
    """Answer each question with a step, or with the reason why there is none."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for our parent, which then ends us
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # some readers print
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_WARNING)  # some readers only log
    window = vtkOutputWindow()
    window.SetDisplayModeToAlwaysStdErr()
    vtkOutputWindow.SetInstance(window)
    threading.Thread(target=_end_with_parent, args=[os.getppid()], daemon=True).start()
    server = _Server()
    while True:
        try:
            question = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            _limit_time(question)
            pickle.dump(server.answer(question), answers, protocol=5)
        except Exception as error:
            pickle.dump(str(error) if isinstance(error, Unreadable) else repr(error), answers)
        answers.flush()


if __name__ == "__main__":
    serve()
