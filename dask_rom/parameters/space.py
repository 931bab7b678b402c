"""The parameter space: between points as users write them, and the rows that predictors see."""

from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from dask_rom.errors import InputError, unknown, warn
from dask_rom.headings import other_spelling
from dask_rom.parameters.kinds import KINDS, Number, Parameter
from dask_rom.parameters.points import Points
from dask_rom.parameters.shapes import ShapeInput
from dask_rom.store.units import units_of

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """The parameters of some training runs. A point's *row* is all their columns, side by side."""

    parameters: tuple[Parameter, ...]
    #: Of those parameters that have one.
    units: Mapping[str, str]
    #: If the shape is an input. Its columns come last.
    shape: ShapeInput | None = None

    @classmethod
    def of(
        cls, runs: xr.Dataset, names: Sequence[str], shape: ShapeInput | None = None
    ) -> "ParameterSpace":
        """Return the space that these variables of the runs span."""
        if len(set(names)) < len(names):
            raise InputError(f"A parameter is named twice in {list(names)}.")
        parameters = []
        for name in names:
            values = (
                runs[name] if runs[name].dims else runs[name].expand_dims(run=runs.sizes["run"])
            )
            if not (parameter := next(filter(None, (kind(name, values) for kind in KINDS)), None)):
                raise InputError(f"The parameter {name!r} is {values.dtype}, not real numbers.")
            parameters.append(parameter)
        return cls(tuple(parameters), units_of({name: runs[name] for name in names}), shape)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(one.name for one in self.parameters)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The names of a row's columns."""
        own = tuple(column for one in self.parameters for column in one.columns)
        return own + (self.shape.columns if self.shape else ())

    @cached_property
    def is_mode(self) -> np.ndarray:
        """Which columns are the shape's."""
        return np.arange(len(self.columns)) >= sum(len(one.columns) for one in self.parameters)

    @cached_property
    def numbers(self) -> dict[str, np.ndarray]:
        """The training values of those parameters that are plain numbers."""
        return {one.name: one.values for one in self.parameters if isinstance(one, Number)}

    def check_numbers(self, purpose: str, *, takes_modes: bool = False) -> None:
        """Raise unless every parameter is a plain number. The purpose may take a shape's modes."""
        others = [name for name in self.names if name not in self.numbers]
        if others := others + ([self.shape.name] if self.shape and not takes_modes else []):
            raise InputError(f"{purpose} needs parameters that are numbers, unlike {others[0]!r}.")

    def by_own_names(self, given: Mapping[str, T], also: Container[str] = ()) -> dict[str, T]:
        """Return what is given for parameters, with ``T (K)`` taken for ``T``, or the reverse.

        Names that are `also` known, such as those of columns, stay as they are.
        """
        own = {
            name: name if name in self.names or name in also else self._called(name)
            for name in given
        }
        if len(set(own.values())) < len(own):
            raise InputError(f"A parameter is given twice among {', '.join(given)}.")
        return {own[name]: value for name, value in given.items()}

    def encode(self, points: Points) -> tuple[np.ndarray, bool]:
        """Return points as rows, and whether they are a batch. A constant may be omitted."""
        if not hasattr(points, "keys"):
            return self._encode_list(list(points) if isinstance(points, Iterable) else []), True
        given: dict[str, Any] = dict(points)  # type: ignore[arg-type]
        modes = [self._encode_shape(self.shape, given)] if self.shape else []
        return self.joined(self.by_own_names(given), *modes)

    def joined(self, given: Mapping[str, Any], *modes: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return as `encode` does, given the parameters by name, and any shape as its columns."""
        parts = []
        for one in self.parameters:
            if one.name not in given and (one.values != one.values[0]).any():
                raise InputError(
                    f"No value for {one.name}. The parameters are {', '.join(self.names)}."
                )
            parts.append(one.encode(given.get(one.name, one.values[0])))
        parts += modes
        lengths = {len(part) for part in parts if part.ndim > 1}
        if len(lengths) > 1:
            raise InputError(f"The lists of values must be equally long, not {sorted(lengths)}.")
        rows = np.empty((max(lengths, default=1), len(self.columns)))
        of_modes = slice(len(self.columns) - self.is_mode.sum(), None)
        for columns, part in zip([*self._slices, of_modes], parts, strict=False):
            rows[:, columns] = part
        return rows, bool(lengths)

    def decode(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Return each parameter's values in these rows."""
        pairs = zip(self.parameters, self._slices, strict=True)
        return {one.name: one.decode(rows[:, columns]) for one, columns in pairs}

    def nearest(self, rows: np.ndarray) -> np.ndarray:
        """Return the rows of the nearest points that the parameters can take."""
        return self.joined(self.decode(rows), *[rows[:, self.is_mode]] * bool(self.shape))[0]

    def point(self, row: np.ndarray) -> dict[str, Any]:
        """Return one row as users write it."""
        return {name: values.tolist()[0] for name, values in self.decode(row[None]).items()}

    def label(self, row: np.ndarray, digits: int = 10) -> str:
        """Write a row as messages show it: ``a=1, b=0.5``."""
        pairs = zip(self.parameters, self.point(row).values(), strict=True)
        labels = [f"{one.name}={one.label(value, digits)}" for one, value in pairs]
        return ", ".join([*labels, *["this shape"] * bool(self.shape)])

    def spans(self, digits: int = 6) -> dict[str, str]:
        """Say for each parameter which values the training runs have."""
        return {one.name: one.span(digits) for one in self.parameters}

    @cached_property
    def _slices(self) -> list[slice]:
        edges = np.cumsum([0, *(len(one.columns) for one in self.parameters)]).tolist()
        return list(map(slice, edges, edges[1:]))

    def _encode_shape(self, shape: ShapeInput, given: dict[str, Any]) -> np.ndarray:
        """Take the shape out of a point, and with it the numbers that it stands for."""
        if shape.name not in given:
            raise InputError(
                f"The model's input is the shape. Give mesh= (--mesh), or {shape.name} itself."
            )
        if implied := [name for name in shape.implied if given.pop(name, None) is not None]:
            warn(
                f"The model takes the shape in place of {', '.join(implied)}, and ignores what is "
                "given for that. If it can differ for one shape, the prediction and its estimate "
                f"are wrong: fit with parameters={[*self.names, *implied]}."
            )
        return shape.encode(given.pop(shape.name))

    def _called(self, name: str) -> str:
        units = {own: self.units.get(own, "") for own in self.names}
        if (own := other_spelling(name, units)) is None:
            raise unknown("parameter", name, self.names)
        return own

    def _encode_list(self, points: list[Any]) -> np.ndarray:
        if not points or not all(isinstance(point, Mapping) for point in points):
            example = {one.name: one.values.tolist()[0] for one in self.parameters}
            raise InputError(f"Give the parameters as a dict like {example}, or a list of them.")
        if points[0] and all(point.keys() == points[0].keys() for point in points):  # all at once
            with suppress(ValueError):
                return self.encode({name: [p[name] for p in points] for name in points[0]})[0]
        return np.vstack([self.encode(point)[0] for point in points])
