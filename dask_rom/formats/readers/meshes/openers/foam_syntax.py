"""OpenFOAM's files: dictionaries with macros, and long lists as text or as bytes.

Macros and included files are looked up. Code, as in ``#calc``, is never run: a value that needs
it raises `NotPlain` if it is asked for, and does no harm if not.
"""

import gzip
import re
from pathlib import Path
from typing import Any

import numpy as np

from dask_rom.formats.readers.meshes.messages import MeshError
from dask_rom.formats.readers.text.fortran import read_numbers, to_float

#: The numbers in a value of each type.
WIDTHS = {"scalar": 1, "sphericalTensor": 1, "vector": 3, "symmTensor": 6, "tensor": 9, "label": 1}
_COMMENT = rb"//[^\n]*|/\*.*?\*/"
#: Code, a text, a macro in braces, a mark, or a word; after any spaces and comments.
_TOKEN = re.compile(
    rb"(?:\s+|%s)*+" % _COMMENT
    + rb"""(#\{.*?#\}|"(?:[^"\\]|\\.)*"|\$\{[^}]*\}|[(){}\[\];]|"""
    + rb"""(?:[^\s(){}\[\];"/]|/(?![/*]))+)?""",
    re.DOTALL,
)
_END_OF_ROWS = re.compile(rb"\)\s*\)")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
#: These take one argument, and define nothing that we read.
_SKIPPED = ("#includeEtc", "#sincludeEtc", "#includeFunc", "#inputMode", "#remove", "#message")
_INCLUDES = ("#include", "#sinclude", "#includeIfPresent")
#: An entry is a dictionary, or a list of words, of lists and of arrays.
Entries = dict[str, Any]


class NotPlain(MeshError):
    """Only OpenFOAM itself can tell a value."""


class FoamFile:
    """A file, of which the header has been read."""

    def __init__(self, path: Path, case: Path) -> None:
        self.path, self._case, self._at = path, case, 0
        self._data = (
            gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        )
        self._is_binary, self.kind = False, ""
        if (self._next(), self._next()) != ("FoamFile", "{"):
            self._at = 0
            return
        header = self._fill([{}], "}")
        words = {key: " ".join(map(str, value)).strip('"') for key, value in header.items()}
        self._is_binary, self.kind = words.get("format") == "binary", words.get("class", "")
        bits = {"label": "32", "scalar": "64"} | dict(
            re.findall(r"(\w+)=(\d+)", words.get("arch", ""))
        )
        order = ">" if "MSB" in words.get("arch", "") else "<"
        self._label = np.dtype(f"{order}i{int(bits['label']) // 8}")
        self._scalar = np.dtype(f"{order}f{int(bits['scalar']) // 8}")

    def entries(self) -> Entries:
        """Return the file as a dictionary."""
        return self._fill([{}], None)

    def named_entries(self) -> Entries:
        """Return a list of named dictionaries, as that of the patches."""
        while self._next() not in ("(", None):
            pass
        return self._fill([{}], ")")

    def array(self, kind: str) -> np.ndarray:
        """Return the next list, of values of this type, with a row for each."""
        width, count, start = WIDTHS[kind], self._count(), self._at
        dtype = int if kind == "label" else float
        if (opening := self._next()) == "{":  # all are alike
            return np.tile(numbers_in(self._group("}"), self.path).astype(dtype), (count or 0, 1))
        if opening != "(":
            self._at = start  # in binary, an empty list is its count alone
            values = np.empty(0, dtype)
        elif self._is_binary:
            own = self._label if kind == "label" else self._scalar
            size = min((count or 0) * width, (len(self._data) - self._at) // own.itemsize)
            values = np.frombuffer(self._data, own, size, self._at).astype(own.newbyteorder("="))
            self._at += values.nbytes + 1
        else:
            text = self._list_text(has_rows=kind not in ("scalar", "label"))
            values = read_numbers(text.translate(bytes.maketrans(b"()", b"  ")), 0, dtype)
        if len(values) % width or count not in (None, len(values) // width):
            raise self._cut_short()
        return values.reshape(-1, width)

    def faces(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where each face starts among the nodes of all, with the end; and those nodes."""
        if self.kind == "faceCompactList":
            return self.array("label").ravel(), self.array("label").ravel()
        self._count(), self._next()
        text = self._list_text(has_rows=True).replace(b"(", b" -1 ").replace(b")", b" ")
        numbers = read_numbers(text, 0, int)
        marks = np.flatnonzero(numbers == -1)  # each follows the size of a face
        return np.append(0, np.cumsum(numbers[marks - 1])), np.delete(numbers, [marks - 1, marks])

    def positions(self) -> np.ndarray:
        """Return the places of particles. Each is in brackets, and its cell's number follows."""
        count, _ = self._count() or 0, self._next()
        body = self._data[self._at : self._data.rindex(b")")]
        if not count:
            return np.empty((0, 3))
        if self._is_binary:
            rows = np.frombuffer(body.strip().ljust(len(body.strip()) + 1), np.uint8)
            return (
                rows.reshape(count, -1)[:, 1:][:, : 3 * self._scalar.itemsize]
                .copy()
                .view(self._scalar)
            )
        places = read_numbers(b" ".join(re.findall(rb"\(([^)]*)\)", body)), 0)
        if len(places) != 3 * count:
            raise MeshError(f"{self.path} does not give its particles' x, y and z")
        return places.reshape(count, 3)

    def _count(self) -> int | None:
        start, word = self._at, self._next()
        if word is not None and word.isdecimal():
            return int(word)
        self._at = start
        return None

    def _list_text(self, *, has_rows: bool) -> bytes:
        """Return the text up to the bracket that closes a list, without taking it apart."""
        start = self._at
        is_flat = not has_rows or self._next() == ")"
        end = self._data.find(b")", start) + 1 if is_flat else 0
        if not is_flat and (found := _END_OF_ROWS.search(self._data, start)):
            end = found.end()
        if not end:
            raise self._cut_short()
        self._at, text = end, self._data[start : end - 1]
        return re.sub(_COMMENT, b" ", text, flags=re.DOTALL) if b"/" in text else text

    def _next(self) -> str | None:
        match = _TOKEN.match(self._data, self._at)
        assert match  # it matches no text too
        self._at = match.end()
        return None if match[1] is None else match[1].decode("latin-1")

    def _group(self, closing: str, scopes: list[Entries] | None = None) -> list[Any]:
        """Return the words and lists up to a closing mark, with macros replaced."""
        items: list[Any] = []
        while (word := self._next()) != closing:
            if word is None:
                raise self._cut_short()
            if word in _CLOSING:
                items.append(self._group(_CLOSING[word], scopes))
            elif word.startswith("List<") and word[5:-1] in WIDTHS:
                items.append(self.array(word[5:-1]))
            elif isinstance(value := _looked_up(word, scopes or []), list):
                items += value
            else:
                items.append(word)
        return items

    def _fill(self, scopes: list[Entries], closing: str | None) -> Entries:
        """Add entries to the last of these nested dictionaries, and return it."""
        own = scopes[-1]
        while (key := self._next()) != closing:
            if key is None:
                raise self._cut_short()
            if key in _INCLUDES:
                self._include(str(self._next()).strip('"'), scopes)
            elif key in _SKIPPED:
                word = self._next()
                arguments = self._group(")") if word == "(" else [word]
                if (key, word) == ("#inputMode", "protect"):
                    raise NotPlain(f"{self._name} has #inputMode protect")
                for name in arguments if key == "#remove" else ():
                    own.pop(str(name), None)
            elif key.startswith("#"):
                raise NotPlain(f"{self._name} has {key:.20}")
            elif key.startswith("$"):
                own |= found if isinstance(found := _looked_up(key, scopes), dict) else {}
            elif key != ";":
                start = self._at
                if self._next() == "{":
                    own[key] = dict(own[key]) if isinstance(own.get(key), dict) else {}
                    self._fill([*scopes, own[key]], "}")
                else:
                    self._at = start
                    own[key] = self._group(";", scopes)
        return own

    def _include(self, name: str, scopes: list[Entries]) -> None:
        name = re.sub(r"^(\$\{?FOAM_CASE\}?|<case>)", lambda _: self._case.as_posix(), name)
        name = re.sub(r"^<(constant|system)>", lambda m: (self._case / m[1]).as_posix(), name)
        if "$" in name:
            raise NotPlain(f"{self._name} includes {name:.60}")
        if (path := self.path.parent / name).is_file():  # if not, its macros stay unknown
            FoamFile(path, self._case)._fill(scopes, None)  # noqa: SLF001

    @property
    def _name(self) -> str:
        return "/".join(self.path.parts[-2:])

    def _cut_short(self) -> MeshError:
        return MeshError(f"{self._name} is cut short or damaged")


def _looked_up(word: str, scopes: list[Entries]) -> Any:
    """Return what a macro such as ``$x``, ``${a.x}`` or ``$!a/x`` stands for; else None."""
    if not word.startswith("$"):
        return None
    name = word[1:].strip("{}")
    levels = name.count("../") or max(len(name) - len(name.lstrip(".")) - 1, 0)
    visible = scopes[:1] if name.startswith((":", "/", "!")) else scopes[: len(scopes) - levels]
    name = name.lstrip(":/!.")
    for scope in reversed(visible):
        found: Any = scope
        for key in [name] if name in scope else re.split("[./]", name):
            found = found.get(key) if isinstance(found, dict) else None
        if found is not None:
            return found
    return None


def numbers_in(items: list[Any], path: Path) -> np.ndarray:
    """Return all the numbers in an entry, in their order."""
    parts = [np.empty(0)]
    for item in items:
        try:
            is_word = isinstance(item, str)
            parts.append(np.array([to_float(item)]) if is_word else numbers_in(item, path))
        except ValueError:
            raise NotPlain(f"{'/'.join(path.parts[-2:])} has {item:.20} for a number") from None
    return np.concatenate(parts)
