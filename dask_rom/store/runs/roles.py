"""Marks on a store's variables, for what the user named as a category or an input.

A fit ignores text and predicts every field, unless it is told otherwise. With a mark, what was
named once, when the runs were stored, need not be named again.

The mark is the attribute ``dask_rom_role``, which is ``category`` or ``input``.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.store.ownership import ROLE

CATEGORY = "category"
INPUT = "input"


def is_parameter(variable: xr.Variable) -> bool:
    """Return whether a coordinate is a parameter by default: a number or a marked category."""
    is_category = variable.attrs.get(ROLE) == CATEGORY
    return variable.dims == ("run",) and (variable.dtype.kind in "fiu" or is_category)


def marked_inputs(snapshots: xr.Dataset) -> list[str]:
    """Return the variables that were stored as inputs."""
    return [str(name) for name, one in snapshots.variables.items() if one.attrs.get(ROLE) == INPUT]


def coordinates_of(
    points: Sequence[Mapping[str, Any]], attrs: Mapping[Hashable, Any] | None = None
) -> dict[str, xr.Variable]:
    """Return some points as coordinates along ``run``, which have these attributes by name."""
    columns = {}
    for name in points[0]:
        values, own = [point[name] for point in points], dict((attrs or {}).get(name, {}))
        if isinstance(values[0], str):  # as objects, so that a longer name can be appended
            columns[name] = xr.Variable("run", np.array(values, object), own | {ROLE: CATEGORY})
        else:
            columns[name] = xr.Variable("run", values, own)
    return columns
