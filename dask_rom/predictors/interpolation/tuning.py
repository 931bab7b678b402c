"""Choosing an interpolator by its leave-one-out error."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dask_rom.cluster.mapping import Mapper, in_turn
from dask_rom.errors import InputError
from dask_rom.parameters.design import DECADE, Design
from dask_rom.parameters.scaling import ParameterScaling
from dask_rom.predictors.candidates import Failure, attempt, check_finite
from dask_rom.predictors.interpolation.interpolant import Interpolant, scaling_for
from dask_rom.predictors.interpolation.kernels import KERNELS
from dask_rom.predictors.interpolation.patches import MOST_RUNS_AT_ONCE, Patches
from dask_rom.predictors.interpolation.piecewise import ParameterGrid
from dask_rom.predictors.interpolation.rbf import RbfSystem, can_spare
from dask_rom.predictors.interpolation.settings import PIECEWISE, Interpolation, sets_kernel_options

logger = logging.getLogger(__name__)

#: Largest first, so that a tie goes to the more stable.
_RIDGES = np.array([*10.0 ** np.arange(-2, -16, -1), 0])
#: The first length scales, in diagonals of the range; the best is then refined.
_WIDTHS = (0.25, 1.0, 4.0)
#: The length scales of an anisotropic start: for most parameters, and for one that hardly matters.
_LOPSIDED_WIDTHS = (3.0, 27.0)
#: A later candidate must lower the error by this factor; with few runs, small gains are chance.
_CLEAR_GAIN = 0.9
#: A larger ridge is more stable, so it is taken if its error is within this factor of the least.
_RIDGE_TIE = 1.02
#: A length scale is moved further only if the move lowers the error to this share.
_LEAST_GAIN = 0.99
#: It is moved at most this many times in one direction.
_MOST_MOVES = 4
#: A very flat kernel magnifies rounding, which upsets optimisers. This much of it is harmless.
_SMOOTH = 1e-12
#: From this relative size on, the magnified rounding gets the full penalty.
_ROUGH = 1e-8
#: That penalty, in negligible errors. It is about the error of compression.
_JITTER_COST = 100
#: Kernels are compared on at most this many runs and columns, as each trial is cubic in the runs.
_TRIAL_RUNS = 400
_TRIAL_COLUMNS = 24
#: In weighing errors, no run counts as smaller than this share of the median run.
_SMALLEST_SIZE = 1e-2
#: With fewer runs for each parameter, a length scale of its own is mostly chance.
_RUNS_PER_LENGTH_SCALE = 5
#: With more parameters than this, the search is coarser.
_FEW_PARAMETERS = 5
#: A nearly singular kernel magnifies the last bits of the points, which depend on their units.
#: Trials see points snapped to this spacing, so that the same one wins in any unit.
_LATTICE = 2.0**-36

#: The kernel whose equations are best conditioned.
_STURDIEST = "distance"

#: Matrices held at once: the kernel, distances, eigenvectors, their squares, and LAPACK's work.
_KERNEL_MATRICES = 7
#: Finding each run's neighbours takes time in the square of the runs: some minutes for this many.
MOST_RUNS = 100_000

Trial = tuple[float, Interpolation]


def check_settings(fixed: Interpolation, design: Design) -> None:
    """Raise if the fixed choices cannot apply to these runs."""
    if design.count > MOST_RUNS:
        raise InputError(
            f"There are {design.count:,} runs, and a model takes at most {MOST_RUNS:,}. "
            "Choose some of them, as with snapshots.isel(run=slice(None, None, 2))."
        )
    centred = scaling_for(design, fixed).centred(design.points)
    if fixed.kind in PIECEWISE and len(centred) > 1 and ParameterGrid.of(centred) is None:
        raise InputError(f"{fixed.kind!r} interpolation needs one parameter, or a full grid.")


def tuning_bytes(runs: int) -> int:
    """Return the memory that the kernel's matrices take."""
    return 8 * _KERNEL_MATRICES * min(runs, MOST_RUNS_AT_ONCE) ** 2


def fit_interpolant(
    design: Design,
    values: np.ndarray,
    fixed: Interpolation,
    negligible: float,
    each: Mapper = in_turn,
) -> Interpolant:
    """Choose what `fixed` leaves open, and fit. `values` has a row per run.

    Relative errors that are `negligible` are not told apart, so rounding decides nothing.
    """
    if len(values) == 1:
        settings = Interpolation("linear", log=())
        return Interpolant(design, values, settings, values[:0], np.full_like(values, np.nan))
    order = design.order()
    search = _Search(Design(design.space, design.points[order]), values[order], fixed, negligible)

    def solved(settings: Interpolation) -> Interpolant:
        interpolant = solve_interpolant(design, values, settings, search, each)
        check_finite(interpolant.weights)
        return interpolant

    best = search.best(each)
    if not isinstance(found := attempt(f"the {best}", lambda: solved(best)), Failure):
        return found
    if fixed.kind is None:  # the trials saw only some of the runs
        return fit_interpolant(design, values, replace(fixed, kind=_STURDIEST), negligible, each)
    raise InputError(
        f"These runs cannot be interpolated with the {best}: {found.reason}. Fix fewer choices in "
        "interpolation=, or leave out runs whose parameters nearly coincide."
    )


def solve_interpolant(
    design: Design,
    values: np.ndarray,
    settings: Interpolation,
    search: "_Search | None" = None,
    each: Mapper = in_turn,
) -> Interpolant:
    """Interpolate with these settings. A `search` that saw few runs chooses the ridge anew."""
    scaling = scaling_for(design, settings)
    centred = scaling.centred(design.points)
    if settings.kind in PIECEWISE and (grid := ParameterGrid.of(centred)):
        return Interpolant(
            design, values, settings, values[:0], grid.leave_one_out(values, settings.kind)
        )
    patches = Patches.of(centred, scaling.stretch)
    cover = patches.cover(centred)
    first, *others = [(centred[runs], values[runs]) for runs, _ in cover]
    system, levels = _system(scaling, first[0], settings), scaling.levels(first[0])
    # The best ridge depends on how dense the runs are; on a grid, the trials saw its levels.
    if search and len(values) > _TRIAL_RUNS and sum(map(len, levels)) < len(first[0]):
        _, settings = search.with_ridge(system, settings, _condensed(first[1]), levels)
    solved = [_solved(system, levels, first[1], settings)]
    solved += each(partial(_solved_patch, scaling, settings), others)
    (weights, misses, nuggets), residuals = zip(*solved, strict=True), np.zeros_like(values)
    for (runs, shares), own in zip(cover, misses, strict=True):
        residuals[runs] += shares[:, None] * own
    nugget = float(np.mean(nuggets))
    return Interpolant(design, values, settings, np.vstack(weights), residuals, nugget, patches)


def _solved_patch(
    scaling: ParameterScaling, settings: Interpolation, patch: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, float]:
    centred, values = patch
    return _solved(_system(scaling, centred, settings), scaling.levels(centred), values, settings)


def _solved(
    system: RbfSystem, levels: list[np.ndarray], values: np.ndarray, settings: Interpolation
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a patch's weights, its leave-one-out residuals, and its nugget."""
    ridge, misses = settings.ridge or 0.0, np.full_like(values, np.nan)
    if system.can_leave_out(levels):
        [misses], _ = system.leave_one_out(values, np.array([ridge]), levels)
    return np.vstack(system.solve(values, ridge)), misses, system.nugget(ridge)


class _Search:
    """Tries a few widths of every kind, then improves the best kernels one scale at a time."""

    def __init__(
        self, design: Design, values: np.ndarray, fixed: Interpolation, negligible: float
    ) -> None:
        self._negligible = negligible
        self._design, self._values, self._fixed = design, _condensed(values), fixed
        self._names = list(dict.fromkeys(scaling_for(design, fixed).scales))
        self._trial_runs = np.sort(np.random.default_rng(0).permutation(len(values))[:_TRIAL_RUNS])
        self._two_valued = set(design.two_valued) - set(fixed.length_scales or ())
        #: The trial runs' levels, by which parameters are in their logarithm.
        self._levels: dict[object, list[np.ndarray]] = {}

    def best(self, each: Mapper) -> Interpolation:
        """Search with plain parameters; and, if logarithms look promising, again with those."""
        wide = self._wide_parameters()
        logs = [self._fixed.log or (), *([wide] if wide else [])]
        plain, *others = self._best_of([replace(self._fixed, log=log) for log in logs], each)
        if not wide:
            return plain[1]
        [logged] = others
        for name in wide if len(wide) > 1 else ():
            rest = tuple(other for other in logged[1].log or () if other != name)
            trial = self._trial(replace(logged[1], log=rest))
            if len(wide) <= _FEW_PARAMETERS and trial[1].kind in KERNELS:
                trial = self._try_scales(trial)
            logged = min(logged, trial, key=_error)
        return _clear_best([plain, logged])[1]

    def _best_of(self, starts: list[Interpolation], each: Mapper) -> list[Trial]:
        """Return the best trial from each start, in two rounds of independent work."""
        pieces, kinds = self._piecewise_kinds(), self._kernel_kinds()
        families: dict[tuple[int, str], list[Interpolation]] = {}
        for i, start in enumerate(starts):
            families |= {(i, kind): [replace(start, kind=kind)] for kind in pieces}
            families |= {(i, kind): list(self._starts(start, kind)) for kind in kinds}
            if lopsided := list(self._lopsided_starts(start)):
                families[i, "lopsided"] = lopsided
        trials = dict(zip(families, each(self._best_trial, families.values()), strict=True))
        count = 3 if len(self._names) <= _FEW_PARAMETERS else 1
        refined = [key for key in trials if key[1] == "lopsided"]
        for i in range(len(starts)):
            refined += sorted(((i, kind) for kind in kinds), key=lambda key: trials[key][0])[:count]
        trials |= zip(refined, each(self._try_scales, [trials[k] for k in refined]), strict=True)
        return [
            _winner([t for key, t in trials.items() if key[0] == i]) for i in range(len(starts))
        ]

    def _best_trial(self, family: list[Interpolation]) -> Trial:
        return min(map(self._trial, family), key=_error)

    def _lopsided_starts(self, start: Interpolation) -> Iterator[Interpolation]:
        """Yield flat kernels in which each parameter in turn matters far less than the others.

        A search from equal scales often misses that basin, and it is then chance whether a very
        smooth function is fitted to 0.1 % or to 10 %.
        """
        is_open = replace(self._fixed, log=None) == Interpolation()
        if is_open and self._has_runs_for_scales and len(self._names) <= _FEW_PARAMETERS:
            for faint in self._names:
                is_long = {name: name == faint or name in self._two_valued for name in self._names}
                scales = {name: _LOPSIDED_WIDTHS[long] for name, long in is_long.items()}
                degree = int(self._has_runs_for_a_plane or not self._design.space.fields)
                yield replace(start, kind="gaussian", degree=degree, length_scales=scales)

    @property
    def _has_runs_for_scales(self) -> bool:
        count = len(self._names)
        return count > 1 and len(self._values) >= _RUNS_PER_LENGTH_SCALE * count

    @cached_property
    def _has_runs_for_a_plane(self) -> bool:
        """Whether a linear tail has runs to spare; a lone run at a parameter's value is none."""
        scaling = ParameterScaling(self._design)
        centred = scaling.centred(self._design.points)[self._trial_runs]
        is_enough = len(centred) > 2 * (centred.shape[1] + 1)
        return is_enough and can_spare(centred, 1, scaling.levels(centred))

    def with_ridge(
        self,
        system: RbfSystem,
        settings: Interpolation,
        values: np.ndarray,
        levels: list[np.ndarray],
    ) -> Trial:
        ridges = _RIDGES if self._fixed.ridge is None else np.array([self._fixed.ridge], float)
        if not system.can_leave_out(levels):
            return math.inf, replace(settings, ridge=float(ridges[-1]))
        residuals, rounding = system.leave_one_out(values, ridges, levels)
        weights = 1 / (len(values) * _sizes(values))  # for the mean of the relative errors
        noise = rounding * weights.sum()
        errors = self._negligible + np.linalg.norm(residuals, axis=2) @ weights + noise
        jitter = np.interp(
            np.log10(np.maximum(noise, _SMOOTH)), np.log10([_SMOOTH, _ROUGH]), [0, 1]
        )
        errors = np.fmin(errors + _JITTER_COST * self._negligible * jitter, np.inf)  # NaN loses
        best = int(np.argmax(errors <= _RIDGE_TIE * errors.min()))
        return float(errors[best]), replace(settings, ridge=float(ridges[best]))

    def _piecewise_kinds(self) -> list[str]:
        fixed, points = self._fixed, self._design.points
        if sets_kernel_options(fixed) or not ParameterGrid.of(
            scaling_for(self._design, fixed).centred(points)
        ):
            return []
        return [kind for kind in PIECEWISE if fixed.kind in (None, kind)]

    def _kernel_kinds(self) -> list[str]:
        highest = 2 if self._fixed.degree is None else self._fixed.degree
        if self._fixed.kind is None and len(self._names) < len(self._design.varying):
            highest = min(highest, self._has_runs_for_a_plane)  # so many modes have too many terms
        solvable = [kind for kind, kernel in KERNELS.items() if kernel.lowest_degree <= highest]
        return [kind for kind in solvable if self._fixed.kind in (None, kind)]

    def _starts(self, start: Interpolation, kind: str) -> Iterator[Interpolation]:
        kernel, dimension = KERNELS[kind], len(self._names)
        degree = start.degree
        if degree is None:
            degree = max(kernel.lowest_degree, 1 if self._has_runs_for_a_plane else 0)
        unit = (
            math.sqrt(dimension) if start.normalize else np.ptp(self._design.points, axis=0).max()
        )
        is_open = kernel.has_width and set(self._names) - set(start.length_scales or ())
        for width in np.multiply(_WIDTHS, unit).tolist() if is_open else [1.0]:
            scales = dict.fromkeys(self._names, width) | dict(start.length_scales or {})
            yield replace(start, kind=kind, degree=degree, length_scales=scales)

    def _wide_parameters(self) -> tuple[str, ...]:
        """Return the parameters that may be better in their logarithm: those spanning a decade."""
        if self._fixed.log is not None or not self._fixed.normalize:
            return ()
        return self._design.spanning(DECADE)

    def _try_scales(self, best: Trial) -> Trial:
        free = [name for name in self._names if name not in (self._fixed.length_scales or ())]
        moves = [free] if free and KERNELS[str(best[1].kind)].has_width else []
        if self._fixed.normalize and self._has_runs_for_scales:
            moves += [[name] for name in free]
        for factor in (3.0, 1.5) if len(self._names) <= _FEW_PARAMETERS else (3.0,):
            for names in moves:
                best = self._descend(best, names, factor)
        return best

    def _descend(self, best: Trial, names: list[str], factor: float) -> Trial:
        """Scale some lengths up, or else down, for as long as that helps."""
        for step in (factor, 1 / factor):
            start = best
            for _ in range(_MOST_MOVES):
                lengths = (best[1].length_scales or {}).items()
                scales = {name: value * step if name in names else value for name, value in lengths}
                # No run lies between these parameters' two values, to expose a short scale.
                scales |= dict.fromkeys(self._two_valued, max(scales.values()))
                trial = self._trial(replace(best[1], length_scales=scales))
                if not trial[0] < _LEAST_GAIN * best[0]:
                    break
                best = trial
            if best is not start:
                break
        return best

    def _trial(self, settings: Interpolation) -> Trial:
        found = attempt("a kernel", lambda: self._judged(settings))
        return (math.inf, settings) if isinstance(found, Failure) or np.isnan(found[0]) else found

    def _judged(self, settings: Interpolation) -> Trial:
        scaling, runs = scaling_for(self._design, settings), self._trial_runs
        centred = scaling.centred(self._design.points)
        if settings.kind in PIECEWISE and (
            grid := ParameterGrid.of(centred[runs]) or ParameterGrid.of(centred)
        ):
            values = self._values[runs] if grid.runs.size == len(runs) else self._values
            misses = relative_misses(grid.leave_one_out(values, settings.kind), values)
            return self._negligible + float(misses.mean()), settings
        snapped = np.round(centred[runs] / _LATTICE) * _LATTICE
        if settings.log not in self._levels:
            self._levels[settings.log] = scaling.levels(snapped)
        return self.with_ridge(
            _system(scaling, snapped, settings),
            settings,
            self._values[runs],
            self._levels[settings.log],
        )


def _system(scaling: ParameterScaling, centred: np.ndarray, settings: Interpolation) -> RbfSystem:
    return RbfSystem(centred * scaling.stretch, centred, str(settings.kind), settings.degree or 0)


def _error(trial: Trial) -> float:
    return trial[0]


def _winner(trials: list[Trial]) -> Trial:
    best = _clear_best(trials)
    for error, settings in trials:
        verdict = "wins" if settings is best[1] else "is not clearly better"
        logger.debug("Leave-one-out error %.2e, which %s: %s", error, verdict, settings)
    return best


def _clear_best(trials: Iterable[Trial]) -> Trial:
    """Return the first trial that is not clearly worse than the best."""
    listed = list(trials)
    lowest = min(error for error, _ in listed)
    return next(trial for trial in listed if _CLEAR_GAIN * trial[0] <= lowest)


def relative_misses(residuals: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each run's error as tuning counts it."""
    return np.linalg.norm(residuals, axis=1) / _sizes(values)


def _sizes(values: np.ndarray) -> np.ndarray:
    """Return the runs' norms; but a run near zero must not outweigh all the others."""
    norms = np.linalg.norm(values, axis=1)
    return np.maximum(norms, _SMALLEST_SIZE * np.median(norms) or norms.max() or 1.0)


def _condensed(values: np.ndarray) -> np.ndarray:
    """Keep the leading columns, and a random projection of the rest that preserves their norm."""
    if values.shape[1] <= _TRIAL_COLUMNS:
        return values
    half = _TRIAL_COLUMNS // 2
    rest = values[:, half:]
    signs = np.sign(rest[np.abs(rest).argmax(axis=0), np.arange(rest.shape[1])])
    mixer = np.random.default_rng(0).standard_normal((rest.shape[1], half)) / math.sqrt(half)
    return np.hstack([values[:, :half], (rest * signs) @ mixer])
