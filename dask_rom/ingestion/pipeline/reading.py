"""From a run's files to its snapshots as a store takes them. All files are read through this."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dask_rom.errors import InputError
from dask_rom.formats.readers.choice import open_file
from dask_rom.formats.readers.contents import FileArray
from dask_rom.ingestion.contents.selection import Choices, select_fields
from dask_rom.ingestion.pipeline.assembly import Run, Segment
from dask_rom.ingestion.pipeline.meshes import FirstMesh
from dask_rom.ingestion.pipeline.outline import FieldOrigin
from dask_rom.ingestion.pipeline.times import same_times
from dask_rom.store.location import Location

#: A slice for each space dim of a field.
SpaceBox = Sequence[slice]
Snapshots = Iterator[dict[str, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Extraction:
    """What to take from the files of any run."""

    choices: Choices
    fields: Mapping[str, FieldOrigin]
    #: The store's times, to which runs that have others are resampled.
    times: np.ndarray | None
    #: Of files that VTK reads: the first, and how many steps share a chunk.
    mesh: FirstMesh | None = None
    steps_at_once: int = 1


def whole_snapshots(run: Run, extraction: Extraction) -> AbstractContextManager[Snapshots]:
    """Give a run's snapshots one by one, each with the steady fields too.

    A bare generator would keep its file, and NetCDF's lock, until it was collected: perhaps in
    another thread, which cannot release that lock.
    """
    return closing(_whole_snapshots(run, extraction))


def _whole_snapshots(run: Run, extraction: Extraction) -> Generator[dict[str, np.ndarray]]:
    fields = [origin.layout for origin in extraction.fields.values()]
    cells = {field.name: [slice(0, n) for n in field.tensor_shape[1:]] for field in fields}
    with ExitStack() as stack:
        reader = SnapshotReader(extraction, stack)
        steady = {
            field.name: reader.block(run, field.name, slice(0, 1), cells.pop(field.name))[0]
            for field in fields
            if field.is_steady
        }
        unsteady = reader.snapshots(run, cells, slice(None)) if cells else [{}]
        yield from (steady | one for one in unsteady)


class SnapshotReader:
    """Reads regions of runs, keeping the latest file open; or of a mesh, the latest steps."""

    def __init__(self, extraction: Extraction, stack: ExitStack) -> None:
        self._extraction, self._stack = extraction, stack
        self._open: dict[str, dict[str, FileArray]] = {}

    def block(self, run: Run, name: str, steps: slice, cells: SpaceBox) -> np.ndarray:
        """Return part of one field as ``(time, *space)``, at the store's times."""
        if self._extraction.fields[name].layout.is_steady or not self.resamples(run):
            return self.saved_steps(run, name, steps, cells)
        return np.stack([one[name] for one in self.snapshots(run, {name: cells}, steps)])

    def snapshots(
        self, run: Run, cells: Mapping[str, SpaceBox], steps: slice
    ) -> Iterator[dict[str, np.ndarray]]:
        """Yield some cells of unsteady fields at the store's times, by linear interpolation."""

        @lru_cache(maxsize=2)
        def saved(step: int) -> dict[str, np.ndarray]:
            one = slice(step, step + 1)
            return {name: self.saved_steps(run, name, one, cells[name])[0] for name in cells}

        if not self.resamples(run):
            yield from map(saved, range(run.steps)[steps])
            return
        own = np.asarray(run.times)
        for time in np.asarray(self._extraction.times)[steps]:
            left = int(np.clip(np.searchsorted(own, time, "right") - 1, 0, len(own) - 2))
            share = np.float64((time - own[left]) / (own[left + 1] - own[left]))
            if share in (0, 1):  # the other snapshot must not count, even if it is NaN
                yield saved(left + int(share))
                continue
            before, after = saved(left), saved(left + 1)
            yield {name: (1 - share) * before[name] + share * after[name] for name in cells}

    def resamples(self, run: Run) -> bool:
        """Return whether a run's times are not the store's."""
        times = self._extraction.times
        return not (times is None or run.times is None or same_times(run, times, len(times)))

    def saved_steps(self, run: Run, name: str, steps: slice, cells: SpaceBox) -> np.ndarray:
        """Return part of one field as ``(time, *space)``, at the run's own times."""
        parts, first = [], 0
        for segment in run.segments:
            start, stop = max(steps.start - first, 0), min(steps.stop - first, segment.steps)
            if start < stop:
                parts.append(self._read_segment(segment, name, slice(start, stop), cells))
            first += segment.steps
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _read_segment(
        self, segment: Segment, name: str, steps: slice, cells: SpaceBox
    ) -> np.ndarray:
        origin = self._extraction.fields[name]
        array = self._fields(segment.location, steps.start)[origin.variable]
        space_dims = [dim for dim in origin.layout.dims if dim != "time"]
        wanted = {"run": slice(segment.index, segment.index + 1), "time": steps}
        wanted |= dict(zip(space_dims, cells, strict=True))
        dims = array.dims or ()
        values = np.asarray(array.read(tuple(wanted[dim] for dim in dims)))
        values = values.transpose([dims.index(dim) for dim in wanted if dim in dims])
        if origin.part:
            values = getattr(values, origin.part)
        elif np.iscomplexobj(values):
            raise InputError(
                f"{name!r} is complex in {segment.location}, but real in the first file."
            )
        values = values if values.dtype == np.float32 else values.astype(float, copy=False)
        return values.reshape([part.stop - part.start for part in (steps, *cells)])

    def _fields(self, location: Location, step: int) -> dict[str, FileArray]:
        if location.url in self._open:
            return self._open[location.url]
        mesh, choices = self._extraction.mesh, self._extraction.choices
        # One more than a chunk has, since a resampled time lies between two steps.
        kept = self._extraction.steps_at_once + 1
        self._stack.close()  # a mesh of one step is in memory, and so outlives its file
        if len(self._open) >= (kept if mesh and not mesh.has_steps else 1):
            del self._open[next(iter(self._open))]
        if mesh:
            fields = mesh.open_fields(location, self._stack, step, kept)
        else:
            contents = self._stack.enter_context(open_file(location, choices.block))
            fields = select_fields(contents, choices, location)
        self._open[location.url] = fields
        return fields
