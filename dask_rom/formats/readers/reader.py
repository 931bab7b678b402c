"""What a reader is."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from dask_rom.errors import InputError
from dask_rom.formats.readers.contents import FileContents
from dask_rom.store.location import Location


@dataclass(frozen=True)
class Reader:
    """Opens one family of formats."""

    suffixes: tuple[str, ...]
    #: Takes the location, a stack for what must be closed, and the block that the user chose.
    open: Callable[[Location, ExitStack, str | None], FileContents]
    #: Tells by a look inside, where the suffix is shared or absent. None if the suffix is enough.
    recognises: Callable[[Location], bool] | None = None

    @classmethod
    def without_blocks(
        cls,
        suffixes: tuple[str, ...],
        read: Callable[[Location, ExitStack], FileContents],
        recognises: Callable[[Location], bool] | None = None,
    ) -> "Reader":
        """Return the reader of a format that holds a single grid."""

        def open_whole(location: Location, stack: ExitStack, block: str | None) -> FileContents:
            if block is not None:
                raise InputError(f"{location} has no blocks to choose from.")
            return read(location, stack)

        return cls(suffixes, open_whole, recognises)
