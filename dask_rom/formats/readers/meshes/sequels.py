"""The files in which a run goes on after a restart, as solvers name them."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache

from dask_rom.formats.readers.meshes.kinds import EXODUS_NAME, is_time_folder
from dask_rom.store.location import Location

_DEDALUS_SET = re.compile(r"(.+_s)(\d+)(\.h5)")
_FLUENT_CASE = re.compile(r"(.+)\.cas(\.h5)?")
#: A warning that names more files than this is not read.
_MOST_NAMED = 5

_Listing = Callable[[Location], list[str]]


def unread_sequels(files: Sequence[Location]) -> list[str]:
    """Return a warning, if these files' runs seem to go on in files that are not among them."""
    given, names_in = {file.url for file in files}, cache(lambda folder: list(folder.members()))
    found = {
        later.url: (later, remedy)
        for file in files
        for later, remedy in _sequels(file, names_in)
        if later.url not in given
    }
    if not found:
        return []
    (_, remedy), *_ = sequels = list(found.values())
    listed = ", ".join(str(later) for later, _ in sequels[:_MOST_NAMED])
    more = " and more" * (len(sequels) > _MOST_NAMED)
    return [f"A run seems to go on in {listed}{more}, which is left out. {remedy}"]


def _sequels(file: Location, names_in: _Listing) -> Iterator[tuple[Location, str]]:
    if exodus := EXODUS_NAME.fullmatch(file.name):
        pieces = file.name[exodus.start("count") - 1 :] if exodus["count"] else ""
        remedy = f"If its mesh is the same, give '{exodus['run']}*{pieces}' with --each-file time."
        for name in names_in(file.parent):
            if name.startswith(f"{exodus['run']}-s") and name.endswith(pieces):
                later = EXODUS_NAME.fullmatch(name)
                if later and later["part"] > (exodus["part"] or ""):
                    yield file.sibling(name), remedy
    elif one := _DEDALUS_SET.fullmatch(file.name):
        for other in filter(None, map(_DEDALUS_SET.fullmatch, names_in(file.parent))):
            if other[1] == one[1] and int(other[2]) > int(one[2]):
                yield file.sibling(other[0]), f"To join them, give '{one[1]}{{time}}.h5'."
    elif case := _FLUENT_CASE.fullmatch(file.name):
        for name in (names := names_in(file.parent)):
            later = re.fullmatch(rf"({re.escape(case[1])}[-_][\d.-]+)\.dat(\.h5)?", name)
            if later and f"{later[1]}.cas{later[2] or ''}" not in names:
                yield file.sibling(name), "Each data file needs a case file of its own name."
    elif "postProcessing/" in file.url and is_time_folder(file.parent.name):
        yield from _foam_sequels(file, names_in)


def _foam_sequels(file: Location, names_in: _Listing) -> Iterator[tuple[Location, str]]:
    """OpenFOAM begins a folder for each start, and adds the time to a name that is taken."""
    stem, root = file.name.removesuffix(file.suffix), file.parent.parent
    for folder in filter(is_time_folder, names_in(root)):
        for name in names_in(root / folder) if float(folder) >= float(file.parent.name) else ():
            if name == file.name:
                yield root / folder / name, f"To join them, give '{root.name}/{{time}}/{name}'."
            elif name.removesuffix(file.suffix) == f"{stem}_{folder}":
                yield root / folder / name, "It is from a later start at that time."
