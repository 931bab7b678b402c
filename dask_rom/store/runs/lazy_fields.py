"""A field of a snapshot store as a dask array, each chunk of which is checked as it is read."""

import itertools
from dataclasses import dataclass
from uuid import uuid4

import dask.array as da
import numpy as np

from dask_rom.errors import DamageError
from dask_rom.store.arrays import UNKNOWN, StoredArray
from dask_rom.store.documents import seal_of
from dask_rom.store.ownership import PRIVATE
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

    def __call__(self, block_id: tuple[int, ...] = ()) -> np.ndarray:
        """Return one chunk."""
        return self._read(block_id, fleeting=False)

    def _read(self, block_id: tuple[int, ...], *, fleeting: bool) -> np.ndarray:
        run, store = self.runs[block_id[0]], self.array.location.parent
        expected = int(self.checksums[block_id])
        if expected == UNKNOWN:  # nothing else would tell this store's chunk from its successor's
            check_identity(store, self.identity)
        try:
            return self.array.read_chunk((run, *block_id[1:]), expected, fleeting)
        except DamageError as error:
            check_identity(store, self.identity)
            raise DamageError(
                f"{error} To remake that run, delete {PRIVATE}/runs/{run}.done in the store, and "
                "repeat the command that made it. If you edited the store on purpose, ingest it "
                "into a new one."
            ) from None
