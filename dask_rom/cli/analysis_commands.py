"""The commands that put questions to a model."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from dask_rom.cli import options as opt
from dask_rom.cli import output
from dask_rom.cli.flags import StorageFlags
from dask_rom.errors import InputError, check_known

if TYPE_CHECKING:
    from dask_rom.model.model import Model
    from dask_rom.store.location import Location

_DISTRIBUTION = (
    "NAME=VALUE|LOW:HIGH|normal:MEAN:STD|lognormal:MEDIAN:SIGMA|loguniform:LOW:HIGH|A,B|FILE"
)
Seed = Annotated[int, Option(min=0, metavar="N", help="The same seed gives the same samples.")]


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
            metavar="[FIELD=]STD",
            help="The measurements' standard deviation, unless the table has a column 'noise'. "
            "Repeatable.",
        ),
    ] = None,
    prior: Annotated[
        list[str] | None,
        Option(metavar="NAME=WHAT", help=f"{_DISTRIBUTION}. By default uniform. Repeatable."),
    ] = None,
    out: Annotated[
        str | None, Option(metavar="DIR", help="For calibration.png, samples.csv and fit.csv.")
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
    from dask_rom.formats.readers.measurements import read_measurements
    from dask_rom.report.panels import png

    names = {"picture": "calibration.png", "samples": "samples.csv", "fit": "fit.csv"}
    files = _vacant(out, names, storage, overwrite)
    deviations = opt.for_fields(noise, "--noise", lambda text: opt.number("--noise", text))
    loaded = dask_rom.load(model, storage_options=storage.options)
    priors = _distributions(loaded, prior, "--prior", storage)
    measured = read_measurements(storage.at(observations))
    with progress_shown():
        found = dask_rom.calibrate(
            loaded, measured, deviations, priors=priors, seed=seed, max_steps=max_steps
        )
    if files:
        files["picture"].write(png(dask_rom.plot_calibration(found)))
        files["samples"].write(found.samples.to_dataframe().to_csv(index=False).encode())
        files["fit"].write(found.fit.to_csv(index=False).encode())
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
    samples: Annotated[int | None, Option(metavar="N", help="More narrow the margins.")] = None,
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
    from dask_rom.store.ownership import check_replaceable

    files = _vacant(out, {"picture": "sensitivity.png"}, storage, overwrite)
    if maps:
        if not out:
            raise InputError("--maps needs a folder to write them to: give --out DIR.")
        files["maps"] = storage.at(out) / "maps.zarr"
        check_replaceable(files["maps"], "prediction", overwrite=overwrite)
    loaded = dask_rom.load(model, storage_options=storage.options)
    distributions = _distributions(loaded, vary, "--vary", storage)
    with progress_shown():
        found = dask_rom.sensitivity(loaded, distributions, maps=maps, samples=samples, seed=seed)
        if maps:
            write_dataset(
                found.drop_vars([*MEASURES, "model_error", "field"]),
                files["maps"],
                overwrite=overwrite,
            )
    if files:
        files["picture"].write(png(dask_rom.plot_sensitivity(found)))
    return [describe_sensitivity(found), *[output.files(**files)] * bool(files)]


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
