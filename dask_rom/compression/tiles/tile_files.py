"""Files of tiles: rows of a wide matrix that wait in a store, and are read a tile at a time."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np

from dask_rom.errors import DamageError
from dask_rom.store.location import Location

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

    def write(self, tiles: Iterable[np.ndarray]) -> None:
        """Store the tiles, holding one at a time."""

        def parts() -> Iterator[Any]:
            for position, tile in enumerate(tiles):
                data = np.ascontiguousarray(tile, self.dtype).reshape(-1).view(np.uint8)
                yield data
                yield self._checksum(position, data)

        self.location.write_stream(parts())

    def read(self, widths: Sequence[int], positions: range) -> list[np.ndarray]:
        """Return consecutive tiles with one request. `widths` are those of all the tiles."""
        row_bytes = self.height * np.dtype(self.dtype).itemsize
        offsets = [0, *itertools.accumulate(n * row_bytes + _CHECKSUM_BYTES for n in widths)]
        first, folder = offsets[positions.start], self.location.parent.name
        data = self.location.read_range(first, offsets[positions.stop])
        if data is None:
            raise DamageError(f"The tiles in {self.location} are missing.", folder)
        tiles = []
        for position in positions:
            stored = data[offsets[position] - first : offsets[position + 1] - first]
            values, checksum = stored[:-_CHECKSUM_BYTES], stored[-_CHECKSUM_BYTES:]
            if checksum.tobytes() != self._checksum(position, values):
                raise DamageError(f"A tile in {self.location} is damaged.", folder)
            tiles.append(values.view(self.dtype).reshape(self.height, widths[position]))
        return tiles

    def _checksum(self, position: int, data: np.ndarray) -> bytes:
        seed = google_crc32c.value(f"{self.stamp} {self.location.name} {position}".encode())
        return google_crc32c.extend(seed, data).to_bytes(_CHECKSUM_BYTES, "little")
