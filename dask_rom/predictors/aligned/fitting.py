"""Finding the runs' clocks, and judging them by predicting runs from the others.

Each run is matched to its neighbour, and the matches are chained to the central run. That gives
each run a *clock*, which fields that move together share. Where a slow run ends too early, its last
cycle is repeated if it has one; otherwise only the runs that get so far are used. A run that is
left out is predicted with the clock that the others give it, and never with its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dask_rom.cluster.mapping import Mapper, in_turn
from dask_rom.parameters.design import Design
from dask_rom.parameters.distances import distances
from dask_rom.parameters.scaling import ParameterScaling
from dask_rom.predictors.aligned import matching
from dask_rom.predictors.aligned.clocks import Clocks, from_power, paces_of, to_power
from dask_rom.predictors.aligned.weights import RunWeights
from dask_rom.predictors.candidates import BreakdownError, Failure, attempt, check_finite
from dask_rom.predictors.interpolation.interpolant import Interpolant
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.interpolation.straight_lines import straight_axes
from dask_rom.predictors.interpolation.tuning import fit_interpolant, relative_misses
from dask_rom.predictors.trivial import relative
from dask_rom.snapshots.times import Moments
from dask_rom.tensor.indexing import spread

#: The first phase and the last, in lengths of the reference run; and their spacing, in steps.
_PHASES = -1, 3, 0.5
#: The powers of the pace to interpolate: 1 suits a delay, −1 a speed, and 0 means the logarithm.
_POWERS = (-1, 0, 1)
#: Warping must bring neighbours this much closer, in distance, for alignment to be tried.
_PROMISING = 0.5
#: The same for states of unit norm. It is stricter, since states that settle down look alike there.
_PROMISING_SCALED = 0.2
#: That screening uses this many snapshots, to be quick.
_SCREENED_TIMES = 40
#: It compares about this many pairs of neighbouring runs.
_SCREENED_PAIRS = 3
#: Leave-one-out errors are measured at this many times.
_JUDGED_TIMES = 48
#: The ways of matching runs are compared on this many runs.
_COMPARED_RUNS = 8
#: Kernels are chosen on this many phases.
_TUNED_PHASES = 48
#: A logarithm is tried from this ratio of a parameter's ends, as speeds often follow a power law.
_WIDE = 2
#: The runs' weights are rounded to about 1e-16 over the ridge, and that noise must not show.
_RIDGE = 1e-9
#: Errors below this are not told apart in tuning.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Motion:
    """Runs as states ``(run, time, state)`` on even steps, whose distances are the fields'."""

    design: Design
    scaling: ParameterScaling
    states: np.ndarray

    def chain(self) -> list[tuple[int, int]]:
        """Return each run with its nearest neighbour towards the central run, which is first."""
        order = self.design.order()
        nodes = self.scaling.centred(self.design.points[order])
        gaps = distances(nodes, nodes)
        outwards = np.argsort(gaps[np.square(gaps).sum(axis=1).argmin()], kind="stable")
        inner = [
            outwards[gaps[run, outwards[: max(i, 1)]].argmin()] for i, run in enumerate(outwards)
        ]
        return list(zip(order[outwards].tolist(), order[inner].tolist(), strict=True))


def is_promising(motion: Motion, each: Mapper) -> bool:
    """Return whether a coarse warp brings the neighbours that differ most clearly closer."""
    pairs = motion.chain()[1:]
    gaps = [np.square(motion.states[a] - motion.states[b]).sum() for a, b in pairs]
    worse_half = np.argsort(gaps)[len(pairs) // 2 :]
    screened = worse_half[:: max(1, len(worse_half) // _SCREENED_PAIRS)]
    gained = each(_is_gained, (motion.states[list(pairs[i])] for i in screened))
    return 2 * sum(gained) > len(screened)


def _is_gained(pair: np.ndarray) -> bool:
    stride = max(1, pair.shape[1] // _SCREENED_TIMES)

    def gains(ours: np.ndarray, theirs: np.ndarray, share: float) -> bool:
        both_ways = ((ours, theirs), (theirs, ours))
        costs = (matching.warp(*runs, is_pinned=False, stride=stride).cost for runs in both_ways)
        return any(cost < share**2 * np.square(ours - theirs).sum(axis=1).mean() for cost in costs)

    views = zip(_views(pair), (_PROMISING, _PROMISING_SCALED), strict=True)
    return any(gains(ours, theirs, share) for (ours, theirs), share in views)


def find_clocks(motion: Motion, fixed: Interpolation, each: Mapper) -> Clocks:
    """Match the runs in several ways, and return the clocks that predict best."""
    periods = np.array(each(_periods, motion.states))
    tried = each(partial(_judged, motion, periods, fixed), _timings(motion, each))
    if not (candidates := [one for one in tried if not isinstance(one, Failure)]):
        raise BreakdownError("no matching of their times gives finite clocks")
    return min(candidates, key=lambda candidate: candidate[0])[1]


def _periods(run: np.ndarray) -> tuple[float, float]:
    return matching.last_period(run[::-1]), matching.last_period(run)


def _judged(
    motion: Motion, periods: np.ndarray, fixed: Interpolation, timing: tuple[np.ndarray, np.ndarray]
) -> tuple[float, Clocks] | Failure:
    """Return the clocks for some phases and the runs' times at them, after their error."""
    (phases, times), runs = timing, [run for run, _ in motion.chain()][:_COMPARED_RUNS]

    def judged() -> tuple[float, Clocks]:
        check_finite(times)
        clocks = _tuned(motion, phases, times, periods, fixed)
        errors = left_out_errors(clocks, motion.states, [(run, np.array([run])) for run in runs])
        return float(np.fmin(np.median(errors[runs]), np.inf)), clocks  # NaN loses

    return attempt("a matching of the runs", judged)


def left_out_sets(motion: Motion) -> list[tuple[int, np.ndarray]]:
    """Return each run with each set that it is left out in, as for interpolation."""
    levels = motion.scaling.levels(motion.scaling.centred(motion.design.points))
    alone = [(run, np.array([run])) for run in range(len(motion.states))]
    return alone + [(run, level) for level in levels for run in level]


def left_out_errors(
    clocks: Clocks, states: np.ndarray, sets: list[tuple[int, np.ndarray]], each: Mapper = in_turn
) -> np.ndarray:
    """Return each run's worst relative error when it is left out, and its own clock too."""
    errors, found = np.zeros(len(states)), each(partial(_left_out_error, clocks, states), sets)
    for (run, _), error in zip(sets, found, strict=True):
        errors[run] = np.maximum(errors[run], error)
    return errors


def _left_out_error(clocks: Clocks, states: np.ndarray, left_out: tuple[int, np.ndarray]) -> float:
    (run, gone), (count, steps) = left_out, states.shape[:2]
    judged = spread(steps, _JUDGED_TIMES)
    is_used, point = ~np.isin(np.arange(count), gone), clocks.state_weights.design.points[run]
    weights, times = clocks.recipe(point, judged.astype(float), is_used)
    moments = Moments.of(np.arange(steps, dtype=float), times)
    predicted = sum(
        weights[:, other, None] * moments[:, other].mix(states[other])
        for other in np.flatnonzero(is_used)
    )
    truth = states[run, judged]
    return float(relative(*np.linalg.norm([predicted - truth, truth], axis=(1, 2))))


def _views(states: np.ndarray) -> Iterator[np.ndarray]:
    """Yield states as they are; and at unit norm, for when the amplitude follows the parameters."""
    yield states
    lengths = np.linalg.norm(states, axis=2, keepdims=True)
    yield states / np.where(lengths > 0, lengths, 1)


def _timings(motion: Motion, each: Mapper) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield phases and the runs' times at them, for each way of matching that makes sense.

    Runs whose first states differ as much as their later ones need not start together.
    """
    states, pairs, steps = motion.states, motion.chain(), motion.states.shape[1]
    first, last, step = _PHASES
    phases = np.arange(first * steps, last * steps, step, dtype=float)
    for seen in _views(states):
        apart = np.mean([np.square(seen[a] - seen[b]).sum(axis=1) for a, b in pairs[1:]], axis=0)
        ways = (True, False) if apart[0] > _PROMISING**4 * apart.mean() else (True,)
        asked = [(*pair, start_together) for start_together in ways for pair in pairs[1:]]
        matches = dict(zip(asked, each(partial(_matched, seen), asked), strict=True))
        for start_together in ways:
            times = np.tile(phases, (len(states), 1))
            for run, inner in pairs[1:]:
                times[run] = matches[run, inner, start_together](times[inner])
            yield phases, times


def _matched(states: np.ndarray, asked: tuple[int, int, bool]) -> matching.Match:
    run, inner, start_together = asked
    return matching.match(states[inner], states[run], start_together=start_together)


def _tuned(
    motion: Motion, phases: np.ndarray, times: np.ndarray, periods: np.ndarray, fixed: Interpolation
) -> Clocks:
    """Choose the kernels for the clocks and for the states, at phases that most runs reach."""
    design, end = motion.design, motion.states.shape[1] - 1.0
    reached = ((times >= 0) & (times <= end)).sum(axis=0) * (phases != 0)  # which has no pace
    shared = np.flatnonzero(reached == reached.max())
    shared = shared[np.unique(np.linspace(0, len(shared) - 1, _TUNED_PHASES).astype(int))]
    exact = replace(fixed, ridge=fixed.ridge or _RIDGE)  # which also rules out the piecewise kinds
    wide = design.spanning(_WIDE)
    choices = (
        [exact, replace(exact, log=wide)]
        if wide and exact.log is None and exact.normalize
        else [exact]
    )

    def tuned(values: np.ndarray) -> Interpolant:
        rows = values.reshape(len(values), -1)
        fits = [fit_interpolant(design, rows, settings, _NEGLIGIBLE) for settings in choices]
        return min(
            fits,
            key=lambda fit: np.nan_to_num(relative_misses(fit.residuals, rows).mean(), nan=np.inf),
        )

    paces, offsets = paces_of(phases, times)[:, shared], times[:, np.abs(phases).argmin(), None]
    trials = []
    for power in _POWERS:
        # Scaled so that a miss of either is about a miss in time, as a share of the run.
        clock = tuned(
            np.hstack([to_power(paces, power) + (power == 0), offsets / end * len(shared) ** 0.5])
        )
        guessed = (clock.values - clock.residuals)[:, :-1] - (power == 0)
        with np.errstate(all="ignore"):
            miss = np.abs((from_power(guessed, power) - paces) * phases[shared]).mean()
        trials.append((np.nan_to_num(miss, nan=np.inf), power, clock.settings))
    _, power, settings = min(trials, key=lambda trial: trial[0])
    aligned = np.array(
        [matching.at_times(*pair) for pair in zip(motion.states, times[:, shared], strict=True)]
    )
    left, values, _ = np.linalg.svd(aligned.reshape(len(aligned), -1), full_matrices=False)
    straight = straight_axes(design, fixed)
    weights = (
        RunWeights(design, settings, straight),
        RunWeights(design, tuned(left * values).settings, straight),
    )
    return Clocks(phases, times, end, periods, power, *weights, np.ones_like(times)).for_field(
        motion.states
    )
