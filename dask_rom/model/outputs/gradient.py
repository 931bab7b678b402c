"""Derivatives of predictions by the parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import InputError, warn
from dask_rom.model.outputs.prediction import Batch, Request
from dask_rom.predictors.field_model import FieldModel
from dask_rom.predictors.protocol import Differentiable
from dask_rom.snapshots.coefficients import Coefficients, Solutions
from dask_rom.tensor.indexing import Key

#: The step of a central difference, as a share of the range. A larger one would blur the kinks of
#: pieces, and a smaller one magnify the rounding of kernels, paths and solutions.
_STEP = 1e-5


def gradient(request: Request) -> xr.Dataset:
    """Return the derivatives of the fields by the numbers; categories and inputs are held."""
    design = request.frame.model.reach
    names = list(design.space.numbers)
    if not names:
        raise InputError(
            "A gradient is by the parameters that are numbers, and the model has none."
        )
    if fixed := [name for name in names if name not in design.varying]:
        warn(f"No run varies {' or '.join(fixed)}, so the model's derivative by it is 0.")
    leading, variables = request.run_dim | {"parameter": len(names)}, {}
    for name, batch in request.batches.items():
        attrs = {"long_name": f"derivative of {name} by each parameter"}
        variables[name] = request.frame.variable(name, _Derivatives(batch), leading, attrs)
    return request.dataset(variables).assign_coords(parameter=names)


@dataclass(frozen=True, eq=False)
class _Derivatives:
    batch: Batch

    def __call__(self, rows: Any, parameters: Any, times: Any, space: Key) -> np.ndarray:
        model = self.batch.model
        compressed, varies = model.compressed, model.predictor.scaling.varies
        columns = np.flatnonzero(model.design.space.is_of(model.design.space.numbers))

        def derivatives(numbers: np.ndarray) -> np.ndarray:
            points = self.batch.rows[numbers]
            # The chain rule: decoding's derivative at each cell, times that of the encoded number.
            of_decoding = compressed.encoding.derivatives(
                lambda: compressed.expand(_smooth(model, points), times, space), space
            )
            still = np.zeros((len(points), *self.batch.lengths(times, space)))
            each = [
                _encoded_derivative(model, points, i, times, space) if varies[i] else still
                for i in columns[parameters]
            ]
            return np.stack([of_decoding * derivative for derivative in each], axis=1)

        return self.batch.gathered(derivatives, rows, times, space)


def _smooth(model: FieldModel, points: np.ndarray) -> Coefficients:
    found = model.predictor.coefficients(points)
    return found.integrated() if isinstance(found, Solutions) else found


def _encoded_derivative(
    model: FieldModel, points: np.ndarray, parameter: int, times: Any, space: Key
) -> np.ndarray:
    predictor, expand = model.predictor, model.compressed.expand
    axis = int(predictor.scaling.varies[:parameter].sum())
    rates = predictor.scaling.rates(points)[:, axis]
    derivatives = (
        predictor.derivatives(points, axis) if isinstance(predictor, Differentiable) else None
    )
    if derivatives is not None:
        return expand(derivatives * rates[:, None], times, space)
    step = _STEP / rates
    above, below = points.copy(), points.copy()
    above[:, parameter] += step
    below[:, parameter] -= step
    widths = (above - below)[:, parameter]  # as they were rounded
    higher, lower = _smooth(model, above), _smooth(model, below)
    if isinstance(higher, np.ndarray) and isinstance(lower, np.ndarray):
        return expand((higher - lower) / widths[:, None], times, space)
    return ((expand(higher, times, space) - expand(lower, times, space)).T / widths).T
