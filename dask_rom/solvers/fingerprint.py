"""Telling whether a user's function is the one that began a store.

A function is its code and everything that the code can reach: defaults, closure, globals, and the
user's other functions, objects and modules. Installed libraries count by name. What it reads from
files or the environment cannot be seen.
"""

import dis
import hashlib
import importlib.util
import inspect
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from dask_rom.errors import StoreError
from dask_rom.store.documents import is_sealed, read_json, write_sealed
from dask_rom.store.ownership import PRIVATE
from dask_rom.store.snapshots import SnapshotStore

_LIBRARIES = tuple(sysconfig.get_paths()[key] for key in ("stdlib", "purelib", "platlib"))
#: Objects that are nested deeper are some library's machinery, not a setting.
_DEEPEST = 40
#: The latest states are kept, and the first.
_KEPT_STATES = 20


@contextmanager
def same_function(
    store: SnapshotStore, function: Callable[..., Any], now: list[str]
) -> Iterator[None]:
    """Raise if a store was begun by another function; then note the function as it is left.

    `now` is its fingerprint, taken before it was first called.

    A function may change what it refers to, as a cache or a log does. So the states before and
    after solving are both its own.
    """
    file = store.location / PRIVATE / "function"
    note = read_json(file) or {}
    states = note.get("states", [])
    if note and not (is_sealed(file, note, store.identity) and any(_same(now, s) for s in states)):
        raise StoreError(
            f"{store.location} was made differently: the code of {_name(function)}, or a value "
            "that it refers to, has changed. Use another path, or replace it with --overwrite "
            f"(overwrite=True). If its results cannot have changed, delete {file}."
        )

    def remember(state: list[str]) -> None:
        if state not in states:
            states[1:] = [*states[1:][-_KEPT_STATES:], state]
            write_sealed(file, {"states": states}, store.identity)

    remember(now)
    try:
        yield
    finally:
        remember(fingerprint(function))


def fingerprint(function: Callable[..., Any]) -> list[str]:
    """Return a digest of sources and values, this Python's name, and a digest of the byte code."""
    walker = _Walker()
    return [walker.digest(function, 0), sys.implementation.cache_tag, walker.byte_code.hexdigest()]


def _same(one: list[str], other: list[str]) -> bool:
    """Compare fingerprints; their byte code only if the same Python compiled it."""
    return one[0] == other[0] and (one[1] != other[1] or one[2] == other[2])


def _name(value: Any) -> str:
    return getattr(value, "__qualname__", type(value).__qualname__)


def _is_library(value: Any) -> bool:
    module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
    if module is None or module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None)
    if file is None:
        return module.__name__.partition(".")[0] in sys.stdlib_module_names
    return _is_installed(file)


def _is_installed(file: str) -> bool:
    return file.startswith(_LIBRARIES) or bool(
        {"site-packages", "dist-packages"} & set(Path(file).parts)
    )


class _Walker:
    def __init__(self) -> None:
        self.byte_code = hashlib.sha256()
        #: By id; with the object itself, so that no other takes its id.
        self._digests: dict[int, tuple[Any, str]] = {}

    def digest(self, value: Any, depth: int) -> str:
        if isinstance(value, bool | int | float | complex | str | bytes | np.generic | None):
            return repr(value)
        if id(value) not in self._digests and depth < _DEEPEST:
            self._digests[id(value)] = value, "itself"
            whole = hashlib.sha256(type(value).__qualname__.encode())
            for part in self._parts(value):
                whole.update(f"{self.digest(part, depth + 1)}\0".encode())
            self._digests[id(value)] = value, whole.hexdigest()
        return self._digests.get(id(value), (None, "deep"))[1]

    def _parts(self, value: Any) -> Iterator[Any]:
        if type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            content = hashlib.sha256(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            yield from (str(value.dtype), value.shape, content.hexdigest())
        elif isinstance(value, set | frozenset):  # whose order differs between processes
            yield from sorted(_Walker().digest(item, _DEEPEST // 2) for item in value)
        elif type(value) in (list, tuple):
            yield from value
        elif type(value) is dict:
            yield from value.items()
        elif isinstance(value, ModuleType):
            yield value.__name__
        elif isinstance(value, partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, FunctionType):
            yield from self._function_parts(value)
        elif isinstance(value, type):
            yield value.__qualname__
            if not _is_library(value):
                yield from (
                    value.__bases__,
                    {k: v for k, v in vars(value).items() if _is_own(k, v)},
                )
        else:
            yield from self._object_parts(value)

    def _function_parts(self, function: FunctionType) -> Iterator[Any]:
        cells = []
        for cell in function.__closure__ or ():  # a library's decorator holds the user's function
            with suppress(ValueError):  # not yet assigned
                cells.append(cell.cell_contents)
        yield from (function.__qualname__, cells)
        if _is_library(function):
            return
        with suppress(OSError, TypeError):
            yield inspect.getsource(function.__code__)
        yield from (function.__defaults__, function.__kwdefaults__, vars(function))
        names = sorted(set(self._names(function.__code__)))
        imported = _imported_within(function.__code__)
        seen: set[int] = set()
        yield from self._reached(function.__globals__, names, seen)
        for module in (*cells, *imported):
            if isinstance(module, ModuleType) and not _is_library(module):
                yield from self._reached(vars(module), names, seen)

    def _reached(self, space: Mapping[str, Any], names: list[str], seen: set[int]) -> Iterator[Any]:
        """Yield what these names stand for here, and in the user's modules that they lead to."""
        if id(space) not in seen:
            seen.add(id(space))
            for name in (name for name in names if name in space and not name.startswith("__")):
                yield name, space[name]
                if isinstance(space[name], ModuleType) and not _is_library(space[name]):
                    yield from self._reached(vars(space[name]), names, seen)

    def _names(self, code: CodeType) -> Iterator[str]:
        """Yield the names that code and the code within it use, and note what they do."""
        constants = [item for item in code.co_consts if not isinstance(item, CodeType)]
        described = _Walker().digest([code.co_code, code.co_names, constants], 0)
        self.byte_code.update(described.encode())
        yield from code.co_names
        for inner in code.co_consts:
            if isinstance(inner, CodeType):
                yield from self._names(inner)

    def _object_parts(self, value: Any) -> Iterator[Any]:
        yield type(value)
        # Wrappers of a function: caches, properties, and compilers such as numba.
        for name in ("__wrapped__", "__func__", "fget", "py_func"):
            is_there = inspect.getattr_static(value, name, None) is not None
            if is_there and isinstance(inner := getattr(value, name, None), FunctionType):
                yield inner
                return
        try:
            state = value.__reduce_ex__(2)  # an object's own account of its state; never loaded
        except Exception:  # such as a lock or an open file, which have none to compare
            return
        for part in [state] if isinstance(state, str) else state[1:]:
            yield list(part) if isinstance(part, Iterator) else part


def _imported_within(code: CodeType) -> list[ModuleType]:
    """Return the user's modules that code imports as it runs, importing them if need be."""
    names = [op.argval for op in dis.get_instructions(code) if op.opname == "IMPORT_NAME"]
    modules = []
    for name in names:
        with suppress(ImportError, ValueError):  # only the workers may have it
            spec = importlib.util.find_spec(name.partition(".")[0])
            if spec and spec.has_location and not _is_installed(str(spec.origin)):
                modules.append(importlib.import_module(name))
    inner = (item for item in code.co_consts if isinstance(item, CodeType))
    return modules + [module for item in inner for module in _imported_within(item)]


def _is_own(name: str, value: Any) -> bool:
    """Return whether a class's entry is the user's, and not Python's bookkeeping."""
    return isinstance(value, FunctionType) or not name.startswith(("__", "_abc_"))
