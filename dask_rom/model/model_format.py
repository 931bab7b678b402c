"""What a model file holds, entry by entry, and how an earlier version becomes the current one.

The model's group has the source's coordinates and attributes, the parameters along ``run``, and the
attribute ``dask_rom_model``. There, ``fallback`` says why dynamics or cheap runs are not used, and
a field's ``error_gain`` multiplies its estimates, to put them in its own units. The design
(`parameters.stored`) and each predictor declare their own entries. An unknown entry is refused.

Field i has these arrays, with the prefix ``field_<i>.``:

- ``core`` is orthonormal along its first axis, in which ``coefficients`` has each run's row.
- ``factor_<k>`` is the basis of mode k. Mode 0 is time, of length 1 for a steady field.
- ``long_factor``, if present, is one basis for all the axes that have no factor, and takes the
  core's last axis. A chunk of it is a tile. Since version 3 it may be float32.
- ``singular_values_<k>`` are those of the run mode and then of each factor, for runs of norm 1.
- ``compression_errors`` bounds each run's relative error.

Run j is ``2**exponent · (coefficients[j] · core) ×₀ factor_0 ×₁ factor_1 … / root_weights``, put
through the inverse of ``transform`` and clipped to ``bounds``, with NaN where ``mask`` is true.

Version 3 added shapes, categories, inputs, cheap runs, float32, and what each predictor names.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dask_rom.compression.encoding import TRANSFORMS
from dask_rom.errors import FormatError
from dask_rom.schema import Shape, check_entries, check_shapes, with_prefix

#: The prefix of the arrays that belong to a field's predictor.
PREDICTOR = "predictor."

_MODEL = ("method", "tol", "parameters", "fields")
_FIELD = (
    "name",
    "dims",
    "shape",
    "attrs",
    "exponent",
    "transform",
    "bounds",
    "error_gain",
    "predictor",
)
_PREDICTOR = ("kind", "settings")
#: Whether each method guarantees a tolerance.
_METHODS = {"one-pass": True, "paper": False}
_OPTIONAL_ARRAYS = ("mask", "root_weights")

_FIELD_1 = ("name", "dims", "shape", "attrs", "exponent", "nugget", "interpolation")
_EVIDENCE_1 = ("left_out_errors", "trivial_errors", "sizes", "misfits")


def check_model(description: Any) -> None:
    """Raise unless this describes a model."""
    check_entries(
        description, "the model", _MODEL, ("fallback", "shape", "inputs", "categories", "good_runs")
    )
    method, tol = description["method"], description["tol"]
    if method not in _METHODS or isinstance(tol, float) != _METHODS[method]:
        raise FormatError(f"the method {method!r} with the tol {tol!r} is unknown")


def check_field(description: Any, arrays: Mapping[str, Any], runs: int) -> None:
    """Raise unless this describes a field, whose arrays these are, apart from its predictor's."""
    check_entries(description, "a field", _FIELD)
    check_entries(description["predictor"], "a predictor", _PREDICTOR)
    if description["transform"] not in (None, *TRANSFORMS):
        raise FormatError(f"the transform {description['transform']!r} is unknown")
    shape = [1] * ("time" not in description["dims"]) + description["shape"]
    is_long = "long_factor" in arrays
    short = sum(name.startswith("factor_") for name in arrays) if is_long else len(shape)
    ranks = [f"rank {mode}" for mode in range(short + is_long)]
    declared: dict[str, Shape] = {
        "core": ("run rank", *ranks),
        "coefficients": (runs, "run rank"),
        "compression_errors": (runs,),
        **{f"factor_{mode}": (n, ranks[mode]) for mode, n in enumerate(shape[:short])},
        **({"long_factor": (ranks[-1], *shape[short:])} if is_long else {}),
        **{f"singular_values_{mode}": (f"values {mode}",) for mode in range(1 + len(ranks))},
    }
    check_entries(arrays, f"the arrays of {description['name']!r}", declared, _OPTIONAL_ARRAYS)
    declared["mask"] = tuple(shape[1:])
    declared["root_weights"] = tuple(f"weights {axis}" for axis in range(1, len(shape)))
    check_shapes(arrays, declared, {})


def field_from_version_1(
    description: Any, arrays: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Give a field what version 1 implied: no transform, and interpolation without bumps."""
    check_entries(description, "a field", _FIELD_1)
    description, arrays = dict(description), dict(arrays)
    settings = {name: description.pop(name) for name in ("interpolation", "nugget")}
    moved = {name: arrays.pop(name) for name in ("kernel_weights", "residuals")}
    moved |= dict(zip(_EVIDENCE_1, arrays.pop("evidence"), strict=True))
    moved["patches"] = np.array([[-1.0, 0, 0]])
    moved["bump_misfits"] = np.zeros_like(moved["residuals"])  # it predicts as it always did
    moved["bump_radii"] = np.zeros(len(moved["residuals"]))
    description |= {"transform": None, "bounds": None, "error_gain": 1.0}
    settings |= {"groups": [], "checks_grid": False}
    description["predictor"] = {"kind": "interpolation", "settings": settings}
    return description, arrays | with_prefix(PREDICTOR, moved)
