"""Where a design says nothing: outside its range, in its holes, or off its plane."""

from collections.abc import Iterator

import numpy as np

from dask_rom.parameters.design import Design
from dask_rom.parameters.distances import batches

#: A value that is this share of the range outside it may just have been printed with few digits.
_RANGE_SLACK = 1e-6
#: A shape has many modes, and an ordinary one is often a little outside the range of some.
_SHAPE_SLACK = 0.2
#: A field has hundreds, whose values are more often normal than evenly spread.
_FIELD_SLACK = 0.75
#: A long forcing reaches a little further than short ones do.
_FORCING_SLACK = 0.1
#: A gap in the design is a hole if random runs would leave it less often than this.
_RARE = 0.01
#: A run's spacing is the distance to its second neighbour, since the first may be its twin.
_SPACING_NEIGHBOUR = 2
#: A hole is also this many spacings from any run: three times as far as the middle of a gap.
_SPACINGS = 1.5
#: A mix of a forcing's channels that varies by less than this share of its size was never tried.
_UNTRIED = 1e-3
#: A few good runs among cheap ones span little, so a point may lie this much of their range beyond.
_GOOD_SLACK = 0.5
#: That range counts as at least this share of all the runs'.
_NARROWEST = 0.25


def outside(rows: np.ndarray, design: Design) -> np.ndarray:
    """Return which values lie outside their parameter's training range."""
    low, high = design.ends
    slack = _RANGE_SLACK * np.where(high > low, high - low, np.abs(high))
    space = design.space
    for one in space.inputs:
        own = space.slices[one.name]
        slack[own] = (_SHAPE_SLACK if one is space.shape else _FIELD_SLACK) * (high - low)[own]
    slack[space.is_of(space.fields) & ~design.varies] = np.inf
    is_outside = (rows < low - slack) | (rows > high + slack)
    for name, field in space.fields.items():
        own = space.slices[name]
        is_outside[:, own.start] |= field.strangeness(rows[:, own]) > 0
    return is_outside


def later_excess(rows: np.ndarray, design: Design) -> np.ndarray:
    """Return how far each row's forcing leaves the runs' range after their end, in that range."""
    if rows.shape[1] == len(design.columns):
        return np.zeros(len(rows))
    known = design.space.forcing(design.points)
    low, high = known.min(axis=(0, 1)), known.max(axis=(0, 1))
    later = design.space.forcing(rows)[:, known.shape[1] :]
    excess = np.maximum(low - later, later - high) / np.where(high > low, high - low, np.inf)
    return np.where((found := excess.max(axis=(1, 2))) > _FORCING_SLACK, found, 0)


def untried_forcing(rows: np.ndarray, design: Design) -> np.ndarray:
    """Return the share of each row's forcing that no run had, as if two equal heaters part."""
    if not design.space.forcings:
        return np.zeros(len(rows))
    known = np.vstack(list(design.space.forcing(design.points)))
    mean, sizes = known.mean(axis=0), np.sqrt(np.mean(known**2, axis=0))
    sizes = np.where(sizes > 0, sizes, sizes.max())
    squares, mixes = np.linalg.eigh(np.atleast_2d(np.cov(known / sizes, rowvar=False)))
    untried = (design.space.forcing(rows) - mean) / sizes @ mixes[:, squares < _UNTRIED**2]
    shares = np.linalg.norm(untried, axis=(1, 2)) / np.sqrt(untried.shape[1])
    return np.where(shares > 10 * _UNTRIED, shares, 0)


def beyond_good_runs(rows: np.ndarray, design: Design) -> np.ndarray:
    """Return how far each point lies beyond the good runs, in their range; 1 for another level."""
    excess, widths = _excess(rows, design.points, design.reach)
    found = (excess / np.maximum(widths, _NARROWEST)).max(axis=1, initial=0)
    for name, one in design.space.categories.items():
        levels = one.decode(rows[:, design.space.slices[name]])
        found = np.maximum(found, ~np.isin(levels, one.values[: design.count]))
    return found


def _excess(rows: np.ndarray, runs: np.ndarray, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return how far the rows' numbers lie beyond some runs', and those runs' range, as shares."""
    is_number = design.space.is_of(design.space.numbers)[design.varies]
    asked, known = (
        design.shares(one[:, : len(design.columns)])[:, is_number].clip(0, 1)
        for one in (rows, runs)
    )
    return np.abs(asked - asked.clip(known.min(axis=0), known.max(axis=0))), np.ptp(known, axis=0)


def thin_support(rows: np.ndarray, design: Design) -> Iterator[str]:
    """Yield warnings for points that only cheap runs, or only other levels' runs, speak for."""
    space, reach = design.space, design.reach
    if design.count < reach.count and (far := beyond_good_runs(rows, design) > _GOOD_SLACK).any():
        yield (
            f"Only cheap runs reach {space.label(rows[far.argmax()], 6)}, so their correction "
            "there is an extrapolation. Add a good run there."
        )
    for name, one in space.categories.items():
        levels = one.decode(rows[:, space.slices[name]])
        for level in np.unique(levels):
            asked, runs = rows[levels == level], reach.points[one.values == level]
            gaps = _excess(asked, runs, reach)[0].max(axis=1, initial=0)
            # As for a hole: random runs would seldom all keep so far from one end.
            if (1 - gaps.max()) ** len(runs) < _RARE and len(runs) > 1:
                yield (
                    f"{space.label(asked[gaps.argmax()], 6)} lies far beyond the runs with that "
                    f"{name}, so the error there may be far above its estimate. Add runs there."
                )
                return


def far_from_runs(rows: np.ndarray, design: Design) -> np.ndarray:
    """Return which points lie in a hole of the design, as outside a mixture's triangle.

    Take the largest cube around a point that holds no run, and its share v of the runs' box. Then
    n random runs would all miss it with the chance (1 − v)ⁿ. A hole is what chance does not
    explain, unless the runs beside it are as far apart, as in a coarse or graded design.
    """
    design = design.without_fields  # among whose many modes every point is in a hole
    rows, count = rows[:, : design.points.shape[1]], design.evenly_spread_runs
    is_far = np.zeros(len(rows), bool)
    if design.count <= _SPACING_NEIGHBOUR or not design.varying:
        return is_far
    runs, asked = design.own_shares, design.shares(rows).clip(0, 1)
    for part in batches(len(rows), runs.size):
        gaps = _cube_distances(asked[part], runs)
        radii = gaps.min(axis=1, keepdims=True)
        volumes = ((asked[part] + radii).clip(max=1) - (asked[part] - radii).clip(0)).prod(axis=1)
        # Many points try many places, and find the largest hole that chance has left.
        is_rare = (1 - volumes) ** count * min(len(rows), count) < _RARE
        if is_rare.any():
            apart = _cube_distances(runs[gaps[is_rare].argmin(axis=1)], runs)
            spacings = np.partition(apart, _SPACING_NEIGHBOUR)[:, _SPACING_NEIGHBOUR]
            is_far[part[is_rare]] = radii[is_rare, 0] > _SPACINGS * spacings
    return is_far


def _cube_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    # With the runs along the last axis, as NumPy is slow along a short one.
    return np.abs(points[:, :, None] - np.ascontiguousarray(others.T)).max(axis=1)


def extrapolation(rows: np.ndarray, design: Design) -> str | None:
    """Return a warning if some point lies where the runs say nothing."""
    low, high = design.ends
    if (is_outside := outside(rows, design)).any():
        row, i = np.argwhere(is_outside)[0]
        if (owner := design.space.owners[i]) in design.space.fields:
            return (
                f"The input {owner}{f' of point {row}' * (len(rows) > 1)} is unlike any in "
                "training, so the prediction is an extrapolation. Its estimated error is larger "
                "for that, but is rough."
            )
        if owner not in design.names:
            return (
                "The shape is unlike any in training: it goes well beyond them all in one of their "
                "modes. The prediction for it is an extrapolation."
            )
        return (
            f"{design.space.columns[i]}={rows[row, i]:.10g} is outside the training range "
            f"{low[i]:.10g} to {high[i]:.10g}; the prediction there is an extrapolation."
        )
    plain = design.without_fields
    if (varies := np.flatnonzero(plain.varies)).size < 2:
        return None
    asked = (rows - design.points[0])[:, varies] / (high - low)[varies]
    spreads, axes = plain.principal_axes
    off_plane = np.abs(asked @ axes[:, spreads < _RANGE_SLACK**2 * spreads[-1]]) > 10 * _RANGE_SLACK
    if off_plane.any():
        row = off_plane.any(axis=1).argmax()
        point = design.space.label(rows[row])
        return f"The training runs lie on a line or plane, and {point} is off it: an extrapolation."
    return None
