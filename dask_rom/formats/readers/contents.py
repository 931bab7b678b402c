"""What every reader returns: a file's arrays, none of them read yet."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.store.location import Location

Region = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class FileArray:
    """An array in a file. `dims` is None if the file does not name the axes."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Region], np.ndarray]
    dims: tuple[str, ...] | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    #: Bytes that are loaded however little is asked for.
    resident_bytes: int = 0
    #: Why it is no field unless it is chosen. Completes the sentence "It ...".
    remark: str = ""
    #: Says why some values may not be the solver's, or nothing. Finding out may take a while.
    doubt: Callable[[], str] = str

    @classmethod
    def in_memory(cls, values: np.ndarray, dims: tuple[str, ...] | None = None) -> "FileArray":
        """Wrap an array that the format could only load whole."""
        return cls(values.shape, values.dtype, values.__getitem__, dims, {}, values.nbytes)

    def load(self) -> np.ndarray:
        """Read the whole array."""
        return np.asarray(self.read(tuple(slice(0, n) for n in self.shape)))


@dataclass(frozen=True, eq=False)
class FileContents:
    """A file's arrays; and its coordinates and attributes, if the format has such."""

    arrays: dict[str, FileArray]
    labels: xr.Dataset = field(default_factory=xr.Dataset)
    #: The other files or folders that it consists of. It has changed when any of them has.
    members: Sequence[Location] = ()
    #: What the reader leaves out, in sentences. Each is given once, as a warning.
    notes: Sequence[str] = ()
    #: Whether a slash in an array's name separates groups, so that its last part names a field.
    has_groups: bool = True

    def listing(self) -> str:
        """Say what the file holds, for a message that asks the user to choose."""
        lines = []
        for name, array in list(self.arrays.items())[:40]:
            names = [f"{dim}: " for dim in array.dims] if array.dims else [""] * len(array.shape)
            axes = ", ".join(f"{dim}{n}" for dim, n in zip(names, array.shape, strict=True))
            lines.append(f"  {name} ({axes}) {array.dtype.name}")
        return "\n".join(["It holds:", *lines]) if lines else "It holds no numeric array."
