"""A model's design in its file. The parameters' values are among the model's coordinates.

- ``categories`` gives each category's ``levels``, and as ``corners`` each level's columns.
- ``shape`` has its ``name``, its number of ``nodes``, and the numbers that it stands for, as
  ``implied``. The positions of ``shape.nodes``, times ``shape.weights``, less ``shape.mean``, are
  projected on the rows of ``shape.modes``. Those columns follow the parameters, and share the scale
  of the widest. ``shape.coefficients`` has the training runs'.
- ``inputs`` lists the fields and histories, whose columns come last; ``mask`` is a checksum of
  where one is NaN. Input i's sketch, over ``unit``, less ``input_<i>.mean``, is projected on the
  rows of ``input_<i>.modes`` and multiplied by ``input_<i>.weights``. Then come the norm of the
  rest, and a forcing's own values. ``input_<i>.values`` has those columns for each run.
- With cheap runs, the first ``good_runs`` of such rows are the good runs', and ``cheap_points`` has
  the cheap runs' columns of parameters.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.errors import FormatError
from dask_rom.parameters.design import Design
from dask_rom.parameters.fields import FieldInput
from dask_rom.parameters.shapes import ShapeInput
from dask_rom.parameters.space import Input, ParameterSpace
from dask_rom.schema import Entries, NamedArrays, check_entries, with_prefix, without_prefix

_SHAPE = "shape."
_INPUT = "input_"
_CHEAP = "cheap_points"
#: How the names of the design's arrays begin.
DESIGN_PREFIXES = (_SHAPE, _INPUT, _CHEAP)


def design_as_stored(design: Design) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return entries of the model's description, and arrays."""
    space, arrays = design.space, dict[str, np.ndarray]()
    entries: dict[str, Any] = {"parameters": space.names}
    if space.categories:
        entries["categories"] = {
            name: {"levels": one.levels.tolist(), "corners": one.corners.tolist()}
            for name, one in space.categories.items()
        }
    if space.shape:
        entries["shape"], own = space.shape.to_arrays()
        arrays |= with_prefix(_SHAPE, own)
    for number, field in enumerate(space.fields.values()):
        settings, own = field.to_arrays()
        entries.setdefault("inputs", []).append(settings)
        arrays |= with_prefix(f"{_INPUT}{number}.", own)
    if design.count < design.reach.count:
        entries["good_runs"] = design.count
    cheap = design.reach.points[design.count :, space.is_of(space.names)]
    return entries, arrays | ({_CHEAP: cheap} if cheap.size else {})


def stored_design(entries: Entries, arrays: NamedArrays, coordinates: xr.Dataset) -> Design:
    """Undo `design_as_stored`, or raise `FormatError`."""
    inputs: list[Input] = []
    if "shape" in entries:
        own, arrays = without_prefix(_SHAPE, arrays)
        inputs.append(ShapeInput.from_arrays(entries["shape"], own))
    for number, settings in enumerate(entries.get("inputs", ())):
        own, arrays = without_prefix(f"{_INPUT}{number}.", arrays)
        inputs.append(FieldInput.from_arrays(settings, own, coordinates))
    check_entries(arrays, "the arrays of the design", (), [_CHEAP])
    space = ParameterSpace.of(coordinates, entries["parameters"], inputs)
    check_entries(stored := entries.get("categories", {}), "the categories", space.categories)
    for name, one in space.categories.items():
        check_entries(stored[name], "a category", ("levels", "corners"))
        levels, corners = np.array(stored[name]["levels"]), np.array(stored[name]["corners"], float)
        if not np.isin(one.values, levels).all() or corners.shape != (len(levels), len(levels) - 1):
            raise FormatError(f"the levels of {name!r} are not those of the runs")
        space = space.with_members(replace(one, levels=levels, corners=corners))
    for name, cheap in space.decode(arrays[_CHEAP]).items() if arrays else ():
        parameter: Any = space.members[name]
        space = space.with_members(replace(parameter, values=np.append(parameter.values, cheap)))
    every = Design.of(space, 1)
    return Design(space, every.points[: entries.get("good_runs")])
