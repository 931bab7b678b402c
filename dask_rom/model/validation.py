"""Errors per run and field: by leave-one-out from the cores, or against given snapshots."""

from collections.abc import Mapping
from copy import deepcopy

import numpy as np
import xarray as xr

from dask_rom.compression.energies import mean_energies, snapshot_energies
from dask_rom.errors import InputError
from dask_rom.model.field_model import NOISE_FACTOR, FieldModel
from dask_rom.model.fitted import FittedModel
from dask_rom.predictors.trivial import TRIVIAL_SHARE, trivial_errors
from dask_rom.snapshots.sampling import Sampling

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

#: A difference of squares resolves nothing below this share of the norm.
_ROOT_ROUNDING = 1e-7
#: A snapshot with less than this share of the largest one's energy is zero but for rounding.
_ZERO_ENERGY = 1e-24
#: The paper's method has no tolerance; errors near this one are called harmless.
_PAPERS_NOISE = 1e-6


def leave_one_out(field: FieldModel) -> Errors:
    """Return the errors of predicting each run from the others, using no snapshot.

    They come from the coefficients, so they are in the norm in which `tol` holds.
    """
    compressed, left_out = field.compressed, field.predictor.left_out
    values, lost = compressed.coefficients, compressed.errors
    if len(values) < 2:
        raise InputError("Leave-one-out needs two runs or more. Validate against snapshots.")
    norms, misses = (np.linalg.norm(rows, axis=1) for rows in (values, left_out.residuals))
    nearest, mean = trivial_errors(field.runs, field.predictor.scaling)
    energies = snapshot_energies(compressed, np.vstack([left_out.residuals, values]))
    curves = list(map(over_time, *np.split(energies, 2)))
    patterns = np.sqrt((norms**2 - mean_energies(compressed)).clip(0))
    is_flat = patterns <= np.maximum(lost, _ROOT_ROUNDING) * norms
    return {
        "error": field.left_out_errors,
        # Compression's loss is known only for a whole run, so each snapshot gets the same.
        CURVES: np.hypot(curves, lost[:, None]),
        "pattern_error": np.hypot(misses, lost * norms) / np.where(is_flat, np.nan, patterns),
        "nearest_run_error": nearest,
        "mean_run_error": mean,
        "interpolation_error": left_out.errors,
        "compression_error": lost,
    }


def over_time(miss_energies: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Return each snapshot's relative error; NaN for a snapshot that is zero."""
    counted = energies > _ZERO_ENERGY * energies.max()
    return np.sqrt(miss_energies / np.where(counted, energies, np.nan))


def as_dataset(
    errors: Mapping[str, Errors],
    model: FittedModel,
    sampling: Sampling,
) -> xr.Dataset:
    """Label each field's errors, and add its compression."""
    result = xr.Dataset(coords={"field": list(errors)})
    for name, column in zip(sampling.names, sampling.points.T, strict=True):
        # A parameter may be called "error", or "field".
        label = f"{name}_parameter" if name in (*MEANINGS, "field") else name
        result.coords[label] = (
            "run",
            column.copy(),
            deepcopy(model.layout.coordinates[name].attrs),
        )
    tables = [one | {"time_averaged_error": _time_average(one)} for one in errors.values()]
    for measure in (measure for measure in MEANINGS if measure in tables[0]):
        result[measure] = (("run", "field"), np.transpose([table[measure] for table in tables]))
    for measure in ("compression_factor", "memory_saved"):
        result[measure] = ("field", [getattr(model.fields[name], measure) for name in errors])
    for measure in MEANINGS.keys() & result.data_vars.keys():
        result[measure].attrs["long_name"] = MEANINGS[measure]
    return result


def trivial_runs(errors: xr.Dataset, tol: float | None) -> np.ndarray:
    """Return for each run whether a field's error matters, and a trivial predictor matches it."""
    trivial = np.minimum(errors["nearest_run_error"].values, errors["mean_run_error"].values)
    model = errors["error"].values
    matters = model > NOISE_FACTOR * (tol or _PAPERS_NOISE)
    return (matters & (model >= TRIVIAL_SHARE * trivial)).any(axis=1)


def _time_average(errors: Errors) -> np.ndarray:
    counted = ~np.isnan(errors[CURVES])
    mean = errors[CURVES].sum(axis=1, where=counted) / counted.sum(axis=1).clip(1)
    return np.where(counted.any(axis=1), mean, errors["error"])
