"""Histories that force learned dynamics for longer than the runs lasted."""

from typing import Any

import numpy as np

from dask_rom.errors import InputError
from dask_rom.model.fitted import FittedModel
from dask_rom.parameters.fields import forcing_of


def cut_to_runs(model: FittedModel, points: Any) -> tuple[Any, np.ndarray]:
    """Return points whose histories end with the runs, and the rest as ``(point, time, channel)``.

    The rest has one row if it is that of all the points.
    """
    if isinstance(points, list | tuple) and all(hasattr(one, "keys") for one in points) and points:
        cuts, rests = zip(*(cut_to_runs(model, one) for one in points), strict=True)
        _check_lengths(rests)
        return list(cuts), np.concatenate(rests)
    forcings = model.design.space.forcings
    if not hasattr(points, "keys") or not all(name in points for name in forcings):
        return points, np.empty((1, 0, 0))  # which encoding will refuse
    cut, parts = dict(points), []
    for name, field in forcings.items():
        runs, is_batch = field.grid.arranged(points[name], may_be_longer=True)
        count = field.grid.sizes["time"]
        cut[name] = runs.isel(time=slice(count), run=slice(None) if is_batch else 0)
        parts.append(forcing_of(runs)[:, count:])
    _check_lengths(parts)
    rows = max(map(len, parts))
    whole = [np.broadcast_to(one, (rows, *one.shape[1:])) for one in parts if len(one) in (1, rows)]
    return cut, np.concatenate(whole, axis=2)


def _check_lengths(rests: Any) -> None:
    if len({one.shape[1] for one in rests}) > 1:
        raise InputError("All the histories of one prediction must be equally long.")
