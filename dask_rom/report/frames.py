"""Simulated and predicted snapshots, as a view shows them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from dask_rom.formats.cells import POSITION
from dask_rom.model.fitted import FittedModel
from dask_rom.model.outputs.prediction import Batch
from dask_rom.model.outputs.uncertainty import Deviations
from dask_rom.parameters.design import Design
from dask_rom.predictors.field_model import FieldModel
from dask_rom.report.shapes import Warp
from dask_rom.report.views import PlotAxis, View, axis_of, view_of
from dask_rom.snapshots.coefficients import Coefficients
from dask_rom.tensor.indexing import spread

#: The viewer's POD modes are found from this many predictions for each mode.
_ANCHORS_PER_MODE = 2
#: The modes' weights are fitted at this many cells.
_FITTED_CELLS = 400
#: A fainter mode than this share of the first changes no colour on the page.
_FAINTEST_MODE = 1e-7


@dataclass(frozen=True, eq=False)
class Scene:
    """One field seen through a view. A field without space is drawn as a line over time."""

    field_model: FieldModel
    view: View
    time: PlotAxis
    model: FittedModel

    @classmethod
    def of(cls, model: FittedModel, name: str, pixels: int) -> "Scene":
        """Choose a field's view."""
        field, layout = model.layout.fields[name], model.layout
        time = (
            axis_of(layout.coordinates, "time", field.shape[0])
            if not field.is_steady
            else PlotAxis("", np.zeros(1))
        )
        return cls(model.fields[name], view_of(field, layout.coordinates, pixels), time, model)

    @cached_property
    def warp(self) -> Warp | None:
        """For a picture of morphed runs, what bends it into their shapes."""
        return Warp.of(self.model, self.view)

    def places(self, snapshots: xr.Dataset | None, design: Design, run: int) -> np.ndarray | None:
        """Return where the pixels lie in a run's shape, as ``(2, *picture)``; or None."""
        if (warp := self.warp) is None:
            return None
        if snapshots is None or POSITION not in snapshots:
            return warp.of_coefficients(warp.coefficients(design.points[[run]]))[0]
        own = snapshots[POSITION].variable.isel(run=[run], time=0, missing_dims="ignore")
        return warp.of_nodes(own.isel(node=warp.nodes).transpose("run", "node", ...).values)[0]

    @property
    def is_series(self) -> bool:
        """Whether a snapshot is a single number."""
        return not self.view.axes

    def expand(self, coefficients: Coefficients, steps: np.ndarray) -> list[np.ndarray]:
        """Return the frames for each row of coefficients, from one reading of the basis."""
        key = [steps, *self.view.indices.values()]
        values = self.field_model.compressed.values(coefficients, key)
        return list(map(self.view.draw, values))

    def deviations(self, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the frames of the standard deviation that the model gives at a point."""
        deviations = Deviations(Batch(self.field_model, point[None], None))
        return self.view.draw(deviations(slice(1), steps, list(self.view.indices.values()))[0])

    def modes(
        self, coefficients: Coefficients, steps: np.ndarray, most: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a few sets of frames, and for each row the weights whose sum of them shows it.

        The modes are the SVD of some rows' decoded frames, so decoding need not be linear. The
        weights are fitted at a sample of the cells (Everson and Sirovich's gappy POD).
        """
        chosen = spread(len(coefficients), _ANCHORS_PER_MODE * most)
        frames = np.array(self.expand(coefficients[chosen], steps))
        unit = np.nanmax(np.abs(frames), initial=0) or 1.0
        flat = np.nan_to_num(frames.reshape(len(frames), -1) / unit)
        mixing = np.linalg.eigh(flat @ flat.T).eigenvectors[:, ::-1][:, :most].T
        side = round(
            _FITTED_CELLS ** (1 / max(1, sum(i.size > 1 for i in self.view.indices.values())))
        )
        key = [steps, *(cells[spread(len(cells), side)] for cells in self.view.indices.values())]
        wanted = np.nan_to_num(self.field_model.compressed.values(coefficients, key) / unit)
        wanted = wanted.reshape(len(wanted), -1)
        known = wanted[chosen]
        weights = np.linalg.lstsq((mixing @ known).T, wanted.T, rcond=_FAINTEST_MODE)[0].T
        return np.tensordot(mixing, frames, 1), weights

    def pair(
        self, snapshots: xr.Dataset | None, design: Design, run: int, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a run's simulated and predicted frames.

        Without snapshots, they are the compressed run and its prediction from the other runs.
        """
        field, predictor = self.field_model.field, self.field_model.predictor
        if snapshots is None:
            own = self.field_model.compressed.coefficients[run : run + 1]
            left_out = predictor.left_out.predictions[run : run + 1] if design.count > 1 else own
            return self.expand(own, steps)[0], self.expand(left_out, steps)[0]
        array = snapshots[field.name].variable.isel(run=run)
        picked = array.isel(self.view.indices | ({} if field.is_steady else {"time": steps}))
        values = picked.transpose(*field.dims).values.astype(float)
        [predicted] = self.expand(predictor.coefficients(design.points[run : run + 1]), steps)
        return self.view.draw(values[None] if field.is_steady else values), predicted
