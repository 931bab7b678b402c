"""The part of a prediction that `dask-rom predict` was asked for."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from dask_rom.cli.output import Result, table
from dask_rom.errors import InputError, check_known
from dask_rom.snapshots.sampling import ESTIMATE_PREFIX


def choose(prediction: xr.Dataset, fields: list[str] | None, times: list[str] | None) -> xr.Dataset:
    """Keep these fields, and the snapshots nearest these times."""
    check_known("field", fields or (), prediction.data_vars)
    if fields:
        others = [str(name) for name in prediction.data_vars if name not in fields]
        prediction = prediction.drop_vars([*others, *(ESTIMATE_PREFIX + name for name in others)])
    if not times:
        return prediction
    if "time" not in prediction.dims:
        raise InputError("--time was given, but the model has no dim called time.")
    return prediction.isel(
        time=sorted({_nearest(prediction["time"].values, text) for text in times})
    )


def describe_prediction(prediction: xr.Dataset, parameters: Sequence[str]) -> Result:
    """List each point with its estimated errors."""
    points = {name: np.atleast_1d(prediction[name].values) for name in parameters}
    errors = {
        str(name): np.atleast_1d(prediction[f"{ESTIMATE_PREFIX}{name}"].values)
        for name in prediction.data_vars
    }
    rows, records = [[*points, *(f"estimated error of {name}" for name in errors)]], []
    for run in range(prediction.sizes.get("run", 1)):
        point, error = (
            {k: float(v[run]) for k, v in columns.items()} for columns in (points, errors)
        )
        records.append({"parameters": point, "estimated_error": error})
        rows.append([*(f"{x:.10g}" for x in point.values()), *(f"{x:.1e}" for x in error.values())])
    return {"predictions": records}, table(rows)


def describe_times(prediction: xr.Dataset) -> Result:
    """Say which snapshots were the nearest to the times asked for."""
    index = prediction["time"].to_index()
    is_numeric = index.dtype.kind in "fiu"
    shown = [f"{time:.10g}" if is_numeric else str(time) for time in index]
    return {"times": index.tolist() if is_numeric else shown}, [f"time  {', '.join(shown)}"]


def _nearest(times: np.ndarray, text: str) -> int:
    if text == "last":
        return int(times.argmax())
    try:
        if times.dtype.kind == "O":
            calendar = times[0].calendar
            wanted = xr.date_range(text, periods=1, calendar=calendar, use_cftime=True)[0]
        else:
            wanted = np.datetime64(text) if times.dtype.kind == "M" else float(text)
        gaps = np.abs(times - wanted)
    except (TypeError, ValueError):
        raise InputError(f"--time {text} is not a time like {times[0]}, or 'last'.") from None
    nearest = int(gaps.argmin())
    half_step = np.abs(np.diff(times)).max() / 2 if len(times) > 1 else gaps[0] * 0
    if not gaps[nearest] <= half_step:
        raise InputError(
            f"--time {text} is outside the model's times, {times.min()} to {times.max()}."
        )
    return nearest
