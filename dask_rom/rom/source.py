"""A Dataset's fields as dask arrays, in blocks that fit the workers."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from dask_rom.cluster.memory import Memory, block_shape
from dask_rom.cluster.workers import check_workers
from dask_rom.errors import format_bytes
from dask_rom.rom.layout import FieldLayout
from dask_rom.store.origin import BlockReader, Origin

#: A block as stored, decoded, weighted, and one working copy.
_COPIES_OF_A_BLOCK = 4
#: Fewer snapshots in a block would leave little to compress along time.
SNAPSHOTS_PER_BLOCK = 16


@dataclass(frozen=True, eq=False)
class Source:
    """Fields as arrays ``(run, time, *space)``; a steady field gets a time axis of length 1."""

    arrays: dict[str, da.Array]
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
        arrays = {field.name: _blocks(item, field, memory) for field, item in variables.items()}
        if not is_local:
            origin = Origin.of(snapshots)
            check_workers(origin.check_visible if origin else None)
        return cls(arrays, is_local, memory, snapshots)

    def reader(self, field: str) -> BlockReader | None:
        """Return what reads a field's blocks, if they are still one of our stores' own chunks."""
        origin = Origin.of(self._snapshots)
        return origin.readers.get(self.arrays[field].name) if origin else None

    def run_ids(self, field: str) -> list[str]:
        """Return for each run of a field a name that no other data has."""
        variable, origin = self._snapshots[field].variable, Origin.of(self._snapshots)
        if origin and variable.chunks and origin.array_names.get(field) == variable.data.name:
            return origin.run_ids
        token = tokenize(variable.dims, variable.data)
        return [f"{token}/{run}" for run in range(variable.sizes["run"])]


def _blocks(variable: xr.Variable, field: FieldLayout, memory: Memory) -> da.Array:
    elements = memory.block_bytes // 8
    if variable.chunks is None:
        block = block_shape(field.tensor_shape, elements, leading=SNAPSHOTS_PER_BLOCK)
        chunks = dict(zip(field.dims, block[field.is_steady :], strict=True))
        variable = variable.chunk({"run": 1, **chunks}, from_array_kwargs={"name": False})
    array = variable.transpose("run", *field.dims).data
    array = array[:, None] if field.is_steady else array
    array = array.rechunk([tuple(filter(None, sizes)) for sizes in array.chunks])
    size = math.prod(array.chunksize)
    if array.chunksize[1] < SNAPSHOTS_PER_BLOCK and 2 * size <= elements:
        times = np.array(array.chunks[1])
        joined = np.add.reduceat(times, np.arange(0, len(times), elements // size))
        array = array.rechunk({1: tuple(joined.tolist())})
    block_bytes = 8 * math.prod(array.chunksize)
    memory.require(
        _COPIES_OF_A_BLOCK * block_bytes,
        f"Reading {field.name!r} in chunks of {format_bytes(block_bytes)}",
        f"chunks of at most {format_bytes(memory.block_bytes)} (dask-rom ingest makes them)",
    )
    return array
