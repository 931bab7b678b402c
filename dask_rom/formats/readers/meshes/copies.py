"""Files as VTK must get them: on the disk, and with numbers that it does not misread."""

import mmap
import posixpath
import re
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from dask_rom.formats.readers.meshes.kinds import KINDS
from dask_rom.formats.readers.text.fortran import with_plain_exponents
from dask_rom.store.location import Location

#: A version line, a title of 256 characters at most, and "ASCII" or "BINARY".
_LEGACY_HEADER_BYTES = 320


def local_path(location: Location, kind: str, members: Sequence[Location], stack: ExitStack) -> str:
    """Return the path of a file or of its copy, with its members in their relative places."""
    files = (location, *members)
    is_parsed_by_vtk = KINDS[kind].opener.startswith("plain.")
    if location.is_local and not (is_parsed_by_vtk and any(_mended(Path(f.url)) for f in files)):
        return location.url
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dask_rom-")))

    def copy_of(path: str) -> Path:
        path = path if location.is_local else path.partition("?")[0]
        return folder / posixpath.normpath(f"/{path}").lstrip("/").replace(":/", "/")

    for item in files:
        filesystem, path = item.filesystem()
        is_folder = item.attempt("reach", lambda fs, path: fs.isdir(path) and not fs.isfile(path))
        for name in item.attempt("list", lambda fs, path: fs.find(path)) if is_folder else [path]:
            (target := copy_of(name)).parent.mkdir(parents=True, exist_ok=True)
            if not target.exists() and not name.endswith("/"):
                item.attempt("read", lambda *_: filesystem.get_file(name, str(target)))  # noqa: B023
                if is_parsed_by_vtk and (content := _mended(target)):
                    target.write_bytes(content)
    top = copy_of(location.filesystem()[1])
    if location.is_local and members:  # an index may name its members by their whole paths
        index = top.read_bytes()
        for member in members:
            index = index.replace(f'"{member.url}"'.encode(), f'"{copy_of(member.url)}"'.encode())
        top.write_bytes(index)
    return str(top)


def _mended(path: Path) -> bytes | None:
    """Return what a text file must be replaced by, if anything.

    VTK cuts Fortran's exponents off or takes them for the next number, and pads a legacy file that
    stops within a line with zeros.
    """
    if not path.is_file() or not path.stat().st_size:
        return None
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        head = data[:_LEGACY_HEADER_BYTES]
        end = data.find(b"<AppendedData") if b"<VTKFile" in head else -1
        end = len(data) if end < 0 else end
        if data.find(b"\0", 0, end) >= 0:
            return None
        if b"<VTKFile" in head and data.find(b"ascii", 0, end) < 0:
            return None
        text = data[:end]
        plain = with_plain_exponents(text)
        if re.search(rb"\n\s*ascii\s", head, re.IGNORECASE) and not plain[-1:].isspace():
            plain += b"\n"
        return None if plain == text else plain + data[end:]
