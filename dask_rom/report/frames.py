"""Simulated and predicted snapshots, as a view shows them."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from dask_rom.report.views import Axis, View, axis_of, view_of
from dask_rom.rom.layout import Layout, Sampling
from dask_rom.rom.surrogate import Surrogate


@dataclass(frozen=True, eq=False)
class Scene:
    """One field seen through a view. A field without space is drawn as a line over time."""

    surrogate: Surrogate
    view: View
    time: Axis

    @classmethod
    def of(cls, surrogate: Surrogate, layout: Layout, pixels: int) -> "Scene":
        """Choose the field's view."""
        field = surrogate.field
        time = (
            axis_of(layout.coordinates, "time", field.shape[0])
            if not field.is_steady
            else Axis("", np.zeros(1))
        )
        return cls(surrogate, view_of(field, layout.coordinates, pixels), time)

    @property
    def is_series(self) -> bool:
        """Whether a snapshot is a single number."""
        return not self.view.axes

    def expand(self, coefficients: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
        """Return the frames for each row of coefficients, from one reading of the basis."""
        key = [steps, *self.view.indices.values()]
        values = self.surrogate.compression.values(coefficients, key, self.surrogate.field)
        return list(map(self.view.draw, values))

    def pair(
        self, snapshots: xr.Dataset | None, sampling: Sampling, run: int, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a run's simulated and predicted frames.

        Without snapshots, they are the compressed run and its prediction from the other runs.
        """
        field, interpolant = self.surrogate.field, self.surrogate.interpolant
        if snapshots is None:
            own = interpolant.values[run]
            left_out = own - np.nan_to_num(interpolant.residuals[run])
            simulated, predicted = self.expand(np.array([own, left_out]), steps)
            return simulated, predicted
        array = snapshots[field.name].variable.isel(run=run)
        picked = array.isel(self.view.indices | ({} if field.is_steady else {"time": steps}))
        values = picked.transpose(*field.dims).values.astype(float)
        [predicted] = self.expand(self.surrogate.evaluate(sampling.points[run : run + 1])[0], steps)
        return self.view.draw(values[None] if field.is_steady else values), predicted
