"""The commands that take in and describe data."""

from typing import Annotated, Any

from typer import Argument, Option

from dask_rom.cli import options as opt
from dask_rom.cli import output
from dask_rom.cli.flags import ClusterFlags, GoalFlags, StorageFlags
from dask_rom.errors import InputError


def ingest(
    paths: Annotated[
        list[str],
        Argument(
            metavar="SOURCE... STORE",
            help="Files, or quoted globs like '*.h5' and 'run_Re{Re}.h5'; then the store.",
        ),
    ],
    parameters: Annotated[
        str | None,
        Option(
            metavar="TABLE",
            help="CSV, .xlsx, JSON or .npy, with a row per run; or a file beside each run.",
        ),
    ] = None,
    names: Annotated[
        str | None,
        Option(
            metavar="A,B", help="The table's columns to use, or their names if it has no header."
        ),
    ] = None,
    attribute: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A parameter that each file holds. Repeatable."),
    ] = None,
    variable: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]PATH",
            help="A field, such as flow/u, 'vx=data[:, :100]' or 'step{time}/u'. Repeatable.",
        ),
    ] = None,
    dims: Annotated[
        list[str] | None,
        Option(
            metavar="[FIELD=]A,B",
            help="The axes of an array in a file, such as run,time,node. Repeatable.",
        ),
    ] = None,
    coord: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=SOURCE",
            help="A coordinate: a variable, or a file like 'coords.npy[0]'. Repeatable.",
        ),
    ] = None,
    each_file: Annotated[
        str | None, Option(metavar="run|time", help="What a file is, if nothing else says.")
    ] = None,
    resample: Annotated[
        bool, Option("--resample", help="Interpolate all runs onto the first one's times.")
    ] = False,
    moving_mesh: Annotated[
        bool, Option("--moving-mesh", help="The nodes move; predict their positions too.")
    ] = False,
    morph: Annotated[
        bool, Option("--morph", help="Each run has a mesh of its own; bend one of them onto all.")
    ] = False,
    reference: opt.Reference = None,
    inputs: Annotated[
        list[str] | None,
        Option(
            "--input",
            metavar="NAME",
            help="A field that tells the runs apart, and is not to be predicted. Repeatable.",
        ),
    ] = None,
    block: Annotated[
        str | None, Option(metavar="NAME", help="The block to read, of files with several meshes.")
    ] = None,
    skip_failed: opt.SkipFailed = False,
    overwrite: opt.Overwrite = False,
    *,
    storage: StorageFlags,
    cluster: ClusterFlags,
) -> list[output.Result]:
    """Stream another solver's files into a snapshot store."""
    import dask_rom
    from dask_rom.ingestion.pipeline.files import undo_shell_order

    *sources, store = paths
    if not sources:
        raise InputError("Give the files to ingest, and then the store to write.")
    sources = undo_shell_order(sources)
    choices: dict[str, Any] = {
        "variables": _variables(variable or []),
        "dims": dict(item.rpartition("=")[::2] for item in dims or ()),
        "coords": opt.pairs(coord, "--coord"),
        "each_file": each_file,
    }
    with cluster.started():
        snapshots = dask_rom.ingest(
            sources,
            store,
            parameters=parameters,
            names=opt.names(names),
            attributes=attribute or (),
            resample=resample,
            moving_mesh=moving_mesh,
            morph=reference or morph,
            inputs=inputs or (),
            block=block,
            skip_failed=skip_failed,
            overwrite=overwrite,
            storage_options=storage.options,
            **choices,
        )
    return [output.describe_snapshots(snapshots), output.files(snapshots=storage.at(store))]


def _variables(items: list[str]) -> list[str] | dict[str, str]:
    """Return the selectors; by their names, if any is given as NAME=PATH."""
    from dask_rom.ingestion.contents.selection import field_name

    if not any("=" in item for item in items):
        return items
    return opt.pairs([v if "=" in v else f"{field_name(v)}={v}" for v in items], "--variable")


def info(
    source: Annotated[str, Argument(metavar="STUDY|STORE|MODEL|FILE", help="What to describe.")],
    suggest: Annotated[
        int, Option(min=0, metavar="N", help="For a model, also name N points to simulate next.")
    ] = 0,
    step_error: Annotated[
        bool,
        Option(
            "--step-error", help="For a study, solve a run twice to estimate the time steps' error."
        ),
    ] = False,
    *,
    goal: GoalFlags,
    storage: StorageFlags,
) -> list[output.Result]:
    """Describe a study, a store, a model or a data file."""
    from dask_rom.cli.describing import describe

    if (sought := goal.arguments()) and not suggest:
        raise InputError("A goal only aims the points that --suggest N names. Or use optimize.")
    return describe(source, storage.options, suggest, sought, checks_steps=step_error)
