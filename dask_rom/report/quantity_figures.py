"""The figures of an optimisation and of a propagation."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dask_rom.analysis.optimization import Optimization
from dask_rom.errors import InputError
from dask_rom.report.panels import as_plain_text, panels_for
from dask_rom.report.views import axis_of, label, view_of
from dask_rom.snapshots.layout import FieldLayout

#: Enough bins to show the shape of a histogram.
_BINS = 40
#: Tails of this probability would be too low to see in it.
_UNSEEN = 1e-4
#: A field is drawn with at most this many pixels along a side.
_PIXELS = 200
#: More fields would be too small to read.
_MOST_FIELDS = 3
#: Settings that span this factor are drawn on a logarithmic axis.
_WIDE = 100


def plot_optimization(optimization: Optimization) -> Figure:
    """Draw the quantity as each parameter alone moves away from the optimum.

    Parameters
    ----------
    optimization : Optimization

    Returns
    -------
    matplotlib.figure.Figure
        Of many parameters it shows the first six.

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(0, 1, 9)), "x": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=1 + (runs.a - 0.3) ** 2 + runs.x))
    >>> found = dask_rom.optimize(model, lambda fields: fields.u.max("x"))
    >>> dask_rom.plot_optimization(found).savefig("optimization.png")
    """
    if not isinstance(optimization, Optimization):
        raise InputError(f"Expected what optimize returns, not {type(optimization).__name__}.")
    profiles = dict(list(optimization.profiles.groupby("parameter", sort=False)))
    figure, panels = panels_for(profiles, height=3.2)
    for name, axes in panels:
        own, best = profiles[name], optimization.best[name]
        settings, values, margins = np.array(own["at"].tolist()), own["value"], own["margin"]
        if isinstance(best, float):
            axes.plot(settings, values, label="predicted, with 95 %")
            axes.fill_between(settings, values - margins, values + margins, alpha=0.25)
            axes.set_xscale("log" if 0 < _WIDE * settings[0] <= settings[-1] else "linear")
        else:
            axes.errorbar(settings, values, margins, fmt="o", label="predicted, with 95 %")
            for text in axes.get_xticklabels():
                text.set_parse_math(False)
        barred = ~own["is_allowed"].to_numpy()
        if optimization.constraints.size:
            axes.plot(settings[barred], values[barred], "x", color="0.4", label="not allowed")
        axes.plot([best], [optimization.value], "C3*", markersize=13, label="the optimum", zorder=3)
        axes.set(xlabel=name, ylabel="quantity")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return as_plain_text(figure)


def plot_propagation(spread: xr.Dataset) -> Figure:
    """Draw a quantity's distribution and its tail; or the fields' mean and deviation.

    Parameters
    ----------
    spread : xarray.Dataset
        From `propagate`.

    Returns
    -------
    matplotlib.figure.Figure
        Of fields it shows the first three, at their last time.

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(0, 1, 9)), "x": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=1 + runs.a * runs.x))
    >>> spread = dask_rom.propagate(model, {"a": (0.2, 0.8)}, quantity=lambda f: f.u.max("x"))
    >>> dask_rom.plot_propagation(spread).savefig("propagation.png")
    """
    if not isinstance(spread, xr.Dataset) or "statistic" not in spread.dims:
        raise InputError("Expected the Dataset that propagate returns.")
    is_quantity = "sampled" in spread and "statistic" not in spread["sampled"].dims
    return as_plain_text(_distribution(spread) if is_quantity else _fields(spread))


def _distribution(spread: xr.Dataset) -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    body, tail = figure.subplots(1, 2)
    order = np.argsort(spread["sampled"].values)
    values, weights = spread["sampled"].values[order], spread["weight"].values[order]
    low, high = np.quantile(values, [_UNSEEN, 1 - _UNSEEN], weights=weights, method="inverted_cdf")
    reach = 1e-9 * max(abs(low), abs(high)) or 1  # they may all be equal
    edges = np.linspace(low - reach, high + reach, _BINS + 1)
    body.hist(values, edges.tolist(), weights=weights, alpha=0.6)
    body.set(xlabel="quantity", ylabel="probability")
    tail.step(values, np.cumsum(weights[::-1])[::-1], label="by the model")
    tail.set(xlabel="quantity", ylabel="probability of at least that", yscale="log")
    tail.grid(alpha=0.3)
    if "threshold" in spread.coords:
        at, p, low, high = (
            spread[name].item()
            for name in ("threshold", "probability", "probability_low", "probability_high")
        )
        for axes in (body, tail):
            axes.axvline(at, color="C3", linewidth=1)
        tail.set_ylim(max(tail.get_ylim()[0], _UNSEEN * high), 2)
        words = f"{p:.3g}, and with 95 % from {low:.3g} to {high:.3g}"
        tail.errorbar(at, p, [[p - low], [high - p]], fmt="C3o", capsize=4, label=words)
        tail.legend(fontsize="small", loc="lower left")
    return figure


def _fields(spread: xr.Dataset) -> Figure:
    names = [str(n) for n in spread if str(n).removesuffix("_margin") not in set(spread) - {n}]
    names = names[:_MOST_FIELDS]
    figure = Figure(figsize=(10, 3.4 * len(names)), layout="constrained")
    for name, row in zip(names, figure.subplots(len(names), 2, squeeze=False), strict=True):
        for statistic, axes in zip(("mean", "std"), row, strict=True):
            _draw(axes, spread[name].sel(statistic=statistic), spread)
            axes.set_title(f"{statistic} of {label(name, spread[name].attrs)}{axes.get_title()}")
    return figure


def _draw(axes: Axes, array: xr.DataArray, coordinates: xr.Dataset) -> None:
    """Draw a field's last snapshot; or its course in time, if it has one value."""
    layout = FieldLayout(str(array.name), tuple(map(str, array.dims)), array.shape, {})
    view, captions = view_of(layout, coordinates, _PIXELS), []
    array = array.isel(view.indices)
    time = None if layout.is_steady else axis_of(coordinates, "time", layout.shape[0])
    if not view.axes:
        axes.plot(time.positions if time else [0], array.values.ravel(), ".-")
        axes.set_xlabel(time.label if time else "")
    else:
        captions = [f"{time.label} = {time.positions[-1]:.6g}"] if time else []
        [values] = view.draw((array[-1] if time else array).values[None])
        if len(view.axes) == 1:
            axes.plot(view.axes[0].positions, values)
        else:
            axes.figure.colorbar(axes.pcolormesh(*(a.positions for a in view.axes), values.T))
            axes.set_ylabel(view.axes[1].label)
        axes.set_xlabel(view.axes[0].label)
    axes.set_title("".join(f", {text}" for text in [*captions, view.caption] if text))
