"""Telling whether a user's function is the one that began a store.

A function is its code and everything that the code can reach: defaults, closure, globals, and the
user's other functions, objects and modules. Installed libraries count by name. What it reads from
files or the environment cannot be seen, and some compiled objects do not show their state.
"""

import copyreg
import gc
import hashlib
import inspect
import io
import sys
import threading
from collections import ChainMap
from collections.abc import (
    Callable,
    Iterable,
    Iterator,
    Mapping,
    MappingView,
    MutableMapping,
    Sequence,
)
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, NamedTuple, cast

import numpy as np

from dask_rom.errors import StoreError, warn
from dask_rom.solvers.code_reading import imported_within, is_library, look_ups, used_whole
from dask_rom.store.documents import is_sealed, read_json, write_sealed
from dask_rom.store.ownership import PRIVATE
from dask_rom.store.runs.snapshots import SnapshotStore

#: Objects that are nested deeper are some library's machinery, not a setting.
_DEEPEST = 40
#: A store remembers the function's first state, and this many of the latest.
_KEPT_STATES = 20
_LOCKS = (type(threading.Lock()), type(threading.RLock()))


@dataclass(frozen=True)
class Fingerprint:
    """What a function is at one moment."""

    #: A digest of sources and values, this Python's name, and a digest of the byte code.
    state: list[str]
    #: What the function refers to, but the digests do not cover.
    unseen: list[str]


class _Named(NamedTuple):
    """A variable. Its name tells the user where an object is that cannot be seen into."""

    name: str
    value: Any


def signature(function: Any, behaviour: Sequence[str] | None = None) -> str:
    """Return a function's name in recipes: from its source, and its `behaviour` or plain settings.

    Unlike its `Fingerprint`, this does not change as the function runs, so it can be a key.
    """
    evidence, name = list(behaviour or ()), "Python function"
    if behaviour is None:
        settings: list[Any] = []
        while isinstance(function, partial):
            settings += [*function.args, *function.keywords.items()]
            function = function.func
        if inspect.isfunction(function):
            names = inspect.getclosurevars(function)
            settings += [function.__defaults__, *names.nonlocals.items(), *names.globals.items()]
        evidence, name = [repr(one) for one in settings if _is_plain(one)], _name(function)
    with suppress(OSError, TypeError):
        evidence.append(inspect.getsource(function))
    return f"{name} {hashlib.sha256(' '.join(evidence).encode()).hexdigest()[:16]}"


@contextmanager
def same_function(
    store: SnapshotStore, function: Callable[..., Any], now: Fingerprint
) -> Iterator[None]:
    """Raise if a store was begun by another function; then note the function as it is left.

    `now` is its fingerprint before its first call. A function may change what it refers to, as a
    cache or a log does, so the states before and after solving are both its own.
    """
    file = store.location / PRIVATE / "function"
    note = read_json(file) or {}
    states = note.get("states", [])
    if note and not (
        is_sealed(file, note, store.identity) and any(_same(now.state, s) for s in states)
    ):
        raise StoreError(
            f"{store.location} was made differently: the code of {_name(function)}, or a value "
            "that it refers to, has changed. Use another path, or replace it with --overwrite "
            f"(overwrite=True). If its results cannot have changed, delete {file}."
        )
    if not note:
        _warn_unchecked(store, f"{_name(function)} has changed, since {file} is missing")
    elif now.unseen:
        _warn_unchecked(store, f"{_name(function)} has changed in {', '.join(now.unseen[:5])}")

    def remember(state: list[str]) -> None:
        if state not in states:
            states[1:] = [*states[1:][-_KEPT_STATES:], state]
            write_sealed(file, {"states": states}, store.identity)

    remember(now.state)
    try:
        yield
    finally:
        remember(fingerprint(function).state)


def fingerprint(function: Callable[..., Any]) -> Fingerprint:
    """Return the digests of a function and of all that it can reach."""
    walker = _Walker()
    state = [walker.digest(function), sys.implementation.cache_tag, walker.byte_code.hexdigest()]
    return Fingerprint(state, sorted(walker.unseen))


def _warn_unchecked(store: SnapshotStore, question: str) -> None:
    status = store.status()
    if status.done or status.begun:
        warn(
            f"It could not be checked whether {question}. The runs in {store.location} are used as "
            "they are; if it has changed, replace them with --overwrite (overwrite=True)."
        )


def _same(one: list[str], other: list[str]) -> bool:
    """Compare fingerprints; their byte code only if the same Python compiled it."""
    return one[0] == other[0] and (one[1] != other[1] or one[2] == other[2])


def _name(value: Any) -> str:
    return getattr(value, "__qualname__", type(value).__qualname__)


class _Walker:
    def __init__(self) -> None:
        self.byte_code = hashlib.sha256()
        self.unseen: set[str] = set()
        #: By id; with the object itself, so that no other takes its id.
        self.digests: MutableMapping[int, tuple[Any, str]] = {}

    def digest(self, value: Any, depth: int = 0, holder: str = "") -> str:
        """Return the digest of a value, which is in the variable `holder`."""
        if isinstance(value, bool | int | float | complex | str | bytes | np.generic | None):
            return repr(value)
        if isinstance(value, _Named):
            return f"{value.name}={self.digest(value.value, depth, value.name)}"
        if id(value) in self.digests:
            return self.digests[id(value)][1]
        if depth >= _DEEPEST:
            self.unseen.add(f"the depths of {holder or 'its settings'}")
            return "deep"
        self.digests[id(value)] = value, "itself"
        whole = hashlib.sha256(type(value).__qualname__.encode())
        if isinstance(value, set | frozenset):
            parts = self._unordered(value, depth + 1, holder)
        else:
            parts = [self.digest(part, depth + 1, holder) for part in self._parts(value, holder)]
        whole.update("\0".join(parts).encode())
        self.digests[id(value)] = value, whole.hexdigest()
        return whole.hexdigest()

    def _unordered(self, items: Iterable[Any], depth: int, holder: str) -> list[str]:
        """Digest each item apart from the others, since their order differs between processes."""
        digests, codes = [], []
        for item in items:
            walker = _Walker()
            walker.unseen, walker.digests = self.unseen, ChainMap({}, self.digests)
            digests.append(walker.digest(item, depth, holder))
            codes.append(walker.byte_code.digest())
        self.byte_code.update(b"".join(sorted(codes)))
        return sorted(digests)

    def _parts(self, value: Any, holder: str) -> Iterator[Any]:
        if type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            content = hashlib.sha256(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            yield from (str(value.dtype), value.shape, content.hexdigest())
        elif type(value) in (list, tuple):
            yield from value
        elif type(value) in (dict, MappingProxyType):
            yield from value.items()
        elif isinstance(value, MappingView):
            yield from cast(Iterable[Any], value)
        elif isinstance(value, ModuleType):
            yield value.__name__
            if not is_library(value):  # it is handed around, so that any entry may be read
                entries = sorted(item for item in vars(value).items() if item[0][:2] != "__")
                yield from (_Named(f"{value.__name__}.{name}", item) for name, item in entries)
        elif isinstance(value, CodeType):
            yield sorted(set(self._names(value)))
        elif isinstance(value, np.ufunc):  # one from `frompyfunc` shows its function no other way
            yield from (value.__name__, *filter(callable, gc.get_referents(value)))
        elif isinstance(value, partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, FunctionType):
            yield from self._function_parts(value)
        elif isinstance(value, type):
            yield value.__qualname__
            if not is_library(value):
                yield from (
                    value.__bases__,
                    {k: v for k, v in vars(value).items() if _is_own(k, v)},
                )
        else:
            yield from self._object_parts(value, holder)

    def _function_parts(self, function: FunctionType) -> Iterator[Any]:
        code, cells = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                cells[name] = cell.cell_contents
        yield function.__qualname__
        if is_library(function):
            yield list(cells.values())  # a library's decorator holds the user's function
            return
        with suppress(OSError, TypeError):
            yield inspect.getsource(code)
        yield from (function.__defaults__, function.__kwdefaults__, vars(function))
        imported, whole = imported_within(code), used_whole(code)
        names = sorted({*self._names(code), *cells, *imported})
        self.unseen |= {f"what {name}() gives it" for name in look_ups(code)}
        seen: set[int] = set()
        for space in (cells, function.__globals__, imported):
            yield from self._reached(space, names, whole, seen)

    def _reached(
        self, space: Mapping[str, Any], names: list[str], whole: set[str], seen: set[int]
    ) -> Iterator[_Named]:
        """Yield what these names stand for here, and in the user's modules that they lead to."""
        for name in (name for name in names if name in space and not name.startswith("__")):
            value = space[name]
            if name in whole or not _is_users_module(value):
                yield _Named(name, value)
            elif id(value) not in seen:
                seen.add(id(value))
                yield from self._reached(vars(value), names, whole, seen)

    def _names(self, code: CodeType) -> Iterator[str]:
        """Yield the names that code and the code within it use, and note what they do."""
        constants = [item for item in code.co_consts if not isinstance(item, CodeType)]
        described = _Walker().digest([code.co_code, code.co_names, constants])
        self.byte_code.update(described.encode())
        yield from code.co_names
        for inner in code.co_consts:
            if isinstance(inner, CodeType):
                yield from self._names(inner)

    def _object_parts(self, value: Any, holder: str) -> Iterator[Any]:
        yield type(value)
        # Wrappers of a function: caches, properties, and compilers such as numba.
        for name in ("__wrapped__", "__func__", "fget", "py_func"):
            is_there = inspect.getattr_static(value, name, None) is not None
            if is_there and isinstance(inner := getattr(value, name, None), FunctionType):
                yield inner
                if is_library(type(value)):  # the rest is its machinery
                    return
        try:  # an object's own account of its state, which is never loaded
            reduce = copyreg.dispatch_table.get(type(value))
            state = reduce(value) if reduce else value.__reduce_ex__(2)
        except Exception:  # each kind of object refuses in its own way
            if not _holds_no_setting(value):
                kind = f"{type(value).__name__} object"
                self.unseen.add(f"the {kind} in {holder}" if holder else f"its {kind}")
            return
        for part in [state] if isinstance(state, str) else state[1:]:
            yield list(part) if isinstance(part, Iterator) else part


def _is_users_module(value: Any) -> bool:
    return isinstance(value, ModuleType) and not is_library(value)


def _holds_no_setting(value: Any) -> bool:
    """Return whether an object is a lock or a log, whose state decides no result."""
    if isinstance(value, io.IOBase):
        return value.closed or not value.readable() or value in (sys.stdout, sys.stderr)
    return isinstance(value, _LOCKS)


def _is_own(name: str, value: Any) -> bool:
    """Return whether a class's entry is the user's, and not Python's bookkeeping."""
    return isinstance(value, FunctionType) or not name.startswith(("__", "_abc_"))


def _is_plain(value: object) -> bool:
    """Return whether a value is immutable, with a repr that is the same in every process."""
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | None)
