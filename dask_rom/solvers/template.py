"""The folder that is copied for each run of a command, with ``{{name}}`` filled in.

It is read once, on the client, since the workers may not see it and the user may go on editing
it. Small files travel with the tasks, and large ones through the store.
"""

import hashlib
import mmap
import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

from dask_rom.errors import InputError
from dask_rom.store.location import Location

#: As bytes, so that a file keeps its encoding and line ends. Names in UTF-8 may have any letter.
_PLACEHOLDER = re.compile(rb"\{\{[ \t]*([A-Za-z_\x80-\xff][\w\x80-\xff]*)[ \t]*\}\}")
#: Dask warns of graphs over 10 MB.
_CARRIED_BYTES = 4_000_000
_PIECE_BYTES = 2**20
#: Up to here, a float holds every whole number.
_EXACT_INTEGERS = 2**53


@dataclass(frozen=True)
class TemplateFile:
    """A file of a template."""

    digest: str
    is_executable: bool
    #: The names to fill in; none if it is copied as it is.
    names: frozenset[str]
    #: None if it is too large to travel with the tasks.
    content: bytes | None


@dataclass(frozen=True)
class Template:
    """A template's files, folders and inner links, each by its path within the template."""

    root: Path
    files: Mapping[str, TemplateFile]
    folders: Sequence[str]
    links: Mapping[str, str]
    #: Where the workers find the large files, each under its digest.
    depot: Location | None = None

    @classmethod
    def read(cls, root: Path, verbatim: Sequence[str]) -> "Template":
        """Read a folder. Files that match a `verbatim` glob are not searched for names."""
        if not root.is_dir():
            raise InputError(f"The template {root} is not a folder.")
        files, folders, links, room = {}, [], {}, _CARRIED_BYTES
        try:
            for path in _walk(root, root):
                name = path.relative_to(root).as_posix()
                if _is_inner_link(path, root):
                    links[name] = os.path.relpath(os.path.realpath(path), path.parent.resolve())
                elif path.is_dir():
                    folders.append(name)
                else:
                    is_verbatim = any(fnmatchcase(name, pattern) for pattern in verbatim)
                    files[name] = _read_file(path, room, is_verbatim)
                    room -= len(files[name].content or b"")
        except OSError as error:
            raise InputError(f"Cannot read {error.filename or root}: {error.strerror}.") from None
        return cls(root, files, folders, links)

    def recipe(self) -> dict[str, str]:
        """Return a text for each entry that changes whenever the entry does."""
        return {
            **dict.fromkeys(self.folders, "a folder"),
            **{name: f"a link to {target}" for name, target in self.links.items()},
            **{name: f"content {file.digest[:16]}" for name, file in self.files.items()},
        }

    @contextmanager
    def shared_through(self, depot: Location) -> Iterator["Template"]:
        """Keep the large files in a folder that the workers see, and yield what to send them."""
        large = {file.digest: name for name, file in self.files.items() if file.content is None}
        try:
            for digest, name in large.items():
                (depot / digest).write_stream(_unchanged_pieces(self.root / name, digest))
            yield replace(self, depot=depot)
        finally:
            if large:
                depot.discard()

    def copy_to(self, folder: Path, values: Mapping[str, float], time: float) -> None:
        """Make a run's folder, whose files were all last changed at this `time`."""
        for name in ("", *self.folders):
            (folder / name).mkdir()
        for name, target in self.links.items():
            (folder / name).symlink_to(target)
        for name, file in self.files.items():
            with (folder / name).open("wb") as copy:
                if file.content is not None:
                    copy.write(fill(file.content, values) if file.names else file.content)
                else:
                    assert self.depot is not None
                    with (self.depot / file.digest).open() as original:
                        if file.names:
                            copy.writelines(fill(line, values) for line in original)
                        else:
                            shutil.copyfileobj(original, copy, _PIECE_BYTES)
            (folder / name).chmod(0o755 if file.is_executable else 0o644)
            os.utime(folder / name, (time, time))


def names_in(text: bytes | mmap.mmap) -> frozenset[str]:
    """Return the names that stand in double braces."""
    return frozenset(match[1].decode(errors="replace") for match in _PLACEHOLDER.finditer(text))


def fill(text: bytes, values: Mapping[str, float]) -> bytes:
    """Replace each name in double braces by its value."""
    return _PLACEHOLDER.sub(lambda match: as_text(values[match[1].decode()]).encode(), text)


def as_text(value: float | str) -> str:
    """Write a number with all its digits; a whole one without a point, as a count must be."""
    if isinstance(value, str):
        return value
    number = float(value)
    is_whole = number.is_integer() and abs(number) < _EXACT_INTEGERS
    return str(int(number)) if is_whole else repr(number)


def _walk(folder: Path, root: Path) -> Iterator[Path]:
    """Yield all below a folder, parents first. Links that lead out of the template are followed."""
    for path in sorted(folder.iterdir()):
        yield path
        if path.is_dir() and not _is_inner_link(path, root):
            if any(above.resolve().is_relative_to(path.resolve()) for above in path.parents):
                raise InputError(f"The link {path} leads to a folder that holds it. Remove it.")
            yield from _walk(path, root)


def _is_inner_link(path: Path, root: Path) -> bool:
    real_root = root.resolve()
    is_inside = path.is_symlink() and path.parent.resolve().is_relative_to(real_root)
    return is_inside and Path(os.path.realpath(path)).is_relative_to(real_root)


def _read_file(path: Path, room: int, is_verbatim: bool) -> TemplateFile:
    if not path.is_file():
        raise InputError(f"{path} is a broken link, a pipe or a device. Remove it.")
    status = path.stat()
    is_executable = bool(status.st_mode & 0o100)

    def described(data: bytes | mmap.mmap, content: bytes | None) -> TemplateFile:
        is_text = not is_verbatim and data.find(b"\0") < 0
        names = names_in(data) if is_text else frozenset()
        return TemplateFile(hashlib.sha256(data).hexdigest(), is_executable, names, content)

    if status.st_size <= room:
        content = path.read_bytes()
        return described(content, content)
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
        return described(mapped, None)


def _unchanged_pieces(path: Path, digest: str) -> Iterator[bytes]:
    found = hashlib.sha256()
    with path.open("rb") as file:
        while piece := file.read(_PIECE_BYTES):
            found.update(piece)
            yield piece
    if found.hexdigest() != digest:
        raise InputError(f"{path} has changed since the study began. Restore it, or start afresh.")
