"""Errors per run and field: by leave-one-out from the cores, or against given snapshots."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.rom import trust
from dask_rom.rom.field import Compression
from dask_rom.rom.layout import Layout, Sampling
from dask_rom.rom.surrogate import Surrogate
from dask_rom.tensor.tucker import multiply

MEANINGS = {
    "error": "relative Frobenius error of the run",
    "time_averaged_error": "mean of the snapshots' relative errors",
    "pattern_error": "error relative to the run minus each snapshot's spatial mean",
    "nearest_run_error": "error of using the nearest training run",
    "mean_run_error": "error of using the mean of the training runs",
    "estimated_error": "the model's own estimate of the error",
    "interpolation_error": "the part of the error that more runs would lower",
    "compression_error": "bound on the part of the error that a smaller tol would lower",
    "compression_factor": "size of a run with full factors over that of its core with the bases",
    "memory_saved": "share of the training snapshots' size that the model does without",
}
#: A field's measures, each with a row per run; under CURVES, each snapshot's relative error.
Errors = dict[str, np.ndarray]
CURVES = "over_time"


@dataclass(frozen=True, eq=False)
class Assessment:
    """A validation's result, with what the report shows beyond it."""

    errors: xr.Dataset
    sampling: Sampling
    curves: dict[str, np.ndarray]
    #: The true runs; None for leave-one-out.
    snapshots: xr.Dataset | None
    #: Which of the runs the model did not see.
    is_unseen: np.ndarray
    warning: str | None


def leave_one_out(surrogate: Surrogate) -> Errors:
    """Return the errors of predicting each run from the others, using no snapshot."""
    interpolant, compression = surrogate.interpolant, surrogate.compression
    values = interpolant.values
    if len(values) < 2:
        raise InputError("Leave-one-out needs two runs or more. Validate against snapshots.")
    norms, misses = (np.linalg.norm(rows, axis=1) for rows in (values, interpolant.residuals))
    nearest, mean = (
        trust.relative(np.linalg.norm(values - guess, axis=1), norms)
        for guess in trust.trivial_predictions(interpolant)
    )
    energies = _snapshot_energies(compression, np.vstack([interpolant.residuals, values]))
    curves = list(map(over_time, *np.split(energies, 2)))
    patterns = np.sqrt((norms**2 - _mean_energies(surrogate)).clip(0))
    is_flat = patterns <= np.maximum(compression.errors, 1e-7) * norms
    total = np.hypot(misses, compression.errors * norms)
    return {
        "error": surrogate.left_out_errors,
        # Compression's loss is known only for a whole run, so each snapshot gets the same.
        CURVES: np.hypot(curves, compression.errors[:, None]),
        "pattern_error": total / np.where(is_flat, np.nan, patterns),
        "nearest_run_error": nearest,
        "mean_run_error": mean,
        "interpolation_error": trust.relative(misses, norms),
        "compression_error": compression.errors,
    }


def over_time(miss_energies: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Return each snapshot's relative error; NaN for a snapshot that is zero."""
    counted = energies > 1e-24 * energies.max()
    return np.sqrt(miss_energies / np.where(counted, energies, np.nan))


def as_dataset(
    errors: Mapping[str, Errors],
    surrogates: Mapping[str, Surrogate],
    layout: Layout,
    sampling: Sampling,
) -> xr.Dataset:
    """Label each field's errors, and add its compression."""
    result = xr.Dataset(coords={"field": list(errors)})
    for name, column in zip(sampling.names, sampling.points.T, strict=True):
        # A parameter may be called "error", or "field".
        label = f"{name}_parameter" if name in (*MEANINGS, "field") else name
        result.coords[label] = ("run", column, layout.coordinates[name].attrs)
    tables = [one | {"time_averaged_error": _time_average(one)} for one in errors.values()]
    for measure in (measure for measure in MEANINGS if measure in tables[0]):
        result[measure] = (("run", "field"), np.transpose([table[measure] for table in tables]))
    for measure in ("compression_factor", "memory_saved"):
        result[measure] = ("field", [getattr(surrogates[name], measure) for name in errors])
    for measure in MEANINGS.keys() & result.data_vars.keys():
        result[measure].attrs["long_name"] = MEANINGS[measure]
    return result


def trivial_runs(errors: xr.Dataset, tol: float | None) -> np.ndarray:
    """Return for each run whether a field's error matters, and a trivial predictor matches it."""
    trivial = np.minimum(errors["nearest_run_error"].values, errors["mean_run_error"].values)
    model = errors["error"].values
    matters = model > trust.NOISE_FACTOR * (tol or 1e-6)
    return (matters & (model >= trust.TRIVIAL_SHARE * trivial)).any(axis=1)


def _time_average(errors: Errors) -> np.ndarray:
    counted = ~np.isnan(errors[CURVES])
    mean = errors[CURVES].sum(axis=1, where=counted) / counted.sum(axis=1).clip(1)
    return np.where(counted.any(axis=1), mean, errors["error"])


def _snapshot_energies(compression: Compression, coefficients: np.ndarray) -> np.ndarray:
    """Return the squared norm of each snapshot of the run that each row stands for."""
    core, long = compression.core, compression.long_factor
    if long is None or compression.factors:
        times, energies = compression.factors[0], []
        for row in coefficients:
            rows = (row @ core.reshape(len(core), -1)).reshape(core.shape[1], -1)
            energies.append(((times @ (rows @ rows.T)) * times).sum(axis=1).clip(0))
        return np.array(energies)
    weights, totals = coefficients @ core, np.zeros((len(coefficients), long.shape[0]))
    if long.shape[0] == 1:
        return np.vecdot(weights, weights)[:, None]
    for (steps, *_), tile in long.tiles():  # time is in the long basis
        for step, snapshot in enumerate(
            tile.reshape(*tile.shape[:2], -1).swapaxes(0, 1), steps.start
        ):
            totals[:, step] += np.vecdot(weights @ (snapshot @ snapshot.T), weights).clip(0)
    return totals


def _mean_energies(surrogate: Surrogate) -> np.ndarray:
    """Return the energy of each run's spatial means, as the projection on a uniform field."""
    compression, field = surrogate.compression, surrogate.field
    core, long = compression.core, compression.long_factor
    uniform = np.ones(field.tensor_shape[1:]) * (
        1 if field.root_weights is None else field.root_weights
    )
    if compression.mask is not None:
        uniform = uniform * ~compression.mask
    uniform = np.asarray(uniform / np.linalg.norm(uniform))
    if long is None:
        direction = multiply(uniform, [factor.T for factor in compression.factors[1:]])
        means = core.reshape(*core.shape[:2], -1) @ direction.ravel()
    else:
        leading = len(long.shape) - uniform.ndim  # 1 if time is in the long basis
        direction = np.zeros((long.rank, *long.shape[:leading]))
        for box, tile in long.tiles():
            part = np.tensordot(tile, uniform[box[leading:]], uniform.ndim)
            direction[(slice(None), *box[:leading])] += part
        means = core @ direction
    return np.square(compression.coefficients @ means).sum(axis=1)
