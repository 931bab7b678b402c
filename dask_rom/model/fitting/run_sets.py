"""A fit's runs, good and cheap: what tells them apart, and their fields before compression."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dask_rom.compression.compressed_field import CompressedField
from dask_rom.errors import InputError, warn
from dask_rom.formats.cells import POSITION
from dask_rom.model.fitting.auto_tol import choose_tol
from dask_rom.model.fitting.cheap_runs import with_cheap_runs
from dask_rom.model.fitting.input_choice import with_chosen_columns
from dask_rom.model.fitting.inputs import Spectrum, input_names, read_field, read_shape
from dask_rom.model.fitting.options import FitOptions
from dask_rom.model.starts import with_start_input
from dask_rom.parameters.design import Design, default_parameters, read_design
from dask_rom.parameters.fields import START
from dask_rom.parameters.kinds import Category
from dask_rom.predictors.interpolation.patches import MOST_RUNS_AT_ONCE
from dask_rom.predictors.interpolation.settings import Interpolation
from dask_rom.predictors.training import CompressedRuns
from dask_rom.snapshots.layout import Layout, Weights, read_layout, with_run_dim
from dask_rom.snapshots.source import Source


@dataclass(frozen=True, eq=False)
class RunSets:
    """The good runs, and after them each set of cheap ones, the dearest first."""

    good: xr.Dataset
    #: Those of the good runs.
    layout: Layout
    #: All the runs, with the fields that all have; and the number in each set of cheap ones.
    joint: xr.Dataset
    cheap_counts: tuple[int, ...]
    #: The forms that each field input may take.
    spectra: list[list[Spectrum]]
    #: Whether the user left the parameters open.
    may_drop: bool

    @classmethod
    def of(
        cls,
        snapshots: xr.Dataset,
        low_fidelity: Any,
        parameters: Sequence[str] | None,
        inputs: Sequence[str] | None,
        weights: Weights,
        options: FitOptions,
    ) -> "RunSets":
        """Check the runs, and read their inputs."""
        good = with_run_dim(snapshots, parameters)
        names = default_parameters(good) if parameters is None else list(parameters)
        inputs = input_names(good, inputs)
        arrays = [name for name in inputs if name != POSITION]
        cheap = _cheap_sets(low_fidelity, good, parameters)
        _warn_of_unnamed(good, cheap, names, is_open=parameters is None)
        fields = [str(n) for n, one in good.data_vars.items() if "run" in one.dims]
        fields = [name for name in fields if name not in arrays]
        joint = with_cheap_runs(good, cheap, [*names, *inputs], fields) if cheap else good
        forced = options.predictor == "dynamics"
        spectra = [read_field(joint, name, for_dynamics=forced) for name in arrays]
        shape = [read_shape(joint)] if POSITION in inputs else []
        every = read_design(joint, names, [*shape, *(forms[-1].whole for forms in spectra)])
        if forced and every.repeat and (input_ := _start_input(joint, fields)):
            good = joint = input_
            spectra.append(read_field(joint, START, for_dynamics=False)[:1])
            every = read_design(joint, names, [*shape, *(forms[-1].whole for forms in spectra)])
        _warn_of_misspelt(every)
        design, *others = every.split([runs.sizes["run"] for runs in cheap])
        for one in others:
            one.check_distinct(" They are among the cheap runs.")
        layout = options.applied(read_layout(good, design, weights))
        for name, field in layout.fields.items():
            if cheap and field.bounds and name in joint:  # which a coarse solver may overstep
                joint[name] = joint[name].clip(*field.bounds).where(_is_cheap(design), joint[name])
        return cls(
            good, layout, joint, tuple(one.count for one in others), spectra, parameters is None
        )

    @cached_property
    def parts(self) -> list[tuple[Layout, Source]]:
        """What is compressed: the fields that all the runs have, and any that only the good do."""
        layout, parts = self.layout, []
        shared = {name: one for name, one in layout.fields.items() if name in self.joint}
        rest = {name: one for name, one in layout.fields.items() if name not in shared}
        for runs, design, fields in (
            (self.joint, layout.design.reach, shared),
            (self.good, layout.design, rest),
        ):
            if fields:
                own = replace(layout, design=design, fields=fields)
                parts.append((own, Source.of(runs, fields.values())))
        return parts

    def chosen_tol(self, fixed: Interpolation) -> float | None:
        """Return what ``tol="auto"`` begins with, or None if the runs do not tell."""
        layout = self.layout
        source = Source.of(self.good, layout.fields.values()) if self.cheap_counts else None
        return choose_tol(layout, source or self.parts[0][1], fixed)

    def for_training(self, fields: Mapping[str, CompressedField], tol: float) -> CompressedRuns:
        """Return what predictors learn from, given the compression of the `parts`."""
        layout, source = self.parts[0]
        shared, count = {name: fields[name] for name in layout.fields}, self.layout.design.count
        every = with_chosen_columns(layout.design, self.spectra, shared, may_drop=self.may_drop)
        design, *cheap = every.split(self.cheap_counts)
        for one in (design, *cheap):
            one.check_distinct()
        good = {name: fields[name].of_runs(slice(count)) for name in self.layout.fields}
        edges = np.cumsum([count, *self.cheap_counts]).tolist()
        lower = [
            (own, {name: one.of_runs(slice(start, stop)) for name, one in shared.items()})
            for own, start, stop in zip(cheap, edges, edges[1:], strict=False)
        ]
        return CompressedRuns(replace(self.layout, design=design), good, source, tol, lower)


def _start_input(runs: xr.Dataset, fields: Sequence[str]) -> xr.Dataset | None:
    """Return the runs with their start as an input, unless they all begin alike."""
    if not (unsteady := [name for name in fields if "time" in runs[name].dims]):
        return None
    runs = with_start_input(runs, unsteady)
    return runs if np.ptp(runs[START].values, axis=0).any() else None


def _is_cheap(design: Design) -> xr.Variable:
    return xr.Variable("run", np.arange(design.reach.count) >= design.count)


def _cheap_sets(given: Any, good: xr.Dataset, parameters: Sequence[str] | None) -> list[xr.Dataset]:
    sets = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    try:
        sets = [with_run_dim(runs, parameters) for runs in reversed(sets)]
    except InputError as error:
        raise InputError(f"In the cheap runs: {error}") from None
    for runs in [good, *sets[:-1]] if sets else []:
        if not 2 <= runs.sizes["run"] <= MOST_RUNS_AT_ONCE:
            raise InputError(
                f"To correct cheaper runs, a set needs 2 to {MOST_RUNS_AT_ONCE:,} runs, and one "
                f"has {runs.sizes['run']:,}."
            )
    if not all(runs.sizes["run"] for runs in sets):
        raise InputError("The cheap snapshots hold no run.")
    return sets


def _warn_of_unnamed(
    good: xr.Dataset, cheap: Sequence[xr.Dataset], names: Sequence[str], *, is_open: bool
) -> None:
    """Say what else seems to tell the runs apart, unless the user has chosen their numbers."""
    for name, one in good.coords.items() if is_open else ():
        found = Category.of(str(name), one) if one.dims == ("run",) and name not in names else None
        if found and 1 < len(found.levels) < one.size:  # a label of its own for each is no kind
            listed = [str(name), *names]
            warn(
                f"The coordinate {name!r} is left out, as it is no number. To take it as a "
                f"category, give parameters={listed} (--parameters {','.join(listed)})."
            )
    if names and not is_open and all(Category.of(n, good[n]) for n in names if n in good.coords):
        numbers = [n for n in default_parameters(good) if Category.of(n, good.coords[n]) is None]
        for name in (n for n in numbers if n not in names and len(np.unique(good[n])) > 1):
            warn(f"The number {name!r} is left out. If it matters, list it in parameters= too.")
    for runs in cheap if is_open else ():
        for name in (n for n in default_parameters(runs) if n not in names):
            if len(np.unique(runs[name])) > 1:
                warn(f"The cheap runs' {name!r} is left out, since the good runs have none.")


def _warn_of_misspelt(design: Design) -> None:
    for name, one in design.space.categories.items():
        seen = dict[str, str]()
        for level in sorted(map(str, one.levels)):
            plain = unicodedata.normalize("NFKC", level).casefold().strip(" .")
            if (other := seen.setdefault(plain, level)) != level:
                warn(f"{name} has the levels {other!r} and {level!r}, which are taken as two.")
