"""The program that VTK's process runs: it answers questions until its input closes."""

import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow

from dask_rom.errors import DaskRomError
from dask_rom.formats.readers.meshes.blocks import Leaf, choose_blocks
from dask_rom.formats.readers.meshes.boundaries import named_boundaries
from dask_rom.formats.readers.meshes.conversion import to_step
from dask_rom.formats.readers.meshes.kinds import KINDS
from dask_rom.formats.readers.meshes.messages import MeshChecksums, MeshError, Part, Question, Step
from dask_rom.formats.readers.meshes.openers.base import Opener, Reading
from dask_rom.formats.readers.meshes.openers.foam_case import FoamCase

#: VTK can loop for ever on a damaged file. Any file gets this much processor time.
_LEAST_SECONDS = 20
#: A large one gets more, at this many bytes a second; a sound file is read far faster.
_SLOWEST_RATE = 1e5


class _Server:
    """Keeps the latest files open, since their readers hold the mesh from step to step."""

    def __init__(self) -> None:
        self._key: object = None
        self._files: list[Opener] = []
        #: The latest step by its number, since the first is asked for several times.
        self._latest: dict[int, list[Reading]] = {}

    def answer(self, question: Question) -> Step:
        key = (question.parts, question.version, question.block)
        if key != self._key or not question.version:
            self._files.clear()  # first, so that two meshes are never held
            self._latest.clear()
            self._files += [_open(part, question.block) for part in question.parts]
            self._key = key
        if any(question.step >= max(1, len(file.times)) for file in self._files):
            raise MeshError(f"it has no step {question.step} any more")
        if question.step not in self._latest:
            self._latest.clear()
            self._latest[question.step] = [file.read(question.step) for file in self._files]
        readings = self._latest[question.step]
        leaves = [
            Leaf((part.name, *leaf.path) if part.name else leaf.path, leaf.mesh)
            for part, reading in zip(question.parts, readings, strict=True)
            for leaf in reading.leaves
        ]
        chosen, notes = choose_blocks(leaves, question.block)
        if question.detail == "boundaries":
            named = named_boundaries(chosen, [*leaves, *self._unasked(question)]).items()
            return Step({}, {name: ((), nodes) for name, nodes in named}, MeshChecksums(0, 0))
        step = to_step(replace(readings[0], leaves=chosen), question.parts[0].kind, question.detail)
        notes = [*(note for reading in readings for note in reading.notes), *notes, *step.notes]
        unread = {name: why for reading in readings for name, why in reading.unread.items()}
        times = self._files[0].times
        return replace(step, times=times, notes=tuple(dict.fromkeys(notes)), unread=unread)

    def _unasked(self, question: Question) -> Iterator[Leaf]:
        """Yield the boundaries that a reader gives only if some block is asked for."""
        for part, file in zip(question.parts, self._files, strict=True):
            if isinstance(file, FoamCase):
                yield from file.patches()
            elif part.kind in ("cgns", "exodus") and question.block is None:
                yield from _open(part, "").read(0).leaves


def _open(part: Part, block: str | None) -> Opener:
    module, _, name = KINDS[part.kind].opener.partition(".")
    return getattr(import_module(f"{__package__}.openers.{module}"), name)(part, block)


def _limit_time(question: Question) -> None:
    """Have the system end us, if Fluent's parser computes for too long. It can loop for ever."""
    cases = [Path(part.path) for part in question.parts if part.kind == "fluent"]
    size = sum(file.stat().st_size for case in cases for file in (case, case.with_suffix(".dat")))
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, _LEAST_SECONDS + size / _SLOWEST_RATE if cases else 0)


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
            is_ours = isinstance(error, MeshError | DaskRomError)
            pickle.dump(str(error) if is_ours else repr(error), answers)
        answers.flush()


if __name__ == "__main__":
    serve()
