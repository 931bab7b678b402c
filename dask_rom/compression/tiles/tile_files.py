"""Files of tiles: rows of a wide matrix that wait in a store, and are read a tile at a time."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import google_crc32c
import numpy as np

from dask_rom.compression.tiles.tiling import Span, Tiling
from dask_rom.errors import DamageError
from dask_rom.store.location import Location
from dask_rom.tensor.reused import Reused

#: A CRC-32C, padded so that the next tile's values stay aligned.
_CHECKSUM_BYTES = 8


@dataclass(frozen=True)
class TileFile:
    """Matrices of one `height`, stored one after another, each followed by its checksum.

    The checksums start from the `stamp` and the tile's position. So a tile of another tile file, or
    of an earlier attempt at this one, is taken for damage.
    """

    location: Location
    height: int
    dtype: str
    stamp: str
    #: If several tasks write the strip, each has a file of its own, with this many tiles.
    tiles_per_part: int | None = None

    @property
    def rows_per_request(self) -> int:
        """All the rows of a tile lie together."""
        return self.height

    def write(self, tiles: Iterable[np.ndarray], first: int = 0) -> None:
        """Store the tiles of the part that begins at position `first`, holding one at a time."""

        def parts() -> Iterator[Any]:
            stored = Reused(self.dtype)
            for position, tile in enumerate(tiles, first):
                data = stored.copy(tile).reshape(-1).view(np.uint8)
                yield data
                yield self._checksum(position, data)

        self._part(first)[0].write_stream(parts())

    def tiles(self, tiling: Tiling, pieces: Sequence[Span], buffer: Reused) -> Iterator[np.ndarray]:
        """Yield the tiles of some spans, reading a span at a time into a buffer of bytes."""
        for piece in pieces:
            for _, positions in itertools.groupby(piece.positions, self._part_number):
                yield from self.read(tiling.widths(piece.strip), list(positions), buffer.take)

    def read(
        self, widths: Sequence[int], positions: Sequence[int], buffer: Callable[[int], np.ndarray]
    ) -> list[np.ndarray]:
        """Return consecutive tiles of one part. `widths` are those of all the strip's tiles."""
        sizes, (file, start) = self._sizes(widths), self.place(widths, positions[0])
        size = sum(sizes[position] for position in positions)
        if (data := file.read_range(start, start + size, buffer(size))) is None:
            raise DamageError(f"The tiles in {file} are missing.", file.parent.name)
        tiles = []
        for position in positions:
            stored, data = data[: sizes[position]], data[sizes[position] :]
            values, checksum = stored[:-_CHECKSUM_BYTES], stored[-_CHECKSUM_BYTES:]
            if checksum.tobytes() != self._checksum(position, values):
                raise DamageError(f"A tile in {file} is damaged.", file.parent.name)
            tiles.append(values.view(self.dtype).reshape(self.height, widths[position]))
        return tiles

    def place(self, widths: Sequence[int], position: int) -> tuple[Location, int]:
        """Return the file that holds a tile, and where in it the tile begins."""
        file, first = self._part(position)
        return file, sum(self._sizes(widths[first:position]))

    def _sizes(self, widths: Sequence[int]) -> list[int]:
        row_bytes = self.height * np.dtype(self.dtype).itemsize
        return [n * row_bytes + _CHECKSUM_BYTES for n in widths]

    def _part_number(self, position: int) -> int:
        return position // self.tiles_per_part if self.tiles_per_part else 0

    def _part(self, position: int) -> tuple[Location, int]:
        """Return the file that holds a tile, and the position of that file's first tile."""
        if not (number := self._part_number(position)):
            return self.location, 0
        return self.location.sibling(f"{self._name}.{number}"), number * (self.tiles_per_part or 0)

    @cached_property
    def _name(self) -> str:
        return self.location.name

    def _checksum(self, position: int, data: np.ndarray) -> bytes:
        seed = google_crc32c.value(f"{self.stamp} {self._name} {position}".encode())
        return google_crc32c.extend(seed, data).to_bytes(_CHECKSUM_BYTES, "little")
