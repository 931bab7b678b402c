"""Searching for local equations: the grid, the solver's step and the terms."""

import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dask_rom.compression.compressed_field import CompressedField
from dask_rom.compression.encoding import Encoding
from dask_rom.errors import format_bytes
from dask_rom.formats.mesh import node_positions
from dask_rom.predictors.dynamics.law import Clock, Trajectory
from dask_rom.predictors.dynamics.learning.local_fitting import REACH, SCHEMES, Evidence
from dask_rom.predictors.dynamics.learning.trials import Candidate, try_out
from dask_rom.predictors.dynamics.learning.windows import Grid, WindowReader, window_middles
from dask_rom.predictors.dynamics.local import LocalLaw, solving_bytes
from dask_rom.predictors.dynamics.local_solution import LocalSolution
from dask_rom.predictors.dynamics.regression import features_of, folds_of
from dask_rom.predictors.dynamics.spectral import BOUNDARIES, GridAxis
from dask_rom.predictors.dynamics.start import StartPredictor
from dask_rom.predictors.dynamics.stepping import Scheme
from dask_rom.predictors.dynamics.system import LearnedSystem
from dask_rom.predictors.dynamics.terms import diffusion_terms, explicit_terms
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.snapshots.layout import Layout
from dask_rom.snapshots.source import Source
from dask_rom.snapshots.times import is_even
from dask_rom.tensor.indexing import sample_key, spread

#: A dim with fewer points lists components, and is no axis of a grid.
_FEWEST_POINTS = 8
#: An axis with more points would make its spectral matrices too large (34 MB).
_MOST_POINTS = 2048
#: Pruning takes time in the fourth power of the unknowns; this many take about ten seconds a field.
_MOST_UNKNOWNS = 800
#: A boundary condition is dropped if the data is this many times rougher under it than at best.
_ROUGHER = 1000
#: At most this many combinations of boundary conditions get a quick regression.
_MOST_SCREENED = 12
#: That quick regression uses this many windows of snapshots.
_SCREENED_WINDOWS = 4
#: Boundary conditions go on to the full regression if their residual is within this factor.
_NEARLY = 1.5
#: At most this many go on, since each multiplies the work.
_MOST_BOUNDARIES = 2
#: Equations that leave more of the rates unexplained have never been seen to predict.
_HOPELESS = 0.3
#: A grid and time step are integrated if their residual is within this factor of the best.
_WORSE = 3
#: At most this many are, since integrating is the slow part.
_MOST_SHORTLISTED = 2
#: Choices are screened on this many runs: at both ends of the range, and between.
_SCREENED_RUNS = 3
#: More terms must cut the error to this share, as a more elaborate interpolator must.
_CLEAR_WIN = 0.9
#: The equations are solved to this share of `tol`, so that the solver's error is negligible.
_ACCURACY_SHARE = 0.01
#: Rounding allows no finer accuracy.
_FINEST_ACCURACY = 1e-11
#: A solution is compared with its run at no more than this many cells.
_CELLS = 4096
#: The most values of all the runs together that are kept for comparing (64 MB).
_VALUES = 2**23


def regular_grid(
    layout: Layout, compressed: Mapping[str, CompressedField], source: Source
) -> Grid | str:
    """Return the fields' grid, with any boundary; or why local terms cannot be tried on it."""
    first, *others = (one.field for one in compressed.values())
    sizes = dict(zip(first.dims[1:], first.shape[1:], strict=True))
    if any(field.dims != first.dims for field in others):
        return "the fields have different dims"
    if any(one.encoding.mask is not None for one in compressed.values()):
        return "some cells are masked"
    if not 1 <= len(sizes) <= 3 or not all(
        _FEWEST_POINTS <= n <= _MOST_POINTS for n in sizes.values()
    ):
        return f"they need one to three space dims of {_FEWEST_POINTS} to {_MOST_POINTS} points"
    mesh, axes = node_positions(layout.coordinates, sizes), []
    for dim, points in sizes.items():
        names = mesh[1] if mesh and mesh[0] == dim else [dim] * (dim in layout.coordinates)
        positions = layout.coordinates[names[0]].values if names else np.arange(points)
        if len(names) > 1 or positions.dtype.kind not in "fiu" or not is_even(positions):
            return f"the points along {dim} are not evenly spaced"
        spacing = (float(positions[-1]) - float(positions[0])) / (points - 1)
        axes.append(GridAxis(dim, points, spacing, "periodic", is_exact=False))
    counts = len(compressed), len(axes)
    terms = len(explicit_terms(*counts) + diffusion_terms(*counts))
    if terms * features_of(layout.design.points, layout.design).shape[1] > _MOST_UNKNOWNS:
        return "there are too many fields and parameters"
    if (needed := solving_bytes(axes, len(compressed))) > source.memory.per_task:
        return f"they need {format_bytes(needed)} for each worker thread"
    return tuple(axes)


def search(
    layout: Layout,
    compressed: Mapping[str, CompressedField],
    source: Source,
    axes: Grid,
    fixed: Interpolation,
    tol: float,
) -> Candidate | str:
    """Return the best local equations; or why there are none."""
    design, fields, order = layout.design, tuple(compressed), layout.design.order()
    clock = Clock.of(np.asarray(layout.times_of(fields[0])))
    reader = WindowReader(source, fields, clock)
    screened = np.unique(order[spread(len(order), _SCREENED_RUNS)])
    roughness, starts = reader.survey(axes, screened)
    grids = _likely_grids(reader, _smooth_grids(axes, roughness), screened)
    middles = window_middles(len(order), clock.last)
    count = min(_CELLS, _VALUES // (2 * len(middles) * len(order) * len(fields)))
    cells = sample_key([axis.points for axis in axes], count)
    summaries = reader.summaries(grids, slice(None), middles, cells)
    evidence = reader.evidence(grids, summaries, features_of(design.points, design))
    residual, shortlist = _shortlist(evidence)
    if not residual < _HOPELESS:
        return f"local terms leave {100 * min(residual, 1):.0f} % of the rates unexplained"
    start = StartPredictor.fit(design, starts.coefficients, fixed)
    sizes = np.max([summary.sizes for summary in summaries], axis=0)
    accuracy = max(_ACCURACY_SHARE * tol, _FINEST_ACCURACY)
    laws = [
        LocalLaw(one.axes, scheme, terms, coefficients, starts.basis, sizes, accuracy)
        for one, scheme in shortlist
        for terms, coefficients in one.fits(scheme, folds_of(design))
    ]
    laws.sort(key=lambda law: np.count_nonzero(law.coefficients))
    steps, where = np.unique(middles[:, None] + [-REACH, REACH], return_index=True)
    sample = np.array([one.sample.reshape(-1, *one.sample.shape[2:])[where] for one in summaries])
    truth = _Sample(steps, cells, sample, [one.encoding for one in compressed.values()])
    systems = [LearnedSystem(fields, clock, law, start) for law in laws]
    best = _simplest_good(systems, truth, screened, accuracy, source.is_local)
    return Candidate.of(best, truth, local=source.is_local)


def _smooth_grids(axes: Grid, roughness: np.ndarray) -> list[Grid]:
    """Return the grid with each choice of boundaries that continues the fields smoothly."""
    ratios = roughness / roughness.min(axis=1, keepdims=True).clip(np.finfo(float).tiny)
    choices = itertools.product(*(np.flatnonzero(row <= _ROUGHER).tolist() for row in ratios))

    def doubt(choice: Sequence[int]) -> tuple[int, float]:  # most grids are alike on all axes
        return len(set(choice)), math.prod(map(operator.getitem, ratios, choice))

    names = list(BOUNDARIES)
    return [
        tuple(replace(axis, boundary=names[i]) for axis, i in zip(axes, choice, strict=True))
        for choice in sorted(choices, key=doubt)[:_MOST_SCREENED]
    ]


def _likely_grids(reader: WindowReader, grids: list[Grid], runs: np.ndarray) -> list[Grid]:
    """Return those that best explain a few windows, each with both kinds of derivatives."""
    if len(grids) > 1:
        middles = np.linspace(REACH, reader.clock.last - REACH, _SCREENED_WINDOWS + 1)[1:]
        corner = [np.zeros(1, int)] * len(grids[0])
        summaries = reader.summaries(grids, runs, middles.round().astype(int), corner)
        own_coefficients = np.tri(len(runs))  # as features, these let each run differ freely
        evidence = reader.evidence(grids, summaries, own_coefficients)
        residuals = np.array([min(one.residuals(SCHEMES[:3]).values()) for one in evidence])
        near = np.flatnonzero(residuals <= _NEARLY * residuals.min())
        grids = [grids[i] for i in sorted({residuals.argmin(), *near[: _MOST_BOUNDARIES - 1]})]
    return [
        tuple(replace(axis, is_exact=is_exact) for axis in grid)
        for grid in grids
        for is_exact in (False, True)
    ]


def _shortlist(evidence: Sequence[Evidence]) -> tuple[float, list[tuple[Evidence, Scheme]]]:
    """Return the least residual, and the grids and steps that come near it."""
    entries = []
    for one in evidence:
        residuals = one.residuals(SCHEMES)
        best = min(residuals, key=residuals.__getitem__)
        entries += [(residuals[scheme], one, scheme) for scheme in dict.fromkeys([best, Scheme(0)])]
    entries.sort(key=lambda entry: entry[0])
    least = entries[0][0]
    near = [(one, scheme) for residual, one, scheme in entries if residual <= _WORSE * least]
    return least, near[:_MOST_SHORTLISTED]


def _simplest_good(
    systems: Sequence[LearnedSystem],
    truth: "_Sample",
    runs: np.ndarray,
    accuracy: float,
    local: bool,
) -> LearnedSystem:
    """Return the first system whose left-out runs no later one clearly improves on."""
    if len(systems) == 1:
        return systems[0]
    trials = try_out(systems, truth, runs.tolist(), left_out=True, local=local)
    scores = np.maximum([trial.score for trial in trials], accuracy)
    return systems[int(np.argmax(_CLEAR_WIN * scores <= scores.min()))]


@dataclass(frozen=True, eq=False)
class _Sample:
    """True values at some snapshots and cells, as ``(run, step, field, *cells)``."""

    steps: np.ndarray
    cells: list[np.ndarray]
    values: np.ndarray
    encodings: list[Encoding]

    def energies(self, run: int, solution: Trajectory) -> np.ndarray:
        assert isinstance(solution, LocalSolution)
        both = np.array([solution.values(self.steps, self.cells), self.values[run]])
        energies = np.empty((2, len(self.encodings), len(self.steps)))
        for field, encoding in enumerate(self.encodings):
            solved, true = encoding.of_prediction(both[:, :, field], self.cells)
            energies[:, field] = np.square([solved - true, true]).reshape(2, len(true), -1).sum(2)
        return energies
