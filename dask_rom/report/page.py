"""The self-contained HTML report."""

import base64
import logging
import warnings
from importlib.resources import files

import jinja2
import matplotlib
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dask_rom.analysis.sensitivity import sensitivity
from dask_rom.errors import DaskRomWarning
from dask_rom.logs import stage
from dask_rom.model import summary
from dask_rom.model.fitted import FittedModel
from dask_rom.model.judging.assessment import Assessment, assess
from dask_rom.model.model import Model, fitted_of
from dask_rom.predictors.protocol import Cost
from dask_rom.report import figures
from dask_rom.report.analysis_figures import plot_sensitivity
from dask_rom.report.panels import png
from dask_rom.report.shapes import bent_meshes
from dask_rom.report.verdict import verdict
from dask_rom.report.viewer_data import not_shown, viewer_data
from dask_rom.store.location import Location, StorageOptions, Url

logger = logging.getLogger(__name__)

_ASSETS = files("dask_rom.report") / "assets"
#: Samples for the Sobol indices, by the cost of a prediction, so that the page takes seconds.
_SAMPLES = {Cost.ROW: 1024, Cost.PATH: 256, Cost.INTEGRATION: 32}


def write_report(
    model: Model,
    path: Url | Location,
    snapshots: xr.Dataset | None = None,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Write one HTML page about a model. It works offline, and stays under 10 MB.

    Parameters
    ----------
    model : Model
    path : str or path
        A path or fsspec URL.
    snapshots : xarray.Dataset, optional
        True runs to compare with. Without them, each run is predicted from the others.
    overwrite : bool
        Replace an existing file.
    storage_options : mapping, optional
        Passed to fsspec.

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
    >>> dask_rom.write_report(model, "report.html", overwrite=True)
    """
    fitted = fitted_of(model)
    location = Location.of(path, storage_options)
    location.check_vacant(overwrite=overwrite)
    can_assess = snapshots is not None or fitted.run_count > 1
    write_page(fitted, assess(fitted, snapshots) if can_assess else None, location, None)


@stage(logger, "Writing the report")
def write_page(
    model: FittedModel,
    assessment: Assessment | None,
    location: Location,
    solver_seconds: float | None,
) -> None:
    """Write the report of a validation that is already made."""
    plots = {
        "The reference mesh in the runs' shapes": bent_meshes(model) if model.has_shapes else None,
        "Error over the parameters": figures.error_over_parameters(model, assessment)
        if model.run_count > 1
        else None,
        "Which parameters matter": _sensitivity(model),
        "Error over time": figures.error_over_time(model, assessment) if assessment else None,
        "Singular values and ranks": figures.plot_singular_values(Model(model)),
    }
    doubts = (assessment and assessment.warning, summary.trust_warning(model))
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    page = environment.from_string((_ASSETS / "page.html").read_text("utf-8")).render(
        fields=list(model.fields),
        warning=next(filter(None, doubts), None),
        verdict=verdict(model, assessment, solver_seconds),
        not_shown=not_shown(model, assessment),
        is_left_out=assessment is not None and assessment.snapshots is None,
        plots={
            title: base64.b64encode(png(plot)).decode() for title, plot in plots.items() if plot
        },
        facts=summary.facts(model),
        data={"fields": viewer_data(model, assessment), "palettes": _palettes()},
        script=(_ASSETS / "viewer.js").read_text("utf-8"),
    )
    location.write(page.encode())


def write_picture(model: FittedModel, assessment: Assessment | None, location: Location) -> None:
    """Write the last snapshot of the worst run beside its prediction, as a PNG."""
    run = (
        int(assessment.errors["error"].fillna(0).max("field").values.argmax()) if assessment else 0
    )
    location.write(
        png(
            figures.plot_comparison(
                Model(model), assessment.snapshots if assessment else None, run=run
            )
        )
    )


def _sensitivity(model: FittedModel) -> Figure | None:
    if len(model.reach.differing) < 2 or model.design.space.shape:
        return None
    with warnings.catch_warnings(action="ignore", category=DaskRomWarning):  # the verdict has them
        return plot_sensitivity(sensitivity(Model(model), samples=_SAMPLES[model.cost]))


def _palettes() -> dict[str, list[list[int]]]:
    maps = {"values": "viridis", "difference": "RdBu_r", "deviation": "magma"}
    return {
        use: matplotlib.colormaps[name](np.arange(256), bytes=True).tolist()
        for use, name in maps.items()
    }
