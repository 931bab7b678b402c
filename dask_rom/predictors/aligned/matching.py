"""Finding when one run does what another does: a smooth, rising map between their times.

Dynamic time warping (Sakoe and Chiba) finds the map to within a fraction of a snapshot, wherever
it starts from. Gauss-Newton steps on a spline then refine it, as fronts need far finer timing.
Runs are arrays ``(time, state)`` on even steps, and times are counted in those steps.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dask_rom.parameters.distances import batches
from dask_rom.snapshots.times import STENCIL, Moments

#: Dynamic time warping samples the other run this many times per step.
_FINENESS = 4
#: One run may go at most this many times as fast as another.
_FASTEST = 3
#: A slight preference, against the typical mismatch, for keeping pace and for starting together.
_PREFERENCE = 1e-2
#: A match ends where either run does, but covers at least this share of the first.
_SHORTEST_SHARE = 1 / 3
#: The spline of a warp has this many knots: enough for a transient and a settled pace.
_KNOTS = 16
#: The weight of the penalty on the spline's third differences, which keeps it smooth.
_STIFFNESS = 1e-3
#: The Gauss-Newton steps that refine the spline.
_NEWTON_STEPS = 8
#: Beyond its ends a match goes on at the pace of this share of it.
_END_SHARE = 1 / 6
#: Two matches whose costs are within this factor are equally good, as those a cycle apart are.
_EQUALLY_GOOD = 1.5
#: A run is cyclic if it returns to within this share of the furthest that it went.
_RETURN = 0.1
#: The looser share by which a coarse search finds candidates for such a return.
_ROUGH_RETURN = 0.5
#: That many candidates are then examined closely.
_TRIED_DIPS = 3


@dataclass(frozen=True, eq=False)
class Match:
    """Pairs of times at which two runs agree, and the mean squared distance there."""

    ours: np.ndarray
    theirs: np.ndarray
    cost: float

    def reversed(self) -> "Match":
        """Return the match as the other run sees it."""
        return Match(self.theirs, self.ours, self.cost)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Return the other run's times for ours."""
        span = max(2, round(_END_SHARE * len(self.ours)))
        first, last = (
            (self.theirs[j] - self.theirs[i]) / (self.ours[j] - self.ours[i])
            for i, j in ((0, span - 1), (-span, -1))
        )
        before, after = np.minimum(times - self.ours[0], 0), np.maximum(times - self.ours[-1], 0)
        return np.interp(times, self.ours, self.theirs) + first * before + last * after


def at_times(run: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return a run's states between its steps."""
    return Moments.of(np.arange(len(run), dtype=float), times.clip(0, len(run) - 1)).mix(run)


def match(ours: np.ndarray, theirs: np.ndarray, *, start_together: bool) -> Match:
    """Match two runs; unless they `start_together`, either may have a head start."""
    if start_together:
        return _refined(ours, theirs, warp(ours, theirs, is_pinned=True), is_pinned=True)
    ahead, behind = warp(ours, theirs, is_pinned=False), warp(theirs, ours, is_pinned=False)
    is_tie = max(ahead.cost, behind.cost) <= _EQUALLY_GOOD * min(ahead.cost, behind.cost)
    if ahead.theirs[0] <= behind.theirs[0] if is_tie else ahead.cost < behind.cost:
        return _refined(ours, theirs, ahead, is_pinned=False)
    return _refined(theirs, ours, behind, is_pinned=False).reversed()


def warp(ours: np.ndarray, theirs: np.ndarray, *, is_pinned: bool, stride: int = 1) -> Match:
    """Return the cheapest path that gives every `stride`-th of our steps one of their times."""
    fineness = max(1, _FINENESS // stride)
    fine = at_times(theirs, np.arange((len(theirs) - 1) * fineness + 1) / fineness)
    rows, pace = ours[::stride], fineness * stride
    costs = (np.vecdot(rows, rows)[:, None] + np.vecdot(fine, fine) - 2 * rows @ fine.T).clip(0)
    nudge = _PREFERENCE * np.median(costs.min(axis=1)) + 1e-14 * costs.max()
    advances = np.arange(_FASTEST * pace, max(1, pace // _FASTEST) - 1, -1)
    penalties = nudge * (advances / pace - 1) ** 2
    # The least cost of reaching each pair of times, after room for advances from before the first.
    padded = np.full((len(rows), advances[0] + len(fine)), np.inf)
    totals, options = padded[:, advances[0] :], np.empty((len(advances), len(fine)))
    earlier = sliding_window_view(padded, len(fine), axis=1)[:, : len(advances)]
    starts = 1 if is_pinned else max(1, round(_SHORTEST_SHARE * len(fine)))
    totals[0, :starts] = costs[0, :starts] + nudge * np.arange(starts)
    for i in range(1, len(rows)):
        totals[i] = costs[i] + np.add(earlier[i - 1], penalties[:, None], out=options).min(axis=0)
    means = totals / np.arange(1, len(rows) + 1)[:, None]
    means[: int(_SHORTEST_SHARE * len(rows))] = means[:-1, :-1] = np.inf
    last, column = np.unravel_index(means.argmin(), means.shape)
    path = np.empty(last + 1)
    for i in range(last, -1, -1):
        path[i] = column
        column -= advances[(earlier[i - 1, :, column] + penalties).argmin()]
    return Match(np.arange(last + 1.0) * stride, path / fineness, float(means.min()))


def _refined(ours: np.ndarray, theirs: np.ndarray, rough: Match, *, is_pinned: bool) -> Match:
    """Minimise Σ ‖ours(t) − theirs(τ(t))‖² over cubic splines τ."""
    from scipy.interpolate import BSpline  # slow to import

    count = len(rough.ours)
    inner = np.linspace(0, count - 1, int(np.clip(count // 4, 2, _KNOTS)))
    knots = np.pad(inner, 3, "edge")
    basis = BSpline.design_matrix(rough.ours, knots, 3).toarray()[:, is_pinned:]
    spline = np.linalg.lstsq(basis, rough.theirs)[0]
    # Differences over the control points' own times, so that an even pace is not penalised.
    places = sliding_window_view(knots[1:-1], 3).mean(axis=1)
    slopes = np.diff(np.eye(len(places)), axis=0) / np.diff(places)[:, None] * (inner[1] - inner[0])
    bends = np.diff(slopes, 2, axis=0)[:, is_pinned:]
    for _ in range(_NEWTON_STEPS):
        times = basis @ spline
        is_inside = (times > 0) & (times < len(theirs) - 1)
        before, here, after = at_times(theirs, np.add.outer([-0.25, 0, 0.25], times))
        misses, velocities = ours[:count] - here, 2 * (after - before) * is_inside[:, None]
        speeds = np.vecdot(velocities, velocities)
        if not speeds.any():
            break
        stiffness = _STIFFNESS * speeds.mean() * bends.T @ bends
        damping = _STIFFNESS**2 * speeds.mean() * np.eye(len(spline))  # where a run stands still
        normal = basis.T @ (speeds[:, None] * basis) + stiffness + damping
        step = np.linalg.solve(normal, basis.T @ np.vecdot(velocities, misses) - stiffness @ spline)
        spline += step / max(1, np.abs(step).max())  # the slopes hold for about a step
    paces = np.diff(times := basis @ spline).clip(1 / _FASTEST**2)
    return Match(rough.ours, times[0] + np.append(0, paces.cumsum()), rough.cost)


def last_period(run: np.ndarray) -> float:
    """Return the length of the cycle with which a run ends, or 0 if it has none."""
    tail = np.arange(len(run), dtype=float)[-max(4, len(run) // 20) :]

    def misses(lags: np.ndarray) -> np.ndarray:
        parts = batches(len(lags), len(tail) * run.shape[1] * STENCIL)
        shifted = (at_times(run, tail - lags[part, None]) - run[-len(tail) :] for part in parts)
        return np.concatenate([np.linalg.norm(part, axis=(1, 2)) for part in shifted])

    lags = np.arange(1, len(run) / 2, 0.5)
    found = misses(lags)
    # A cycle closes where the distance, having risen, falls back to a small part of that.
    is_dip = np.r_[False, (found[1:-1] <= found[:-2]) & (found[1:-1] < found[2:]), False]
    highest = np.maximum.accumulate(found)
    for i in np.flatnonzero(is_dip & (found < _ROUGH_RETURN * highest))[:_TRIED_DIPS]:
        close = lags[i] + np.linspace(-0.5, 0.5, 21)
        squares = misses(close) ** 2
        j = int(np.clip(squares.argmin(), 1, len(close) - 2))
        if squares[j] < (_RETURN * highest[i]) ** 2:  # the lowest point of a parabola through three
            before, here, after = squares[j - 1 : j + 2]
            offset = np.clip((before - after) / (2 * (before - 2 * here + after)), -1, 1)
            return float(close[j] + (close[1] - close[0]) * offset)
    return 0.0
