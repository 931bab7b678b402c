"""Everything in a model. The layers above work with this; users have it inside a `Model`."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
import xarray as xr

from dask_rom.errors import InputError
from dask_rom.formats.cells import POSITION
from dask_rom.parameters.design import Design
from dask_rom.predictors.dynamics.requirements import could_learn
from dask_rom.predictors.field_model import FieldModel
from dask_rom.predictors.protocol import Cost
from dask_rom.snapshots.layout import Layout
from dask_rom.snapshots.times import time_values

if TYPE_CHECKING:
    from dask_rom.model.outputs.given_shape import Shapes

Method = Literal["one-pass", "paper"]


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A model's fields, with their coordinates and how they were compressed."""

    layout: Layout
    fields: dict[str, FieldModel]
    method: Method
    #: The relative error that is guaranteed for each run, if the method guarantees one.
    tol: float | None
    #: Why the model does not have the predictor that was asked for.
    fallback: str | None = None

    @property
    def design(self) -> Design:
        """The parameters of the training runs."""
        return self.layout.design

    @property
    def reach(self) -> Design:
        """The runs within whose range it interpolates: those, and any cheap ones."""
        return self.design.reach

    @property
    def run_count(self) -> int:
        """The number of training runs."""
        return self.design.count

    @property
    def cost(self) -> Cost:
        """That of the slowest field."""
        return max(field.predictor.cost for field in self.fields.values())

    @property
    def can_forecast(self) -> bool:
        """Whether the fields with time go on past the last snapshot by themselves."""
        return self.cost is Cost.INTEGRATION and not self.is_forced

    @property
    def is_forced(self) -> bool:
        """Whether they go on for as long as the histories that force them."""
        return self.cost is Cost.INTEGRATION and bool(self.design.space.forcings)

    @cached_property
    def might_gain_by_dynamics(self) -> bool:
        """Whether its dynamics have not been tried, and nothing speaks against trying."""
        is_untried = self.cost < Cost.INTEGRATION and not self.fallback
        return is_untried and self.reach.count == self.run_count and could_learn(self.layout)

    @property
    def saved_times(self) -> np.ndarray:
        """The times of the snapshots, or else their numbers; an error if all fields are steady."""
        unsteady = [field for field in self.layout.fields.values() if not field.is_steady]
        if not unsteady:
            raise InputError("Times were given, but the model has no dim called time.")
        return time_values(self.layout.coordinates, unsteady[0].shape[0])

    @property
    def log_parameters(self) -> tuple[str, ...]:
        """The parameters that are best shown on a logarithmic scale."""
        return next(iter(self.fields.values())).predictor.scaling.log

    @property
    def useful_tol(self) -> float | None:
        """The loosest tolerance that would hardly change any field's predictions, if known."""
        useful = [field.useful_tol for field in self.fields.values()]
        return None if None in useful else min(filter(None, useful))

    @property
    def has_shapes(self) -> bool:
        """Whether it predicts how a reference mesh is bent."""
        return self.layout.is_morphed and POSITION in self.fields

    @cached_property
    def shapes(self) -> "Shapes":
        """What it knows of its runs' shapes; an error if they all had one mesh."""
        from dask_rom.model.outputs.given_shape import Shapes  # slow to import

        if POSITION not in self.fields:
            raise InputError(
                f"The model has no field {POSITION}, so it predicts on its own mesh alone. For "
                "other meshes, ingest the runs with --morph (morph=True), and fit that field too."
            )
        return Shapes(self.layout, self.fields[POSITION])

    @cached_property
    def fixed_coordinates(self) -> xr.Dataset:
        """The coordinates and attributes that every prediction has."""
        of_inputs = {dim for one in self.design.space.fields.values() for dim in one.grid.sizes}
        of_inputs -= {dim for one in self.layout.fields.values() for dim in one.dims}
        return self.layout.coordinates.drop_dims(["run", *of_inputs], errors="ignore")
