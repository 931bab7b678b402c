"""The figures of a calibration and of a sensitivity analysis."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from dask_rom.analysis.inverse.result import Calibration
from dask_rom.errors import InputError
from dask_rom.report.panels import as_plain_text, panels_for
from dask_rom.report.views import label
from dask_rom.tensor.indexing import spread

#: The most of each that a figure shows; more would be too small to read.
_MOST_PARAMETERS = 12
_MOST_BARS = 24
_MOST_FIELDS = 4
_MOST_MEASUREMENTS = 150
#: Enough bins to show the shape of a histogram.
_BINS = 30
#: More dots only blacken a scatter plot.
_DOTS = 3000


def plot_calibration(calibration: Calibration) -> Figure:
    """Draw the samples as a corner plot, and beside it the best fit to the measurements.

    Parameters
    ----------
    calibration : Calibration

    Returns
    -------
    matplotlib.figure.Figure
        Of many parameters it shows the first 12, and of many measurements an even selection.

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
    >>> found = dask_rom.calibrate(model, {"time": [0.5, 1], "u": [0.497, 0.247]}, noise=0.005)
    >>> dask_rom.plot_calibration(found).savefig("calibration.png")
    """
    if not isinstance(calibration, Calibration):
        raise InputError(f"Expected what calibrate returns, not {type(calibration).__name__}.")
    names = list(calibration.intervals)[:_MOST_PARAMETERS]
    side = max(4.5, 1.25 * len(names))
    figure = Figure(figsize=(side + 6, side), layout="constrained")
    halves = figure.add_gridspec(1, 2, width_ratios=[side, 6])
    _corner(figure.add_subfigure(halves[0]), calibration, names)
    _fit(figure.add_subfigure(halves[1]), calibration.fit)
    return as_plain_text(figure)


def _corner(figure: SubFigure, calibration: Calibration, names: list[str]) -> None:
    grid = figure.subplots(len(names), len(names), sharex="col", squeeze=False)
    columns = [calibration.samples[name].values.ravel() for name in names]
    shown = spread(len(columns[0]), _DOTS)
    for (row, column), axes in np.ndenumerate(grid):
        across, up = names[column], names[row]
        if column > row:
            axes.remove()
            continue
        if column == row:
            axes.hist(columns[column], _BINS, color="C0", alpha=0.6)
            axes.axvspan(*calibration.intervals[across], color="C0", alpha=0.12, linewidth=0)
            axes.axvline(calibration.best[across], color="C3")
            axes.set_yticks([])
        else:
            axes.plot(columns[column][shown], columns[row][shown], ".", markersize=2, alpha=0.3)
            for solution in calibration.solutions:
                axes.plot(solution[across], solution[up], "+", color="C3", markersize=10)
            axes.yaxis.set_major_locator(MaxNLocator(3))
            axes.tick_params(labelleft=column == 0)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.tick_params(labelsize="small")
        axes.tick_params("x", labelrotation=45 * (len(names) > 2))
        if row == len(names) - 1:
            axes.set_xlabel(label(across, calibration.samples[across].attrs))
        if column == 0 < row:
            axes.set_ylabel(label(up, calibration.samples[up].attrs))
    figure.suptitle("Samples, with the best fit in red and 90 % shaded", fontsize="medium")


def _fit(figure: SubFigure, fit: pd.DataFrame) -> None:
    fields = list(fit.groupby("field", sort=False))[:_MOST_FIELDS]
    *panels, misses = figure.subplots(
        len(fields) + 1, sharex=True, height_ratios=[2] * len(fields) + [1]
    )
    for axes, (name, rows) in zip(panels, fields, strict=True):
        rows = rows.iloc[spread(len(rows), _MOST_MEASUREMENTS)]
        doubt = 2 * np.hypot(rows["spread"], rows["model_error"])
        style = {"markersize": 4, "linewidth": 1}
        axes.errorbar(
            rows.index, rows["value"], 2 * rows["noise"], fmt="ko", label="measured", **style
        )
        axes.errorbar(
            rows.index + 0.2, rows["prediction"], doubt, fmt="C3s", label="best fit", **style
        )
        axes.set_ylabel(str(name))
        misses.plot(rows.index, (rows["prediction"] - rows["value"]) / rows["noise"], "C3.")
    misses.axhspan(-2, 2, color="0.9", zorder=0)
    misses.set(xlabel="measurement", ylabel="miss / noise")
    misses.xaxis.set_major_locator(MaxNLocator(integer=True))
    panels[0].legend(fontsize="small")
    figure.suptitle("The fit, with bars of two standard deviations", fontsize="medium")


def plot_sensitivity(indices: xr.Dataset) -> Figure:
    """Draw each field's Sobol indices as bars, with their 95 % confidence intervals.

    Parameters
    ----------
    indices : xarray.Dataset
        From `sensitivity`.

    Returns
    -------
    matplotlib.figure.Figure
        Of many parameters it shows the 24 that matter most.

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> a, b = np.mgrid[0:1:5j, 0:1:5j].reshape(2, -1)
    >>> runs = xr.Dataset(coords={"a": ("run", a), "b": ("run", b), "x": [0, 1, 2]})
    >>> model = dask_rom.fit(runs.assign(u=1 + runs.a + runs.b * runs.x))
    >>> dask_rom.plot_sensitivity(dask_rom.sensitivity(model)).savefig("sensitivity.png")
    """
    if not isinstance(indices, xr.Dataset) or "total_margin" not in indices:
        raise InputError("Expected the Dataset that sensitivity returns.")
    ranked = np.argsort(-indices["total"].fillna(0).max("field").values, kind="stable")[:_MOST_BARS]
    figure, panels = panels_for(indices["field"].values.tolist(), height=1.6 + 0.35 * len(ranked))
    places = np.arange(len(ranked))
    for name, axes in panels:
        own = indices.sel(field=name).isel(parameter=ranked)
        for measure, shift, words in (
            ("first_order", -0.2, "alone (first order)"),
            ("total", 0.2, "with others too (total)"),
        ):
            axes.barh(places + shift, own[measure], 0.4, xerr=own[f"{measure}_margin"], label=words)
        axes.set_yticks(places, own["parameter"].values.tolist(), parse_math=False)
        axes.set(
            title=name,
            xlabel="share of the variance",
            xlim=(0, 1.05),
            ylim=(len(places) - 0.4, -0.6),
        )
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return as_plain_text(figure)
