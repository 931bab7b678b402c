"""The header of a NetCDF 3 file, which says where each variable's bytes are.

SciPy's reader loads the whole of a file that it cannot map, and the NetCDF library needs a path,
so neither can read part of a file in object storage. The format is that of Unidata's "NetCDF
Classic and 64-bit Offset File Formats", with the wider counts of CDF-5.
"""

import math
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from dask_rom.errors import InputError
from dask_rom.formats.readers.arrays.numpy_files import read_strided
from dask_rom.formats.readers.contents import Region

MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_TYPES = dict(
    enumerate(("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"), 1)
)
#: Names, attributes and records are padded to a multiple of this many bytes.
_ALIGNMENT = 4


@dataclass(frozen=True, eq=False)
class ClassicVariable:
    """A variable, and its place in the file."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    offset: int
    #: In bytes. The first is the size of a whole record, if the variable has one in each.
    strides: tuple[int, ...]

    @property
    def end(self) -> int:
        """The place after its last byte."""
        if 0 in self.shape:
            return 0
        last = sum((n - 1) * stride for n, stride in zip(self.shape, self.strides, strict=True))
        return self.offset + last + self.dtype.itemsize

    def read(self, file: IO[bytes], region: Region) -> np.ndarray:
        """Read a region, in this machine's byte order."""

        def window(first: int, count: int) -> np.ndarray:
            file.seek(self.offset + first)
            return np.frombuffer(file.read(count), np.uint8, count)

        # By bytes, since a record need not be a whole number of this variable's values.
        size = self.dtype.itemsize
        data = read_strided(window, (*self.strides, 1), np.dtype("u1"), (*region, slice(0, size)))
        return data.view(self.dtype)[..., 0].astype(self.dtype.newbyteorder("="))


def read_header(
    file: IO[bytes], size: int, source: object
) -> tuple[dict[str, ClassicVariable], dict[str, Any]]:
    """Return the variables and the attributes. Raises if the file of `size` bytes is cut short."""
    header = _Header(file, size, source)
    records = header.count()
    dims = [(header.name(), header.count()) for _ in header.entries()]
    attrs, variables, record_sizes = header.attributes(), {}, {}
    for _ in header.entries():
        name = header.name()
        own = [dims[header.count()] for _ in range(header.count())]
        own_attrs, dtype = header.attributes(), np.dtype(_TYPES[header.integer(4)])
        header.count()  # the variable's size, which overflows for large ones
        offset = header.integer(4 if header.version == 1 else 8)
        shape = tuple(length or records for _, length in own)  # length 0 marks the record dim
        strides = tuple(dtype.itemsize * math.prod(shape[i + 1 :]) for i in range(len(shape)))
        names = tuple(dim for dim, _ in own)
        variables[name] = ClassicVariable(names, shape, dtype, own_attrs, offset, strides)
        if own and own[0][1] == 0:
            record_sizes[name] = strides[0]
    sizes = list(record_sizes.values())
    record = sizes[0] if len(sizes) == 1 else sum(n + -n % _ALIGNMENT for n in sizes)
    for name in record_sizes:
        variables[name] = replace(variables[name], strides=(record, *variables[name].strides[1:]))
    if any(variable.end > size for variable in variables.values()):
        raise _cut_short(source)
    return variables, attrs


def _cut_short(source: object) -> InputError:
    return InputError(f"Cannot read {source}: it is shorter than its header says.")


class _Header:
    def __init__(self, file: IO[bytes], size: int, source: object) -> None:
        self._file, self._left, self._source = file, size, source
        file.seek(0)
        self.version = self._bytes(4)[3]

    def _bytes(self, count: int) -> bytes:
        padded = count + -count % _ALIGNMENT
        self._left -= padded
        if self._left < 0:
            raise _cut_short(self._source)
        return self._file.read(padded)[:count]

    def integer(self, width: int) -> int:
        return int.from_bytes(self._bytes(width), "big")

    def count(self) -> int:
        return self.integer(8 if self.version == 5 else 4)

    def name(self) -> str:
        return self._bytes(self.count()).decode()

    def entries(self) -> range:
        self.integer(4)  # says which list this is, as its place does
        return range(self.count())

    def attributes(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {}
        for _ in self.entries():
            name, dtype = self.name(), np.dtype(_TYPES[self.integer(4)])
            data = self._bytes(self.count() * dtype.itemsize)
            if dtype.kind == "S":
                attrs[name] = data.rstrip(b"\0").decode(errors="replace")
            else:
                values = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
                attrs[name] = values[0] if len(values) == 1 else values
        return attrs
