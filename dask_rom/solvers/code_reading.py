"""What a function's byte code says about the modules that it uses, and whose those are."""

import dis
import importlib.util
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

_LIBRARIES = tuple(sysconfig.get_paths()[key] for key in ("stdlib", "purelib", "platlib"))
_ATTRIBUTE_LOADS = {"LOAD_ATTR", "LOAD_METHOD"}
_LOADS = {"LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "IMPORT_NAME", "IMPORT_FROM", *_ATTRIBUTE_LOADS}


def is_library(value: Any) -> bool:
    """Return whether a module, class or function is installed, and not the user's own."""
    module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
    if module is None or module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None)
    if file is None:
        return module.__name__.partition(".")[0] in sys.stdlib_module_names
    return _is_installed(file)


def used_whole(code: CodeType) -> set[str]:
    """Return the names that code uses for more than to take a named attribute of them.

    Of a module that is only ever ``settings.K``, the other entries cannot matter.
    """
    return {
        step.argval
        for step, following in _steps(code)
        if step.opname in _LOADS and not _takes_one_entry(following)
    }


def look_ups(code: CodeType) -> set[str]:
    """Return the functions by which code reaches values that it does not name."""
    return {
        step.argval
        for step, _ in _steps(code)
        if (step.opname == "LOAD_GLOBAL" and step.argval in ("globals", "eval", "exec"))
        or (step.opname in _LOADS and step.argval in ("import_module", "__import__"))
    }


def imported_within(code: CodeType) -> dict[str, ModuleType]:
    """Return the user's modules that code imports as it runs, importing them if need be."""
    modules, name = {}, ""
    for step, _ in _steps(code):
        if step.opname == "IMPORT_NAME":
            name = step.argval
            if module := _users_module(name):
                modules[name] = module
        elif step.opname == "IMPORT_FROM" and hasattr(modules.get(name), "__path__"):
            _users_module(f"{name}.{step.argval}")  # only then is it an entry of its package
    # After `import a.b`, the code reaches b through a.
    tops = {name.partition(".")[0] for name in modules}
    return {top: sys.modules[top] for top in tops} | modules


def _steps(code: CodeType) -> Iterator[tuple[dis.Instruction, dis.Instruction]]:
    """Yield each instruction with the next one, in code and in the code within it."""
    yield from pairwise(s for s in dis.get_instructions(code) if s.opname != "EXTENDED_ARG")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _steps(inner)


def _takes_one_entry(step: dis.Instruction) -> bool:
    is_attribute = step.opname in _ATTRIBUTE_LOADS and not step.argval.startswith("__")
    return is_attribute or step.opname == "IMPORT_FROM"


def _users_module(name: str) -> ModuleType | None:
    with suppress(ImportError, ValueError):  # only the workers may have it
        spec = importlib.util.find_spec(name.partition(".")[0])
        if spec and spec.has_location and not _is_installed(str(spec.origin)):
            return importlib.import_module(name)
    return None


def _is_installed(file: str) -> bool:
    return file.startswith(_LIBRARIES) or bool(
        {"site-packages", "dist-packages"} & set(Path(file).parts)
    )
