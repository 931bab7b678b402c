"""Giving each compressed field its predictor."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.memory import Memory
from dask_rom.cluster.workers import current_client
from dask_rom.compression.compressed_field import CompressedField
from dask_rom.compression.states import RunStates
from dask_rom.errors import InputError
from dask_rom.predictors.aligned import fitting
from dask_rom.predictors.aligned.fitting import Motion
from dask_rom.predictors.aligned.predictor import AlignedPredictor
from dask_rom.predictors.candidates import Failure, attempt, check_finite
from dask_rom.predictors.dynamics.requirements import check_layout
from dask_rom.predictors.field_model import NOISE_FACTOR, training_runs
from dask_rom.predictors.interpolation.predictor import InterpolatingPredictor
from dask_rom.predictors.interpolation.settings import PIECEWISE, Interpolation
from dask_rom.predictors.interpolation.tuning import tuning_bytes
from dask_rom.predictors.protocol import Predictor, TrainingRuns
from dask_rom.snapshots.layout import Layout
from dask_rom.snapshots.times import Moments

T = TypeVar("T")

#: From this many runs on, tuning takes seconds, and the fields are tuned side by side.
_SLOW_TO_TUNE = 200
#: Alignment needs a run between two others, and enough snapshots to interpolate between.
_FEWEST_RUNS, _FEWEST_SNAPSHOTS = 3, 12
#: Its leave-one-out takes time in the square of the runs; so many take about a minute.
_MOST_RUNS = 300
#: It looks at so many times at most.
_MOST_TIMES = 600
#: It must cut the leave-one-out error to this share, on average and for the typical run.
_CLEAR_WIN = 0.7


def check_predictor(layout: Layout, name: str, fixed: Interpolation) -> None:
    """Raise now if the predictor that was asked for cannot suit these runs."""
    if name == "dynamics":
        check_layout(layout)
    if name != "aligned":
        return
    if fixed.kind in PIECEWISE:
        raise InputError(
            f"Alignment interpolates with a kernel, so not with {fixed.kind!r} pieces."
        )
    if not any(_can_align(layout, field) for field in layout.fields):
        raise InputError(
            f"Alignment needs {_FEWEST_RUNS} to {_MOST_RUNS} runs, and a field with "
            f"{_FEWEST_SNAPSHOTS} snapshots or more at distinct times."
        )


def choose_predictors(
    layout: Layout, compressed: Mapping[str, CompressedField], name: str, fixed: Interpolation
) -> dict[str, Predictor]:
    """Interpolate each field; then align those where that is asked for, or clearly wins."""
    runs = {field: training_runs(compressed[field], layout) for field in layout.fields}
    chosen: dict[str, Predictor] = dict(
        zip(runs, _interpolated(list(runs.values()), fixed), strict=True)
    )
    is_forced = name == "aligned"
    if not is_forced and (name == "interpolation" or fixed != Interpolation()):
        return chosen
    motions = {}
    for field in (field for field in runs if _can_align(layout, field)):
        if not compressed[field].factors:
            if is_forced:
                raise InputError(
                    f"{field!r} does not compress in time, so cannot be aligned. Try a larger tol."
                )
        elif is_forced or _has_room(chosen[field], runs[field]):
            look = partial(_motion, compressed[field], runs[field], chosen[field], is_forced)
            if motion := _tried(look, is_forced):
                motions[field] = motion

    def winners(group: list[str]) -> dict[str, AlignedPredictor]:
        aligned = _aligned({field: motions[field] for field in group}, runs, fixed)
        return {
            f: one for f, one in aligned.items() if is_forced or _wins(one, chosen[f], motions[f])
        }

    # Fields that move together are timed better together; one that loses by it is tried alone.
    for group in [list(motions), *([field] for field in motions if len(motions) > 1)]:
        if group and not all(isinstance(chosen[field], AlignedPredictor) for field in group):
            chosen |= _tried(partial(winners, group), is_forced) or {}
    return chosen


def _tried(step: Callable[[], T], is_forced: bool) -> T | None:
    """Take a step of alignment. If it fails, alignment loses; unless it was asked for."""
    found = attempt("alignment", step)
    if isinstance(found, Failure) and is_forced:
        raise InputError(f'These runs cannot be aligned: {found.reason}. Try predictor="auto".')
    return None if isinstance(found, Failure) else found


def _motion(
    compressed: CompressedField, runs: TrainingRuns, plain: Predictor, is_forced: bool
) -> Motion | None:
    """Return a field's runs as states on even steps, if they may gain by alignment."""
    saved = np.asarray(runs.times)
    steps = np.linspace(saved.min(), saved.max(), min(len(saved), _MOST_TIMES))
    states = RunStates.of(compressed, Moments.of(saved, steps).mix(compressed.factors[0])).states
    motion = Motion(runs.design, plain.scaling, states)
    return motion if is_forced or fitting.is_promising(motion) else None


def _interpolated(runs: Sequence[TrainingRuns], fixed: Interpolation) -> list[Predictor]:
    count = len(runs[0].coefficients)
    is_worth_sending = count >= _SLOW_TO_TUNE and len(runs) > 1 and current_client()
    if is_worth_sending and tuning_bytes(count) < Memory.of_workers().per_task:
        graph = TaskGraph("Tuning")
        return graph.compute(
            [graph.add(InterpolatingPredictor.fit, graph.share(own), fixed) for own in runs]
        )
    return [InterpolatingPredictor.fit(own, fixed) for own in runs]


def _can_align(layout: Layout, field: str) -> bool:
    times = layout.times_of(field)
    has_times = times is not None and len(np.unique(times)) == len(times) >= _FEWEST_SNAPSHOTS
    return has_times and _FEWEST_RUNS <= len(layout.design.points) <= _MOST_RUNS


def _has_room(predictor: Predictor, runs: TrainingRuns) -> bool:
    """Return whether the errors are far enough above compression's for anything to lower them."""
    return bool(np.median(predictor.left_out.errors) > NOISE_FACTOR * runs.errors.mean())


def _wins(ours: Predictor, theirs: Predictor, motion: Motion) -> bool:
    """Return whether a predictor is clearly better at runs left out, and promises so between runs.

    Leaving a run out doubles a gap, which harms most the predictor that converges fastest.
    """
    new, old = ours.left_out.errors, theirs.left_out.errors
    if not (new.mean() < _CLEAR_WIN * old.mean() and np.median(new) < _CLEAR_WIN * np.median(old)):
        return False
    between = motion.design.points[motion.chain()[1:]].mean(axis=1)
    new, old = (
        one.estimate(between, one.coefficients(between)).typical_error for one in (ours, theirs)
    )
    return bool(new.mean() < _CLEAR_WIN * old.mean())


def _aligned(
    motions: Mapping[str, Motion], runs: Mapping[str, TrainingRuns], fixed: Interpolation
) -> dict[str, AlignedPredictor]:
    first, fields = next(iter(motions.values())), [motion.states for motion in motions.values()]
    # Each field speaks by how much it changes, whatever its units and its mean.
    scaled = [states / (np.linalg.norm(np.diff(states, axis=1)) or 1) for states in fields]
    clocks = fitting.find_clocks(
        Motion(first.design, first.scaling, np.concatenate(scaled, 2)), fixed
    )
    sets, predictors = fitting.left_out_sets(first), {}
    for field, motion in motions.items():
        own = clocks.for_field(motion.states)
        errors = fitting.left_out_errors(own, motion.states, sets)
        check_finite(own.times, own.sizes, errors[motion.states.any(axis=(1, 2))])
        predictors[field] = AlignedPredictor.of(runs[field], own, errors)
    return predictors
