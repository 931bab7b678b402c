"""Sobol indices: the shares of a field's variance that each parameter causes.

With two samples A and B of the parameters, and Aᵢ for A with parameter i taken from B,

    first order = mean ⟨f(B), f(Aᵢ) − f(A)⟩ / V,     total = mean ‖f(A) − f(Aᵢ)‖² / 2V,

where f has its mean removed and V is its variance (Saltelli and others, *Computer Physics
Communications* 181, 2010). For a whole field the products are summed over its values (Gamboa and
others, *Electronic Journal of Statistics* 8, 2014), which is their sum over the coefficients. The
samples are several independently scrambled Sobol sequences, whose scatter gives the margins.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import scipy.stats
import xarray as xr

from dask_rom.analysis import progress
from dask_rom.analysis.distributions import (
    Distributions,
    Marginals,
    sample_count,
    sobol_shares,
    warn_if_outside,
)
from dask_rom.errors import InputError, warn
from dask_rom.model.field_model import FieldModel
from dask_rom.model.model import Model, fitted_of
from dask_rom.model.prediction import Request
from dask_rom.model.results import Frame, in_parts
from dask_rom.tensor.long_factor import Key
from dask_rom.tensor.thinning import sample_key, spread

MEASURES = {
    "first_order": "share of the variance that the parameter causes alone",
    "total": "share of the variance that the parameter has a part in",
    "first_order_margin": "half the width of the 95 % confidence interval of first_order",
    "total_margin": "half the width of the 95 % confidence interval of total",
}
#: Eight sequences give a margin to about a quarter, and each is still long enough to be even.
_SEQUENCES, _CONFIDENCE = 8, 0.95
#: A field that is not linear in coefficients is looked at in so many values, at so many times.
_SAMPLED_VALUES, _SAMPLED_TIMES = 2048, 16
#: The samples of a part of a map hold at most so many values (32 MB).
_PART_VALUES = 2**22
#: A variance below this share of the mean square is rounding, and has no shares.
_ROUNDING = 1e-26

#: Takes two arrays with a row per sample, and returns the mean of some product of their rows.
Product = Callable[[np.ndarray, np.ndarray], np.ndarray]


def sensitivity(
    model: Model,
    distributions: Distributions = None,
    *,
    maps: bool | Literal["time"] = False,
    samples: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Say which parameters matter, by their first-order and total Sobol indices.

    Parameters
    ----------
    model : Model
    distributions : dict, optional
        For any parameter a SciPy distribution, a range ``(low, high)`` or a fixed number. The
        others are uniform over their training ranges. All are independent.
    maps : bool or "time"
        With True, add the indices of every value, computed lazily. With "time", add those of each
        snapshot as a whole.
    samples : int, optional
        More narrow the margins; each takes two more predictions than there are parameters. By
        default 8,192, and fewer for fields that are slow to predict.
    seed : int

    Returns
    -------
    xarray.Dataset
        With dims ``(field, parameter)``: ``first_order`` and ``total``, and half the widths of
        their 95 % confidence intervals in ``first_order_margin`` and ``total_margin``. Maps have
        the field's name in front, as in ``u_total``. What does not vary has NaN.

    Warns
    -----
    DaskRomWarning
        If the distributions reach outside the training range, or the model is doubtful in it.

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> a, b = np.mgrid[0:1:5j, 0:1:5j].reshape(2, -1)
    >>> runs = xr.Dataset(coords={"a": ("run", a), "b": ("run", b), "x": [0, 1, 2]})
    >>> model = dask_rom.fit(runs.assign(u=1 + runs.a + runs.b * runs.x))
    >>> dask_rom.sensitivity(model).total.sel(field="u").values.round(1)
    array([0.4, 0.6])
    """
    fitted = fitted_of(model)
    if maps not in (False, True, "time"):
        raise InputError(f"maps must be True, False or 'time', not {maps!r}.")
    marginals, frame = Marginals.of(distributions, fitted.sampling), Frame(fitted)
    counts = {
        name: sample_count(samples, one, 2 * _SEQUENCES) for name, one in fitted.fields.items()
    }
    designs = {count: _Design.of(marginals, count, seed) for count in set(counts.values())}
    points = np.concatenate(designs[max(designs)].pairs[:, 0])
    warn_if_outside(points, fitted.sampling)
    for message in Request(frame, points, is_batch=True).doubts():
        warn(message)
    wholes, variables = [], {}
    for name, field in fitted.fields.items():
        indices = _Indices(field, designs[counts[name]])
        wholes.append(indices.of_whole())
        if maps is True:
            for number, (measure, meaning) in enumerate(MEASURES.items()):
                part, leading = partial(indices.map, number), {"parameter": len(marginals.free)}
                variables[f"{name}_{measure}"] = frame.variable(
                    name, part, leading, {"long_name": meaning}
                )
        elif maps and not field.field.is_steady:
            for (measure, meaning), values in zip(MEASURES.items(), indices.by_time(), strict=True):
                variables[f"{name}_{measure}"] = xr.Variable(
                    ("parameter", "time"), values, {"long_name": meaning}
                )
    result = frame.dataset(variables, {}) if maps else xr.Dataset()
    if maps == "time":
        result = result.drop_dims(result.sizes.keys() - {"parameter", "time"})
    for (measure, meaning), values in zip(MEASURES.items(), np.swapaxes(wholes, 0, 1), strict=True):
        result[measure] = (("field", "parameter"), values, {"long_name": meaning})
    names = [fitted.sampling.names[i] for i in marginals.free]
    return result.assign_coords(field=list(fitted.fields), parameter=names)


@dataclass(frozen=True, eq=False)
class _Design:
    #: A and B of each sequence, as ``(sequence, 2, sample, parameter)``.
    pairs: np.ndarray
    free: list[int]

    @classmethod
    def of(cls, marginals: Marginals, count: int, seed: int) -> "_Design":
        rng, free = np.random.default_rng(seed), list(marginals.free)
        shares = [sobol_shares(count // _SEQUENCES, 2 * len(free), rng) for _ in range(_SEQUENCES)]
        pairs = [
            [marginals.points(marginals.quantiles(half)) for half in np.hsplit(one, 2)]
            for one in shares
        ]
        return cls(np.array(pairs), free)

    def moments(
        self, function: Callable[[np.ndarray], np.ndarray], product: Product, label: str
    ) -> np.ndarray:
        """Return for each sequence the numerators of both indices, V, and the mean square."""
        found = []
        for number, (first, second) in enumerate(self.pairs):
            progress.report(label, number, _SEQUENCES)
            a, b = function(first), function(second)
            mean = (a.mean(axis=0) + b.mean(axis=0))[None] / 2
            variance = (product(a - mean, a - mean) + product(b - mean, b - mean)) / 2
            alone, total = [variance], [variance]  # all that a single parameter can cause
            if len(self.free) > 1:
                alone, total = [], []
                for i in self.free:
                    change = function(np.where(np.arange(first.shape[1]) == i, second, first)) - a
                    alone.append(product(b - mean, change))
                    total.append(product(change, change) / 2)
            found.append([*alone, *total, variance, product(mean, mean)])
        return np.array(found)


def _from_moments(moments: np.ndarray) -> np.ndarray:
    """Return the `MEASURES` as ``(measure, parameter, ...)``."""
    numerators, variances, squares = moments[:, :-2], moments[:, -2:-1], moments[:, -1:]
    variance = variances.mean(axis=0)
    variance = np.where(variance > _ROUNDING * squares.mean(axis=0), variance, np.nan)
    indices = numerators.mean(axis=0) / variance
    # The standard error of a ratio of means, by the delta method.
    errors = (numerators - indices * variances).std(axis=0, ddof=1) / variance / np.sqrt(_SEQUENCES)
    margins = scipy.stats.t.ppf((1 + _CONFIDENCE) / 2, _SEQUENCES - 1) * errors
    return np.concatenate([indices, margins]).reshape(len(MEASURES), -1, *indices.shape[1:])


def _of_each(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("n...,n...->...", left, right) / len(left)


def _of_all(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.asarray(np.vdot(left, right) / len(left))


def _of_pairs(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left.T @ right / len(left)


@dataclass(frozen=True, eq=False)
class _Indices:
    """The indices of one field, and of its parts."""

    model: FieldModel
    design: _Design

    @property
    def _label(self) -> str:
        return f"Varying {self.model.field.name}"

    def of_whole(self) -> np.ndarray:
        if self.model.is_linear:
            return _from_moments(self.design.moments(self._coefficients, _of_all, self._label))
        shape = self.model.field.tensor_shape
        steps = spread(shape[0], _SAMPLED_TIMES if len(shape) > 1 else _SAMPLED_VALUES)
        function = partial(
            self._weighted, steps, sample_key(shape[1:], _SAMPLED_VALUES // len(steps))
        )
        return _from_moments(self.design.moments(function, _of_all, self._label))

    def by_time(self) -> np.ndarray:
        compressed, shape = self.model.compressed, self.model.field.tensor_shape
        if self.model.is_linear and compressed.factors:
            flat, times = (
                compressed.core.reshape(*compressed.core.shape[:2], -1),
                compressed.factors[0],
            )
            mixed = [
                np.tensordot(flat, np.tensordot(matrix, flat, 1), ([0, 2], [0, 2]))
                for matrix in self._matrices.reshape(-1, len(flat), len(flat))
            ]
            moments = np.vecdot(times @ np.array(mixed), times)
            return _from_moments(moments.reshape(_SEQUENCES, -1, len(times)))
        cells = sample_key(shape[1:], _SAMPLED_VALUES // _SAMPLED_TIMES)

        def moments_at(steps: np.ndarray) -> np.ndarray:
            found = self.design.moments(
                partial(self._weighted, steps, cells), _of_each, self._label
            )
            return found.reshape(*found.shape[:3], -1).sum(axis=3)

        count = -(
            -shape[0]
            * self.design.pairs.shape[2]
            * _SAMPLED_VALUES
            // _SAMPLED_TIMES
            // _PART_VALUES
        )
        parts = np.array_split(np.arange(shape[0]), min(count, shape[0]))
        return _from_moments(np.concatenate(list(map(moments_at, parts)), axis=2))

    def map(self, measure: int, parameters: Any, times: Any, space: Key) -> np.ndarray:
        compressed, rank = self.model.compressed, len(self.model.compressed.core)

        def part(times: Any, space: Key) -> np.ndarray:
            if self.model.is_linear:  # a value is a product with a row of the basis
                rows = compressed.values(np.eye(rank), [times, *space])
                rows /= np.nanmax(np.abs(rows), initial=0) or 1
                moments = np.array(
                    [
                        [_of_each(rows, np.tensordot(m, rows, 1)) for m in each]
                        for each in self._matrices
                    ]
                )
            else:
                moments = self.design.moments(
                    partial(self._values, times, space), _of_each, self._label
                )
            return _from_moments(moments)[measure, parameters]

        depth = rank if self.model.is_linear else self.design.pairs.shape[2]
        depth += _SEQUENCES * 2 * len(self.design.free)
        return in_parts(part, [times, *space], self.model.field.tensor_shape, _PART_VALUES // depth)

    @cached_property
    def _matrices(self) -> np.ndarray:
        """The moments of every pair of coefficients."""
        return self.design.moments(self._coefficients, _of_pairs, self._label)

    def _coefficients(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.model.predictor.coefficients(points))

    def _values(self, times: Any, space: Key, points: np.ndarray) -> np.ndarray:
        coefficients = self.model.predictor.coefficients(points)
        return self.model.compressed.values(coefficients, [times, *space])

    def _weighted(self, times: Any, space: Key, points: np.ndarray) -> np.ndarray:
        values = self._values(times, space, points)
        return np.nan_to_num(self.model.compressed.encoding.in_norm(values, space), copy=False)
