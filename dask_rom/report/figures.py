"""The report's figures. They are made without pyplot, so they need no display."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dask_rom.errors import InputError, format_point, unknown
from dask_rom.model.fitted import FittedModel
from dask_rom.model.judging.assessment import Assessment, assess
from dask_rom.model.judging.same_grid import on_same_grid
from dask_rom.model.model import Model, fitted_of
from dask_rom.report.frames import Scene
from dask_rom.report.panels import as_plain_text, panels_for
from dask_rom.report.sweeps import Sweep, sweep_names
from dask_rom.report.views import PlotAxis, label
from dask_rom.snapshots.layout import with_run_dim
from dask_rom.tensor.indexing import spread

#: More lines cannot be told apart.
_MOST_CURVES = 8
#: A logarithmic axis cannot show an error of zero.
_FLOOR = 1e-16
#: Enough points for an estimate to show its dip at each run.
_LINE_POINTS = 241


def plot_comparison(
    model: Model,
    snapshots: xr.Dataset | None = None,
    *,
    field: str | None = None,
    run: int = 0,
    step: int = -1,
) -> Figure:
    """Draw a simulation, its prediction on the same colour scale, and their difference.

    Parameters
    ----------
    model : Model
    snapshots : xarray.Dataset, optional
        True runs. Without them, a training run is shown beside its prediction from the others.
    field : str, optional
        By default, the first.
    run, step : int
        The positions of the run and of the snapshot.

    Returns
    -------
    matplotlib.figure.Figure
        A volume is shown by its middle slice, and a vector by its first component.

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
    >>> dask_rom.plot_comparison(model, run=3).savefig("comparison.png")
    """
    fitted = fitted_of(model)
    name = next(iter(fitted.fields)) if field is None else field
    if name not in fitted.fields:
        raise unknown("field", name, fitted.fields)
    scene, design = Scene.of(fitted, name, 256), fitted.design
    if snapshots is not None:
        snapshots = with_run_dim(snapshots, fitted.design.names)
        snapshots = on_same_grid([scene.field_model.field], fitted.layout, snapshots)
        design = fitted.design.of_others(snapshots)
    runs, times = design.count, len(scene.time.positions)
    if not (-runs <= run < runs and -times <= step < times):
        raise InputError(
            f"There are {runs} runs of {times} snapshots; run={run}, step={step} is not one."
        )
    steps = np.arange(times) if scene.is_series else np.array([step % times])
    truth, predicted = scene.pair(snapshots, design, run % runs, steps)
    moment = (
        ""
        if scene.is_series or times == 1
        else f"{scene.time.label} = {scene.time.positions[step]:.6g}"
    )
    title = ", ".join(
        filter(None, [design.space.label(design.points[run]), moment, scene.view.caption])
    )
    quantity = label(name, scene.field_model.field.attrs)
    prediction = (
        "prediction" if snapshots is not None or runs == 1 else "prediction from the other runs"
    )
    if len(scene.view.axes) == 2:
        places = scene.places(snapshots, design, run % runs)
        figure = _pictures(scene.view.axes, places, truth[0], predicted[0], quantity, prediction)
    else:
        axis = scene.time if scene.is_series else scene.view.axes[0]
        figure = _lines(axis, truth.ravel(), predicted.ravel(), quantity, prediction)
    figure.suptitle(title or name)
    return as_plain_text(figure)


def plot_error_over_time(model: Model, snapshots: xr.Dataset | None = None) -> Figure:
    """Draw each snapshot's relative error, for each field that has time.

    Parameters
    ----------
    model : Model
    snapshots : xarray.Dataset, optional
        True runs, which are read once. Without them, leave-one-out errors are drawn.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
    >>> dask_rom.plot_error_over_time(model).savefig("errors.png")
    """
    fitted = fitted_of(model)
    figure = error_over_time(fitted, assess(fitted, snapshots))
    if figure is None:
        raise InputError("The fields are steady, so there is no error over time.")
    return figure


def plot_error_over_parameters(model: Model, snapshots: xr.Dataset | None = None) -> Figure:
    """Draw errors against each parameter, with the training runs marked.

    Parameters
    ----------
    model : Model
    snapshots : xarray.Dataset, optional
        True runs, whose errors are added to the estimated and leave-one-out ones.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
    >>> dask_rom.plot_error_over_parameters(model).savefig("errors.png")
    """
    fitted = fitted_of(model)
    if fitted.run_count < 2:
        raise InputError("A model of one run has no error over parameters.")
    return error_over_parameters(fitted, None if snapshots is None else assess(fitted, snapshots))


def plot_singular_values(model: Model) -> Figure:
    """Draw the decay of each mode's singular values, with its rank marked.

    Values far below `tol` are those left after the first truncations, or rounding noise.

    Parameters
    ----------
    model : Model

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
    >>> dask_rom.plot_singular_values(model).savefig("values.png")
    """
    fitted = fitted_of(model)
    figure, panels = panels_for(fitted.fields)
    for name, axes in panels:
        field_model = fitted.fields[name]
        compression = field_model.compressed
        dims = ["run", *(" × ".join(dims) for dims, _, _ in compression.modes)]
        for dim, values, rank in zip(
            dims, compression.singular_values, compression.core.shape, strict=True
        ):
            if dim:
                shares = (values / (values[0] or 1)).clip(_FLOOR)
                numbers = np.arange(1, len(values) + 1)
                [line] = axes.semilogy(
                    numbers, shares, ".-", markersize=3, label=f"{dim}: rank {rank}"
                )
                axes.plot(
                    rank,
                    shares[rank - 1],
                    "o",
                    color=line.get_color(),
                    fillstyle="none",
                    markersize=9,
                )
        axes.set(title=name, xlabel="number", ylabel="singular value / largest")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.legend(fontsize="small")
    return as_plain_text(figure)


def error_over_time(model: FittedModel, assessment: Assessment) -> Figure | None:
    """Draw an assessment's curves: of many runs, those from best to worst."""
    names = [name for name in assessment.curves if not model.layout.fields[name].is_steady]
    if not names:
        return None
    figure, panels = panels_for(names)
    for name, axes in panels:
        time = Scene.of(model, name, 16).time
        curves = assessment.curves[name]
        ranked = np.argsort(assessment.errors["error"].sel(field=name).values)
        steps = spread(len(time.positions), 1000)
        for run in np.sort(ranked[spread(len(ranked), _MOST_CURVES)]):
            point = format_point(dict(list(assessment.design.point(run).items())[:3]), 4)
            axes.semilogy(
                time.positions[steps], curves[run, steps].clip(_FLOOR), label=point or f"run {run}"
            )
        axes.set(title=name, xlabel=time.label, ylabel="relative error of the snapshot")
        axes.legend(fontsize="x-small")
    return as_plain_text(figure)


def error_over_parameters(model: FittedModel, assessment: Assessment | None) -> Figure:
    """Draw the errors of the worst field, in a panel per parameter."""
    design, field_models, names = model.design, model.fields.values(), sweep_names(model.reach)
    left_out = np.max([one.left_out_errors for one in field_models], axis=0).clip(_FLOOR)
    figure, panels = panels_for(names)
    for name, axes in panels:
        sweep = Sweep.of(model, name, _LINE_POINTS)
        if name not in design.space.fields:  # whose only known values are the runs' own
            line = np.tile(model.reach.typical, (len(sweep.values), 1))
            line[:, sweep.columns] = sweep.values
            estimates = np.max([one.evaluate(line).errors for one in field_models], axis=0)
            where = "estimated" if len(names) == 1 else "estimated, others at their median"
            style = "C0_" if sweep.texts else "C0"
            axes.plot(sweep.places(line), estimates.clip(_FLOOR), style, markersize=20, label=where)
        size, places = 6 if len(left_out) < 50 else 2.5, sweep.places(design.points)
        axes.semilogy(places, left_out, "C1o", markersize=size, label="training run, left out")
        if assessment and assessment.snapshots is not None:
            errors = assessment.errors["error"].max("field").values.clip(_FLOOR)
            measured = sweep.places(assessment.design.points)
            axes.plot(measured, errors, "C2*", markersize=1.8 * size, label="measured")
        axes.plot(places, 0 * places, "k|", transform=axes.get_xaxis_transform(), markersize=12)
        axes.set(xlabel=sweep.axis_label, ylabel="relative error, worst field")
        if name in design.space.categories:
            axes.set_xticks(sweep.places(line), sweep.texts, rotation=30)
        elif name in model.log_parameters:
            axes.set_xscale("log")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=3,
        fontsize="small",
    )
    return as_plain_text(figure)


def _pictures(
    axes: tuple[PlotAxis, ...],
    places: np.ndarray | None,
    truth: np.ndarray,
    predicted: np.ndarray,
    quantity: str,
    prediction: str,
) -> Figure:
    x, y = axes
    ratio = np.ptp(y.positions) / np.ptp(x.positions)
    figure = Figure(figsize=(12, 1.3 + 2.7 * float(np.clip(ratio, 0.4, 1.2))), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    both = np.ma.masked_invalid([truth, predicted])
    shared = {"vmin": both.min(), "vmax": both.max(), "cmap": "viridis"}
    reach = np.abs(both[1] - both[0]).max() or 1.0
    contents = [
        ("simulation", truth, shared),
        (prediction, predicted, shared),
        ("difference", predicted - truth, {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}),
    ]
    extent = (*x.positions[[0, -1]], *y.positions[[0, -1]])
    images = []
    for panel, (title, values, colours) in zip(panels, contents, strict=True):
        aspect = "equal" if 0.4 <= ratio <= 1.2 else "auto"
        images.append(
            panel.imshow(values.T, origin="lower", extent=extent, **colours)
            if places is None
            else panel.pcolormesh(*places, values[:-1, :-1], **colours)
        )
        if places is not None:  # pixels outside the mesh may lie anywhere
            xlim, ylim = ((one.min(), one.max()) for one in places[:, np.isfinite(truth)])
            panel.set(xlim=xlim, ylim=ylim)
        panel.set(aspect=aspect, title=title, xlabel=x.label, facecolor="0.85")
    panels[0].set_ylabel(y.label)
    figure.colorbar(images[0], ax=panels[:2], label=quantity)
    figure.colorbar(images[2], ax=panels[2])
    return figure


def _lines(
    axis: PlotAxis, truth: np.ndarray, predicted: np.ndarray, quantity: str, prediction: str
) -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    both, difference = figure.subplots(1, 2)
    marker = "o" if len(truth) < 20 else ""
    both.plot(axis.positions, truth, marker=marker, label="simulation")
    both.plot(axis.positions, predicted, "--", marker=marker, label=prediction)
    both.set(xlabel=axis.label, ylabel=quantity)
    both.legend()
    difference.plot(axis.positions, predicted - truth, marker=marker, color="C3")
    difference.set(xlabel=axis.label, title="difference")
    return figure
