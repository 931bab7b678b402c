"""From globs to files, with the values that their names carry."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any
from urllib.parse import unquote

from dask_rom.errors import InputError, warn
from dask_rom.store.globs import glob
from dask_rom.store.location import Location

#: The client holds a description of every file.
MAX_FILES = 1_000_000

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_NUMBER = r"[-+]?(?:\d+(?:[.p]\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_WORD = r"[^\W\d_][^/]*?"


@dataclass(frozen=True)
class NamedFile:
    """A file, and the value of each ``{placeholder}`` in the glob that found it."""

    location: Location
    values: dict[str, Any] = field(default_factory=dict)


def find_files(sources: Sequence[Location]) -> list[NamedFile]:
    """Expand each source in turn. A glob's matches come in natural order: 2 before 10."""
    if sources and not sources[0].is_local and not sources[0].is_glob:
        sources[0].impatient.exists()  # a wrong address shows now; later, silence is an outage
    files = [file for source in sources for file in _expand(source)]
    if len(files) > MAX_FILES:
        raise InputError(f"There are {len(files)} files; the limit is {MAX_FILES}.")
    seen = set()
    for file in files:
        if file.location.url in seen:
            raise InputError(f"{file.location} is given twice.")
        seen.add(file.location.url)
    return files


def undo_shell_order(names: list[str]) -> list[str]:
    """Put names in natural order if they are as a shell expands a glob, with 10 before 2."""
    natural = sorted(names, key=_natural_key)
    collated = sorted(names, key=lambda name: re.sub(r"[\W_]", "", name).lower())
    if names == natural or names not in (sorted(names), collated):
        return names
    swapped = next(
        pair for pair in pairwise(natural) if names.index(pair[0]) > names.index(pair[1])
    )
    first, second = (Location.of(name).name for name in swapped)
    warn(f"The files are taken in natural order, {first} before {second}.")
    return natural


def _natural_key(text: str) -> list[str | int]:
    """Return a sort key under which runs of digits compare as numbers."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", text))]


def _expand(source: Location) -> list[NamedFile]:
    # A name may have brackets in it. One with a star is not worth the requests to a server.
    may_be_a_name = source.is_local or not re.search(r"\*|\{\w+\}", source.url)
    if not source.is_glob or (may_be_a_name and source.impatient.exists()):
        return [NamedFile(source)]
    found = glob(replace(source, url=re.sub(r"(\{\w+\})+", "*", source.url)))
    found.sort(key=lambda location: _natural_key(location.url))
    if not found and not source.can_list:
        raise InputError(
            f"No file matches {source}. A glob needs the server's index of the folder; if it "
            "has none, name each file."
        )
    if not found:
        source.check_bucket()
        raise InputError(f"No file matches {source}.")
    if not _PLACEHOLDER.search(source.url):
        return [NamedFile(location) for location in found]
    paths, pattern = [_as_matched(location) for location in found], _as_matched(source)
    words = _words_in(pattern, paths)
    regex, files = _as_regex(pattern, dict.fromkeys(words, _WORD)), []
    for location, path in zip(found, paths, strict=True):
        if not (match := regex.fullmatch(path)):
            raise InputError(
                f"{location} nearly matches {source}, but a placeholder's text is not a number. "
                "For a name like X1e-2.0, write X1e{X}. A category's names must all begin with a "
                "letter, and differ in more than a number at their end."
            )
        values = {
            name: text if name in words else float(text.replace("p", "."))
            for name, text in match.groupdict().items()
        }
        files.append(NamedFile(location, values))
    return files


def _words_in(pattern: str, paths: Sequence[str]) -> set[str]:
    """Return the placeholders that stand for a word in every path, and so are categories.

    Words such as Re100 and Re200 are more likely a number whose prefix the glob lacks.
    """
    names = set(_PLACEHOLDER.findall(pattern)) - {"time", "run"}
    either = _as_regex(pattern, dict.fromkeys(names, f"{_NUMBER}|{_WORD}"))
    matches = [either.fullmatch(path) for path in paths]
    words = set()
    for name in names if all(matches) else ():
        texts = {match[name] for match in matches if match}
        stems = {re.sub(f"{_NUMBER}$", "0", text) for text in texts}
        is_numbered = len(stems) == 1 < len(texts)
        if not is_numbered and not any(re.fullmatch(_NUMBER, text) for text in texts):
            words.add(name)
    return words


def _as_matched(location: Location) -> str:
    """Return a path with forward slashes, as a glob gives its matches even on Windows."""
    if location.is_local:
        return location.url.replace(os.sep, "/")
    if location.can_list:
        return location.parts.path
    return unquote(location.parts.path.partition("/")[2])  # without the host, and its user part


def _as_regex(pattern: str, forms: Mapping[str, str]) -> re.Pattern[str]:
    if re.search(r"\}[*?{]|[*?]\{", pattern):
        raise InputError(f"In {pattern}, put some fixed text around each {{placeholder}}.")
    parts, seen = [], set()
    for i, part in enumerate(_PLACEHOLDER.split(pattern)):
        if i % 2 == 0:
            parts.append(
                re.escape(part)
                .replace(r"\*\*/", "(?:.*/)?")
                .replace(r"\*", "[^/]*")
                .replace(r"\?", "[^/]")
            )
        elif not part.isidentifier():
            raise InputError(f"{{{part}}} cannot name a parameter.")
        else:
            parts.append(
                f"(?P={part})" if part in seen else f"(?P<{part}>{forms.get(part, _NUMBER)})"
            )
            seen.add(part)
    return re.compile("".join(parts))
