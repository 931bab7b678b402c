"""A sample of a field: the same few values from each run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_rom.cluster.graph import TaskGraph
from dask_rom.compression.encoding import Encoding
from dask_rom.compression.plan import Job
from dask_rom.compression.tiles.row_space import most_rows
from dask_rom.errors import ResourceError
from dask_rom.parameters.design import Design
from dask_rom.snapshots import masks
from dask_rom.snapshots.layout import FieldLayout
from dask_rom.snapshots.source import Source
from dask_rom.tensor.indexing import spread
from dask_rom.tensor.scaling import rescale

#: A run is sampled in this many blocks, spread over its times and its space.
_BLOCKS = 4
#: Each block is sampled at this many times, which leaves most of the values for space.
_SNAPSHOTS = 16
#: To test whether many runs compress, a POD basis is built from at most this many.
_MOST_BASIS_RUNS = 2048
#: The basis is then tried on this many other runs.
_TRIED_RUNS = 128
#: Each run is sampled at this many values per basis vector, so that the test can fail.
_VALUES_PER_RUN = 4
#: Steps before the last may spend 70 % of the tolerance on noise; this leaves a margin.
_NOISE_SHARE = 0.6
#: The tolerance that a refusal advises is this much above the least that would do.
_MARGIN = 1.1


@dataclass(frozen=True, eq=False)
class _SampleSpec:
    field: FieldLayout
    design: Design
    snapshots: int
    cells: int


def sample_field(
    source: Source, field: FieldLayout, design: Design, runs: Sequence[int], values: int
) -> np.ndarray:
    """Return about `values` values of each of these runs, weighted, as ``(run, time, cell)``."""
    blocks = source.blocks[field.name]
    blocks = blocks.with_more_runs(source.memory) if len(runs) == design.count else blocks
    count = min(_BLOCKS, math.prod(blocks.grid[1:]))
    middles = (np.arange(count)[:, None] + 0.5) / count * blocks.grid[1:]
    places = list(dict.fromkeys(map(tuple, middles.astype(int).tolist())))
    # Each block must give the same number of times, and too few would hide a floor of noise.
    lengths = {place: min(_SNAPSHOTS, blocks.chunks[1][place[0]]) for place in places}
    places = [place for place in places if 2 * lengths[place] > max(lengths.values())]
    snapshots = min(lengths[place] for place in places)
    graph = TaskGraph("Looking at the data", local=source.is_local)
    spec = _SampleSpec(field, design, snapshots, math.ceil(values / snapshots / len(places)))
    sample_block = blocks.tasks(graph, _sample_block, graph.constant(spec))
    starts = blocks.edges[0]
    rows = np.searchsorted(starts, runs, "right") - 1
    tasks = {
        row: graph.add(np.concatenate, [sample_block((row, *place)) for place in places], 2)
        for row in dict.fromkeys(rows.tolist())
    }
    found = dict(zip(tasks, graph.compute(list(tasks.values())), strict=True))
    sample = np.array([found[row][run - starts[row]] for run, row in zip(runs, rows, strict=True)])
    return rescale(sample, (0, 0, 0))[0]


def check_compressible(source: Source, job: Job) -> None:
    """Raise now, with a tolerance that would do, if many runs will need too many basis vectors.

    Two bases must fit one task to be merged. So a basis from half that many runs is tried on other
    runs; what it misses cannot be kept.
    """
    height, runs = most_rows(job.memory), job.design.count
    if min(runs, math.prod(job.field.shape)) <= height:
        return
    count = max(1, min(height // 2, _MOST_BASIS_RUNS))
    chosen = np.random.default_rng(0).permutation(runs)[: count + _TRIED_RUNS].tolist()
    sample = sample_field(source, job.field, job.design, chosen, _VALUES_PER_RUN * count)
    sample = sample.reshape(len(sample), -1)
    known, tried = sample[: min(count, sample.shape[1] // 2)], sample[count:]
    basis = np.linalg.qr(known.T).Q
    misses = np.linalg.norm(tried - tried @ basis @ basis.T, axis=1)
    # Among so few values, the basis takes up its share of any noise by chance.
    unseen = math.sqrt(1 - len(known) / sample.shape[1])
    needed = (misses / np.linalg.norm(tried, axis=1).clip(1e-300)).max() / unseen / _NOISE_SHARE
    if needed > job.tol:
        remedy = (
            f"Try tol={rounded_up(_MARGIN * needed):g}, or "
            if _MARGIN * needed < 0.9
            else "It is noise. Try "
        )
        raise ResourceError(
            f"{job.field.name!r} does not compress at this tol: its {runs} runs need more basis "
            f"vectors than {job.memory.holder} can merge. {remedy}fewer runs, or more memory "
            "(--memory-limit)."
        )


def rounded_up(value: float) -> float:
    """Return a value rounded up to two digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")


def _sample_block(block: np.ndarray, start: tuple[int, ...], spec: _SampleSpec) -> np.ndarray:
    times, cells = block.shape[1], math.prod(block.shape[2:])
    steps = spread(times, spec.snapshots)
    rng = np.random.default_rng(start[1:])  # the same cells in every run
    chosen = np.sort(rng.choice(cells, min(cells, spec.cells), replace=False))
    samples = []
    for run, values in enumerate(block, start[0]):
        label = spec.design.label(run)
        masks.check_values(values, start[1:], spec.field, label, masks.mask_of(values), label)
        prepared, _ = Encoding(spec.field).encode(values, start[1:], label)
        samples.append(prepared.reshape(times, cells)[steps][:, chosen])
    return np.array(samples)
