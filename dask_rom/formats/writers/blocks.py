"""The blocks in which a lazy field is computed and written."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from dask_rom.cluster.memory import LARGEST_BLOCK_BYTES, block_shape
from dask_rom.store.arrays import ArraySpec

#: Each block that spans a tiled field reads its whole basis, so such blocks are larger and fewer.
_SLAB_BYTES = 4 * LARGEST_BLOCK_BYTES


def chunked_spec(variable: xr.Variable) -> ArraySpec:
    """Return the array's chunks: of whole tiles, if its encoding prefers any; else in C order."""
    tiles, elements = variable.encoding.get("preferred_chunks", {}), LARGEST_BLOCK_BYTES // 8
    chunks = {dim: min(n, tiles[dim]) for dim, n in variable.sizes.items() if dim in tiles}
    others = [dim for dim in variable.dims if dim not in chunks]
    lengths = tuple(variable.sizes[dim] for dim in others)
    tiled, room = list(chunks), max(1, elements // math.prod(chunks.values()))
    chunks |= dict(zip(others, block_shape(lengths, room), strict=True))
    for dim in reversed(tiled):
        room = max(1, elements // math.prod(chunks.values()))
        chunks[dim] = min(variable.sizes[dim], chunks[dim] * room)
    ordered = tuple(chunks[dim] for dim in variable.dims)
    return ArraySpec(tuple(map(str, variable.dims)), variable.shape, ordered, attrs=variable.attrs)


def in_c_order(variable: xr.Variable) -> Iterator[np.ndarray]:
    """Yield the values in blocks that follow each other in memory."""
    size = _SLAB_BYTES if "preferred_chunks" in variable.encoding else LARGEST_BLOCK_BYTES
    spec = ArraySpec((), variable.shape, block_shape(variable.shape, size // 8))
    return (variable[spec.region(index)].values for index in np.ndindex(spec.grid))


def snapshots_of(dataset: xr.Dataset) -> Iterator[xr.Dataset]:
    """Yield each time of each run in memory, computing several times at once."""
    for run in range(dataset.sizes.get("run", 1)):
        one = dataset.isel(run=run, missing_dims="ignore")
        if "time" not in one.dims:
            yield one
            continue
        size = sum(array.nbytes for array in one.data_vars.values())
        step = max(1, _SLAB_BYTES * one.sizes["time"] // size)
        for first in range(0, one.sizes["time"], step):
            slab = one.isel(time=slice(first, first + step)).compute()
            yield from (slab.isel(time=i) for i in range(slab.sizes["time"]))
