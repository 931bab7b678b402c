"""The probability that a quantity exceeds a threshold, by subset simulation.

A rare event is reached through levels, each of which a tenth of the samples exceed (Au and Beck,
*Probabilistic Engineering Mechanics* 16, 2001). Those samples seed Markov chains that stay above
the level. The chains move in the space of independent standard normal numbers z, by

    z' = √(1 − s²) z + s · noise,

which keeps that distribution in any dimension (Papaioannou and others, the same journal, 41, 2015).
Several groups of samples share the levels and nothing else, so their scatter gives the margin.

The levels follow the way in which the quantity rises first, and miss another that sets in late. So
each level of a category has a simulation of its own, and a sample from widened distributions
(importance sampling) takes the result's place if it is sharper, or finds clearly more.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from scipy import special

from dask_rom import progress
from dask_rom.analysis.monte_carlo import CONFIDENCE, DEVIATIONS, PARTS, margin_of_mean
from dask_rom.model.quantities.quantity import Quantity
from dask_rom.parameters.distributions import Discrete, Marginals, sobol_shares
from dask_rom.predictors.protocol import Cost
from dask_rom.tensor.indexing import spread

#: One sample in so many exceeds the next level, and seeds a chain of this length.
_CHAIN = 10
#: Beyond this many levels, a probability says more of the distributions' tails than anyone knows.
_MOST_LEVELS = 12
#: The step s is tuned so that this share of the moves is accepted, which mixes best.
_ACCEPTED = 0.44
#: The step with which the chains of the first level begin.
_FIRST_STEP = 0.6
#: The model's error is taken at this share of the samples, since it costs as much as some ten.
_JUDGED_SHARE = 1 / 8
#: The model's error is taken at no more than this many samples, since more would not change it.
_MOST_JUDGED = 4096
#: The widened z have the deviation 1 + this / √(their number), to reach 5 along any one of them.
_WIDENING = 3
#: Their margin is itself rough if it is above this share of their result.
_TRUSTED = 0.25
#: With more combinations of the categories' levels, those are drawn like any other parameter.
_MOST_STRATA = 16
#: Beyond this z, the probability rounds to 1.
_FARTHEST = 8


@dataclass(frozen=True, eq=False)
class WeightedSample:
    """Rows of parameters with their quantity, and the probability that each stands for."""

    rows: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    #: Which of the `PARTS` independent groups each belongs to.
    groups: np.ndarray

    @classmethod
    def plain(cls, rows: np.ndarray, values: np.ndarray) -> "WeightedSample":
        """Return samples that are equally likely."""
        count = len(rows)
        return cls(rows, values, np.full(count, 1 / count), np.arange(count) * PARTS // count)

    def chance_over(self, threshold: float) -> tuple[float, float]:
        """Return the probability, and its margin by the scatter of the groups."""
        each = np.bincount(self.groups, self.weights * (self.values > threshold), PARTS)
        return min(1.0, float(each.sum())), float(margin_of_mean(PARTS * each))

    def exceedance(self, quantity: Quantity, threshold: float, worth: float) -> dict[str, float]:
        """Return the probability, and its range by the sampling and the model's error together.

        Samples that are all equally likely may be `worth` fewer independent ones.
        """
        probability, scatter = self.chance_over(threshold)
        # A handful of events may show no scatter. Poisson's interval is then the margin.
        unit = max(self.weights.min(), _CHAIN**-_MOST_LEVELS) * max(1, len(self.values) / worth)
        events = min(probability, 1 - probability) / unit
        counted = unit * (special.gammaincinv(events + 1, (1 + CONFIDENCE) / 2) - events)
        sampling = float(max(scatter, counted if events < _CHAIN else 0))
        fewer, more = self._by_model_error(quantity, threshold)
        low = max(0.0, probability - float(np.hypot(sampling, fewer)))
        high = min(1.0, probability + float(np.hypot(sampling, more)))
        return {
            "probability": probability,
            "probability_margin": max(high - probability, probability - low),
            "probability_low": low,
            "probability_high": high,
            "probability_sampling_margin": sampling,
        }

    def _by_model_error(self, quantity: Quantity, threshold: float) -> tuple[float, float]:
        """Return what the probability loses and gains if the model errs one way everywhere."""
        order = np.argsort(self.values)
        judged = spread(len(order), int(np.clip(_JUDGED_SHARE * len(order), _CHAIN, _MOST_JUDGED)))
        errors = quantity.errors(self.rows[order[judged]])
        # Each sample takes the error of the judged one whose value is next.
        errors = errors[np.searchsorted(judged, np.arange(len(order))).clip(max=len(judged) - 1)]
        gaps, weights = self.values[order] - threshold, self.weights[order]
        is_doubtful = abs(gaps) < DEVIATIONS * errors
        return weights @ (is_doubtful & (gaps > 0)), weights @ (is_doubtful & (gaps <= 0))


def subset_simulation(
    quantity: Quantity, marginals: Marginals, threshold: float, count: int, rng: np.random.Generator
) -> WeightedSample:
    """Return samples of which many exceed the threshold, unless that is all but impossible."""
    strata, parts = list(_strata(marginals)), []
    for share, own in strata:
        levels = _levels(quantity, own, threshold, count // math.isqrt(len(strata)), rng)
        sample = _joined([WeightedSample(*level) for level in levels])
        if quantity.cost is Cost.ROW:
            wide = _widened(quantity, own, count, rng)
            (found, margin), (own_found, own_margin) = (
                s.chance_over(threshold) for s in (wide, sample)
            )
            is_sharper = margin < own_margin and margin < _TRUSTED * found
            sample = wide if is_sharper or found - margin > own_found + own_margin else sample
        parts.append(replace(sample, weights=share * sample.weights))
    return _joined(parts)


def _joined(samples: list[WeightedSample]) -> WeightedSample:
    return WeightedSample(
        *map(np.concatenate, zip(*(vars(s).values() for s in samples), strict=True))
    )


def _strata(marginals: Marginals) -> Iterator[tuple[float, Marginals]]:
    """Yield the probability of each combination of levels, and the distributions given that."""
    chosen = {n: one for n, one in marginals.chosen.items() if n in marginals.space.categories}
    levels = [np.flatnonzero(one.weights) for one in chosen.values()]
    if math.prod(map(len, levels)) > _MOST_STRATA:
        chosen, levels = {}, []
    for picks in product(*levels):
        pairs = list(zip(chosen.items(), picks, strict=True))
        held = {name: Discrete(one.columns[i, None], np.ones(1)) for (name, one), i in pairs}
        share = math.prod(one.weights[i] / one.weights.sum() for (_, one), i in pairs)
        yield share, replace(marginals, chosen=marginals.chosen | held)


def _rows_at(marginals: Marginals, z: np.ndarray) -> np.ndarray:
    return marginals.sample(special.ndtr(z.clip(-_FARTHEST, _FARTHEST)))


def _normal_groups(count: int, marginals: Marginals, rng: np.random.Generator) -> np.ndarray:
    """Return evenly spread z, as ``(group, sample, parameter)``."""
    size, dimension = max(_CHAIN, count // PARTS), len(marginals.names)
    return special.ndtri([sobol_shares(size, dimension, rng) for _ in range(PARTS)])


def _widened(
    quantity: Quantity, marginals: Marginals, count: int, rng: np.random.Generator
) -> WeightedSample:
    plain = np.concatenate(_normal_groups(count, marginals, rng))
    width = 1 + _WIDENING / math.sqrt(plain.shape[1])
    rows = _rows_at(marginals, z := width * plain)
    weights = np.prod(width * np.exp((plain**2 - z**2) / 2), axis=1) / len(z)
    values, groups = quantity.where_defined(rows), np.arange(len(z)) * PARTS // len(z)
    is_kept = np.isfinite(values) & (abs(z) < _FARTHEST).all(axis=1)
    return WeightedSample(*(one[is_kept] for one in (rows, values, weights, groups)))


def _levels(
    quantity: Quantity, marginals: Marginals, threshold: float, count: int, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield of each level the samples that do not exceed the next, and of the last all."""
    rows_at = partial(_rows_at, marginals)
    z = np.concatenate(_normal_groups(count, marginals, rng))
    size = len(z) // PARTS
    values, groups = quantity(rows_at(z), "Sampling"), np.repeat(np.arange(PARTS), size)
    weights, step = np.full(len(z), 1 / len(z)), _FIRST_STEP
    for number in range(_MOST_LEVELS + 1):
        level = np.quantile(values, 1 - 1 / _CHAIN, method="lower")
        if level == values.max() > values.min():  # many samples have the greatest value
            level = values[values < level].max()
        is_seed = (values > level) & (level < threshold) & (number < _MOST_LEVELS)
        yield rows_at(z[~is_seed]), values[~is_seed], weights[~is_seed], groups[~is_seed]
        if not is_seed.any():
            return
        # Each group goes on from its own seeds, all about equally often, and keeps their weight.
        alive, chains = np.unique(groups[is_seed]), -(-size // _CHAIN)
        own = [rng.permutation(np.flatnonzero(is_seed & (groups == group))) for group in alive]
        seeds = np.concatenate([np.resize(one, chains) for one in own])
        each = np.repeat([weights[one].sum() / (chains * _CHAIN) for one in own], chains)
        states = [(z[seeds], values[seeds])]
        for link in range(_CHAIN):
            progress.report("Closing in on the threshold", link, _CHAIN)
            here, reached = states[-1]
            moved = np.sqrt(1 - step**2) * here + step * rng.normal(size=here.shape)
            is_taken = (new := quantity(rows_at(moved))) > level
            states.append(
                (np.where(is_taken[:, None], moved, here), np.where(is_taken, new, reached))
            )
            step = min(1.0, step * np.exp(is_taken.mean() - _ACCEPTED))
        z, values = (np.concatenate(one) for one in zip(*states[1:], strict=True))
        weights, groups = np.tile(each, _CHAIN), np.tile(groups[seeds], _CHAIN)
