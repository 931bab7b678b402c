"""Running a user's command for one run, in a scratch copy of its template."""

import hashlib
import os
import re
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import dask

from dask_rom.errors import InputError, ResourceError, SimulationError, format_point, unknown
from dask_rom.parameters.points import Point
from dask_rom.solvers.cancellation import CHECK_SECONDS, CancellationToken
from dask_rom.solvers.resources import environment_for, holding_cores
from dask_rom.solvers.template import Template, as_text, fill, names_in
from dask_rom.store.location import Location
from dask_rom.studies.study import CommandStudy
from dask_rom.studies.sweep import swept_names

_SUPERVISOR = Path(__file__).with_name("supervisor.py")
#: A solver may print gigabytes, and the cause of a failure is at the end.
_KEPT_LOG_BYTES = 1_000_000
#: Where scripts such as OpenFOAM's send their programs' output.
_OWN_LOGS = ("log", "log.*", "*.log")
#: At most this many of those files are copied into a failed run's log.
_KEPT_OWN_LOGS = 10
#: A message quotes at most this much of the log's last line.
_QUOTED_CHARACTERS = 200
#: Most disks allow a name 255 bytes.
_LONGEST_LOG_NAME = 200
#: Some disks record the time of a change only to this many seconds.
_CLOCK_TICK = 2


@dataclass(frozen=True)
class Command:
    """A study's command, with its template as it was when it was read."""

    words: Sequence[str]
    template: Template
    fixed: Mapping[str, float]
    timeout: float | None
    cores: int | None

    @classmethod
    def of(cls, study: CommandStudy) -> "Command":
        """Read a study's template, and check that it and the command use just its parameters."""
        table = study.solver
        template = Template.read(Path(table.template), table.verbatim)
        parameters = list(dict.fromkeys([*study.parameters, *swept_names(study.sweep)]))
        uses = {str(template.root / name): file.names for name, file in template.files.items()}
        uses["the command"] = names_in(os.fsencode("\n".join(table.command)))
        for place, names in uses.items():
            if strangers := sorted(names.difference(parameters, ["cores"] * bool(table.cores))):
                raise InputError(
                    f"In {place}: {unknown('parameter', strangers[0], parameters)} If a file's "
                    "double braces mean something else, list it in solver.verbatim."
                )
        if unused := [p for p in parameters if not any(p in names for names in uses.values())]:
            raise InputError(
                f"Neither the command nor a text file in {template.root} has {{{{{unused[0]}}}}}, "
                "so that parameter would change nothing. Write it where its value belongs."
            )
        return cls(table.command, template, study.parameters, table.timeout, table.cores)

    def check_startable(self) -> None:
        """Raise unless this machine can start the program."""
        if os.name != "posix":
            raise ResourceError("A study's command needs Linux or macOS. On Windows, use WSL.")
        program = self.words[0]
        name = os.path.normpath(program)
        if names_in(os.fsencode(program)):
            return
        if "/" not in program or Path(program).is_absolute():
            if shutil.which(program) is None:
                hint = f" For the template's file, write ./{name}." * (name in self.template.files)
                raise InputError(
                    f"The program {program!r} is not installed, or not on the PATH.{hint}"
                )
        elif name in self.template.files:
            if not self.template.files[name].is_executable:
                raise InputError(f"{self.template.root / name} is not executable. Use chmod +x.")
        elif name.partition("/")[0] not in self.template.links and name not in self.template.links:
            raise InputError(f"The template {self.template.root} has no file {program}.")

    @contextmanager
    def run(self, point: Point, logs: Location, token: CancellationToken) -> Iterator["RunFolder"]:
        """Run the command to its end, and yield its folder, which is deleted afterwards."""
        values = {"cores": self.cores or 1, **self.fixed, **point}
        words = [os.fsdecode(fill(os.fsencode(word), values)) for word in self.words]
        with _scratch_folder() as scratch:
            earlier = _CLOCK_TICK * (time.time() // _CLOCK_TICK - 1)
            run = RunFolder(scratch, point, logs / _log_name(point), self.template.files, earlier)
            try:
                self.template.copy_to(run.path, values, run.copied_at)
            except OSError as error:
                raise run.failure(f"Cannot copy the template to {scratch}: {error}.") from None
            with ExitStack() as stack:
                with holding_cores(self.cores, token) as cores:
                    environment = environment_for(self.cores, scratch) | {"PWD": str(run.path)}
                    supervisor = stack.enter_context(_supervised(run, words, cores, environment))
                    problem, left = _wait(supervisor, words[0], self.timeout, token)
                    if problem:
                        raise run.failure(problem, quote=True)
                yield replace(run, left_running=left)


@dataclass(frozen=True)
class RunFolder:
    """Where a command runs, and where its log is kept if it fails."""

    scratch: Path
    point: Point
    kept_log: Location
    #: The template's files, and the time of change that their copies are given.
    copied: Collection[str]
    copied_at: float
    #: The programs that were still at work when the command ended, and were stopped.
    left_running: str = ""

    @property
    def path(self) -> Path:
        """The copy of the template."""
        return self.scratch / "run"

    @property
    def log(self) -> Path:
        """What the command prints."""
        return self.scratch / "output.log"

    def is_written(self, path: Path) -> bool:
        """Return whether the command has made or changed a file here."""
        return path.relative_to(self.path).as_posix() not in self.copied or self.is_changed(path)

    def is_changed(self, path: Path) -> bool:
        """Return whether a file is other than one of the template's, which may have been moved."""
        return path.stat().st_mtime != self.copied_at

    def relative(self, message: str) -> str:
        """Return a message without this folder's name, which will soon mean nothing."""
        return message.replace(f"{self.path}/", "")

    def failure(self, reason: str, *, quote: bool = False) -> SimulationError:
        """Keep the log, and return the run's error. With `quote`, it has the log's last line."""
        own = sorted({p for pattern in _OWN_LOGS for p in self.path.glob(pattern) if p.is_file()})
        printed = self.kept_log.redact(_end_of(self.log))
        parts = [f"\n==> {path.name} <==\n{_end_of(path)}" for path in own[:_KEPT_OWN_LOGS]]
        self.kept_log.write((printed + self.kept_log.redact("".join(parts))).encode())
        last = "".join(printed.strip().splitlines()[-1:]).strip()[-_QUOTED_CHARACTERS:]
        ending = f" It last printed {last!r}." if quote and last else ""
        return SimulationError(
            f"The run with {format_point(self.point)} failed: {self.relative(reason)}{ending} "
            f"Its log is {self.kept_log}."
        )


@contextmanager
def _scratch_folder() -> Iterator[Path]:
    parent = Path(dask.config.get("temporary-directory", None) or tempfile.gettempdir()).absolute()
    try:
        parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory("", "dask_rom-run-", parent, True)
    except OSError as error:
        raise ResourceError(
            f"Cannot make a folder for a run in {parent}: {error.strerror}. Name another place "
            "in DASK_TEMPORARY_DIRECTORY."
        ) from None
    with scratch as path:
        yield Path(path)


@contextmanager
def _supervised(
    run: RunFolder, words: Sequence[str], cores: Sequence[int], environment: Mapping[str, str]
) -> Iterator[subprocess.Popen[bytes]]:
    """Start the command under `supervisor.py`, which stops it and its children in the end."""
    places: list[Path | str] = [run.scratch, run.path, run.log, ",".join(map(str, cores))]
    supervisor = subprocess.Popen(
        # -P, or the modules beside the script could hide the standard library's.
        [sys.executable, "-P", _SUPERVISOR, *places, *words],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=environment,
        start_new_session=True,
    )
    try:
        yield supervisor
    finally:
        supervisor.communicate()  # closes its input, and waits
        with suppress(OSError):  # the group is empty, unless the supervisor was itself killed
            os.killpg(supervisor.pid, signal.SIGKILL)


def _wait(
    supervisor: subprocess.Popen[bytes],
    program: str,
    timeout: float | None,
    token: CancellationToken,
) -> tuple[str | None, str]:
    """Wait for the command. Returns what went wrong, if anything, and what it left running."""
    assert supervisor.stdout is not None
    began, poller = time.monotonic(), select.poll()
    poller.register(supervisor.stdout)
    while not poller.poll(1000 * CHECK_SECONDS):
        token.check()
        if timeout and time.monotonic() - began > timeout:
            return f"{program} timed out after {timeout:g} s (solver.timeout).", ""
    status, _, left = supervisor.stdout.readline().decode(errors="replace").partition("\t")
    return _problem(program, status.strip()), left.strip()


def _problem(program: str, status: str) -> str | None:
    if not status:
        return f"{program} was killed."
    if not status.lstrip("-").isdecimal():
        return f"{program} could not be started: {status}. If it is a script, check its #! line."
    if int(status) < 0:
        return f"{program} was killed by signal {-int(status)} ({signal.strsignal(-int(status))})."
    return f"{program} ended with exit status {status}." if int(status) else None


def _end_of(path: Path) -> str:
    with suppress(OSError), path.open("rb") as file:
        skipped = file.seek(max(path.stat().st_size - _KEPT_LOG_BYTES, 0))
        text = file.read(_KEPT_LOG_BYTES).decode(errors="replace")
        return f"[The first {skipped} bytes are left out.]\n{text}" if skipped else text
    return ""


def _log_name(point: Point) -> str:
    name = ",".join(f"{key}={as_text(value)}" for key, value in point.items())
    is_short = len(name.encode()) <= _LONGEST_LOG_NAME and re.fullmatch(r"[-+\w=,.]*", name)
    return f"{name if is_short else hashlib.sha256(name.encode()).hexdigest()[:16]}.log"
