"""Time steps of local equations ``∂w/∂t = N(w) + L w``, where L is the diffusion, on a few modes.

Everything is built from one Euler step of length h, in either of two forms:

    implicit:  (I − hL) w⁺ = w + h N(w),        explicit:  w⁺ = w + h N(w) + hL w.

Runs that such steps made are reproduced by the same steps. For other runs the implicit step is
extrapolated to h = 0 (Hairer and Wanner, *Solving Ordinary Differential Equations II*, IV.9).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rom.predictors.dynamics.spectral import GridAxis, along_all, matrices
from dask_rom.predictors.dynamics.terms import Term, fill, with_parts

#: Extrapolation from more steps than this magnifies rounding more than it gains.
_HIGHEST_ORDER = 6
#: The most substeps between two snapshots. Equations that need more are far too stiff to be right.
_MOST_PIECES = 256
#: A field's mean sets its scale only as far as the rounding of the steps requires.
_MEAN_SHARE = 1e-7


@dataclass(frozen=True)
class Scheme:
    """The steps from one snapshot to the next; 0 stands for continuous time."""

    steps: int
    is_implicit: bool = True


def pattern_sizes(state: np.ndarray) -> np.ndarray:
    """Return the size of each field apart from its first mode, which is usually its mean.

    Accuracy is relative to this, because a faint pattern may grow.
    """
    flat = state.reshape(len(state), -1)
    return np.sqrt(np.vecdot(flat[:, 1:], flat[:, 1:])) + _MEAN_SHARE * np.abs(flat[:, 0])


class EulerSteps:
    """Steps on given numbers of modes. One thread at a time may use it.

    On few modes, calling NumPy costs more than its arithmetic. So a step is laid out once, as a
    list of calls on arrays that never change their place.
    """

    def __init__(
        self,
        axes: Sequence[GridAxis],
        counts: Sequence[int],
        terms: Sequence[Term],
        coefficients: np.ndarray,
        scheme: Scheme,
    ) -> None:
        """Take the coefficients as ``(field, term)``."""
        fields, own = len(coefficients), list(map(matrices, axes, counts))
        self._scheme, self._calls = scheme, list[tuple[Any, ...]]()
        self._mixings: dict[float, np.ndarray] = {}
        self._state = np.zeros((fields, *counts))
        rows = with_parts((term for term in terms if term.order < 2), fields)
        self._rates = np.zeros((fields, len(rows)))
        self._diffusion = np.zeros((fields, fields, *counts))
        for term, column in zip(terms, coefficients.T, strict=True):
            if term.order < 2:
                self._rates[:, rows.index(term)] = column
            else:
                target = np.moveaxis(self._diffusion[:, term.inner[0]], 1 + term.axis, -1)
                target += column.reshape(-1, *[1] * len(counts)) * own[term.axis].curvatures
        self._sums, self._mixing = np.zeros_like(self._rates), np.zeros_like(self._diffusion)
        self._length = 0.0

        values = np.zeros((len(rows), *(len(one.synthesis) for one in own)))
        along_all([one.synthesis for one in own], self._state, values[:fields], self._note)
        advected = {term.axis for term in rows if term.order}
        derivatives = [
            m.derivatives @ m.analysis if i in advected else None for i, m in enumerate(own)
        ]
        fill(values, rows, derivatives, self._note)
        moved = np.zeros_like(values[:fields])
        self._note(np.dot, self._sums, values.reshape(len(rows), -1), moved.reshape(fields, -1))
        modes = along_all([one.analysis for one in own], moved, None, self._note)
        mixed = modes if scheme.is_implicit else self._state
        products = self._note(np.multiply, self._mixing, mixed, np.zeros_like(self._mixing))
        summing = np.repeat(np.eye(fields), fields, axis=1)
        self._note(
            np.dot, summing, products.reshape(fields**2, -1), self._state.reshape(fields, -1)
        )
        if not scheme.is_implicit:
            self._note(np.add, self._state, modes, self._state)

    def _note(self, *call: Any) -> np.ndarray:
        self._calls.append(call)
        return call[-1]

    def take(self, state: np.ndarray, length: float, count: int) -> np.ndarray:
        """Return the amplitudes after `count` steps of this length."""
        if length != self._length:
            self._set_length(length)
        self._state[...] = state
        for _ in range(count):
            for function, left, right, out in self._calls:
                function(left, right, out)
        return self._state.copy()

    def _set_length(self, length: float) -> None:
        if length not in self._mixings:
            if len(self._mixings) >= _HIGHEST_ORDER:
                self._mixings.clear()
            scaled = length * self._diffusion
            self._mixings[length] = _inverses(scaled) if self._scheme.is_implicit else scaled
        self._length, self._mixing[...] = length, self._mixings[length]
        self._sums[...] = np.eye(*self._rates.shape) + length * self._rates

    def advance(
        self, state: np.ndarray, interval: float, gaps: Sequence[int], accuracy: float
    ) -> list[np.ndarray]:
        """Return the states after each of some numbers of intervals, one after another.

        Where the equations cannot be followed, the states are NaN.
        """
        states, steps, pieces = [], self._scheme.steps, 1
        for gap in gaps:
            if steps:
                state = self.take(state, interval / steps, gap * steps)
            else:
                for _ in range(gap):
                    state, pieces = self._across(state, interval, pieces, accuracy)
            states.append(state)
        return states

    def _across(
        self, state: np.ndarray, interval: float, pieces: int, accuracy: float
    ) -> tuple[np.ndarray, int]:
        """Cross an interval in at least this many pieces; also return how many it took."""
        done = 0
        while done < pieces <= _MOST_PIECES:
            if (found := self._extrapolated(state, interval / pieces, accuracy)) is None:
                done, pieces = 2 * done, 2 * pieces
            else:
                state, done = found, done + 1
        return state if done == pieces else np.full_like(state, np.nan), pieces

    def _extrapolated(self, state: np.ndarray, span: float, accuracy: float) -> np.ndarray | None:
        """Return the limit of 1, 2, 3 … steps by Aitken and Neville's table, if it settles."""
        row = [self.take(state, span, 1)]
        allowed = accuracy * (pattern_sizes(state) + _norms(row[0] - state))
        for count in range(2, _HIGHEST_ORDER + 1):
            above, row = row, [self.take(state, span / count, count)]
            for depth, earlier in enumerate(above, 1):
                row.append(row[-1] + (row[-1] - earlier) * (count - depth) / depth)
            if (_norms(row[-1] - row[-2]) <= allowed).all():
                return row[-1]
        return None


def _norms(state: np.ndarray) -> np.ndarray:
    flat = state.reshape(len(state), -1)
    return np.sqrt(np.vecdot(flat, flat))


def _inverses(scaled: np.ndarray) -> np.ndarray:
    """Return (I − scaled)⁻¹ for each mode, by Gauss and Jordan's elimination in place.

    `numpy.linalg.inv` takes a call of LAPACK for each mode, which costs more than all the steps.
    """
    inverse = -scaled
    for i in range(len(inverse)):
        inverse[i, i] += 1
    for i in range(len(inverse)):
        pivot, inverse[i, i] = inverse[i, i].copy(), 1
        inverse[i] /= pivot
        for j in (j for j in range(len(inverse)) if j != i):
            factor, inverse[j, i] = inverse[j, i].copy(), 0
            inverse[j] -= factor * inverse[i]
    return inverse
