"""Solving local equations with no more modes than the solution needs.

Time is cut into stretches. Each takes as many modes as its first state needs, and is done again
with more if its last state needs those. So rough starts cost only a few steps on the whole grid,
and the rest costs the same on any grid.
"""

import bisect
import itertools
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from dask_rom.predictors.dynamics.law import BlowUpError, Clock
from dask_rom.predictors.dynamics.spectral import GridAxis, along_all, matrices
from dask_rom.predictors.dynamics.stepping import EulerSteps, Scheme, pattern_sizes
from dask_rom.predictors.dynamics.terms import Term
from dask_rom.snapshots.coefficients import Basis
from dask_rom.tensor.indexing import Key

#: The most snapshots in a stretch. Choosing the modes for a stretch costs about ten steps.
_LONGEST_STRETCH = 100
#: The numbers of modes come from a short list, so that the steps for each are laid out seldom.
_COUNTS = [2 * round(4 * 2 ** (third / 3)) for third in range(28)]
#: The modes that matter may fill this share; the rest keep products from aliasing onto them.
_FILLED_SHARE = 0.8
#: A stretch starts this much more exactly than it must end, so that few are done again.
_HEADROOM = 3
#: States are kept at the stretches' ends, up to this size in all (64 MB).
_KEPT_VALUES = 2**23
#: A pattern may grow far beyond the runs and settle. One that is this much larger has blown up.
_BLOW_UP_FACTOR = 1000
#: A field that is zero in the runs may still pick up this share of the others, from rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class LocalSolution:
    """A solution as the amplitudes of modes. It keeps states, from which later requests go on."""

    axes: tuple[GridAxis, ...]
    scheme: Scheme
    terms: tuple[Term, ...]
    coefficients: np.ndarray
    clock: Clock
    start: np.ndarray
    sizes: np.ndarray
    accuracy: float
    _kept: dict[int, np.ndarray] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def encoded(self, field: int, basis: Basis, steps: np.ndarray, space: Key) -> np.ndarray:
        """Return part of a field at the snapshots of these rising numbers."""
        return basis.from_values(self.values(steps, space, slice(field, field + 1))[:, 0], space)

    def values(self, steps: np.ndarray, space: Key, fields: slice = slice(None)) -> np.ndarray:
        """Return ``(step, field, *space)`` in the fields' own units."""
        rows = [
            matrices(a, a.modes).synthesis[part] for a, part in zip(self.axes, space, strict=True)
        ]
        values = np.empty((len(steps), len(self.start[fields]), *map(len, rows)))
        with self._lock, np.errstate(all="ignore"):
            for state, out in zip(self._states(steps), values, strict=True):
                used = [row[:, :count] for row, count in zip(rows, state.shape[1:], strict=True)]
                along_all(used, state[fields], out)
        return values

    def _states(self, steps: np.ndarray) -> Iterator[np.ndarray]:
        steppers: dict[tuple[int, ...], EulerSteps] = {}
        now, state = 0, self.start
        while steps.size:
            latest = max((step for step in self._kept if step <= steps[0]), default=0)
            if latest > now:
                now, state = latest, self._kept[latest]
            if steps[0] == now:
                yield state
                steps = steps[1:]
                continue
            end = now + min(max(1, now // 2), _LONGEST_STRETCH, self._affordable(state))
            end = min(end, self.clock.last) if now < self.clock.last else end
            inside = steps[: np.searchsorted(steps, end)]
            *passed, state = self._stretch(state, [now, *inside, end], steppers)
            yield from passed
            now, steps = end, steps[len(inside) :]
            self._keep(now, state)

    def _affordable(self, state: np.ndarray) -> int:
        """Return how many states like this one a stretch may hold."""
        return max(1, _KEPT_VALUES // state.size)

    def _keep(self, step: int, state: np.ndarray) -> None:
        self._kept[step] = state
        if sum(one.size for one in self._kept.values()) > _KEPT_VALUES:
            for dropped in sorted(self._kept.keys() - {step})[::2]:
                del self._kept[dropped]

    def _stretch(
        self, state: np.ndarray, stops: Sequence[int], steppers: dict[tuple[int, ...], EulerSteps]
    ) -> list[np.ndarray]:
        """Return the states at the stops after the first."""
        counts, whole = self._needed(state, self.accuracy / _HEADROOM), self.start.shape[1:]
        gaps = [later - earlier for earlier, later in itertools.pairwise(stops)]
        sizes = np.maximum(self.sizes, _root_mean_squares(self.start))
        limits = _BLOW_UP_FACTOR * (sizes + _ROUNDING * sizes.max())
        while True:
            if counts not in steppers:
                steppers.clear()
                steppers[counts] = EulerSteps(
                    self.axes, counts, self.terms, self.coefficients, self.scheme
                )
            begun = _resized(state, counts)
            states = steppers[counts].advance(begun, self.clock.interval, gaps, self.accuracy)
            if (_root_mean_squares(states[-1]) <= limits).all():
                needed = tuple(map(max, counts, self._needed(states[-1], self.accuracy)))
                if needed == counts:
                    return states
                counts = needed
            elif counts == whole:
                raise BlowUpError(stops[-1])
            else:  # too few modes may have been the cause
                counts = tuple(min(2 * n, most) for n, most in zip(counts, whole, strict=True))

    def _needed(self, state: np.ndarray, accuracy: float) -> tuple[int, ...]:
        """Return for each axis how many modes hold every field to this accuracy."""
        squares, allowed = np.square(state), np.square(accuracy * pattern_sizes(state))
        counts = []
        for position, axis in enumerate(self.axes, 1):
            others = tuple(i for i in range(1, state.ndim) if i != position)
            energies = squares.sum(axis=others)
            tails = np.cumsum(energies[:, ::-1], axis=1)
            used = np.count_nonzero((tails > allowed[:, None]).any(axis=0))
            # A symmetric state has gaps between its modes, and its cube reaches two gaps further.
            is_present = (energies[:, :used] * used > allowed[:, None]).any(axis=0)
            gap = np.diff(np.flatnonzero(is_present), prepend=0).max(initial=0)
            wanted = min(max(used / _FILLED_SHARE, used + 2 * int(gap) + 2), axis.modes)
            counts.append(min(_COUNTS[bisect.bisect_left(_COUNTS, wanted)], axis.modes))
        return tuple(counts)


def _root_mean_squares(state: np.ndarray) -> np.ndarray:
    """Return each field's size, which its modes' amplitudes give to within a small factor."""
    return np.linalg.norm(state.reshape(len(state), -1), axis=1)


def _resized(state: np.ndarray, counts: tuple[int, ...]) -> np.ndarray:
    resized = np.zeros((len(state), *counts))
    common = tuple(slice(min(pair)) for pair in zip(state.shape, resized.shape, strict=True))
    resized[common] = state[common]
    return resized
