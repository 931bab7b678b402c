"""The time that a file of one step carries in its field data."""

import base64
import re
import zlib
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dask_rom.store.location import Location

#: As VTK and foamToVTK name it, and as VisIt does.
_NAMES = ("TimeValue", "TIME")
#: Field data comes before the mesh, and is small.
_HEAD_BYTES = 2**16


def stamp_in(attrs: Mapping[str, Any]) -> float | None:
    """Return the time among a file's field data."""
    return next((_as_written(attrs[name]) for name in _NAMES if name in attrs), None)


def stamp_in_head(location: Location) -> float | None:
    """Return the time of an XML file, if its first bytes tell it. VTK would parse all the file."""
    found = location.read_range(0, _HEAD_BYTES)
    head = b"" if found is None else found.tobytes()
    root = re.search(rb"<VTKFile[^>]*>", head)
    block = re.search(rb"<FieldData.*?</FieldData>", head, re.DOTALL)
    if not root or not block:
        return None
    try:
        file = ElementTree.fromstring(root[0] + block[0] + b"</VTKFile>")
        arrays = [item for item in file.iter("DataArray") if item.get("Name") in _NAMES]
        return stamp_in({item.attrib["Name"]: _number(item, file, head) for item in arrays})
    except (ElementTree.ParseError, IndexError, KeyError, TypeError, ValueError, zlib.error):
        return None


def _number(array: ElementTree.Element, file: ElementTree.Element, head: bytes) -> float:
    """Decode an array of one number. Raises for the encodings that are left to VTK."""
    is_big_endian = file.get("byte_order") == "BigEndian"
    dtype = np.dtype(array.attrib["type"].lower()).newbyteorder(">" if is_big_endian else "<")
    text = (array.text or "").strip().encode()
    if array.get("format") == "ascii":
        return np.array(float(text), dtype).item()
    is_compressed = bool(file.get("compressor"))
    # The header holds a length; or, if compressed, a count and three lengths.
    header = np.dtype(file.get("header_type", "UInt32").lower()).itemsize * (1 + 3 * is_compressed)
    is_raw = False
    if array.get("format") == "appended":
        tag, _, rest = head.partition(b"<AppendedData")[2].partition(b"_")
        is_raw, text = b"raw" in tag, rest[int(array.attrib["offset"]) :]
    if not is_raw:  # the header and the data may be encoded apart, each with its padding
        quartets = re.findall(rb"[A-Za-z0-9+/=]{4}", text[:256])
        text = b"".join(map(base64.b64decode, quartets))
    content = zlib.decompressobj().decompress(text[header:]) if is_compressed else text[header:]
    return np.frombuffer(content, dtype, 1).item()


def _as_written(time: float) -> float:
    """Return 0.1 for the single-precision number nearest to it, and any other time as it is."""
    with np.errstate(over="ignore"):
        single = np.float32(time)
    is_rounded = float(single) == time and len(np.format_float_scientific(single).split("e")[0]) < 8
    return float(str(single)) if is_rounded else float(time)
