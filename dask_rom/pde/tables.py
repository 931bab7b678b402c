"""The tables that state a cross-diffusion problem, each checked on its own."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from dask_rom.errors import InputError, check_known
from dask_rom.pde.spectral import Boundary, laplacian_eigenvalues, spacing
from dask_rom.study_table import Count, Number, StudyTable, lower_case

AXES = ("x", "y", "z")
#: More snapshots are a mistyped step; their list of times alone would take a gigabyte.
MAX_SNAPSHOTS = 10**8


Expression = Annotated[Number | str, Field(union_mode="left_to_right")]


class System(StudyTable):
    """The equations. A row of `diffusion` is an equation."""

    species: tuple[str, ...] = Field(min_length=1)
    diffusion: tuple[tuple[Expression, ...], ...]
    reactions: dict[str, Expression] | Callable[..., Any]

    @model_validator(mode="after")
    def _one_equation_per_species(self) -> Self:
        count = len(self.species)
        if len(set(self.species)) < count:
            raise InputError("A species is listed twice.")
        if [len(row) for row in self.diffusion] != [count] * count:
            raise InputError(f"diffusion must be {count} rows of {count}, one per species.")
        if not callable(self.reactions):
            check_species(self.reactions, self.species, "reactions")
        return self


class Grid(StudyTable):
    """A box with evenly spaced points."""

    lengths: tuple[Annotated[Number, Field(gt=0)], ...] = Field(min_length=1, max_length=3)
    points: tuple[Annotated[Count, Field(ge=2)], ...]
    boundary: Annotated[Boundary, BeforeValidator(lower_case)] = "neumann"

    @model_validator(mode="after")
    def _one_length_per_axis(self) -> Self:
        if len(self.points) != len(self.lengths):
            raise InputError(f"There are {len(self.lengths)} lengths for {len(self.points)} axes.")
        return self

    def coordinates(self) -> dict[str, np.ndarray]:
        """Return the positions along each axis."""
        return {
            name: np.arange(n) * spacing(n, length, self.boundary)
            for name, n, length in zip(AXES, self.points, self.lengths, strict=False)
        }

    def eigenvalues(self) -> np.ndarray:
        """Return the Laplacian's eigenvalue for each spectral mode, in the grid's shape."""
        axes = zip(self.points, self.lengths, strict=True)
        return reduce(np.add.outer, [laplacian_eigenvalues(*axis, self.boundary) for axis in axes])


class Time(StudyTable):
    """The steps, and which of them are saved. t = 0 always is."""

    end: Number = Field(gt=0)
    step: Number = Field(gt=0)
    save_every: Count = Field(1, ge=1)

    @model_validator(mode="after")
    def _ends_on_a_saved_step(self) -> Self:
        intervals = self.end / self.step / self.save_every
        if intervals > MAX_SNAPSHOTS:
            raise InputError(f"More than {MAX_SNAPSHOTS} snapshots a run. Raise save_every.")
        if not math.isclose(intervals, round(intervals), rel_tol=1e-9):
            raise InputError(
                f"end = {self.end:g} is not a multiple of step * save_every = "
                f"{self.step * self.save_every:g}."
            )
        return self

    @property
    def snapshots(self) -> int:
        """The number of saved times."""
        return round(self.end / self.step / self.save_every) + 1

    def values(self) -> np.ndarray:
        """Return the saved times, each a whole number of steps."""
        return np.arange(self.snapshots) * self.save_every * self.step


class Start(StudyTable):
    """A species at t = 0: ``value + noise * rand``, with rand uniform in [0, 1)."""

    value: Expression
    noise: Expression = 0.0


def check_species(table: dict[str, Any], species: tuple[str, ...], name: str) -> None:
    """Raise unless a table has one entry for each species."""
    check_known(f"species in {name}:", table, species)
    if missing := [key for key in species if key not in table]:
        raise InputError(f"{name} has no entry for {', '.join(missing)}.")


class Initial(StudyTable):
    """The start of each species, and the seed of their noise."""

    seed: Count = 0
    species: dict[str, Start]
