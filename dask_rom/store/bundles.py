"""A few small arrays in one checksummed file.

A ``.npz`` file takes four times as long to write and read, and lets a renamed file pass.

Ours is a line of JSON that lists the arrays, then their bytes, then a CRC-32C.
"""

import json
import math
from collections.abc import Mapping

import google_crc32c
import numpy as np

from dask_rom.errors import DamageError
from dask_rom.store.location import Location

_CHECKSUM_BYTES = 4


def write_bundle(file: Location, arrays: Mapping[str, np.ndarray]) -> None:
    """Store a line of JSON that lists the arrays, then their values, then a checksum."""
    listing = [(name, array.dtype.str, array.shape) for name, array in arrays.items()]
    values = [array.tobytes() for array in arrays.values()]
    content = b"".join([json.dumps(listing).encode(), b"\n", *values])
    file.write(content, _checksum(file, content))


def read_bundle(file: Location) -> dict[str, np.ndarray]:
    """Return the arrays, or raise if the file is missing, damaged or renamed."""
    data = file.read() or b""
    content = data[:-_CHECKSUM_BYTES]
    if data[-_CHECKSUM_BYTES:] != _checksum(file, content):
        raise DamageError(f"{file} is missing or damaged.")
    arrays, offset = {}, content.index(b"\n") + 1
    for name, dtype, shape in json.loads(content[:offset]):
        arrays[name] = np.frombuffer(content, dtype, math.prod(shape), offset).reshape(shape).copy()
        offset += arrays[name].nbytes
    return arrays


def _checksum(file: Location, content: bytes) -> bytes:
    seed = google_crc32c.value(file.name.encode())
    return google_crc32c.extend(seed, content).to_bytes(_CHECKSUM_BYTES, "little")
