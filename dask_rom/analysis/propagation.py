"""The spread of the fields that uncertain parameters cause."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.analysis.distributions import Marginals, sample_count, sobol_shares, warn_if_outside
from dask_rom.errors import InputError, check_known, warn
from dask_rom.model.model import Model, fitted_of
from dask_rom.model.points import read_points
from dask_rom.model.prediction import Batch, Request
from dask_rom.model.results import Frame, in_parts
from dask_rom.snapshots.sampling import Sampling
from dask_rom.tensor.long_factor import Key

#: The samples of one part of a field hold at most so many values (128 MB).
_PART_VALUES = 2**24
_MOMENTS = ("mean", "std")


def propagate(
    model: Model,
    inputs: Any,
    *,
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
        ``samples``.
    quantiles : sequence of float
        Probabilities, such as ``[0.05, 0.95]``. A quantile takes a prediction for every sample, so
        index the result before you load it.
    times : list of numbers or dates, optional
        As for `Model.predict`.
    samples : int, optional
        How many are drawn, or at most used of those given. By default 8,192 or all that are given,
        and fewer for fields that are slow to predict.
    seed : int

    Returns
    -------
    xarray.Dataset
        The fields, lazily, with a dim ``statistic``: "mean", "std", and labels such as "5%".

    Warns
    -----
    DaskRomWarning
        If the samples reach outside the training range, or the model is doubtful there.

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
    count = min(sample_count(samples, field, 2) for field in fitted.fields.values())
    rng = np.random.default_rng(seed)
    if not hasattr(inputs, "keys"):
        raise InputError(
            "Give a distribution or samples for each parameter, as a dict or a Dataset; for a "
            "calibration, its .samples."
        )
    if any(np.ndim(inputs[name]) and not isinstance(inputs[name], tuple) for name in inputs):
        points = _given_points(inputs, fitted.sampling)
        is_fast = samples is None and all(field.is_mixture for field in fitted.fields.values())
        if len(points) > count and not is_fast:
            if samples is None:
                warn(
                    f"Predictions are slow, so {count} of the {len(points)} samples are used. "
                    "Give samples= for more."
                )
            points = rng.choice(points, count, replace=False)
    else:
        points = _drawn_points(inputs, fitted.sampling, count, rng)
    request = Request(frame, points, is_batch=True)
    warn_if_outside(points, fitted.sampling)
    for message in request.doubts():
        warn(message)
    labels = [*_MOMENTS, *(f"{100 * level:g}%" for level in levels)]
    variables = {
        name: frame.variable(
            name, _Statistics(batch, levels), {"statistic": len(labels)}, batch.model.field.attrs
        )
        for name, batch in request.batches.items()
    }
    return frame.dataset(variables, {}).assign_coords(statistic=labels)


def _checked_levels(quantiles: Any) -> np.ndarray:
    levels = list(np.atleast_1d(quantiles))
    if not all(isinstance(level, Real) and 0 <= float(level) <= 1 for level in levels):
        raise InputError(f"quantiles must be probabilities from 0 to 1, not {quantiles!r:.60}.")
    return np.array(list(dict.fromkeys(levels)), float)


def _given_points(inputs: Any, sampling: Sampling) -> np.ndarray:
    if isinstance(inputs, xr.Dataset):
        inputs = dict(zip(inputs, xr.broadcast(*inputs.values()), strict=True))
    if any(hasattr(inputs[name], "logpdf") or isinstance(inputs[name], tuple) for name in inputs):
        raise InputError("Give either distributions or samples, not some of each.")
    columns = {name: np.asarray(inputs[name]) for name in inputs}
    return read_points({n: c.ravel() if c.ndim else c for n, c in columns.items()}, sampling)[0]


def _drawn_points(
    inputs: Mapping[str, Any], sampling: Sampling, count: int, rng: np.random.Generator
) -> np.ndarray:
    check_known("parameter", inputs, sampling.names)
    varying = [name for name, v in zip(sampling.names, sampling.varies, strict=True) if v]
    if missing := [name for name in varying if name not in inputs]:
        raise InputError(
            f"Nothing is given for {', '.join(missing)}. Give each a distribution, a range "
            "(low, high) or a fixed number."
        )
    marginals = Marginals.of(inputs, sampling)
    return marginals.points(marginals.quantiles(sobol_shares(count, len(marginals.free), rng)))


@dataclass(frozen=True, eq=False)
class _Statistics:
    batch: Batch
    levels: np.ndarray

    def __call__(self, statistics: Any, times: Any, space: Key) -> np.ndarray:
        model, wanted = self.batch.model, np.arange(len(_MOMENTS) + len(self.levels))[statistics]
        needs_quantiles = wanted.max() >= len(_MOMENTS)

        def from_coefficients(times: Any, space: Key) -> np.ndarray:
            values = model.compressed.values(
                self._mean_and_spread[: None if 1 in wanted else 1], [times, *space]
            )
            return np.array([values[0], np.hypot.reduce(values[1:], axis=0, initial=0)])[wanted]

        def from_samples(times: Any, space: Key) -> np.ndarray:
            values = self.batch.values(slice(None), times, space)
            moments = [values.mean(axis=0), values.std(axis=0)]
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
