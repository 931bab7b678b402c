"""A calibration's result, as users hold it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_rom.errors import format_value


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` found. Print it for a summary.

    Attributes
    ----------
    best : dict
        The most probable value of each parameter.
    samples : xarray.Dataset
        Samples of the posterior: a variable for each parameter, with dims ``(chain, draw)``, as
        ArviZ takes them.
    intervals : dict
        For each free parameter, the range that holds the middle 90 % of the samples.
    solutions : list of dict
        `best`, and any separate points that fit about as well.
    fit : pandas.DataFrame
        A row for each measurement: its ``field`` and place, ``value`` and ``noise``; the
        ``prediction`` at `best` and its ``model_error``; and the ``spread`` of the predictions over
        the samples. The last two are standard deviations, as is the ``discrepancy``, if that is
        allowed for. A noise that was unknown is given as it was inferred.
    converged : bool
        Whether the chains agree, and are 25 autocorrelation times long.
    notes : list of str
        What deserves attention, in sentences. Each is also a warning.

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
    >>> found = dask_rom.calibrate(model, {"time": [0.5, 1], "u": [0.497, 0.247]}, noise=0.005)
    >>> [round(end, 1) for end in found.intervals["a"]], found.converged, found.notes
    ([1.4, 1.4], True, [])
    """

    best: dict[str, Any]
    samples: xr.Dataset
    intervals: dict[str, tuple[float, float]]
    solutions: list[dict[str, Any]]
    fit: pd.DataFrame
    converged: bool
    notes: list[str]

    @property
    def misfit(self) -> float:
        """The root mean square of the best fit's misses, each over its noise; about 1 is good."""
        misses = (self.fit["prediction"] - self.fit["value"]) / self.fit["noise"]
        return float(np.sqrt(np.mean(misses**2)))

    def __repr__(self) -> str:
        width, lines = max(map(len, self.best)), ["<dask_rom.Calibration>"]
        for name, value in self.best.items():
            ends = self.intervals.get(name)
            spread = "90 % from {:.6g} to {:.6g}".format(*ends) if ends else "fixed"
            lines.append(f"  {name:<{width}}  {format_value(value, 6):<11}  {spread}")
        lines.append(f"  {len(self.fit)} measurements, missed by {self.misfit:.2g} times the noise")
        for field in self.fit.attrs.get("_inferred", ()):
            noise = self.fit["noise"][self.fit["field"] == field].max()
            lines.append(f"  the noise of {field} is inferred to be {noise:.2g}")
        return "\n".join([*lines, *(f"  {note}" for note in self.notes)])
