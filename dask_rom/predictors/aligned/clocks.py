"""The runs' clocks against a common phase, and from them the recipe for any snapshot.

Run r reaches the phase s at the time oᵣ + s·ρᵣ(s). The offsets o and a power of the paces ρ are
interpolated over the parameters, which gives a new point its own clock, and so the phase of each of
its times. Its snapshot is then interpolated between the runs' snapshots of that same phase.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_rom.predictors.aligned.weights import RunWeights

#: A run is extrapolated for this share of a step past its ends, and fades out meanwhile. Further
#: on, the polynomial would magnify noise over fivefold.
_FADE = 0.25
#: An extrapolated pace stays within this factor of the runs' paces.
_PACE_MARGIN = 4.0
#: A state below this share of the largest norm says nothing about growth.
_FAINT = 1e-6
#: A correction of the amplitude by more than this factor is not trusted.
_LARGEST_GAIN = 2.0
#: The sum of the weights' sizes (Lebesgue's function) says how much they magnify the runs' errors.
#: Limiting it to this costs 1 % of accuracy on average, and a limit of 10 costs 8 %.
_WEIGHT_LIMIT = 30.0
#: The limit for the twin prediction: about the sum between runs, so that any extrapolation shows.
_TWIN_WEIGHT_LIMIT = 2.5


@dataclass(frozen=True, eq=False)
class Clocks:
    """When each run reaches each phase. Times are counted in even steps from the first."""

    phases: np.ndarray
    #: ``(run, phase)``
    times: np.ndarray
    #: The last time of every run.
    end: float
    #: For each run, the length of the cycle with which it begins and ends; 0 where it has none.
    periods: np.ndarray
    #: Paces are interpolated in this power; 0 stands for their logarithm.
    power: int
    clock_weights: RunWeights
    state_weights: RunWeights
    #: ``(run, phase)``: the norms of one field's states, continued beyond each run's ends.
    sizes: np.ndarray
    #: Where only some runs reach a phase, the sum of their weights' sizes is limited to this.
    weight_limit: float | None = _WEIGHT_LIMIT
    #: Whether a time beyond a run's end stands for one as far before it, and not for the end.
    mirrors: bool = False

    @cached_property
    def twin(self) -> "Clocks":
        """Clocks that give the same recipe, except where that extrapolates."""
        return replace(self, weight_limit=_TWIN_WEIGHT_LIMIT, mirrors=True)

    def for_field(self, states: np.ndarray) -> "Clocks":
        """Return these clocks with the sizes of a field, whose states are ``(run, time, state)``.

        Beyond its ends, a run is taken to grow as the runs that go on do.
        """
        norms = np.linalg.norm(states, axis=2)
        logarithms = np.log(np.maximum(norms, _FAINT * norms.max() or 1.0))
        times, steps = self._folded(self.times.T).T, np.arange(states.shape[1])
        own = np.array([np.interp(t, steps, row) for t, row in zip(times, logarithms, strict=True)])
        is_inside = (times >= 0) & (times <= self.end)
        counts, growth = is_inside[:, 1:] & is_inside[:, :-1], np.diff(own)
        usual = (growth * counts).sum(axis=0) / counts.sum(axis=0).clip(1)
        filled = np.pad(np.where(counts, growth, usual), [(0, 0), (1, 0)]).cumsum(axis=1)
        anchors = np.arange(len(own)), is_inside.argmax(axis=1)
        return replace(
            self, sizes=np.exp(filled + (own - filled)[anchors][:, None] - logarithms.max())
        )

    @cached_property
    def offsets(self) -> np.ndarray:
        """Each run's time at the phase 0."""
        return np.array([np.interp(0, self.phases, times) for times in self.times])

    @cached_property
    def paces(self) -> np.ndarray:
        """Each run's mean time per phase, from 0 to each phase."""
        return paces_of(self.phases, self.times)

    def recipe(
        self, point: np.ndarray, times: np.ndarray, is_used: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return for each of a point's times the weight of each run, and that run's time."""
        [shares] = self.clock_weights.at(point[None], is_used)
        lowest, highest = self._pace_limits
        paces = from_power((shares @ self._powers).clip(lowest, highest), self.power)
        own = np.maximum.accumulate(shares @ self.offsets + self.phases * paces)
        phases = np.interp(times, own, self.phases)
        theirs = np.transpose([np.interp(phases, self.phases, clock) for clock in self.times])
        # Beyond the known phases all clocks keep pace, so that a run's own times are its own.
        theirs = self._folded(theirs + (times - times.clip(own[0], own[-1]))[:, None])
        overshoots = np.where(is_used, np.maximum(-theirs, theirs - self.end).clip(0), np.inf)
        presence = _presence(overshoots)
        [of_all] = self.state_weights.at(point[None], is_used)
        limit = max(self.weight_limit or np.inf, np.abs(of_all).sum())
        weights = self._mixed_weights(point, presence, limit)
        if (presence != is_used).any():
            # The runs that are left give the shape; but all the runs still give the size.
            sizes = np.transpose([np.interp(phases, self.phases, row) for row in self.sizes])
            wanted = sizes @ of_all
            got = np.vecdot(weights, sizes)
            gains = np.divide(wanted, got, out=np.ones_like(got), where=got > 0)
            weights *= gains.clip(1 / _LARGEST_GAIN, _LARGEST_GAIN)[:, None]
        reached = theirs.clip(-_FADE, self.end + _FADE)
        return weights, (2 * reached - theirs).clip(
            -_FADE, self.end + _FADE
        ) if self.mirrors else reached

    def _mixed_weights(self, point: np.ndarray, presence: np.ndarray, limit: float) -> np.ndarray:
        """Return the mean, over τ from 0 to 1, of the weights of the runs with a presence above τ.

        So a run fades out without a jump, and one that is wholly present is still interpolated.
        """
        weights = np.zeros_like(presence)
        rows, which = np.unique(presence, axis=0, return_inverse=True)
        for number, row in enumerate(rows):
            for low, high in itertools.pairwise(np.unique([0, *row])):
                own = self.state_weights.tamed(point, row > low, limit)
                weights[which == number] += (high - low) * own
        return weights

    def _folded(self, times: np.ndarray) -> np.ndarray:
        """Take times ``(..., run)`` beyond the ends of cyclic runs back by whole cycles."""
        first, last = self.periods.T
        early, late = np.minimum(times + _FADE, 0), np.maximum(times - self.end - _FADE, 0)
        forward = first * np.ceil(-early / np.where(first, first, np.inf))
        return times + forward - last * np.ceil(late / np.where(last, last, np.inf))

    @cached_property
    def _powers(self) -> np.ndarray:
        return to_power(self.paces, self.power)

    @cached_property
    def _pace_limits(self) -> np.ndarray:
        limits = [self.paces.min() / _PACE_MARGIN, self.paces.max() * _PACE_MARGIN]
        return np.sort(to_power(np.array(limits), self.power))


def paces_of(phases: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the mean time per phase from the phase 0, which must be among the `phases`."""
    zero = int(np.abs(phases).argmin())
    spans, lengths = times - times[:, zero, None], phases.copy()
    spans[:, zero], lengths[zero] = spans[:, zero + 1], lengths[zero + 1]
    return spans / lengths


def to_power(paces: np.ndarray, power: int) -> np.ndarray:
    """Return paces in the form in which they are interpolated."""
    return paces**power if power else np.log(paces)


def from_power(values: np.ndarray, power: int) -> np.ndarray:
    """Undo `to_power`."""
    return values ** (1 / power) if power else np.exp(values)


def _presence(overshoots: np.ndarray) -> np.ndarray:
    """Return 1 for runs that reach a time, or come nearest; smoothly down to 0 for others."""
    late = ((overshoots - overshoots.min(axis=1, keepdims=True)) / _FADE).clip(0, 1)
    return 1 - late * late * (3 - 2 * late)
