"""Errors and warnings, and the phrases they share."""

import contextlib
import difflib
import importlib
import warnings
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from sys import _getframe
from types import FrameType, ModuleType


class DaskRomError(Exception):
    """Base class of every error that a user can cause or mend.

    Examples
    --------
    >>> import dask_rom
    >>> try:
    ...     dask_rom.load("missing.zarr")
    ... except dask_rom.DaskRomError as error:
    ...     print("missing.zarr" in str(error))
    True
    """


class _SubjectError(DaskRomError):
    """An error that a caller can act on, because it names its subject apart from its message."""

    def __init__(self, message: str, subject: str = "") -> None:
        super().__init__(message, subject)
        self.subject = subject

    def __str__(self) -> str:
        return self.args[0]


class InputError(DaskRomError, ValueError):
    """An argument, study or data set cannot be used as given."""


class StoreError(DaskRomError):
    """A store is unreachable, damaged, incomplete or in use."""


class DamageError(_SubjectError, StoreError):
    """A chunk is missing, or is not what was written. A tile's subject is its folder's name."""


class FormatError(StoreError):
    """A file holds something other than what its format declares."""


class SimulationError(DaskRomError):
    """A run diverged, or its solver failed."""


class ResourceError(DaskRomError):
    """The machine or cluster lacks the memory or software for the job."""


class TooLargeError(_SubjectError, ResourceError):
    """A step needs more memory than it may have. The subject is the field that it is about."""


class DaskRomWarning(UserWarning):
    """An answer was given, but deserves less trust than usual.

    Examples
    --------
    To make every such warning an error:

    >>> import dask_rom, warnings
    >>> warnings.simplefilter("error", dask_rom.DaskRomWarning)
    """


def warn(message: str) -> None:
    """Issue a `DaskRomWarning` that points at the first caller outside this package."""
    inside = (str(Path(__file__).parent), contextlib.__file__)  # which wraps some of our functions
    frame: FrameType | None = _getframe()
    level = 1
    while frame and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DaskRomWarning, stacklevel=level)


def unknown(what: str, name: object, known: Iterable[object]) -> InputError:
    """Return the error for a name that is not among the known ones, with the likely fix."""
    names = {str(item).lower(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f" Did you mean {names[close[0]]!r}?" if close else ""
    choices = ", ".join(map(str, known)) or "none"
    return InputError(f"Unknown {what} {name!r}.{hint} Known: {choices}.")


def check_known(what: str, names: Iterable[object], known: Collection[object]) -> None:
    """Raise for the first of `names` that is not among the known ones."""
    if strangers := [name for name in names if name not in known]:
        raise unknown(what, strangers[0], known)


def require_module(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ResourceError(
            f"{purpose} needs the package {module}, from dask_rom's extra {extra!r}. "
            f'In a checkout: pip install ".[{extra}]"'
        ) from None


def format_value(value: float | str, digits: int = 10) -> str:
    """Return a parameter's value as messages and tables show it."""
    return str(value) if isinstance(value, str | bool) else f"{value:.{digits}g}"


def format_point(point: Mapping[str, float | str], digits: int = 10) -> str:
    """Return parameter values as messages show them: ``a=1, b=0.5``."""
    return ", ".join(f"{name}={format_value(value, digits)}" for name, value in point.items())


def format_bytes(count: float) -> str:
    """Return a size in decimal units, as ``--memory-limit`` takes them."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
