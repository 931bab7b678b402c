"""Errors per run and field: by leave-one-out from the cores, or against given snapshots."""

from collections.abc import Mapping
from copy import deepcopy

import numpy as np
import xarray as xr

from dask_rom.compression.energies import mean_energies, miss_energies, snapshot_energies
from dask_rom.errors import InputError
from dask_rom.model.fitted import FittedModel
from dask_rom.parameters.design import Design
from dask_rom.predictors.field_model import FieldModel
from dask_rom.predictors.own_units import DecodedRuns, over_time
from dask_rom.predictors.trivial import TRIVIAL_SHARE, trivial_errors, trivial_left_out
from dask_rom.snapshots.coefficients import Solutions
from dask_rom.store.runs.originals import ERROR_PREFIX, GAP

MEANINGS = {
    "error": "relative Frobenius error of the run",
    "time_averaged_error": "mean of the snapshots' relative errors",
    "pattern_error": "error relative to the run minus each snapshot's spatial mean",
    "pointwise_error": "mean of the values' relative errors, for a field under a logarithm",
    "nearest_run_error": "error of using the nearest training run",
    "mean_run_error": "error of using the mean of the training runs",
    "estimated_error": "the model's own estimate of the error",
    "interpolation_error": "the part of the error that more runs would lower",
    "compression_error": "bound on the part of the error that a smaller tol would lower",
    "morph_error": "relative error of the run on its way to the reference mesh and back",
    GAP: "widest gap between the run's boundary and the bent mesh's, over the radius of its part",
    "compression_factor": "size of a run with full factors over that of its core with the bases",
    "memory_saved": "share of the training snapshots' size that the model does without",
}
#: A field's measures, each with a row per run; under CURVES, each snapshot's relative error.
Errors = dict[str, np.ndarray]
CURVES = "over_time"

#: A difference of squares resolves nothing below this share of the norm.
_ROOT_ROUNDING = 1e-7


def leave_one_out(field: FieldModel) -> Errors:
    """Return the errors of predicting each run from the others, using no snapshot.

    They come from the coefficients; under a transform or bounds, from a sample of decoded values.
    """
    compressed, left_out = field.compressed, field.predictor.left_out
    values, lost = compressed.coefficients, compressed.errors
    if len(values) < 2:
        raise InputError("Leave-one-out needs two runs or more. Validate against snapshots.")
    if not compressed.encoding.keeps_distances:
        return _decoded_leave_one_out(field)
    norms = np.linalg.norm(values, axis=1)
    nearest, mean = trivial_errors(field.runs, field.predictor.scaling)
    if (curves := left_out.curves) is None:
        assert not isinstance(left_out.predictions, Solutions)
        misses = miss_energies(compressed, left_out.predictions, values)
        # Compression's loss is known only for a whole run, so each snapshot gets the same.
        curves = np.hypot(over_time(misses, snapshot_energies(compressed, values)), lost[:, None])
    curves = np.hypot(curves, field.morph_errors[:, None])
    patterns = np.sqrt((norms**2 - mean_energies(compressed)).clip(0))
    is_flat = patterns <= np.maximum(lost, _ROOT_ROUNDING) * norms
    total = np.where(is_flat, 0, field.left_out_errors) * norms
    return {
        "error": field.left_out_errors,
        CURVES: curves,
        "pattern_error": total / np.where(is_flat, np.nan, patterns),
        "nearest_run_error": nearest,
        "mean_run_error": mean,
        "interpolation_error": left_out.errors,
        "compression_error": lost,
    }


def _decoded_leave_one_out(field: FieldModel) -> Errors:
    decoded, own = DecodedRuns(field.compressed), dict(field.decoded_left_out)
    nearest, mean = trivial_left_out(field.runs, field.predictor.scaling)
    if field.field.transform != "log":
        del own["pointwise_error"]
    return own | {
        "error": field.left_out_errors,
        "nearest_run_error": decoded.errors(nearest)["error"],
        "mean_run_error": decoded.errors(mean)["error"],
        "interpolation_error": own["error"],
        "compression_error": field.compressed.errors,
    }


def as_dataset(
    errors: Mapping[str, Errors], model: FittedModel, design: Design, runs: xr.Dataset
) -> xr.Dataset:
    """Label each field's errors, and add its compression, and what morphing the `runs` cost."""
    result = xr.Dataset(coords={"field": list(errors)})
    for name, column in design.space.decode(design.points).items():
        # A parameter may be called "error", or "field".
        label = f"{name}_parameter" if name in (*MEANINGS, "field") else name
        result.coords[label] = ("run", column, deepcopy(model.layout.coordinates[name].attrs))
    tables = [one | {"time_averaged_error": _time_average(one)} for one in errors.values()]
    for name, table in zip(errors, tables, strict=True):
        costs = {"morph_error": ERROR_PREFIX + name, GAP: GAP}
        table |= {measure: runs[key].values for measure, key in costs.items() if key in runs.coords}
    for measure in (measure for measure in MEANINGS if any(measure in table for table in tables)):
        columns = [table.get(measure, np.full(design.count, np.nan)) for table in tables]
        result[measure] = (("run", "field"), np.transpose(columns))
    for measure in ("compression_factor", "memory_saved"):
        result[measure] = ("field", [getattr(model.fields[name], measure) for name in errors])
    for measure in MEANINGS.keys() & result.data_vars.keys():
        result[measure].attrs["long_name"] = MEANINGS[measure]
    return result


def trivial_runs(errors: xr.Dataset, model: FittedModel) -> np.ndarray:
    """Return for each run whether a field's error matters, and a trivial predictor matches it."""
    trivial = np.minimum(errors["nearest_run_error"].values, errors["mean_run_error"].values)
    ours, fields = errors["error"].values, [model.fields[name] for name in errors["field"].values]
    matters = ours > [field.error_gain * field.negligible_error for field in fields]
    matters &= [not field.is_morphed_shape for field in fields]
    return (matters & (ours >= TRIVIAL_SHARE * trivial)).any(axis=1)


def _time_average(errors: Errors) -> np.ndarray:
    counted = ~np.isnan(errors[CURVES])
    mean = errors[CURVES].sum(axis=1, where=counted) / counted.sum(axis=1).clip(1)
    return np.where(counted.any(axis=1), mean, errors["error"])
