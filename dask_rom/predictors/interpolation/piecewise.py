"""Piecewise linear and shape-preserving cubic interpolation on a grid of any dimension.

SciPy has both, but importing it would take longer than all the rest of `dask-rom predict`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rom.parameters.distances import batches
from dask_rom.parameters.leave_out_groups import keep_larger, shared_levels


@dataclass(frozen=True, eq=False)
class ParameterGrid:
    """Points that form a full grid: the levels of each axis, and the run at each node."""

    levels: list[np.ndarray]
    runs: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> "ParameterGrid | None":
        """Return the grid that distinct points form, or None if they form none."""
        axes = [np.unique(column, return_inverse=True) for column in points.T]
        if not axes or math.prod(len(levels) for levels, _ in axes) != len(points):
            return None
        runs = np.empty([len(levels) for levels, _ in axes], int)
        runs[tuple(index for _, index in axes)] = np.arange(len(points))
        return cls([levels for levels, _ in axes], runs)

    def interpolate(self, values: np.ndarray, points: np.ndarray, kind: str) -> np.ndarray:
        """Return the interpolant of the runs' values at points, one axis after another."""
        lefts = [_left(levels, x) for levels, x in zip(self.levels, points.T, strict=True)]
        cells = np.ravel_multi_index(lefts, self.runs.shape)
        order, result = np.argsort(cells), np.empty((len(points), values.shape[1]))
        for rows in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
            windows = [slice(max(0, left[rows[0]] - 1), left[rows[0]] + 3) for left in lefts]
            around = values[self.runs[tuple(windows)]][..., None, :]
            for part in batches(len(rows), around[0].size):
                local = around
                for levels, window, x in zip(self.levels, windows, points.T, strict=True):
                    local = _along_line(levels[window], local, x[rows[part], None], kind)
                result[rows[part]] = local
        return result

    def leave_one_out(self, values: np.ndarray, kind: str) -> np.ndarray:
        """Return each value minus the worst of its predictions along the grid lines through it."""
        residuals = np.zeros_like(values)
        for axis, levels in enumerate(self.levels):
            if len(levels) == 2 < max(self.runs.shape):
                continue  # one level alone says nothing of the line between the two
            planes = np.moveaxis(self.runs, axis, 0)
            singles = [np.array([i]) for i in range(len(levels))]
            for gone in (*singles, *shared_levels(levels[:, None])):
                around = range(max(0, gone[0] - 2), min(len(levels), gone[-1] + 3))
                near = [j for j in around if not gone[0] <= j <= gone[-1]]
                known = values[planes[near]]
                for i in gone:
                    misses = values[planes[i]] - _along_line(levels[near], known, levels[i], kind)
                    residuals[planes[i]] = keep_larger(residuals[planes[i]], misses)
        return residuals


def _left(levels: np.ndarray, x: Any) -> np.ndarray:
    """Return the level at which the piece that holds x begins."""
    return levels[1:-1].searchsorted(x)


def _along_line(nodes: np.ndarray, values: np.ndarray, x: Any, kind: str) -> np.ndarray:
    """Interpolate along the first axis of `values`; beyond the ends, continue the last chord.

    `x` is a number, or a column of numbers in the same piece.
    """
    if len(nodes) == 1:
        return values[0]
    left = int(_left(nodes, np.ravel(x)[0]))
    width = nodes[left + 1] - nodes[left]
    s, rise = (x - nodes[left]) / width, values[left + 1] - values[left]
    chord = values[left] + s * rise
    if kind == "linear" or len(nodes) == 2:
        return chord
    widths = np.diff(nodes)
    slopes = [(values[i + 1] - values[i]) / widths[i] for i in range(len(widths))]
    start, end = (width * _tangent(widths, slopes, node) - rise for node in (left, left + 1))
    return chord + np.maximum(s * (1 - s), 0) * ((1 - s) * start - s * end)


def _tangent(widths: np.ndarray, slopes: list[np.ndarray], node: int) -> np.ndarray:
    """Return Fritsch and Butland's derivative, which never makes a scalar cubic overshoot.

    It is written with the slopes' lengths and angle, and not entry by entry, so that the result
    does not depend on the basis in which the runs are compressed.
    """
    if 0 < node < len(widths):
        before, after = slopes[node - 1], slopes[node]
        a = (2 * widths[node] + widths[node - 1]) * _length(after)
        b = (widths[node] + 2 * widths[node - 1]) * _length(before)
        cosine = _dot(before, after) / (_length(before) * _length(after))
        return np.minimum(1, 1 + cosine) * (a * before + b * after) / (a + b)
    near, far = (0, 1) if node == 0 else (-1, -2)
    slope, share = slopes[near], widths[near] / (widths[near] + widths[far])
    tangent = slope + share * (slope - slopes[far])
    tangent -= np.minimum(0, _dot(tangent, slope)) / _length(slope) ** 2 * slope
    return tangent * np.minimum(1, 3 * _length(slope) / _length(tangent))


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.vecdot(one, other)[..., None]


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(_dot(vectors, vectors)) + 1e-100
