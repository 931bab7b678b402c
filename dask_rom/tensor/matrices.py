"""The few operations in which an unfolding in memory differs from one in dask blocks."""

import math
from typing import Any

import dask.array as da
import numpy as np

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import LARGEST_BLOCK_BYTES
from dask_rom.cluster.tree import reduce_tree

#: A NumPy or dask array. `@`, `.T` and `numpy.asarray` treat both alike.
Array = Any

#: QR is several times faster on panels that stay in the cache.
_PANEL_ELEMENTS = 2**17
#: A lazy intermediate up to this size is kept, instead of being recomputed from the source.
_PERSIST_BYTES = 2 * LARGEST_BLOCK_BYTES


def unfold(tensor: Array, mode: int) -> Array:
    """Return the matrix whose rows run along `mode`.

    A dask array is unfolded within each block. That permutes the columns, which changes neither
    the singular values nor the left singular vectors, and moves no data.
    """
    moved = np.moveaxis(tensor, mode, 0)
    if isinstance(tensor, np.ndarray) or tensor.size == len(moved):
        return moved.reshape(len(moved), -1)
    return da.reshape_blockwise(moved, (len(moved), math.prod(moved.shape[1:])))


def project(tensor: Array, basis: np.ndarray, mode: int, projected: Array) -> Array:
    """Return the tensor in `basis` along `mode`; `projected` is its unfolding in that basis."""
    if isinstance(tensor, np.ndarray):
        others = tensor.shape[:mode] + tensor.shape[mode + 1 :]
        return np.moveaxis(projected.reshape(-1, *others), 0, mode)
    rows = da.from_array(basis, chunks=(tensor.chunks[mode], -1), name=False)
    return keep_if_small(np.moveaxis(da.tensordot(rows, tensor, axes=(0, mode)), 0, mode))


def keep_if_small(array: Array) -> Array:
    """Compute a small lazy array now, leaving it on the workers."""
    small = isinstance(array, da.Array) and array.nbytes <= _PERSIST_BYTES
    return array.persist() if small else array


def energy_of(matrix: Array) -> float:
    """Return the squared Frobenius norm."""
    if isinstance(matrix, np.ndarray):
        flat = matrix.ravel("K")
        return float(flat @ flat)
    return float((matrix * matrix).sum())


def residual_energy(matrix: Array, basis: np.ndarray, projected: Array) -> float:
    """Return the energy of ``matrix - basis @ projected``, a block at a time."""
    if isinstance(matrix, da.Array):
        rows = da.from_array(basis, chunks=(matrix.chunks[0], -1), name=False)
        return energy_of(matrix - rows @ projected)
    width = max(1, _PANEL_ELEMENTS // len(matrix))
    panels = (slice(i, i + width) for i in range(0, matrix.shape[1], width))
    return sum(energy_of(matrix[:, part] - basis @ projected[:, part]) for part in panels)


def gram(tall: Array) -> np.ndarray:
    """Return ``tall.T @ tall``."""
    return _reduce_rows(tall, _gram, _total)


def r_factor(tall: Array) -> np.ndarray:
    """Return the R of a tall-skinny QR decomposition; Q is never formed."""
    return _reduce_rows(tall, _r_factor, _stacked_r_factor)


def sketch(matrix: Array, columns: int, rng: np.random.Generator) -> np.ndarray:
    """Return the product with a Gaussian matrix of this many columns."""
    shape = (matrix.shape[1], columns)
    if isinstance(matrix, np.ndarray):
        return matrix @ rng.standard_normal(shape)
    lazy_rng = da.random.default_rng(rng.integers(2**63))
    return np.asarray(matrix @ lazy_rng.standard_normal(shape, chunks=(matrix.chunks[1], -1)))


def _reduce_rows(tall: Array, of_block: Any, combine: Any) -> np.ndarray:
    if isinstance(tall, np.ndarray):
        return of_block(tall)
    if tall.numblocks[1] > 1:
        tall = tall.rechunk({0: "auto", 1: -1}, block_size_limit=LARGEST_BLOCK_BYTES)
    graph = TaskGraph("Factorising")
    parts = list(graph.map_blocks(of_block, tall).flat)
    fan_in = int(np.clip(LARGEST_BLOCK_BYTES // (8 * tall.shape[1] ** 2), 2, 16))
    [root] = reduce_tree(parts, lambda group: graph.add(combine, group), fan_in)
    return graph.compute([root])[0]


def _gram(block: np.ndarray, _start: object = None) -> np.ndarray:
    return block.T @ block


def _total(grams: list[np.ndarray]) -> np.ndarray:
    return sum(grams[1:], grams[0])


def _r_factor(block: np.ndarray, _start: object = None) -> np.ndarray:
    height = max(8 * block.shape[1], _PANEL_ELEMENTS // block.shape[1])
    if len(block) <= height:
        return np.asarray(np.linalg.qr(block, mode="r"))
    return _stacked_r_factor(
        [_r_factor(block[i : i + height]) for i in range(0, len(block), height)]
    )


def _stacked_r_factor(r_factors: list[np.ndarray]) -> np.ndarray:
    return _r_factor(np.vstack(r_factors))
