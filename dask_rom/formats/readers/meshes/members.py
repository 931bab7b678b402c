"""The other files that a mesh file refers to."""

import fnmatch
import json
import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from dask_rom.errors import InputError
from dask_rom.formats.readers.meshes.kinds import (
    XML_LISTS,
    exodus_pieces,
    is_processor,
    is_time_folder,
    kind_by_name,
)
from dask_rom.formats.readers.text.fortran import to_float
from dask_rom.store.globs import glob
from dask_rom.store.location import Location

SERIES_SUFFIXES = (".pvd", ".series")


@dataclass(frozen=True)
class Listed:
    """A file in a series. `name` tells it from the others of the same time."""

    time: float | None
    location: Location
    name: str = ""


def read_index(location: Location) -> list[Listed]:
    """Return the entries of a ParaView ``.pvd`` or ``.series`` index."""
    data = location.read()
    if data is None:
        raise InputError(f"There is no file {location}.")
    try:
        if location.suffix == ".series":
            files = json.loads(data)["files"]
            entries = [Listed(float(f["time"]), _beside(location, str(f["name"]))) for f in files]
        else:
            entries = [
                Listed(
                    to_float(item.attrib["timestep"]) if item.get("timestep") else None,
                    _beside(location, item.attrib["file"]),
                    item.get("name") or "/".join(filter(None, map(item.get, ("group", "part")))),
                )
                for item in ElementTree.fromstring(data).iter("DataSet")
            ]
    except (ElementTree.ParseError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{location} is not a time series that ParaView reads: {error}.") from None
    if not entries:
        raise InputError(f"{location} lists no files.")
    if len({entry.time is None for entry in entries}) > 1:
        raise InputError(f"{location} gives a timestep for only some of its files.")
    return entries


def members_of(location: Location, kind: str) -> list[Location]:
    """Return the files and folders that are read with this one. Raises if one is missing."""
    if kind == "foam":
        return _foam_members(location)
    found = {location.url: location}
    waiting = [(location, kind)]
    while waiting:
        holder, its_kind = waiting.pop()
        for member in (_beside(holder, name) for name in _references(holder, its_kind)):
            if member.url in found:
                continue
            if not member.exists():
                raise InputError(f"{holder} needs {member}, which is missing.")
            found[member.url] = member
            if (inner := kind_by_name(member.name)) in (*XML_LISTS, "xdmf"):
                waiting.append((member, str(inner)))
    return list(found.values())[1:]


def _beside(location: Location, name: str) -> Location:
    name = name.strip().replace("\\", "/")
    if location.is_local:
        return Location((Path(location.url).parent / name).as_posix())
    if name.startswith("/"):
        raise InputError(f"{location} refers to {name}, which is not a relative path.")
    return location.sibling(name)


def _references(location: Location, kind: str) -> Iterator[str]:
    if kind == "pvtk":  # it only looks like XML
        text = (location.read() or b"").decode(errors="replace")
        yield from re.findall(r'fileName="([^"]+)"', text)
    elif kind in XML_LISTS:
        for item in _xml(location).iter():
            yield from filter(None, map(item.get, ("Source", "file")))
    elif kind == "xdmf":
        yield from _xdmf_references(location)
    elif kind == "ensight":
        yield from _ensight_references(location)
    elif kind == "exodus":
        yield from exodus_pieces(location.name)
    elif kind == "fluent":
        yield f"{location.name[: -len('.cas')]}.dat"
    elif kind == "fluent_hdf5":
        yield from (location.name[: -len(".cas.h5")] + end for end in (".cas.h5", ".dat.h5"))


def _xml(location: Location) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(location.read() or b"")
    except ElementTree.ParseError as error:
        raise InputError(f"Cannot read {location}: its XML is damaged ({error}).") from None


def _xdmf_references(location: Location) -> Iterator[str]:
    for item in _xml(location).iter():
        if item.tag.endswith("include") and item.get("href"):
            yield item.attrib["href"]
        if item.get("ItemType") == "FiniteElementFunction":
            raise InputError(
                f"{location} is a FEniCS checkpoint, whose fields are not read. Save them with "
                "XDMFFile.write, not write_checkpoint."
            )
        text, storage = (item.text or "").strip(), item.get("Format", "").upper()
        if text and not item.get("Reference") and storage in ("HDF", "BINARY"):
            yield text.rpartition(":")[0] if storage == "HDF" else text


def _ensight_references(location: Location) -> Iterator[str]:
    """Yield the files that the lines of a case name, with a digit for each star."""
    names, section = location.parent.names(), ""
    for line in (location.read() or b"").decode(errors="replace").splitlines():
        key, colon, value = line.partition("#")[0].strip().partition(":")
        if not colon:
            section = key.upper() if key.isalpha() else section
            continue
        words = [word.strip('"') for word in shlex.split(value, posix=False)]
        words = [word for word in words if word != "change_coords_only"]
        is_data = section in ("GEOMETRY", "VARIABLE") and not key.startswith(("const", "complex"))
        if not words or not (is_data or key.endswith(" file")):
            continue
        pattern = words[-1]
        if "*" not in pattern:
            yield pattern
        elif "/" in pattern:  # a folder for each step, as foamToEnsight writes
            root = _beside(location, pattern[: pattern.index("*")].rpartition("/")[0] or ".")
            inside = pattern[pattern.rfind("/", 0, pattern.index("*")) + 1 :]
            outside = pattern.removesuffix(inside)
            depth = inside.count("/") + 1
            for match in glob(root / re.sub(r"\*+", "*", inside)):
                yield outside + "/".join(match.url.split("/")[-depth:])
        else:
            yield from fnmatch.filter(names, pattern)


def is_foam_case(folder: Location) -> bool:
    """Return whether a folder is an OpenFOAM case."""
    return any((folder / mark).exists() for mark in ("system/controlDict", "constant/polyMesh"))


def _foam_members(location: Location) -> list[Location]:
    case = location.parent if kind_by_name(location.name) == "foam" else location
    names = case.names()
    processors = list(filter(is_processor, names))
    times = [{t for t in (case / name).names() if is_time_folder(t)} for name in processors]
    if any(own != times[0] for own in times) or (
        processors and f"processor{len(processors) - 1}" not in processors
    ):
        raise InputError(f"The processor folders of {case} are incomplete, or differ in times.")
    if any(re.match(r"processors\d", name) for name in names):
        own = {name for name in names if is_time_folder(name)}
        folders = [case / name for name in names if re.match(r"processors\d", name)]
        if any(is_time_folder(t) and t not in own for one in folders for t in one.names()):
            raise InputError(f"The collated files of {case} are not read. Run reconstructPar.")
    wanted = [*processors, *filter(is_time_folder, names), "constant", "system/controlDict"]
    return [case / name for name in wanted if (case / name).exists()]
