"""Deciding which fields to align: those for which it is asked, or where it clearly wins."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from dask_rom.cluster.mapping import Mapper, in_parallel, in_turn
from dask_rom.cluster.workers import current_client
from dask_rom.compression.states import RunStates
from dask_rom.errors import InputError
from dask_rom.parameters.design import Design
from dask_rom.predictors.aligned import fitting
from dask_rom.predictors.aligned.fitting import Motion
from dask_rom.predictors.aligned.predictor import AlignedPredictor
from dask_rom.predictors.candidates import Failure, attempt, check_finite
from dask_rom.predictors.field_model import NOISE_FACTOR, FieldModel
from dask_rom.predictors.interpolation.settings import PIECEWISE, Interpolation
from dask_rom.predictors.protocol import Predictor
from dask_rom.predictors.training import CompressedRuns, TrainingOptions
from dask_rom.snapshots.layout import Layout
from dask_rom.snapshots.times import Moments

logger = logging.getLogger(__name__)
T = TypeVar("T")

#: Alignment needs a run between two others.
_FEWEST_RUNS = 3
#: It also needs enough snapshots to interpolate between.
_FEWEST_SNAPSHOTS = 12
#: Leave-one-out takes time in the square of the runs: about a minute for this many.
_MOST_RUNS = 300
#: The runs are matched on at most this many times.
_MOST_TIMES = 600
#: Alignment must cut the leave-one-out error to this share, in the mean and in the median.
_CLEAR_WIN = 0.7
#: From this many values in the runs' states on, aligning takes long enough to be shared by tasks.
_WORTH_WORKERS = 100_000
#: Threads gain only with more, when products outweigh the steps that hold the GIL.
_WORTH_THREADS = 500_000
#: A task holds the states as they came, at unit norm, and finely sampled in time.
_STATE_COPIES = 6
_NEEDS = (
    f"{_FEWEST_RUNS} to {_MOST_RUNS} runs, and a field with {_FEWEST_SNAPSHOTS} snapshots or more "
    "at distinct times"
)


def check(design: Design, layout: Layout | None, fixed: Interpolation) -> None:
    """Raise if these runs cannot be aligned."""
    if fixed.kind in PIECEWISE:
        raise InputError(
            f"Alignment interpolates with a kernel, so not with {fixed.kind!r} pieces."
        )
    if layout and not any(_can_align(layout, field) for field in layout.fields):
        raise InputError(f"Alignment needs {_NEEDS}.")


def fit(runs: CompressedRuns, options: TrainingOptions) -> Mapping[str, Predictor]:
    """Return the aligned predictors that win."""
    with threadpool_limits(1):  # the matrices are small, and further threads would only spin
        return _fit(runs, options)


def _fit(runs: CompressedRuns, options: TrainingOptions) -> Mapping[str, Predictor]:
    is_forced, motions = options.is_forced, {}
    for name, rival in options.rivals.items():
        if not _can_align(runs.layout, name):
            logger.info("%s: not aligned, since that needs %s", name, _NEEDS)
        elif not rival.compressed.factors:
            if is_forced:
                raise InputError(
                    f"{name!r} does not compress in time, so cannot be aligned. Try a larger tol."
                )
            logger.info("%s: not aligned, since it does not compress in time", name)
        elif not (is_forced or _has_room(rival)):
            logger.info("%s: not aligned, since its errors are near those of compression", name)
        elif motion := _tried(partial(_motion, rival, is_forced), is_forced):
            motions[name] = motion
        else:
            logger.info("%s: not aligned, since warping time brings its runs no closer", name)

    def winners(group: list[str]) -> dict[str, AlignedPredictor]:
        aligned = _aligned({name: motions[name] for name in group}, runs, options.fixed)
        return {
            name: one
            for name, one in aligned.items()
            if is_forced or _wins(name, one, options.rivals[name].predictor, motions[name])
        }

    # Fields that move together are timed better together; one that loses by it is tried alone.
    won: dict[str, AlignedPredictor] = {}
    for group in [list(motions), *([name] for name in motions if len(motions) > 1)]:
        if not won.keys() >= set(group):
            won |= _tried(partial(winners, group), is_forced) or {}
    return won


def _tried(step: Callable[[], T], is_forced: bool) -> T | None:
    """Take a step of alignment. If it fails, alignment loses; unless it was asked for."""
    found = attempt("alignment", step)
    if isinstance(found, Failure) and is_forced:
        raise InputError(f'These runs cannot be aligned: {found.reason}. Try predictor="auto".')
    return None if isinstance(found, Failure) else found


def _motion(rival: FieldModel, is_forced: bool) -> Motion | None:
    """Return a field's runs as states on even steps, if they may gain by alignment."""
    compressed, saved = rival.compressed, np.asarray(rival.runs.times)
    steps = np.linspace(saved.min(), saved.max(), min(len(saved), _MOST_TIMES))
    states = RunStates.of(compressed, Moments.of(saved, steps).mix(compressed.factors[0])).states
    motion = Motion(rival.design, rival.predictor.scaling, states)
    return motion if is_forced or fitting.is_promising(motion, _mapper(states)) else None


def _mapper(states: np.ndarray) -> Mapper:
    is_slow = states.size >= (_WORTH_WORKERS if current_client() else _WORTH_THREADS)
    return in_parallel("Aligning", _STATE_COPIES * states.nbytes) if is_slow else in_turn


def _can_align(layout: Layout, field: str) -> bool:
    times = layout.times_of(field)
    has_times = times is not None and len(np.unique(times)) == len(times) >= _FEWEST_SNAPSHOTS
    return has_times and _FEWEST_RUNS <= layout.design.count <= _MOST_RUNS


def _has_room(rival: FieldModel) -> bool:
    """Return whether the errors are far enough above compression's for anything to lower them."""
    errors = rival.predictor.left_out.errors
    return bool(np.median(errors) > NOISE_FACTOR * rival.runs.errors.mean())


def _wins(name: str, ours: Predictor, theirs: Predictor, motion: Motion) -> bool:
    """Return whether a predictor is clearly better at runs left out, and promises so between runs.

    Leaving a run out doubles a gap, which harms most the predictor that converges fastest.
    """

    def is_lower(what: str, new: float, old: float) -> bool:
        wins = bool(new < _CLEAR_WIN * old)
        verdict = "clearly lower" if wins else "no clear gain"
        logger.info(
            "%s: the %s is %.1e if aligned and %.1e if not: %s", name, what, new, old, verdict
        )
        return wins

    new, old = ours.left_out.errors, theirs.left_out.errors
    if not is_lower("mean left-out error", new.mean(), old.mean()):
        return False
    if not is_lower("median left-out error", float(np.median(new)), float(np.median(old))):
        return False
    between = motion.design.points[motion.chain()[1:]].mean(axis=1)
    estimates = (one.estimate(between, one.coefficients(between)) for one in (ours, theirs))
    return is_lower("error between the runs", *(one.typical_error.mean() for one in estimates))


def _aligned(
    motions: Mapping[str, Motion], runs: CompressedRuns, fixed: Interpolation
) -> dict[str, AlignedPredictor]:
    first, fields = next(iter(motions.values())), [motion.states for motion in motions.values()]
    # Each field is scaled by how much it changes, so that its units and its mean do not count.
    scaled = [states / (np.linalg.norm(np.diff(states, axis=1)) or 1) for states in fields]
    together = Motion(first.design, first.scaling, np.concatenate(scaled, 2))
    each = _mapper(together.states)
    clocks = fitting.find_clocks(together, fixed, each)
    sets, predictors = fitting.left_out_sets(first), {}
    for field, motion in motions.items():
        own = clocks.for_field(motion.states)
        errors = fitting.left_out_errors(own, motion.states, sets, each)
        check_finite(own.times, own.sizes, errors[motion.states.any(axis=(1, 2))])
        predictors[field] = AlignedPredictor.of(runs.of_field(field), own, errors)
    return predictors
