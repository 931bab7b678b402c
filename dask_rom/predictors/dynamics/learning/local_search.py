"""Searching for local equations: the grid, the solver's step and the terms."""

import itertools
import logging
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_rom.cluster.graph import TaskGraph
from dask_rom.compression.compressed_field import CompressedField
from dask_rom.compression.encoding import Encoding
from dask_rom.errors import format_bytes
from dask_rom.formats.mesh import node_positions
from dask_rom.predictors.dynamics.law import Clock, Trajectory
from dask_rom.predictors.dynamics.learning.evidence import Evidence
from dask_rom.predictors.dynamics.learning.local_laws import HOPELESS, LawParts, laws_of
from dask_rom.predictors.dynamics.learning.structure import PRICE, Library, Structure
from dask_rom.predictors.dynamics.learning.trials import Candidate, try_out
from dask_rom.predictors.dynamics.learning.windows import (
    Grid,
    WindowReader,
    Windows,
    window_middles,
)
from dask_rom.predictors.dynamics.local.components import Components
from dask_rom.predictors.dynamics.local.law import PREDICTING_EFFORT, LocalLaw, solving_bytes
from dask_rom.predictors.dynamics.local.solution import LocalSolution
from dask_rom.predictors.dynamics.local.spectral import BOUNDARIES, GridAxis
from dask_rom.predictors.dynamics.local.stencils import EXACT, STENCILS
from dask_rom.predictors.dynamics.local.terms import plain_terms
from dask_rom.predictors.dynamics.regression import (
    features_of,
    folds_of,
    named_features,
    powers_of,
    with_powers,
)
from dask_rom.predictors.dynamics.start import StartPredictor
from dask_rom.predictors.dynamics.system import LearnedSystem
from dask_rom.predictors.dynamics.untested import unknown_products
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.snapshots.layout import Layout
from dask_rom.snapshots.source import Source
from dask_rom.snapshots.times import is_even
from dask_rom.tensor.indexing import sample_key, spread

logger = logging.getLogger(__name__)

#: A dim with fewer points lists components, and is no axis of a grid.
_FEWEST_POINTS = 8
#: An axis with more points would make its spectral matrices too large (34 MB).
_MOST_POINTS = 2048
#: Pruning takes time in the fourth power of the unknowns; this many take about ten seconds a field.
_MOST_UNKNOWNS = 800
#: Exact derivatives are tried with the boundaries that are at most this much rougher than the best.
_ROUGHER = math.log(30)
#: And with at most this many, since each reads the windows again.
_MOST_BOUNDARIES = 2
#: Fractions are also tried under the second-best stencil, if its score is this near to the best.
_CLOSE = 3 * PRICE
#: Residuals within this factor differ by rounding alone.
_TIE = 1 + 1e-6
#: The terms are learned from at most this many runs, or three for each feature. All are tested.
_MOST_RUNS = 20
#: Choices are screened on this many runs: at both ends of the range, and between.
_SCREENED_RUNS = 3
#: More terms must cut the error to this share. They may be stiff, and only mimic a solver's error.
_CLEAR_WIN = 1 / 3
#: An equation that misses runs by more than this, and than `tol`, is not called identified.
_MOST_IDENTIFIED_ERROR = 1e-3
#: The equations are solved to this share of `tol`, so that the solver's error is negligible.
_ACCURACY_SHARE = 0.01
#: Rounding allows no finer accuracy.
_FINEST_ACCURACY = 1e-11
#: A solution is compared with its run at no more than this many cells, and this many snapshots.
_CELLS = 4096
_COMPARED_TIMES = 48
#: The most values of all the runs together that are kept for comparing (64 MB).
_VALUES = 2**23


def regular_grid(
    layout: Layout, compressed: Mapping[str, CompressedField], source: Source
) -> Grid | str:
    """Return the fields' grid, with any boundary; or why local terms cannot be tried on it."""
    components, grids = _components(compressed), []
    for one, place in zip(compressed.values(), components.places, strict=True):
        dims = list(zip(one.field.dims[1:], one.field.shape[1:], strict=True))
        grids.append([pair for at, pair in enumerate(dims, -len(dims)) if at != place])
    sizes = dict(grids[0])
    if any(grid != grids[0] for grid in grids):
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
        axes.append(GridAxis(dim, points, spacing, "periodic", "central"))
    terms = len(plain_terms(components.count, len(axes)))
    if terms * features_of(layout.design.points, layout.design).shape[1] > _MOST_UNKNOWNS:
        return "there are too many fields and parameters"
    if (needed := solving_bytes(axes, components.count)) > source.memory.per_task:
        return f"they need {format_bytes(needed)} for each worker thread"
    return tuple(axes)


def _components(compressed: Mapping[str, CompressedField]) -> Components:
    """Take each field's shortest dim as that of its components, if it is too short for an axis."""
    found = []
    for shape in (one.field.shape[1:] for one in compressed.values()):
        is_short = len(shape) > 1 and min(shape) < _FEWEST_POINTS
        found.append((shape.index(min(shape)) - len(shape), min(shape)) if is_short else (0, 1))
    return Components(*zip(*found, strict=True))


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
    features, shape = features_of(design.points, design), [axis.points for axis in axes]
    runs = np.sort(order[spread(len(order), max(_MOST_RUNS, 3 * features.shape[1]))])
    middles = window_middles(len(runs), clock.last, math.prod(shape))
    components, powers = _components(compressed), powers_of(features[runs])
    reader, count = WindowReader(source, fields, components, clock, runs, middles), components.count
    screened = order[spread(len(order), _SCREENED_RUNS)]
    roughness, starts = reader.survey(axes, np.sort(screened))
    windows = reader.read(with_powers(features, powers), folds_of(design))
    library = Library(count, len(axes), features.shape[1], windows.features.shape[1])
    evidence, structure = _best_structure(reader, windows, axes, roughness, library)
    steps = np.union1d(spread(clock.last + 1, _COMPARED_TIMES), middles[:3])
    cells = sample_key(shape, min(_CELLS, _VALUES // (len(steps) * len(order) * count)))
    encodings = [one.encoding for one in compressed.values()]
    truth = _Sample(steps, cells, reader.sample(steps, cells), encodings)
    squares = np.square(truth.values).reshape(-1, count, truth.values[0, 0, 0].size)
    sizes, accuracy = np.sqrt(squares.mean(2).max(0)), max(_ACCURACY_SHARE * tol, _FINEST_ACCURACY)
    parts = LawParts(
        powers, folds_of(design).max() + 1, roughness, starts.basis, sizes, accuracy, components
    )
    graph = TaskGraph("Testing the terms", local=source.is_local)
    job = graph.share((evidence, structure, parts))
    [(laws, share)] = graph.compute([graph.add(laws_of, job)])
    if not laws:
        return unexplained(share)
    noise = np.linalg.norm(evidence.noise / starts.units) * math.sqrt(math.prod(shape))
    start = StartPredictor.fit(design, starts.coefficients, fixed, float(noise))
    systems = [LearnedSystem(fields, clock, law, start) for law in laws]
    if not (best := _simplest_good(systems, truth, screened, tol, source.is_local)):
        return f"{unexplained(share)}, and their solutions miss a run that was left out"
    candidate = Candidate.of(best, truth, tol, local=source.is_local)
    return _with_last_word(candidate, truth, tol, source.is_local)


def unexplained(share: float) -> str:
    """Say how much of the rates local terms miss."""
    return f"local terms leave {float(f'{100 * min(share, 1):.2g}'):g} % of the rates unexplained"


def _best_structure(
    reader: WindowReader, windows: Windows, axes: Grid, roughness: np.ndarray, library: Library
) -> tuple[Evidence, Structure]:
    """Try central differences, and unless they explain all, the rest of the search."""

    def searched(
        label: str, function: Any, jobs: Sequence[Any]
    ) -> list[tuple[Evidence, Structure]]:
        graph = TaskGraph(label, local=reader.source.is_local)
        found = graph.compute([graph.add(_search, function, graph.share(job)) for job in jobs])
        for (evidence, _), one in zip(jobs, found, strict=True):
            left = ", ".join(f"{choices.best()[1]:.1e}" for choices in one.choices)
            words = STENCILS[evidence.axes[0].stencil].words, one.scheme.describe()
            logger.info("%s: with %s and %s they leave %s of the rates", label, *words, left)
        return [(evidence, one) for (evidence, _), one in zip(jobs, found, strict=True)]

    def score(pair: tuple[Evidence, Structure]) -> float:
        """A rarer stencil costs half a term, and so does a rougher boundary."""
        return pair[1].score + PRICE / 2 * ((pair[0].axes != axes) + (pair[0].axes in smooth[1:]))

    libraries, smooth = [library] * library.fields, _smooth(axes, roughness)
    found = searched("Choosing terms", Structure.of, [(Evidence.of(windows, axes, {}), libraries)])
    # A derivative of high order may stand for another stencil.
    orders = [term.order for term, _ in itertools.chain(*found[0][1].equations)]
    if found[0][1].is_exact and max(orders, default=0) <= 2:
        return found[0]
    terms = [term for term in dict.fromkeys(t for t, _ in library.parts[-1]) if term.order]
    others = [Evidence.of(windows, grid, {}) for grid in _other_differences(axes, windows.margin)]
    residuals = [found[0][1].residual_under(one) for one in others]
    # The nine-point stencils differ by plain terms, so they tie. The commoner is tried first.
    tied = [one for one, r in zip(others, residuals, strict=True) if r <= _TIE * min(residuals)]
    others = tied[:1]
    for grid in smooth:
        others.append(Evidence.of(windows, grid, reader.exact_terms(grid, terms)))
        found += searched("Trying other stencils", Structure.of, [(e, libraries) for e in others])
        others = []
        if all(min(found, key=score)[1].is_precise):
            break
    evidence, best = min(found, key=score)
    if tied[1:] and evidence is tied[0] and all(best.is_precise):  # the other may need fewer terms
        found += searched("Trying other stencils", Structure.of, [(tied[1], libraries)])
    found.sort(key=score)
    if not found[0][1].is_exact:
        close = [one for one in found[:2] if score(one) < score(found[0]) + _CLOSE]
        found += searched("Trying fractions", _with_fractions, close)
    return min(found, key=score)


def _search(function: Any, job: tuple[Evidence, Any]) -> Structure:
    evidence, given = job
    evidence = replace(evidence, known=dict(evidence.known))  # so that its terms are not kept
    return function(evidence, given)


def _with_fractions(evidence: Evidence, structure: Structure) -> Structure:
    return structure.with_fractions(evidence)


def _other_differences(axes: Grid, margin: int) -> list[Grid]:
    """Return the grid with each further stencil of differences that suits it."""
    is_square = len(axes) == 2 and math.isclose(*(abs(a.spacing) for a in axes), rel_tol=1e-3)
    return [
        tuple(replace(axis, stencil=name) for axis in axes)
        for name, one in STENCILS.items()
        if name != axes[0].stencil
        and 0 < 2 * one.reach <= margin
        and (is_square or not one.corners)
    ]


def _smooth(axes: Grid, roughness: np.ndarray) -> list[Grid]:
    """Return the grid with exact derivatives, and boundaries that continue the fields smoothly."""
    choices = itertools.product(*(np.flatnonzero(row <= _ROUGHER).tolist() for row in roughness))

    def doubt(choice: Sequence[int]) -> tuple[int, float]:  # most grids are alike on all axes
        return len(set(choice)), sum(map(operator.getitem, roughness, choice))

    names = list(BOUNDARIES)
    return [
        tuple(
            replace(a, boundary=names[i], stencil=EXACT) for a, i in zip(axes, choice, strict=True)
        )
        for choice in sorted(choices, key=doubt)[:_MOST_BOUNDARIES]
    ]


def _simplest_good(
    systems: Sequence[LearnedSystem], truth: "_Sample", runs: np.ndarray, tol: float, local: bool
) -> LearnedSystem | None:
    """Return the first system that no later one clearly improves on, up to one within `tol`.

    One that is hopeless on the middle run is not tried on the others.
    """
    if systems[0].law.is_identified:
        return systems[0]
    scores, (middle, *others) = list[float](), np.roll(runs, -(len(runs) // 2)).tolist()
    for system in systems:
        score = try_out(system, truth, [middle], left_out=True, local=local).score
        if score < HOPELESS and len(systems) > 1:
            rest = try_out(system, truth, others, left_out=True, local=local).score
            score = (score + len(others) * rest) / len(runs)
        elif score >= HOPELESS:
            score = math.inf
        logger.info("Local terms number %d miss runs left out by %.1e", len(scores) + 1, score)
        scores.append(score)
        if score < tol:
            break
    best = int(np.argmax(_CLEAR_WIN * np.array(scores) <= min(scores)))
    return systems[best] if math.isfinite(scores[best]) else None


def _with_last_word(candidate: Candidate, truth: "_Sample", tol: float, local: bool) -> Candidate:
    """Let the design and whole runs overrule the verdict; give the law its effort to predict."""
    system, law, limit = candidate.system, candidate.system.law, max(_MOST_IDENTIFIED_ERROR, tol)
    assert isinstance(law, LocalLaw) and law.verdict
    design, trial, doubt, of_design = system.design, candidate.left_out, "", ""
    if law.is_identified and trial.score > limit and system.largest_start_miss:
        own = replace(system, start=replace(system.start, is_free=True))
        trial = try_out(own, truth, range(design.count), left_out=True, local=local)
    if not np.median(trial.errors.max(axis=1)) <= limit:
        doubt = "its solutions miss the runs that were left out"
    names = ["", *named_features(design.points, design)]
    powers = [*([(i, 1)] for i in range(len(names))), *law.powers]
    is_used = [law.coefficients[:, i].any() or law.rules[:, i].any() for i in range(len(powers))]
    used = {names[i] for power in itertools.compress(powers, is_used) for i, _ in power}
    for a, b in (pair for pair in unknown_products(design) if used.issuperset(pair)):
        of_design = (
            f"{a} has only two values" if a == b else f"no run shows how {a} and {b} combine"
        )
    verdict = replace(law.verdict, doubts=[of_design or one or doubt for one in law.verdict.doubts])
    law = replace(law, verdict=verdict, effort=PREDICTING_EFFORT)
    return replace(candidate, system=replace(system, law=law))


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
        components = solution.components
        for field, encoding in enumerate(self.encodings):
            key, rows = components.key(field, self.cells), components.rows(field)
            solved, true = (
                encoding.of_prediction(components.restored(field, one[:, rows]), key)
                for one in both
            )
            energies[:, field] = np.square([solved - true, true]).reshape(2, len(true), -1).sum(2)
        return energies
