"""Reading short windows of the runs on the cluster, and gathering only what they reduce to."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
from scipy.linalg import block_diag

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.tree import reduce_tree
from dask_rom.predictors.dynamics.law import EARLY_SHARE, Clock
from dask_rom.predictors.dynamics.learning.local_fitting import REACH, WINDOW, Evidence, window_rows
from dask_rom.predictors.dynamics.regression import r_factor_of
from dask_rom.predictors.dynamics.spectral import BOUNDARIES, GridAxis, roughness
from dask_rom.snapshots.source import Source
from dask_rom.tensor.indexing import Key

#: The regression takes about this many windows from all the runs together.
_WINDOWS = 160
#: Each run gives at least this many, so that its whole span is covered.
_FEWEST_WINDOWS = 12
#: No run gives more, since neighbouring windows say the same.
_MOST_WINDOWS = 32
#: A third of the windows crowd towards the start, where transients tell the terms apart.
_CROWDING_SHARE = 1 / 3
#: The boundary is judged at these shares of the runs' time.
_JUDGED_TIMES = (0.3, 1.0)
#: POD modes of the first snapshots that are below this share of the first mode are rounding.
_FAINTEST_START = 1e-13

Grid = tuple[GridAxis, ...]


def window_middles(runs: int, last: int) -> np.ndarray:
    """Return the numbers of the snapshots around which windows are read."""
    count = int(np.clip(_WINDOWS // runs, _FEWEST_WINDOWS, _MOST_WINDOWS))
    crowded = round(_CROWDING_SHARE * count)
    even = np.linspace(REACH, last - REACH, count - crowded)
    middles = np.concatenate([even, np.geomspace(REACH, even[1], crowded + 2)])
    return np.unique(middles.round().astype(int))


@dataclass(frozen=True, eq=False)
class WindowReader:
    """The coupled fields of a source, whole snapshots at a time."""

    source: Source
    fields: Sequence[str]
    clock: Clock

    def _snapshots(self, runs: np.ndarray | slice, steps: np.ndarray, count: int) -> da.Array:
        """Return ``(run, step, field, *grid)`` in blocks of `count` steps of one run."""
        parts = [self.source.blocks[name].array[runs][:, steps] for name in self.fields]
        return da.stack(parts, axis=2).rechunk((1, count, *[-1] * (parts[0].ndim - 1)))

    def survey(self, axes: Grid, runs: np.ndarray) -> tuple[np.ndarray, "Starts"]:
        """Return these runs' roughness as ``(axis, boundary)``, and every run's first snapshot."""
        graph = TaskGraph("Looking at the grid", local=self.source.is_local)
        steps = np.round(np.multiply(_JUDGED_TIMES, self.clock.last)).astype(int)
        rough = graph.map_blocks(_roughness, self._snapshots(runs, steps, 1), axes)
        firsts = graph.map_blocks(Starts.of, self._snapshots(slice(None), np.array([0]), 1))
        [starts] = reduce_tree(list(firsts.flat), lambda some: graph.add(Starts.join, some), 2)
        *tables, found = graph.compute([*rough.flat, starts])
        return np.sum(tables, axis=0), found

    def summaries(
        self, grids: Sequence[Grid], runs: np.ndarray | slice, middles: np.ndarray, cells: Key
    ) -> list["Summary"]:
        """Return what the windows of each of these runs say, on each of some grids."""
        steps = (middles[:, None] + np.arange(-REACH, REACH + 1)).ravel()
        size = 8 * WINDOW * len(self.fields) * math.prod(axis.points for axis in grids[0])
        count = max(1, self.source.memory.block_bytes // size)
        graph = TaskGraph("Learning local terms", local=self.source.is_local)
        is_early = middles + REACH <= max(EARLY_SHARE * self.clock.last, WINDOW)
        job = graph.constant(
            _WindowTask(grids, cells, self.clock.last + 1, is_early, np.sqrt(np.gradient(middles)))
        )
        blocks = graph.map_blocks(Summary.of, self._snapshots(runs, steps, WINDOW * count), job)
        return graph.compute([graph.add(Summary.join, list(run.flat)) for run in blocks])

    def evidence(
        self, grids: Sequence[Grid], summaries: Sequence["Summary"], features: np.ndarray
    ) -> list[Evidence]:
        """Return the summaries of runs with these features, grid by grid."""
        return [
            Evidence(
                grid,
                len(self.fields),
                self.clock.interval,
                features,
                [summary.r_factors[i] for summary in summaries],
                [summary.early_r_factors[i] for summary in summaries],
            )
            for i, grid in enumerate(grids)
        ]


def _roughness(block: np.ndarray, _start: object, axes: Grid) -> np.ndarray:
    fields = block[0, 0].astype(float)
    patterns = [field / (field.std() or 1) for field in fields]
    return np.array(
        [
            [
                sum(roughness(replace(axis, boundary=name), one, position) for one in patterns)
                for name in BOUNDARIES
            ]
            for position, axis in enumerate(axes)
        ]
    )


@dataclass(frozen=True, eq=False)
class Starts:
    """Some runs' first snapshots, as ``coefficients @ basis``. Equal ones take no more room."""

    coefficients: np.ndarray
    basis: np.ndarray

    @staticmethod
    def of(block: np.ndarray, _start: object) -> "Starts":
        """Return the start of one run."""
        return Starts(np.ones((1, 1)), block[0].astype(float))

    @staticmethod
    def join(parts: Sequence["Starts"]) -> "Starts":
        """Return the starts of all these runs, in a basis that is orthogonal in common units."""
        stacked = np.concatenate([part.basis for part in parts])
        units = np.abs(stacked).max(axis=(0, *range(2, stacked.ndim)), keepdims=True)
        units = np.where(units > 0, units, 1)
        orthogonal, r = np.linalg.qr((stacked / units).reshape(len(stacked), -1).T)
        mixed = block_diag(*(part.coefficients for part in parts)) @ r.T
        left, values, right = np.linalg.svd(mixed, full_matrices=False)
        rank = max(1, np.count_nonzero(values > _FAINTEST_START * values[0]))
        basis = (right[:rank] @ orthogonal.T).reshape(rank, *stacked.shape[1:]) * units
        return Starts(left[:, :rank] * values[:rank], basis)


@dataclass(frozen=True, eq=False)
class _WindowTask:
    grids: Sequence[Grid]
    cells: Key
    snapshots: int
    is_early: np.ndarray
    #: Each window stands for the time around it, since a trajectory sums the residual over time.
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Summary:
    """What some windows of a run reduce to."""

    #: For each grid, the R factor of all the windows' rows, and of the early ones'.
    r_factors: list[np.ndarray]
    early_r_factors: list[np.ndarray]
    #: The first and last snapshot of each window at some cells, as ``(window, 2, field, *cells)``.
    sample: np.ndarray
    #: For each field, its largest root mean square.
    sizes: np.ndarray

    @staticmethod
    def of(block: np.ndarray, start: tuple[int, ...], job: _WindowTask) -> "Summary":
        """Reduce a block of whole windows."""
        windows = block[0].reshape(-1, WINDOW, *block.shape[2:]).astype(float, copy=False)
        is_early, weights = (each[start[1] // WINDOW :] for each in (job.is_early, job.weights))
        pairs = list(zip(windows, weights, strict=False))
        rows = [
            [weight * window_rows(one, grid, job.snapshots) for one, weight in pairs]
            for grid in job.grids
        ]
        early = [[own[0][:0], *itertools.compress(own, is_early)] for own in rows]
        sample = windows[:, [0, -1]][(..., *np.ix_(*job.cells))]
        squares = np.square(windows[:, -1]).reshape(len(windows), windows.shape[2], -1)
        sizes = np.sqrt(squares.mean(axis=2).max(axis=0))
        return Summary(list(map(r_factor_of, rows)), list(map(r_factor_of, early)), sample, sizes)

    @staticmethod
    def join(parts: Sequence["Summary"]) -> "Summary":
        """Return the summary of all these windows."""
        return Summary(
            list(map(r_factor_of, zip(*(part.r_factors for part in parts), strict=True))),
            list(map(r_factor_of, zip(*(part.early_r_factors for part in parts), strict=True))),
            np.concatenate([part.sample for part in parts]),
            np.max([part.sizes for part in parts], axis=0),
        )
