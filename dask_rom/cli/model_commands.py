"""The commands that make and use a model."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from dask_rom.cli import options as opt
from dask_rom.cli import output
from dask_rom.cli.flags import ClusterFlags, FitFlags, StorageFlags
from dask_rom.errors import InputError, warn

if TYPE_CHECKING:
    import xarray as xr

#: A smaller output is written sooner than a cluster starts.
_LARGE_OUTPUT_BYTES = 1e9


def fit(
    store: Annotated[
        str, Argument(metavar="STORE", help="A snapshot store, or a Zarr or NetCDF Dataset.")
    ],
    model: opt.ModelUrl,
    method: opt.Method = "one-pass",
    parameters: Annotated[
        str | None,
        Option(
            metavar="A,B", help="By default, the numeric coordinates along run. Text is a category."
        ),
    ] = None,
    inputs: Annotated[
        list[str] | None,
        Option(
            "--input",
            metavar="NAME",
            help="A field or a history that tells the runs apart; node_position for the shape. "
            "Repeatable.",
        ),
    ] = None,
    low_fidelity: Annotated[
        list[str] | None,
        Option(
            metavar="STORE", help="Cheap runs, which STORE corrects. Repeatable, cheapest first."
        ),
    ] = None,
    weights: Annotated[
        str | None, Option(metavar="NAME", help="A variable of cell sizes, which define the norm.")
    ] = None,
    no_checkpoint: Annotated[
        bool,
        Option(
            "--no-checkpoint", help="Keep no compressed runs beside MODEL; the fit cannot resume."
        ),
    ] = False,
    skip_failed: opt.SkipFailed = False,
    overwrite: opt.Overwrite = False,
    *,
    storage: StorageFlags,
    cluster: ClusterFlags,
    choices: FitFlags,
) -> list[output.Result]:
    """Compress snapshots into a model; run it again to resume."""
    import dask_rom
    from dask_rom.formats.readers.choice import open_dataset
    from dask_rom.model.fitting.fit import checked_tolerance
    from dask_rom.store.ownership import check_replaceable

    target, (fixed, options) = storage.at(model), choices.parsed()
    can_resume = checked_tolerance(choices.tol, method) is not None and not no_checkpoint
    checkpoint = (
        target.sibling(f"{target.name.removesuffix('.zarr')}.checkpoint") if can_resume else None
    )
    snapshots = open_dataset(storage.at(store), skip_failed=skip_failed)
    check_replaceable(target, "model", overwrite=overwrite)
    cheap = [open_dataset(storage.at(url), skip_failed=skip_failed) for url in low_fidelity or ()]
    with ExitStack() as stack:
        for runs in (snapshots, *cheap):
            stack.enter_context(runs)
        stack.enter_context(cluster.started())
        fitted = dask_rom.fit(
            snapshots,
            tol=choices.tol,
            method=method,  # type: ignore[arg-type]
            parameters=opt.names(parameters),
            inputs=inputs or None,
            low_fidelity=cheap or None,
            weights=weights,
            interpolation=fixed,
            checkpoint=checkpoint,
            **vars(options),
        )
        fitted.save(target, overwrite=overwrite)
    return [output.describe_model(fitted), output.files(model=target, checkpoint=checkpoint)]


def predict(
    model: opt.ModelUrl,
    values: Annotated[
        list[str] | None,
        Argument(
            metavar="[NAME=VALUE]...",
            help="A value for each parameter, and FILE or FILE:VARIABLE for each input.",
        ),
    ] = None,
    out: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help=".zarr, .nc, .npz, .vtu, .vtk or .pvd; without it, just the estimated error.",
        ),
    ] = None,
    points: Annotated[
        str | None, Option(metavar="TABLE", help="A table with a row per point.")
    ] = None,
    mesh: Annotated[
        str | None, Option(metavar="FILE", help="Predict on this mesh, if the runs were morphed.")
    ] = None,
    block: Annotated[
        str | None, Option(metavar="NAME", help="The block of --mesh, if it has several meshes.")
    ] = None,
    start: Annotated[
        str | None,
        Option(metavar="FILE", help="With learned dynamics, go on from the state in this file."),
    ] = None,
    time: Annotated[
        list[str] | None,
        Option(
            metavar="T",
            help="Only this time or date, or 'last'. It may lie between saved ones or, with "
            "learned dynamics, after them. Repeatable.",
        ),
    ] = None,
    field: Annotated[
        list[str] | None, Option(metavar="NAME", help="Only this field. Repeatable.")
    ] = None,
    uncertainty: Annotated[
        bool, Option("--uncertainty", help="Also write each field's standard deviation, FIELD_std.")
    ] = False,
    overwrite: opt.Overwrite = False,
    *,
    storage: StorageFlags,
    cluster: ClusterFlags,
) -> list[output.Result]:
    """Predict the fields at one parameter point, or a table of them."""
    from dask_rom.cli.choosing import choose, describe_prediction, describe_times
    from dask_rom.cli.values import read_start, read_values
    from dask_rom.formats.writers.datasets import write_dataset
    from dask_rom.model.model import load
    from dask_rom.store.units import check_same_units, units_of

    if uncertainty and not out:
        raise InputError("--uncertainty gives a value for each cell, so it needs --out FILE.")
    loaded = load(model, storage_options=storage.options)
    point = read_values(loaded, opt.pairs(values, "parameter value"), storage, opt.number)
    if points:
        from dask_rom.formats.readers.text.tables import read_table

        names = [name for name in loaded.parameters if name not in point]
        table = read_table(storage.at(points), names)
        if not table.has_header:
            columns = ", ".join(names)
            warn(f"The table has no header, so all {len(table)} rows are taken as {columns}.")
        point |= table.columns
    if block and not mesh:
        raise InputError("--block chooses within the file of --mesh, so give that too.")
    own = storage.at(mesh) if mesh else None
    state = read_start(loaded, storage.at(start)) if start else None
    fields = choose(loaded, point, field, time, own, block, state, with_deviations=uncertainty)
    if points:
        check_same_units(units_of(fields.variables), table.units, "the model and the table")
    results = [describe_prediction(fields, loaded.parameters)]
    if time:
        results.append(describe_times(fields))
    if out:
        target = storage.at(out)
        is_large = sum(array.nbytes for array in fields.data_vars.values()) > _LARGE_OUTPUT_BYTES
        with ExitStack() as stack:
            # Only a Zarr store can be written by several processes.
            if target.suffix == ".zarr" and (is_large or cluster.workers or cluster.scheduler):
                stack.enter_context(cluster.started())
            written = write_dataset(fields, target, overwrite=overwrite)
        results.append(output.files(prediction=written))
    return results


def validate(
    model: opt.ModelUrl,
    store: opt.Truth = None,
    skip_failed: opt.SkipFailed = False,
    *,
    storage: StorageFlags,
    cluster: ClusterFlags,
) -> list[output.Result]:
    """Measure a model's errors, per run and field."""
    from dask_rom.model.judging.assessment import assess
    from dask_rom.model.model import fitted_of, load

    loaded = load(model, storage_options=storage.options)
    with _truth(store, storage, skip_failed, cluster) as snapshots:
        assessment = assess(fitted_of(loaded), snapshots)
    if assessment.warning:
        warn(assessment.warning)
    return [output.describe_errors(assessment)]


def report(
    model: opt.ModelUrl,
    out: Annotated[str, Option(metavar="FILE", help="The HTML page to write.")],
    store: opt.Truth = None,
    skip_failed: opt.SkipFailed = False,
    overwrite: opt.Overwrite = False,
    *,
    storage: StorageFlags,
    cluster: ClusterFlags,
) -> list[output.Result]:
    """Write a self-contained HTML page about a model."""
    import dask_rom

    loaded, page = dask_rom.load(model, storage_options=storage.options), storage.at(out)
    with _truth(store, storage, skip_failed, cluster) as snapshots:
        dask_rom.write_report(loaded, page, snapshots, overwrite=overwrite)
    return [output.files(report=page)]


@contextmanager
def _truth(
    store: str | None, storage: StorageFlags, skip_failed: bool, cluster: ClusterFlags
) -> Iterator["xr.Dataset | None"]:
    """Yield the true runs, with a cluster to read them on; or None, which needs no cluster."""
    if store is None:
        yield None
        return
    from dask_rom.formats.readers.choice import open_dataset

    snapshots = open_dataset(storage.at(store), skip_failed=skip_failed)
    with snapshots, cluster.started():
        yield snapshots
