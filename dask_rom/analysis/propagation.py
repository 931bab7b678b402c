"""The spread of the fields that uncertain parameters cause."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.analysis.limits import MOST_SAMPLES, check_count, check_memory
from dask_rom.analysis.monte_carlo import (
    MOMENTS,
    PARTS,
    margin_of_mean,
    quantile_margins,
    sample_count,
    statistic_labels,
    warn_if_outside,
)
from dask_rom.analysis.quantity_spread import check_threshold, statistics, with_risk
from dask_rom.analysis.risk import WeightedSample, subset_simulation
from dask_rom.errors import InputError, warn
from dask_rom.logs import stage
from dask_rom.model.model import Model, fitted_of
from dask_rom.model.outputs.prediction import Batch, Request
from dask_rom.model.outputs.results import Frame, in_parts
from dask_rom.model.quantities.quantity import Quantity, Reduction
from dask_rom.parameters.design import Design
from dask_rom.parameters.distributions import Marginals, sobol_shares
from dask_rom.parameters.space import ParameterSpace
from dask_rom.predictors.field_model import FieldModel
from dask_rom.predictors.protocol import Cost
from dask_rom.tensor.indexing import Key

logger = logging.getLogger(__name__)

#: The samples of one part of a field hold at most this many values (128 MB).
_PART_VALUES = 2**24
_MARGIN = "_margin"
#: A quantile needs this many samples expected beyond it, or there might be none (2.5 %).
_BEYOND = 4
#: A far quantile or a risk may raise the default number of samples by this factor: still seconds.
_MOST_RAISE = 8
#: This many copies of the points are held while they are drawn and checked.
_COPIES = 6


@stage(logger, "Propagating")
def propagate(
    model: Model,
    inputs: Any,
    *,
    quantity: Reduction | None = None,
    threshold: float | None = None,
    quantiles: Sequence[float] = (),
    times: Any = None,
    samples: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Give the fields' mean, standard deviation and quantiles under uncertain parameters.

    This is the spread that the parameters cause. `Model.uncertainty` gives the model's own.

    Parameters
    ----------
    model : Model
    inputs : dict, xarray.Dataset or pandas.DataFrame
        For each parameter a SciPy distribution, a range ``(low, high)`` or a fixed number; these
        are independent. Or samples: an array for each parameter, such as a calibration's
        ``samples``. Beside distributions, a category takes a level, a list of them or a dict of
        their probabilities, and an input takes one array or a batch to draw from.
    quantity : callable, optional
        A number to take in place of the fields. The function gets predicted fields, as a Dataset
        that may have a dim ``run``, and reduces all their other dims.
    threshold : float, optional
        Add the probability that the quantity exceeds this. With distributions it may be as small
        as 1e-12, and each factor of ten takes as many predictions again.
    quantiles : sequence of float
        Probabilities, such as ``[0.05, 0.95]``. A quantile takes a prediction for every sample, so
        index the result before you load it. One that no sample lies beyond is refused.
    times : list of numbers or dates, optional
        As for `Model.predict`.
    samples : int, optional
        How many are drawn, or at most used of those given. By default 8,192 or all that are given,
        fewer for fields that are slow to predict, and more for a far quantile; at most 2**24.
    seed : int

    Returns
    -------
    xarray.Dataset
        The fields, lazily, with a dim ``statistic``: "mean", "std", and labels such as "5%".
        Beside each, as in ``u_margin``, is half the width of the 95 % confidence interval that
        the sampling leaves. For a quantity these are ``quantity`` and ``quantity_margin``, with
        the deviation ``model_error``, and the ``sampled`` values with their ``weight``, which may
        be uneven. A ``threshold`` adds ``probability``; its interval from ``probability_low`` to
        ``probability_high``, which includes the model's error; the wider side of that,
        ``probability_margin``; and the sampling's part, ``probability_sampling_margin``.

    Warns
    -----
    DaskRomWarning
        If the samples reach outside the training range, the model is doubtful there, or they are
        too few to give a quantile a margin. Also if a risk lies outside that range, or is not
        reached.

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> a, b = np.mgrid[0:1:5j, 0:1:5j].reshape(2, -1)
    >>> runs = xr.Dataset(coords={"a": ("run", a), "b": ("run", b), "x": [0, 1, 2]})
    >>> model = dask_rom.fit(runs.assign(u=1 + runs.a + runs.b * runs.x))
    >>> from scipy.stats import norm
    >>> spread = dask_rom.propagate(model, {"a": 0.5, "b": norm(0.5, 0.1)})
    >>> spread.u.sel(statistic="std").values.round(2)
    array([0. , 0.1, 0.2])
    """
    fitted = fitted_of(model)
    frame, levels = Frame.of(fitted, times), _checked_levels(quantiles)
    check_threshold(threshold, quantity)
    if not hasattr(inputs, "keys"):
        raise InputError(
            "Give a distribution or samples for each parameter, as a dict or a Dataset; for a "
            "calibration, its .samples."
        )
    if isinstance(inputs, xr.Dataset):
        inputs = inputs.reset_coords(
            [n for n in fitted.design.space.members if n in inputs.coords and n not in inputs.dims]
        )
    reduced = None if quantity is None else Quantity(frame, quantity)
    subjects: Mapping[str, Any] = {"quantity": reduced} if reduced else fitted.fields
    counts = {name: _count(samples, one, levels) for name, one in subjects.items()}
    rng, marginals = np.random.default_rng(seed), None
    if _are_samples(inputs, fitted.design.space):
        given = _given_points(inputs, fitted.design.space)
        if samples is None:
            counts |= {name: len(given) for name, one in subjects.items() if _is_fast(one, given)}
        points = _thinned(given, counts, rng, was_asked=samples is not None)
    else:
        marginals = _marginals(inputs, fitted.reach)
        drawn = _drawn_points(marginals, max(counts.values()), rng)
        # The first 2ᵏ points of a Sobol sequence are an even set themselves.
        points = {name: drawn[: 1 << (count - 1).bit_length()] for name, count in counts.items()}
    _check_support(levels, min(map(len, points.values())))
    most = max(points.values(), key=len)
    warn_if_outside(most, fitted.reach)
    for message in (
        reduced.doubts(most) if reduced else Request(frame, most, is_batch=True).doubts()
    ):
        warn(message)
    # Successive samples of a Markov chain are correlated, so they count as fewer.
    worth = getattr(inputs, "attrs", {}).get("effective_samples", np.inf)
    if not reduced:
        return _dataset(frame, points, levels, worth)
    sample = WeightedSample.plain(most, reduced(most, "Sampling"))
    result = statistics(reduced, sample, levels, worth)
    if threshold is None:
        return result
    if marginals:
        is_cheap = samples is None and reduced.cost is Cost.ROW
        count = (
            np.clip(reduced.affordable, len(most), _MOST_RAISE * len(most))
            if is_cheap
            else len(most)
        )
        sample = subset_simulation(reduced, marginals, threshold, int(count), rng)
    return with_risk(result, reduced, sample, float(threshold), worth)


def _is_fast(subject: FieldModel | Quantity, given: np.ndarray) -> bool:
    """Return whether all the given samples can be afforded."""
    if isinstance(subject, Quantity):
        return subject.cost is Cost.ROW and len(given) <= _MOST_RAISE * subject.affordable
    return subject.predictor.cost is Cost.ROW


def _dataset(
    frame: Frame, points: Mapping[str, np.ndarray], levels: np.ndarray, worth: float
) -> xr.Dataset:
    """Return each field's statistics over its points, and their margins."""
    labels, model = statistic_labels(levels), frame.model
    variables, margins, leading = {}, {}, {"statistic": len(labels)}
    for name, field in model.fields.items():
        statistics = _Statistics(Batch(field, points[name], frame.moments_of(name)), levels)
        variables[name] = frame.variable(name, statistics, leading, field.field.attrs)
        if (own := name + _MARGIN) in {*model.fields, *model.layout.coordinates.variables}:
            warn(f"{own!r} is one of the model's names, so {name} gets no margin.")
            continue
        attrs = {"long_name": f"half the width of the 95 % confidence interval of {name}"}
        attrs |= {key: value for key, value in field.field.attrs.items() if key == "units"}
        margins[own] = frame.variable(name, _Margins(statistics, worth), leading, attrs)
    return frame.dataset(variables | margins, {}).assign_coords(statistic=labels)


def _thinned(
    given: np.ndarray, counts: Mapping[str, int], rng: np.random.Generator, *, was_asked: bool
) -> dict[str, np.ndarray]:
    """Return for each field at most its count of the given points."""
    fewer = sorted({count for count in counts.values() if count < len(given)})
    if fewer and not was_asked:
        warn(
            f"Predictions are slow, so {fewer[0]} of the {len(given)} samples are used. "
            "Give samples= for more."
        )
    chosen = {count: rng.choice(given, count, replace=False) for count in fewer}
    return {name: chosen.get(count, given) for name, count in counts.items()}


def _count(wanted: int | None, field: FieldModel | Quantity, levels: np.ndarray) -> int:
    """Return the number of samples; by default, more than usual if a far quantile needs them."""
    count = sample_count(wanted, field, 2)
    if wanted is not None:
        return count
    return int(np.clip(_needed(levels), count, _MOST_RAISE * count))


def _needed(levels: np.ndarray) -> int:
    """Return how many samples bound all these quantiles on both sides."""
    tails = np.minimum(levels, 1 - levels)
    return round(_BEYOND / tails[tails > 0].min(initial=np.inf))


def _check_support(levels: np.ndarray, count: int) -> None:
    """Refuse a quantile that no sample lies beyond, and warn of one that too few do."""
    if np.isin(levels, (0, 1)).any():
        warn("0% and 100% are the least and the greatest of the samples, and no bounds.")
    if (needed := _needed(levels)) <= count:
        return
    level = max(levels[(levels > 0) & (levels < 1)], key=lambda level: abs(level - 0.5))
    what = f"The {100 * level:.10g} % quantile needs {needed:,} samples, and there are {count:,}"
    remedy = "Give more (samples=)" if needed <= MOST_SAMPLES else "Ask for a less extreme one"
    if count * _BEYOND < needed:
        raise InputError(f"{what}. {remedy}.")
    warn(f"{what}, so its margin is infinite. {remedy}.")


def _checked_levels(quantiles: Any) -> np.ndarray:
    levels = list(np.atleast_1d(quantiles))
    if not all(isinstance(level, Real) and 0 <= float(level) <= 1 for level in levels):
        raise InputError(f"quantiles must be probabilities from 0 to 1, not {quantiles!r:.60}.")
    return np.array(list(dict.fromkeys(levels)), float)


def _are_samples(inputs: Any, space: ParameterSpace) -> bool:
    """Return whether the rows are given as they are, and are not to be drawn."""
    is_drawn = {name: _is_distribution(inputs[name]) for name in inputs}
    numbers = [name for name in inputs if name in space.numbers or name not in space.members]
    if any(np.ndim(inputs[name]) and not is_drawn[name] for name in numbers):
        if any(is_drawn.values()):
            raise InputError("Give either distributions or samples, not some of each.")
        return True
    batches = (np.ndim(inputs.get(name)) > len(f.grid.sizes) for name, f in space.fields.items())
    return any(batches) and not any(is_drawn.values())


def _is_distribution(given: Any) -> bool:
    return hasattr(given, "logpdf") or isinstance(given, tuple | dict)


def _given_points(inputs: Any, space: ParameterSpace) -> np.ndarray:
    arrays = {one.name: inputs[one.name] for one in space.inputs if one.name in inputs}
    columns = {name: inputs[name] for name in inputs if name not in arrays}
    if isinstance(inputs, xr.Dataset):
        columns = dict(zip(columns, xr.broadcast(*columns.values()), strict=True))
    columns = {name: np.asarray(column) for name, column in columns.items()}
    check_count(max((c.size for c in columns.values()), default=1), MOST_SAMPLES, "samples")
    rows, _ = space.encode({n: c.ravel() if c.ndim else c for n, c in columns.items()} | arrays)
    if pairs := [
        name
        for name, column in columns.items()
        if isinstance(inputs[name], list) and column.shape == (2,) and name not in space.categories
    ]:
        warn(
            f"{pairs[0]}={inputs[pairs[0]]} is taken as two samples. For a range, give the tuple "
            f"{tuple(inputs[pairs[0]])}."
        )
    return rows


def _marginals(inputs: Mapping[str, Any], design: Design) -> Marginals:
    inputs = design.space.by_own_names(inputs, design.space.members)
    if missing := [name for name in design.differing if name not in inputs]:
        raise InputError(
            f"Nothing is given for {', '.join(missing)}. Give each a distribution, a range "
            "(low, high) or a fixed number; or some values, if it is no number."
        )
    return Marginals.of(inputs, design)


def _drawn_points(marginals: Marginals, count: int, rng: np.random.Generator) -> np.ndarray:
    check_memory(_COPIES * count * len(marginals.fixed), f"Taking {count:,} samples", "fewer")
    return marginals.sample(sobol_shares(count, len(marginals.names), rng))


@dataclass(frozen=True, eq=False)
class _Statistics:
    batch: Batch
    levels: np.ndarray

    def __call__(self, statistics: Any, times: Any, space: Key) -> np.ndarray:
        model, wanted = self.batch.model, np.arange(len(MOMENTS) + len(self.levels))[statistics]
        needs_quantiles = wanted.max() >= len(MOMENTS)

        def from_coefficients(times: Any, space: Key) -> np.ndarray:
            values = model.compressed.values(
                self._mean_and_spread[: None if 1 in wanted else 1], [times, *space]
            )
            return np.array([values[0], np.hypot.reduce(values[1:], axis=0, initial=0)])[wanted]

        def from_samples(times: Any, space: Key) -> np.ndarray:
            values = self.batch.values(slice(None), times, space)
            mean = values.mean(axis=0)  # then hypot, since squares may overflow
            moments = [mean, np.hypot.reduce(values - mean, axis=0) / np.sqrt(len(values))]
            ranked: Any = np.quantile(values, self.levels, axis=0) if needs_quantiles else []
            return np.array([*moments, *ranked])[wanted]

        function, depth = from_samples, len(self.batch.rows)
        if model.is_linear and not needs_quantiles:
            function, depth = from_coefficients, len(self._mean_and_spread)
        return in_parts(function, [times, *space], model.field.tensor_shape, _PART_VALUES // depth)

    @cached_property
    def _mean_and_spread(self) -> np.ndarray:
        """The coefficients' mean, and then rows R with RᵀR their covariance."""
        predictor, rows = self.batch.model.predictor, self.batch.rows
        parts = [rows[part] for part in self.batch.parts(slice(None))]
        mean = sum(
            np.sum(np.asarray(predictor.coefficients(part)), axis=0) for part in parts
        ) / len(rows)
        spread = np.empty((0, len(self.batch.model.compressed.core)))
        for part in parts:
            offsets = np.asarray(predictor.coefficients(part)) - mean
            spread = np.asarray(np.linalg.qr(np.vstack([spread, offsets]), mode="r"))
        return np.vstack([mean, spread / np.sqrt(len(rows))])


@dataclass(frozen=True, eq=False)
class _Margins:
    statistics: _Statistics
    #: The number of independent samples that they are worth, if that is known to be lower.
    worth: float

    def __call__(self, statistics: Any, times: Any, space: Key) -> np.ndarray:
        batch, levels = self.statistics.batch, self.statistics.levels
        wanted = np.arange(len(MOMENTS) + len(levels))[statistics]
        margins = np.full((len(MOMENTS) + len(levels), *batch.lengths(times, space)), np.inf)
        if wanted.min() < len(MOMENTS) and len(batch.rows) >= 2 * PARTS:
            parts = [part(slice(len(MOMENTS)), times, space) for part in self._parts]
            margins[: len(MOMENTS)] = margin_of_mean(np.array(parts))
        if wanted.max() >= len(MOMENTS):
            margins[len(MOMENTS) :] = self._of_quantiles(times, space)
        return margins[wanted]

    @cached_property
    def _parts(self) -> list[_Statistics]:
        """Successive samples are even sets of a Sobol sequence, or whole stretches of a chain."""
        batch = self.statistics.batch
        parts = np.array_split(batch.rows, PARTS)
        return [_Statistics(replace(batch, rows=rows), np.empty(0)) for rows in parts]

    def _of_quantiles(self, times: Any, space: Key) -> np.ndarray:
        def quantiles(levels: np.ndarray) -> np.ndarray:
            return _Statistics(batch, levels)(slice(len(MOMENTS), None), times, space)

        batch = self.statistics.batch
        return quantile_margins(quantiles, self.statistics.levels, min(len(batch.rows), self.worth))
