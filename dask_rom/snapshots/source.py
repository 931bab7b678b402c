"""A Dataset's fields in blocks that fit the workers, and the tasks that get those blocks."""

import hashlib
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory, block_shape
from dask_rom.cluster.workers import check_workers, parallel_tasks
from dask_rom.errors import format_bytes
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.store.runs.origin import Buffer, Origin, PartReader, RegionReader
from dask_rom.tensor.indexing import Box, Index

logger = logging.getLogger(__name__)

#: A block as stored, decoded, weighted, and one working copy.
_COPIES_OF_A_BLOCK = 4
#: Fewer snapshots in a block would leave little to compress along time.
SNAPSHOTS_PER_BLOCK = 16
#: A panel is held as it was stored, and only a tile of it is ever copied; so it may be larger.
_BLOCKS_PER_PANEL = 7
#: Small runs share a task, but each thread keeps this many tasks, so that they share out evenly.
_TASKS_PER_THREAD = 8

Chunks = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, eq=False)
class Blocks:
    """A field as ``(run, time, *space)``, where a steady field has one time, cut into blocks."""

    array: da.Array
    chunks: Chunks
    #: Reads any region without dask. With it, blocks can be joined at no cost.
    reader: RegionReader | None
    #: Has the field's own dims. With it, runs that cannot shrink need not be copied into tiles.
    part_reader: PartReader | None = None
    is_in_bucket: bool = False
    #: Whether a block's stretches of time are read by tasks of their own, and then joined.
    is_read_apart: bool = False

    @property
    def grid(self) -> Index:
        """The number of blocks along each axis."""
        return tuple(map(len, self.chunks))

    @property
    def edges(self) -> list[list[int]]:
        """For each axis, where the blocks begin, and where the last one ends."""
        return [np.cumsum([0, *lengths]).tolist() for lengths in self.chunks]

    def region(self, index: Index) -> Box:
        """Return the part of the array that a block covers."""
        return tuple(spans[i] for spans, i in zip(self._spans, index, strict=True))

    @cached_property
    def _spans(self) -> list[list[slice]]:
        # Regions share these slices: a slice for each block would triple the size of a graph.
        return [[slice(*ends) for ends in pairwise(edges)] for edges in self.edges]

    def with_more_runs(self, memory: Memory) -> "Blocks":
        """Return blocks that hold several runs each, if the runs are many and small."""
        if self.reader is None:
            return self
        fitting = memory.block_bytes // (8 * math.prod(map(max, self.chunks)))
        spare = math.prod(self.grid) // (_TASKS_PER_THREAD * parallel_tasks())
        return replace(
            self, chunks=(_joined(self.chunks[0], min(fitting, spare)), *self.chunks[1:])
        )

    def as_panels(self, memory: Memory, most_rows: int) -> "Blocks":
        """Return blocks that hold as many snapshots as is useful, and fits."""
        if self.reader is None:
            return self
        runs, times, *space = self.chunks
        block_bytes = self.array.dtype.itemsize * math.prod(map(max, self.chunks))
        count = min(_BLOCKS_PER_PANEL * memory.block_bytes // block_bytes, most_rows // max(times))
        panels = replace(self, chunks=(runs, _joined(times, count), *space))
        # Workers pass data on faster than a bucket gives it, so those without a panel help to read.
        # A worker then holds its share of what was read, a panel's parts, and the panel.
        busy = math.prod(panels.grid) / parallel_tasks() if self.is_in_bucket else 1
        fits = (busy + 2) * block_bytes * len(times) / panels.grid[1] <= memory.per_task
        return replace(panels, is_read_apart=busy < 1 and fits)

    def tasks(
        self, graph: TaskGraph, function: Callable[..., Any], *args: Any
    ) -> Callable[[Index], TaskRef]:
        """Return what gives the task ``function(block, start, *args)`` for a block's index."""
        if self.reader is None:
            return graph.map_blocks(function, self.array, *args).__getitem__
        read = graph.constant(self.reader)
        if not self.is_read_apart:
            return lambda index: graph.add(_on_block, read, self.region(index), function, *args)
        stretches = [slice(*ends) for ends in pairwise([0, *accumulate(self.array.chunks[1])])]

        def joining(index: Index) -> TaskRef:
            runs, times, *space = region = self.region(index)
            own = [part for part in stretches if times.start <= part.start < times.stop]
            parts = [graph.add(_read_copy, read, (runs, part, *space)) for part in own]
            return graph.add(_on_parts, parts, region, function, *args)

        return joining


@dataclass(frozen=True, eq=False)
class Source:
    """The fields of a Dataset, ready for tasks."""

    blocks: dict[str, Blocks]
    #: Whether the data is not in dask, and so is better processed here than sent to a cluster.
    is_local: bool
    memory: Memory
    _snapshots: xr.Dataset

    @classmethod
    def of(cls, snapshots: xr.Dataset, fields: Iterable[FieldLayout]) -> "Source":
        """Arrange the fields, and raise now if the workers cannot see or hold their blocks."""
        variables = {field: snapshots[field.name].variable for field in fields}
        is_local = all(variable.chunks is None for variable in variables.values())
        memory = Memory.of_client() if is_local else Memory.of_workers()
        origin, blocks = Origin.of(snapshots), {}
        for field, variable in variables.items():
            array = _as_array(variable, field, memory)
            reader, part_reader = _readers(variable, field, origin, is_local)
            place = part_reader.location if part_reader else None
            is_in_bucket = place is not None and not place.is_local
            if variable.chunks and array.npartitions != variable.data.npartitions:
                part_reader = None  # a block is several chunks
            blocks[field.name] = Blocks(array, array.chunks, reader, part_reader, is_in_bucket)
            logger.info(
                "%s: read in %d block(s) of %s %s, where a task may use %s",
                *(field.name, array.npartitions, array.chunksize),
                *("in this process" if is_local else "in dask", format_bytes(memory.per_task)),
            )
        if not is_local:
            check_workers(origin.check_visible if origin else None)
        return cls(blocks, is_local, memory, snapshots)

    def run_ids(self, field: str) -> list[str] | None:
        """Return for each run a name that changes if its data does; None if only reading can tell.

        A dask array's name will not do: it follows from a file's path, and not from its content.
        """
        variable, origin = self._snapshots[field].variable, Origin.of(self._snapshots)
        if known := origin.recognise(variable) if origin else None:
            return known.run_ids()
        blocks = self.blocks[field]
        if not (self.is_local and blocks.reader):
            return None
        digests = [hashlib.sha256(str(variable.dtype).encode()) for _ in blocks.chunks[0]]
        for index in np.ndindex(blocks.grid):
            region = blocks.region(index)[1:]
            digests[index[0]].update(repr(region).encode())
            block = blocks.reader((slice(index[0], index[0] + 1), *region))
            digests[index[0]].update(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data)
        return [digest.hexdigest() for digest in digests]


def _readers(
    variable: xr.Variable, field: FieldLayout, origin: Origin | None, is_local: bool
) -> tuple[RegionReader | None, PartReader | None]:
    reader: RegionReader | None = None
    part_reader: PartReader | None = None
    dims = ("run", *field.dims)
    if is_local:
        reader = _Unchunked(variable.transpose(*dims))
        # A file that xarray reads lazily may have to decompress a whole run for each part of it.
        if getattr(variable, "_in_memory", False):
            part_reader = _InMemory(variable.transpose(*dims).values)
    elif origin and variable.dims == dims and (known := origin.recognise(variable)):
        reader, part_reader = known.reader, known.part_reader
    return _WithTime(reader) if reader and field.is_steady else reader, part_reader


def _on_block(read: RegionReader, region: Box, function: Callable[..., Any], *args: Any) -> Any:
    return function(read(region), tuple(part.start for part in region), *args)


def _read_copy(read: RegionReader, region: Box) -> np.ndarray:
    return read(region).copy()


def _on_parts(
    parts: list[np.ndarray], region: Box, function: Callable[..., Any], *args: Any
) -> Any:
    return function(np.concatenate(parts, 1), tuple(part.start for part in region), *args)


@dataclass(frozen=True, eq=False)
class _Unchunked:
    """A variable that is not in dask. Given its array instead, dask would copy all of that."""

    variable: xr.Variable

    def __call__(self, region: Box) -> np.ndarray:
        return self.variable[region].values

    __getitem__ = __call__
    shape = property(lambda self: self.variable.shape)
    ndim = property(lambda self: self.variable.ndim)
    dtype = property(lambda self: self.variable.dtype)


@dataclass(frozen=True, eq=False)
class _InMemory:
    values: np.ndarray
    location = None

    def survey(self, region: Box) -> tuple[np.ndarray, None]:
        return self.values[region], None

    def read_boxes(
        self, runs: Sequence[int], notes: Sequence[None], boxes: Sequence[Box], buffer: Buffer
    ) -> Iterator[np.ndarray]:
        return (self.values[(slice(None), *box)][list(runs)] for box in boxes)


@dataclass(frozen=True, eq=False)
class _WithTime:
    read_steady: RegionReader

    def __call__(self, region: Box) -> np.ndarray:
        return self.read_steady((region[0], *region[2:]))[:, None]


def _joined(lengths: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Join neighbouring lengths, at most `most` at a time, and evenly."""
    count = math.ceil(len(lengths) / max(most, 1))
    return tuple(np.add.reduceat(lengths, np.arange(count) * len(lengths) // count).tolist())


def _as_array(variable: xr.Variable, field: FieldLayout, memory: Memory) -> da.Array:
    elements, variable = memory.block_bytes // 8, variable.transpose("run", *field.dims)
    if variable.chunks is None:
        block = block_shape(field.tensor_shape, elements, leading=SNAPSHOTS_PER_BLOCK)
        chunks, meta = (
            (1, *block[field.is_steady :]),
            np.empty((0,) * variable.ndim, variable.dtype),
        )
        array = da.from_array(_Unchunked(variable), chunks, name=False, fancy=False, meta=meta)
    else:
        array = variable.data
    array = array[:, None] if field.is_steady else array
    array = array.rechunk([tuple(filter(None, sizes)) for sizes in array.chunks])
    size = math.prod(array.chunksize)
    if array.chunksize[1] < SNAPSHOTS_PER_BLOCK and 2 * size <= elements:
        array = array.rechunk({1: _joined(array.chunks[1], elements // size)})
    block_bytes = 8 * math.prod(array.chunksize)
    memory.require(
        _COPIES_OF_A_BLOCK * block_bytes,
        f"Reading {field.name!r} in chunks of {format_bytes(block_bytes)}",
        f"chunks of at most {format_bytes(memory.block_bytes)} (dask-rom ingest makes them)",
    )
    return array
