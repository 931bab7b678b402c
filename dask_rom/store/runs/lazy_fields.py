"""A field of a snapshot store as a dask array, each chunk of which is checked as it is read."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from uuid import uuid4

import dask.array as da
import numpy as np
from numpy.lib.stride_tricks import as_strided

from dask_rom.errors import DamageError
from dask_rom.store.arrays import UNKNOWN, StoredArray
from dask_rom.store.blosc_frames import FrameIndex
from dask_rom.store.documents import seal_of
from dask_rom.store.location import Location
from dask_rom.store.ownership import PRIVATE
from dask_rom.store.runs.origin import Box, Buffer
from dask_rom.store.runs.records import check_identity


@dataclass(frozen=True, eq=False)
class LazyField:
    """Some runs of a field, with the checksums that their chunks had when the store was opened."""

    array: StoredArray
    identity: str
    runs: list[int]
    #: With a row per run, and the other axes of the chunks' grid.
    checksums: np.ndarray

    def as_dask_array(self) -> da.Array:
        """Return the runs under a name that follows from their content, if that is recorded."""
        spec, is_known = self.array.spec, (self.checksums != UNKNOWN).all()
        content = self.checksums.tobytes().hex() if is_known else uuid4().hex
        return da.map_blocks(
            self,
            chunks=da.core.normalize_chunks(spec.chunks, (len(self.runs), *spec.shape[1:])),
            meta=np.empty((0,) * len(spec.shape), spec.dtype),
            name=f"read-{seal_of(self.identity, str(self.array.location), self.runs, content)}",
        )

    def run_ids(self) -> list[str] | None:
        """Return for each run a name that changes if its chunks do; None if that cannot be told.

        The record says what was written, and the listing whether anything has touched it since.
        """
        if (stamps := self.array.location.stamps()) is None:
            return None
        by_run: dict[str, list[tuple[str, str]]] = {}
        for name, stamp in sorted(stamps.items()):
            by_run.setdefault(name.partition("/")[2].partition("/")[0], []).append((name, stamp))
        return [
            seal_of(self.identity, checksums.tobytes().hex(), by_run.get(str(run)))
            for run, checksums in zip(self.runs, self.checksums, strict=True)
        ]

    def read_region(self, region: tuple[slice, ...]) -> np.ndarray:
        """Return a region that consists of whole chunks; this thread's next may overwrite it."""
        sizes = self.array.spec.chunks
        spans = [range(p.start // n, -(-p.stop // n)) for p, n in zip(region, sizes, strict=True)]
        indices = list(itertools.product(*spans))
        if len(indices) == 1:
            return self._read(indices[0], fleeting=True)
        values = np.empty([part.stop - part.start for part in region], self.array.spec.dtype)
        for index in indices:
            corner = (np.subtract(index, indices[0]) * sizes).tolist()
            place = tuple(slice(at, at + n) for at, n in zip(corner, sizes, strict=True))
            values[place] = self._read(index, fleeting=True)
        return values

    def survey(self, region: Box) -> tuple[np.ndarray, FrameIndex]:
        """Return a region that is one chunk, and the note by which parts of it are read again."""
        block_id = self._block_at([part.start for part in region])
        with self._reading(block_id) as (index, expected):
            return self.array.survey_chunk(index, expected)

    def read_boxes(
        self, runs: Sequence[int], notes: Sequence[FrameIndex], boxes: Sequence[Box], buffer: Buffer
    ) -> Iterator[np.ndarray]:
        """Yield boxes that follow each other in one chunk, as ``(run, *extent)``.

        Each run takes one request, from the first value of the boxes to the last.
        """
        spec, corner = self.array.spec, [part.start for part in boxes[0]]

        def place(cell: Iterable[int]) -> int:
            return int(np.ravel_multi_index(tuple(cell), spec.chunks[1:], "wrap"))

        part = slice(place(corner), place(p.stop - 1 for p in boxes[-1]) + 1)
        size = len(runs) * (part.stop - part.start) * np.dtype(spec.dtype).itemsize
        panel = buffer(size).view(spec.dtype).reshape(len(runs), -1)
        _, *chunk = self._block_at([0, *corner])
        for row, run, note in zip(panel, runs, notes, strict=True):
            with self._reading((run, *chunk), is_noted=True) as (index, _):
                row[:] = self.array.read_part(index, note, part)
        steps = [math.prod(spec.chunks[axis + 2 :]) * panel.itemsize for axis in range(len(corner))]
        for box in boxes:
            first = place(p.start for p in box) - part.start
            shape = (len(runs), *(p.stop - p.start for p in box))
            yield as_strided(panel[:, first:], shape, (panel.strides[0], *steps), writeable=False)

    @property
    def location(self) -> Location:
        """Where the chunks are."""
        return self.array.location

    def __call__(self, block_id: tuple[int, ...] = ()) -> np.ndarray:
        """Return one chunk."""
        return self._read(block_id, fleeting=False)

    def _block_at(self, cell: Sequence[int]) -> tuple[int, ...]:
        return tuple(at // size for at, size in zip(cell, self.array.spec.chunks, strict=True))

    def _read(self, block_id: tuple[int, ...], *, fleeting: bool) -> np.ndarray:
        with self._reading(block_id) as (index, expected):
            return self.array.read_chunk(index, expected, fleeting)

    @contextmanager
    def _reading(
        self, block_id: tuple[int, ...], *, is_noted: bool = False
    ) -> Iterator[tuple[tuple[int, ...], int]]:
        """Yield a block's index in the store and its checksum, and explain any damage."""
        run, expected = self.runs[block_id[0]], int(self.checksums[block_id])
        if expected == UNKNOWN and not is_noted:
            # Nothing else would tell this store's chunk from its successor's.
            check_identity(self.location.parent, self.identity)
        try:
            yield (run, *block_id[1:]), expected
        except DamageError as error:
            check_identity(self.location.parent, self.identity)
            raise DamageError(
                f"{error} To remake that run, delete {PRIVATE}/runs/{run}.done in the store, and "
                "repeat the command that made it. If you edited the store on purpose, ingest it "
                "into a new one."
            ) from None
