"""Comparing a model with snapshots, block by block on the cluster."""

import itertools
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dask_rom.cluster.graph import TaskGraph
from dask_rom.compression.compressed_field import CompressedField
from dask_rom.compression.tiles.tiling import LEAF_ROWS
from dask_rom.errors import InputError
from dask_rom.model.fitted import FittedModel
from dask_rom.model.judging.same_grid import on_same_grid
from dask_rom.model.judging.validation import CURVES, Errors
from dask_rom.parameters.design import Design
from dask_rom.predictors.own_units import over_time
from dask_rom.predictors.trivial import relative, trivial_predictions
from dask_rom.snapshots import masks
from dask_rom.snapshots.coefficients import Coefficients
from dask_rom.snapshots.source import Source
from dask_rom.tensor.indexing import Box

#: The columns of the sums that are kept for each snapshot.
_WEIGHT = 0
_SUM = 1
_PATTERN = 2  # the energy about the snapshot's own mean
_ENERGY = 3
_MISSES = slice(4, 7)  # the energy of the miss of the model, the nearest run and the runs' mean
_CELLS = 7
_POINTWISE = 8  # the sum of the model's relative errors in the cells
#: A field whose variation in space has less than this share of its energy is uniform.
_FLAT_ENERGY = 1e-26


@dataclass(frozen=True, eq=False)
class _Comparison:
    compressed: CompressedField
    design: Design
    predictions: Coefficients
    #: Coefficients ``(run, predictor, rank)``.
    trivial: np.ndarray


def compare(model: FittedModel, snapshots: xr.Dataset, design: Design) -> dict[str, Errors]:
    """Return the errors of each field that both the model and the snapshots have."""
    common = {name: one for name, one in model.fields.items() if name in snapshots.data_vars}
    if not common:
        raise InputError(
            f"The snapshots have none of the model's fields: {', '.join(model.fields)}."
        )
    snapshots = on_same_grid([one.field for one in common.values()], model.layout, snapshots)
    source = Source.of(snapshots, [one.field for one in common.values()])
    graph, grids, estimates = TaskGraph("Validating", local=source.is_local), {}, {}
    for name, one in common.items():
        found = one.evaluate(design.points)
        trivial = trivial_predictions(one.runs, one.predictor.scaling, design.points)
        _ = one.compressed.value_exponent  # once here, and not on each worker
        job = graph.share(
            _Comparison(one.compressed, design, found.coefficients, np.stack(trivial, 1))
        )
        estimates[name] = found.errors
        blocks = source.blocks[name].with_more_runs(source.memory)
        if one.compressed.long_factor:  # each block reads the basis, so there should be few
            blocks = blocks.as_panels(source.memory, LEAF_ROWS)
        compare_block, (rows, times, *space) = blocks.tasks(graph, _compare_block, job), blocks.grid
        grids[name] = [
            graph.add(
                _summarise,
                [
                    graph.add(
                        _join_space, [compare_block((row, i, *j)) for j in np.ndindex(*space)]
                    )
                    for i in range(times)
                ],
            )
            for row in range(rows)
        ]
    results = graph.compute([graph.add(np.vstack, groups) for groups in grids.values()])
    measures = ("error", "nearest_run_error", "mean_run_error", "pattern_error", "pointwise_error")
    errors = {
        name: dict(zip(measures, table.T, strict=False))
        | {CURVES: table[:, len(measures) :], "estimated_error": estimates[name]}
        for name, table in zip(common, results, strict=True)
    }
    for name in (name for name, one in common.items() if one.field.transform != "log"):
        del errors[name]["pointwise_error"]
    return errors


def _compare_block(block: np.ndarray, start: tuple[int, ...], job: _Comparison) -> np.ndarray:
    """Return the sums ``(run, time, sum)`` of a block, which is taken in parts of bounded size."""
    times, *space = job.compressed.cuts(masks.region(start, block.shape)[1:])

    def sums(values: np.ndarray, run: int, region: Box) -> np.ndarray:
        pairs = zip(region, start[1:], strict=True)
        own = tuple(slice(part.start - at, part.stop - at) for part, at in pairs)
        return _compare_part(values[own], run, region, job)

    return np.array(
        [
            np.concatenate(
                [
                    _join_space(
                        [sums(values, run, (part, *box)) for box in itertools.product(*space)]
                    )
                    for part in times
                ]
            )
            for run, values in enumerate(block, start[0])
        ]
    )


def _compare_part(values: np.ndarray, run: int, region: Box, job: _Comparison) -> np.ndarray:
    encoding, start, space = job.compressed.encoding, [part.start for part in region], region[1:]
    label, mask = job.design.label(run), encoding.mask_at(space)
    truth = masks.check_values(values, start, encoding.field, label, mask, "the training runs")
    truth = job.compressed.in_norm(truth, space).reshape(len(truth), -1)
    uniform, sums = encoding.uniform(space).ravel(), np.zeros((len(values), _POINTWISE + 1))
    sums[:, _WEIGHT], sums[:, _SUM] = uniform @ uniform, truth @ uniform
    sums[:, _ENERGY] = np.vecdot(truth, truth)
    work = np.outer(sums[:, _SUM] / (uniform @ uniform or 1), uniform)
    sums[:, _PATTERN] = np.vecdot(np.subtract(truth, work, out=work), work)
    own, trivial = job.predictions[run : run + 1], job.trivial[run]
    together = [np.vstack([own, trivial])] if isinstance(own, np.ndarray) else [own, trivial]
    parts = [job.compressed.values(coefficients, region) for coefficients in together]
    predicted = parts[0] if len(parts) == 1 else np.concatenate(parts)
    sums[:, _CELLS] = np.count_nonzero(uniform)
    if encoding.field.transform == "log":
        with np.errstate(divide="ignore"):  # a true zero has an infinite relative error
            shares = np.abs(predicted[0] / values - 1)
        sums[:, _POINTWISE] = np.nansum(shares.reshape(len(values), -1), 1)
    misses = job.compressed.in_norm(predicted, space).reshape(-1, *truth.shape)
    misses -= truth
    if mask is not None:
        misses[..., mask.ravel()] = 0
    sums[:, _MISSES] = np.vecdot(misses, misses).T
    return sums


def _join_space(blocks: list[np.ndarray]) -> np.ndarray:
    total = np.sum(blocks, axis=0)
    mean = relative(total[..., _SUM], total[..., _WEIGHT])
    for block in blocks:  # each block measured its pattern about its own mean
        own_mean = relative(block[..., _SUM], block[..., _WEIGHT])
        total[..., _PATTERN] += block[..., _WEIGHT] * (own_mean - mean) ** 2
    return total


def _summarise(times: list[np.ndarray]) -> np.ndarray:
    rows = []
    for sums in np.concatenate(times, axis=1):
        total = sums.sum(axis=0)
        errors = np.sqrt(relative(total[_MISSES], total[_ENERGY]))
        is_flat = total[_PATTERN] <= _FLAT_ENERGY * total[_ENERGY]
        pattern = np.nan if is_flat else np.sqrt(total[_MISSES.start] / total[_PATTERN])
        pointwise = total[_POINTWISE] / total[_CELLS]
        rows.append(
            [*errors, pattern, pointwise, *over_time(sums[:, _MISSES.start], sums[:, _ENERGY])]
        )
    return np.array(rows)
