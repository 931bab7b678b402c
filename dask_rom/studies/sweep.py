"""From a study's ``[sweep]`` or ``[test]`` table to its parameter points."""

import itertools
import math
import re
import warnings
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from dask_rom.errors import InputError, format_value
from dask_rom.study_table import Number, StudyTable

#: More runs are a slip of the pen; their list of points alone would fill the memory.
MAX_RUNS = 1_000_000
#: Keys of a sweep that are not parameters.
SETTINGS = ("count", "seed")


class Range(StudyTable):
    """An interval that is sampled by a Sobol sequence, evenly in the logarithm if `log`."""

    min: Number
    max: Number
    log: bool = False

    @model_validator(mode="after")
    def _is_an_interval(self) -> Self:
        if self.min >= self.max or (self.log and self.min <= 0):
            raise InputError("A range needs min < max, and with log = true also 0 < min.")
        return self

    def at(self, fractions: np.ndarray) -> np.ndarray:
        """Return the values at these fractions of the way."""
        if self.log:
            return self.min * (self.max / self.min) ** fractions
        return self.min + (self.max - self.min) * fractions


#: Text with a letter that is not the e of an exponent. Other text is read as a number.
_NAME = re.compile(r"(?!(?<=[\d.])[eE][-+]?\d+\s*$)[^\W\d_]")
_VALUES = TypeAdapter(Annotated[list[Number], Field(min_length=1)])


def _levels(listed: Any) -> list[str] | None:
    """Return a category's levels, if these are truth values, or names that are not all numbers."""
    if not isinstance(listed, list | tuple):
        return None
    if all(isinstance(one, bool) for one in listed):
        return [str(as_value(one)) for one in listed]
    is_text = all(isinstance(one, str) and one and one.isprintable() for one in listed)
    return list(listed) if is_text and any(map(_NAME.search, listed)) else None


def as_value(value: Any) -> float | str:
    """Return a parameter's value as a study has it: a float, or a category's level."""
    if isinstance(value, bool):
        return str(value).lower()
    return value if isinstance(value, str) else float(value)


def _entry(value: Any) -> Any:
    if isinstance(value, dict):
        if misplaced := sorted(value.keys() & SETTINGS):
            key = misplaced[0]
            raise InputError(f"{key} is for all the ranges, so it goes on a line of its own.")
        return Range(**value).model_dump()
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    listed = [value] if np.isscalar(value) else value
    listed = listed.tolist() if isinstance(listed, np.ndarray) else listed
    values: list[Any] = _levels(listed) or _VALUES.validate_python(listed)
    if len(set(values)) < len(values):
        repeated = next(a for a, b in itertools.pairwise(sorted(values)) if a == b)
        raise InputError(f"The value {format_value(repeated, 6)} is listed twice.")
    return values


Sweep = dict[str, Annotated[Any, BeforeValidator(_entry)]]


def swept_names(sweep: Sweep) -> list[str]:
    """Return the parameters that a sweep varies."""
    return [name for name in sweep if name not in SETTINGS]


def text_names(sweep: Sweep) -> list[str]:
    """Return the parameters that are categories."""
    return [
        name for name, one in sweep.items() if isinstance(one, list) and isinstance(one[0], str)
    ]


def sweep_points(sweep: Sweep, default_seed: int) -> list[dict[str, Any]]:
    """Return the product of the lists, each combination joined with every sample of the ranges."""
    names = swept_names(sweep)
    ranges = {name: Range(**sweep[name]) for name in names if isinstance(sweep[name], dict)}
    lists = {name: np.atleast_1d(sweep[name]).tolist() for name in names if name not in ranges}
    count, seed = sweep.get("count", 0), sweep.get("seed", default_seed)
    if not all(isinstance(setting, int) and setting >= 0 for setting in (count, seed)):
        raise InputError("count and seed must be whole numbers, and not negative.")
    if bool(ranges) != bool(count):
        raise InputError("Ranges { min = ..., max = ... } and a count of samples go together.")
    if (total := max(count, 1) * math.prod(map(len, lists.values()))) > MAX_RUNS:
        raise InputError(f"There are {total} runs; the limit is {MAX_RUNS}.")
    samples = _sobol_samples(ranges, count, seed) if ranges else [{}]
    points = (
        dict(zip(lists, values, strict=True)) | sample
        for values in itertools.product(*lists.values())
        for sample in samples
    )
    return [{name: as_value(point[name]) for name in names} for point in points] if names else []


def _sobol_samples(ranges: dict[str, Range], count: int, seed: int) -> list[dict[str, float]]:
    from scipy.stats import qmc  # slow to import, and seldom needed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        fractions = qmc.Sobol(len(ranges), rng=seed).random(count)
    columns = [span.at(column) for span, column in zip(ranges.values(), fractions.T, strict=True)]
    return [dict(zip(ranges, row, strict=True)) for row in zip(*columns, strict=True)]
