"""The commands that put questions to a model."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from dask_rom import progress
from dask_rom.cli import options as opt
from dask_rom.cli import output
from dask_rom.cli.flags import GoalFlags, StorageFlags
from dask_rom.errors import InputError, check_known

if TYPE_CHECKING:
    from dask_rom.model.model import Model
    from dask_rom.store.location import Location

_DISTRIBUTION = (
    "NAME=VALUE|LOW:HIGH|normal:MEAN:STD|lognormal:MEDIAN:SIGMA|loguniform:LOW:HIGH|A,B|FILE"
)
Seed = Annotated[int, Option(min=0, metavar="N", help="The same seed gives the same samples.")]
QuantityText = Annotated[
    str | None,
    Option("--quantity", metavar="QUANTITY", help=f"In place of the fields. {opt.QUANTITIES}"),
]
Samples = Annotated[int | None, Option(metavar="N", help="More give narrower margins.")]


def calibrate(
    model: opt.ModelUrl,
    observations: Annotated[
        str,
        Argument(
            metavar="MEASUREMENTS",
            help="A table with a row per measurement, or a NetCDF or Zarr Dataset.",
        ),
    ],
    noise: Annotated[
        list[str] | None,
        Option(
            metavar="[FIELD=]STD|unknown",
            help="The measurements' standard deviation, unless the table has a column 'noise'. "
            "Repeatable.",
        ),
    ] = None,
    covariance: Annotated[
        str | None,
        Option(metavar="FILE", help="The noise's covariance matrix, as .npy or another array."),
    ] = None,
    discrepancy: Annotated[
        bool, Option("--discrepancy", help="Allow for an error of the simulation itself.")
    ] = False,
    setting: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A parameter that each measurement gives. Repeatable."),
    ] = None,
    prior: Annotated[
        list[str] | None,
        Option(metavar="NAME=WHAT", help=f"{_DISTRIBUTION}. By default uniform. Repeatable."),
    ] = None,
    out: Annotated[
        str | None,
        Option(metavar="DIR", help="For calibration.png, samples.csv, samples.zarr and fit.csv."),
    ] = None,
    seed: Seed = 0,
    max_steps: Annotated[int, Option(metavar="N", help="The most steps of the chains.")] = 10_000,
    overwrite: opt.Overwrite = False,
    *,
    storage: StorageFlags,
) -> list[output.Result]:
    """Find the parameters that explain some measurements."""
    import dask_rom
    from dask_rom.cli.analysis_output import describe_calibration, progress_shown
    from dask_rom.cli.values import read_array
    from dask_rom.formats.readers.measurements import read_measurements
    from dask_rom.formats.writers.datasets import write_dataset
    from dask_rom.report.panels import png

    names = {"picture": "calibration.png", "samples": "samples.csv", "fit": "fit.csv"}
    files = _vacant(out, names, storage, overwrite)
    chains = _replaceable(out, "samples.zarr", storage, overwrite)
    deviations = opt.for_fields(
        noise, "--noise", lambda text: text if text == "unknown" else opt.number("--noise", text)
    )
    loaded = dask_rom.load(model, storage_options=storage.options)
    priors = _distributions(loaded, prior, "--prior", storage)
    measured = read_measurements(storage.at(observations))
    matrix = read_array("covariance", covariance, storage) if covariance else None
    with progress_shown():
        found = dask_rom.calibrate(
            loaded,
            measured,
            deviations,
            covariance=matrix,
            discrepancy=discrepancy,
            settings=setting or (),
            priors=priors,
            seed=seed,
            max_steps=max_steps,
        )
    if files:
        files["picture"].write(png(dask_rom.plot_calibration(found)))
        files["samples"].write(found.samples.to_dataframe().to_csv(index=False).encode())
        files["fit"].write(found.fit.to_csv(index=False).encode())
    if chains:
        categories = [name for name, value in found.best.items() if isinstance(value, str)]
        samples = found.samples.set_coords(categories)
        files["chains"] = write_dataset(samples, chains, overwrite=overwrite)
    return [describe_calibration(found), *[output.files(**files)] * bool(files)]


def sensitivity(
    model: opt.ModelUrl,
    vary: Annotated[
        list[str] | None,
        Option(metavar="NAME=WHAT", help=f"{_DISTRIBUTION}. By default uniform. Repeatable."),
    ] = None,
    out: Annotated[str | None, Option(metavar="DIR", help="For sensitivity.png.")] = None,
    maps: Annotated[
        bool, Option("--maps", help="Also write the indices of every value, to DIR/maps.zarr.")
    ] = False,
    quantity: QuantityText = None,
    samples: Samples = None,
    seed: Seed = 0,
    overwrite: opt.Overwrite = False,
    *,
    storage: StorageFlags,
) -> list[output.Result]:
    """Say which parameters matter, by their Sobol indices."""
    import dask_rom
    from dask_rom.analysis.sensitivity import MEASURES
    from dask_rom.cli.analysis_output import describe_sensitivity, progress_shown
    from dask_rom.formats.writers.datasets import write_dataset
    from dask_rom.report.panels import png

    files = _vacant(out, {"picture": "sensitivity.png"}, storage, overwrite)
    if maps:
        if not (store := _replaceable(out, "maps.zarr", storage, overwrite)):
            raise InputError("--maps needs a folder to write them to: give --out DIR.")
        files["maps"] = store
    loaded = dask_rom.load(model, storage_options=storage.options)
    distributions = _distributions(loaded, vary, "--vary", storage)
    with progress_shown():
        found = dask_rom.sensitivity(
            loaded,
            distributions,
            quantity=_formula(quantity),
            maps=maps,
            samples=samples,
            seed=seed,
        )
        if maps:
            write_dataset(
                found.drop_vars([*MEASURES, "model_error", "field"]),
                files["maps"],
                overwrite=overwrite,
            )
    if files:
        files["picture"].write(png(dask_rom.plot_sensitivity(found)))
    return [describe_sensitivity(found), *[output.files(**files)] * bool(files)]


def propagate(
    model: opt.ModelUrl,
    vary: Annotated[
        list[str], Option(metavar="NAME=WHAT", help=f"{_DISTRIBUTION}. One for each parameter.")
    ],
    quantity: QuantityText = None,
    threshold: Annotated[
        float | None, Option(metavar="T", help="Give the probability that the quantity exceeds it.")
    ] = None,
    quantile: Annotated[
        list[float] | None, Option(metavar="P", help="Such as 0.95. Repeatable.")
    ] = None,
    out: Annotated[
        str | None,
        Option(metavar="DIR", help="For propagation.png, and the fields' statistics.zarr."),
    ] = None,
    samples: Samples = None,
    seed: Seed = 0,
    overwrite: opt.Overwrite = False,
    *,
    storage: StorageFlags,
) -> list[output.Result]:
    """Give the spread that uncertain parameters cause, and the risk of passing a limit."""
    import dask_rom
    from dask_rom.cli.analysis_output import describe_spread, progress_shown
    from dask_rom.formats.writers.datasets import write_dataset
    from dask_rom.report.panels import png

    if not (quantity or out):
        raise InputError("Give a --quantity, or --out DIR for the statistics of the whole fields.")
    files = _vacant(out, {"picture": "propagation.png"}, storage, overwrite)
    store = None if quantity else _replaceable(out, "statistics.zarr", storage, overwrite)
    function, loaded = _formula(quantity), dask_rom.load(model, storage_options=storage.options)
    with progress_shown():
        found = dask_rom.propagate(
            loaded,
            _distributions(loaded, vary, "--vary", storage),
            quantity=function,
            threshold=threshold,
            quantiles=quantile or (),
            samples=samples,
            seed=seed,
        )
        if store:
            progress.report("Writing the statistics", 0, 1)
            files["statistics"] = write_dataset(found, store, overwrite=overwrite)
    if files:
        files["picture"].write(png(dask_rom.plot_propagation(found)))
    return [*([describe_spread(found)] if quantity else []), *[output.files(**files)] * bool(files)]


def optimize(
    model: opt.ModelUrl,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE|LOW:HIGH|A,B|FILE", help="By default, as in training. Repeatable."
        ),
    ] = None,
    starts: Annotated[int, Option(metavar="N", help="The number of local searches.")] = 8,
    out: Annotated[str | None, Option(metavar="DIR", help="For optimization.png.")] = None,
    seed: Seed = 0,
    overwrite: opt.Overwrite = False,
    *,
    goal: GoalFlags,
    storage: StorageFlags,
) -> list[output.Result]:
    """Find the parameters that make a quantity least or greatest."""
    import dask_rom
    from dask_rom.cli.analysis_output import describe_optimization, progress_shown
    from dask_rom.report.panels import png

    if not (arguments := goal.arguments()):
        raise InputError("Say what to seek, as in --minimize 'max(u)'.")
    files = _vacant(out, {"picture": "optimization.png"}, storage, overwrite)
    loaded = dask_rom.load(model, storage_options=storage.options)
    bounds = _distributions(loaded, vary, "--vary", storage)
    with progress_shown():
        found = dask_rom.optimize(loaded, bounds=bounds, starts=starts, seed=seed, **arguments)
    if files:
        files["picture"].write(png(dask_rom.plot_optimization(found)))
    return [describe_optimization(found), *[output.files(**files)] * bool(files)]


def _formula(text: str | None) -> Any:
    from dask_rom.analysis.formulas import Formula

    return None if text is None else Formula(text)


def _replaceable(
    out: str | None, name: str, storage: StorageFlags, overwrite: bool
) -> "Location | None":
    """Return a store to write in a folder, having checked that it may be."""
    from dask_rom.store.ownership import check_replaceable

    if store := storage.at(out) / name if out else None:
        check_replaceable(store, "prediction", overwrite=overwrite)
    return store


def _vacant(
    out: str | None, names: dict[str, str], storage: StorageFlags, overwrite: bool
) -> dict[str, "Location"]:
    """Return the files to write in a folder, having checked that they may be."""
    files = {use: storage.at(out) / name for use, name in names.items()} if out else {}
    for file in files.values():
        file.check_vacant(overwrite=overwrite)
    return files


def _distributions(
    model: "Model", items: list[str] | None, option: str, storage: StorageFlags
) -> dict[str, Any]:
    from dask_rom.cli.values import read_values

    texts = opt.pairs(items, option)
    return read_values(model, texts, storage, lambda _, text: _distribution(text, option))


def _distribution(text: str, option: str) -> Any:
    import scipy.stats

    kinds = {
        "uniform": lambda low, high: (low, high),
        "normal": scipy.stats.norm,
        "lognormal": lambda median, sigma: scipy.stats.lognorm(sigma, scale=median),
        "loguniform": scipy.stats.loguniform,
    }
    words = text.split(":")
    if len(words) == 1:
        return opt.number(option, text)
    if len(words) > 3:
        raise InputError(f"{option} must be {_DISTRIBUTION}, not {text!r}.")
    kind = words[0] if len(words) == 3 else "uniform"
    check_known("distribution", [kind], kinds)
    return kinds[kind](*(opt.number(option, word) for word in words[-2:]))
