"""Groups of flags that several commands share, each declared once."""

import inspect
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, is_dataclass
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from dask_rom.cli import options as opt
from dask_rom.cli import output
from dask_rom.cli.verbosity import Verbosity, logging_to_stderr
from dask_rom.errors import InputError
from dask_rom.predictors.registry import PREDICTORS

if TYPE_CHECKING:
    from dask_rom.model.fitting.options import FitOptions
    from dask_rom.predictors.interpolation.settings import Interpolation
    from dask_rom.store.location import Location


@dataclass(frozen=True)
class ClusterFlags:
    """Where the work is done."""

    workers: Annotated[
        int | None,
        Option(
            "--workers",
            min=0,
            metavar="N",
            help="Local worker processes; by default one per core. 0 starts no cluster.",
        ),
    ] = None
    memory_limit: Annotated[
        str | None,
        Option("--memory-limit", metavar="SIZE", help="For each local worker, such as 1GB."),
    ] = None
    scheduler: Annotated[
        str | None,
        Option(
            "--scheduler", metavar="ADDRESS|FILE", help="Join this cluster instead of starting one."
        ),
    ] = None

    def started(self) -> AbstractContextManager[None]:
        """Start or join the cluster."""
        from dask_rom.cli.cluster import cluster

        return cluster(self.workers, self.memory_limit, self.scheduler)


@dataclass(frozen=True)
class StorageFlags:
    """How URLs are reached."""

    storage_option: Annotated[
        list[str] | None,
        Option(
            "--storage-option",
            metavar="KEY=VALUE",
            help="For fsspec, such as endpoint_url=URL. Repeatable.",
        ),
    ] = None

    @property
    def options(self) -> dict[str, Any]:
        """The options for fsspec."""
        return opt.nested_options(self.storage_option)

    def at(self, url: str) -> "Location":
        """Return a path or URL with these options."""
        from dask_rom.store.location import Location

        return Location.of(url, self.options)


@dataclass(frozen=True)
class FitFlags:
    """The choices of a fit."""

    tol: Annotated[
        Any,
        Option(
            "--tol",
            metavar="T|auto",
            parser=lambda text: text if text == "auto" else float(text),
            help="Relative error guaranteed for each training run; by default 1e-4. With auto, the "
            "loosest that hardly changes the predictions.",
        ),
    ] = None
    interpolation: Annotated[
        list[str] | None,
        Option(
            "--interpolation",
            metavar="KIND|KEY=VALUE",
            help="Fix a choice: a kind such as pchip or thin_plate; or degree, ridge, log, "
            "normalize or length_scales.NAME, as in ridge=0. Repeatable.",
        ),
    ] = None
    predictor: Annotated[
        str,
        Option(
            "--predictor",
            metavar="|".join(["auto", *PREDICTORS]),
            help="aligned follows fronts, waves and wakes; auto takes it where it clearly wins. "
            "dynamics learns the equations of motion, and predicts past the last snapshot. "
            "interpolation never aligns. multifidelity forces the use of fit's --low-fidelity.",
        ),
    ] = "auto"
    transform: Annotated[
        list[str] | None,
        Option(
            "--transform",
            metavar="[FIELD=]log|sqrt|asinh",
            help="For fields that span decades. Repeatable.",
        ),
    ] = None
    bounds: Annotated[
        list[str] | None,
        Option(
            "--bounds",
            metavar="[FIELD=]LOW:HIGH",
            help="Limits for predictions, such as h=0: for no negative h. Repeatable.",
        ),
    ] = None

    def parsed(self) -> tuple["Interpolation | None", "FitOptions"]:
        """Return the `Interpolation` that is fixed, and the other options."""
        from dask_rom.model.fitting.options import FitOptions

        transform = opt.for_fields(self.transform, "--transform", str)
        options = FitOptions(
            self.predictor, transform, opt.for_fields(self.bounds, "--bounds", opt.limits)
        )
        return opt.interpolation_settings(self.interpolation), options


@dataclass(frozen=True)
class GoalFlags:
    """What a design is to achieve."""

    minimize: Annotated[
        str | None,
        Option("--minimize", metavar="QUANTITY", help=f"Seek its least value. {opt.QUANTITIES}"),
    ] = None
    maximize: Annotated[
        str | None, Option("--maximize", metavar="QUANTITY", help="Seek its greatest value.")
    ] = None
    constraint: Annotated[
        list[str] | None,
        Option("--constraint", metavar="LIMIT", help="Such as 'mean(u) >= 0.5'. Repeatable."),
    ] = None

    def arguments(self) -> dict[str, Any]:
        """Return them as `optimize` takes them; none if no flag is given."""
        if not (self.minimize or self.maximize or self.constraint):
            return {}
        from dask_rom.analysis.formulas import Formula, constraint

        if bool(self.minimize) == bool(self.maximize):
            raise InputError("Give one of --minimize and --maximize.")
        return {
            "quantity": Formula(self.minimize or self.maximize or ""),
            "constraints": [constraint(text) for text in self.constraint or ()],
            "maximize": bool(self.maximize),
        }


@dataclass(frozen=True)
class _OutputFlags:
    as_json: Annotated[bool, Option("--json", help="Print the result as JSON.")] = False
    verbose: Verbosity = 0


def as_command(function: Callable[..., Iterable[output.Result]]) -> Callable[..., None]:
    """Return a function as typer takes it: with each group as its flags, and printing its results.

    A group is an argument whose annotation is a dataclass.
    """
    own = inspect.signature(function).parameters.values()
    groups: dict[str, Any] = {
        one.name: one.annotation for one in own if is_dataclass(one.annotation)
    }
    groups["output"] = _OutputFlags
    flags = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @wraps(function)
    def command(**values: Any) -> None:
        given = {name: groups[name](**{f: values.pop(f) for f in flags[name]}) for name in groups}
        printing = given.pop("output")
        with logging_to_stderr(printing.verbose):
            output.show(*function(**values, **given), as_json=printing.as_json)

    listed = [one for one in own if one.name not in groups]
    listed += [flag for group in flags.values() for flag in group.values()]
    keywords = [one.replace(kind=one.KEYWORD_ONLY) for one in listed]
    command.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    command.__annotations__ = {one.name: one.annotation for one in listed}
    return command
