"""The algorithm of Karasözen, Uzunca and Mülayim, as they give it.

Level I is ST-HOSVD of each whole run, at the threshold τ₁. Level II joins the unweighted bases, at
τ₂, and the snapshots are then projected again. The paper prints level I's criterion with sums of σ,
which keeps every mode; with σ², as here, the ranks come out near the published ones.
"""

from contextlib import nullcontext

import dask
import dask.array as da
import numpy as np

from dask_rom.cluster.graph import TaskGraph
from dask_rom.compression.compressed_field import CompressedField
from dask_rom.compression.decompose import SMALLEST_TOL, scaled
from dask_rom.compression.encoding import Encoding
from dask_rom.compression.shared_bases import RunSet, as_vector, assemble
from dask_rom.parameters.design import Design
from dask_rom.snapshots import masks
from dask_rom.snapshots.layout import FieldLayout, Layout
from dask_rom.snapshots.source import Source
from dask_rom.tensor.scaling import NotFiniteError
from dask_rom.tensor.subspaces import SharedBases, Subspace
from dask_rom.tensor.svd import Limit, tail_sums
from dask_rom.tensor.truncate import truncate
from dask_rom.tensor.tucker import multiply

#: The paper's thresholds for its two levels.
TAU1 = 1e-2
TAU2 = 1e-8


def compress_source(layout: Layout, source: Source) -> dict[str, CompressedField]:
    """Compress each field: ST-HOSVD per run, an SVD of the factors, projection of the runs."""
    with dask.config.set(scheduler="threads") if source.is_local else nullcontext():
        return {
            name: _compress_field(source.blocks[name].array, field, layout.design)
            for name, field in layout.fields.items()
        }


def _compress_field(array: da.Array, field: FieldLayout, design: Design) -> CompressedField:
    labels = [design.label(run) for run in range(len(array))]
    first_snapshots = [np.ma.filled(da.isnan(run[0]).compute(), True) for run in array]
    masks.check_runs_agree(field, first_snapshots, labels)
    mask = first_snapshots[0] if first_snapshots[0].any() else None
    runs = [
        _scaled_run(values, field, label, mask) for values, label in zip(array, labels, strict=True)
    ]

    per_run = [_level_one(values, energy) for values, energy, _ in runs]
    subspaces = tuple(_level_two(list(factors)) for factors in zip(*per_run, strict=True))

    graph = TaskGraph("Projecting")
    bases = graph.constant([subspace.basis for subspace in subspaces])
    sums = [graph.add(sum, list(graph.map_blocks(_project, run, bases).flat)) for run, _, _ in runs]
    cores = graph.compute(sums)
    norms = np.sqrt([energy for _, energy, _ in runs])
    kept = np.array([np.linalg.norm(core) for core in cores]) / np.where(norms > 0, norms, 1)
    errors = np.sqrt((1 - kept**2).clip(0)) * (norms > 0)
    exponents = np.array([exponent for _, _, exponent in runs])
    everything = RunSet(
        np.arange(len(runs)), norms, exponents, SharedBases(subspaces, errors), mask
    )
    vectors = [as_vector(*run) for run in zip(cores, norms, errors, strict=True)]
    return assemble(everything, vectors, field, SMALLEST_TOL)


def _scaled_run(
    values: da.Array, field: FieldLayout, label: str, mask: masks.Mask
) -> tuple[da.Array, float, int]:
    def prepare(block: np.ndarray, block_info: dict) -> np.ndarray:
        start = [first for first, _ in block_info[0]["array-location"]]
        prepared, own = Encoding(field).encode(block, start, label)
        expected = None if mask is None else mask[masks.region(start, block.shape)[1:]]
        masks.check_unmoved(field, label, (own, start), (expected, [0, *start[1:]]))
        return prepared

    try:
        return scaled(da.map_blocks(prepare, values, meta=np.empty((0,) * values.ndim)))
    except NotFiniteError as error:
        raise masks.not_finite(field, label, error.index, error.value) from None


def _level_one(run: da.Array, energy: float) -> list[np.ndarray]:
    """Return a run's factors. Space goes first, and each mode may lose TAU1 of what is left."""

    def rule(_mode: int, _remaining: int, lost: float) -> Limit:
        return Limit(TAU1**2 * (energy - lost))

    _, splits = truncate(run, energy, rule, [*range(1, run.ndim), 0], kernel="tsqr")
    return [splits[mode].basis for mode in range(run.ndim)]


def _level_two(factors: list[np.ndarray]) -> Subspace:
    """Return the basis that holds all but TAU2 of the sum of the factors' singular values."""
    vectors, values, _ = np.linalg.svd(np.hstack(factors), full_matrices=False)
    rank = int(np.argmax(tail_sums(values) <= TAU2 * values.sum()))
    return Subspace.of(vectors[:, :rank], values)


def _project(block: np.ndarray, start: tuple[int, ...], bases: list[np.ndarray]) -> np.ndarray:
    rows = zip(bases, masks.region(start, block.shape), strict=True)
    return multiply(block, [basis[part].T for basis, part in rows])
