"""A study: the equations, grid and times, and the parameter points at which to solve them."""

import keyword
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from pydantic import Field, ValidationError, field_validator, model_validator

from dask_rom.errors import InputError, format_point, unknown
from dask_rom.pde import expressions
from dask_rom.pde.expressions import check_names, evaluate, names_in, parse
from dask_rom.pde.reactions import argument_names, fingerprint
from dask_rom.pde.study_file import expand_system, read_tables
from dask_rom.pde.sweep import SETTINGS, Sweep, sweep_points, swept_names
from dask_rom.pde.tables import (
    AXES,
    Count,
    Grid,
    Number,
    Start,
    System,
    Table,
    Time,
    check_species,
    known_keys,
)

Point = Mapping[str, float]

_RESERVED = {"t", "time", "run", "field", *AXES, *SETTINGS}.union(
    expressions.CONSTANTS, expressions.FUNCTIONS
)


class _Initial(Table):
    seed: Count = 0
    species: dict[str, Start]


class Study(Table):
    """A cross-diffusion system ``w_t = D ∇²w + F(w)``, and the parameters to solve it at.

    Parameters
    ----------
    system, parameters, grid, time, initial, sweep, test : dict
        The tables of a study file. Here ``system["reactions"]`` may also be a function. It gets
        the species, parameters, ``x``, ``y``, ``z`` and ``t`` that its signature names, and
        returns a tuple or dict with the rate of each species.

    Examples
    --------
    >>> study = Study.load("schnakenberg").replace(grid={"points": [41, 41]})
    >>> study.points[0]
    {'d_uv': 0.4}
    """

    system: System
    parameters: dict[str, Number] = Field(default_factory=dict)
    grid: Grid
    time: Time
    initial: _Initial
    sweep: Sweep
    test: Sweep = Field(default_factory=dict)

    def __init__(self, /, **tables: Any) -> None:
        try:
            super().__init__(**expand_system(known_keys(tables, Study.model_fields)))
        except ValidationError as error:
            raise InputError(_explain(error)) from None

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> "Study":
        """Read a study.

        Parameters
        ----------
        source : str or path
            A TOML file, or "demo", "schnakenberg", "brusselator" or "gray-scott".

        Returns
        -------
        Study
        """
        tables = read_tables(os.fspath(source))
        with _within(os.fspath(source)):
            return cls(**tables)

    def replace(self, **tables: Mapping[str, Any]) -> "Study":
        """Return a copy with some entries changed.

        Parameters
        ----------
        **tables : dict
            New entries, by table. `sweep` and `test` are replaced whole; the other tables keep
            the entries that are not given.

        Returns
        -------
        Study
        """
        current = self._tables()
        for name, table in tables.items():
            if not isinstance(table, Mapping):
                raise InputError(f"{name} must be a dict, not {table!r}.")
            is_whole = name in ("sweep", "test") or (name == "system" and "name" in table)
            current[name] = ({} if is_whole else current.get(name, {})) | dict(table)
        return Study(**current)

    @property
    def points(self) -> list[dict[str, float]]:
        """The parameter points of the sweep."""
        return sweep_points(self.sweep, default_seed=0)

    @property
    def test_points(self) -> list[dict[str, float]]:
        """The parameter points that are simulated apart, and never trained on."""
        return sweep_points(self.test, default_seed=1)

    def _tables(self) -> dict[str, Any]:
        tables = self.model_dump()
        return tables | {"initial": {"seed": self.initial.seed, **tables["initial"]["species"]}}

    def _recipe(self) -> dict[str, Any]:
        """Return all that decides a run's snapshots, apart from its point."""
        recipe = self._tables()
        del recipe["test"]
        swept = recipe["sweep"] = sorted(swept_names(self.sweep))
        recipe["parameters"] = {k: v for k, v in self.parameters.items() if k not in swept}
        if callable(function := self.system.reactions):
            names = {*self.parameters, *swept, *AXES[: len(self.grid.points)]}
            recipe["system"]["reactions"] = fingerprint(function, self.system.species, list(names))
        return recipe

    def _constants(self, point: Point) -> dict[str, Any]:
        """Return the parameters, and the coordinates shaped to broadcast over the grid."""
        axes = self.grid.coordinates()
        return {**self.parameters, **point, **dict(zip(axes, np.ix_(*axes.values()), strict=True))}

    def _diffusion(self, point: Mapping[str, Any]) -> np.ndarray:
        """Return the diffusion matrix, or a stack of them if the values are arrays."""
        values = {**self.parameters, **point}
        entries = [evaluate(parse(entry), values) for row in self.system.diffusion for entry in row]
        stacked = np.stack(np.broadcast_arrays(*entries, *point.values())[: len(entries)], -1)
        return stacked.reshape(*stacked.shape[:-1], *[len(self.system.species)] * 2)

    def _initial_state(self, point: Point) -> np.ndarray:
        # The same noise in every run: otherwise the runs share no pattern to interpolate.
        rng, values = np.random.default_rng(self.initial.seed), self._constants(point)
        state = np.empty((len(self.system.species), *self.grid.points))
        for name, field in zip(self.system.species, state, strict=True):
            start = self.initial.species[name]
            noise = evaluate(parse(start.noise), values) * rng.random(self.grid.points)
            field[...] = evaluate(parse(start.value), values) + noise
            if not np.isfinite(field).all():
                raise InputError(f"initial.{name} is not finite at {format_point(point)}.")
        return state

    def _checked_points(self, points: Sequence[Point]) -> list[dict[str, float]]:
        """Return points from outside the study as its own would be, or raise."""
        names = swept_names(self.sweep)
        if not points or not all(isinstance(p, Mapping) and set(p) == set(names) for p in points):
            raise InputError(f"points must be a list of dicts, each giving {', '.join(names)}.")
        checked = [{name: float(point[name]) for name in names} for point in points]
        rows = {tuple(point.values()) for point in checked}
        if len(rows) < len(checked) or not np.isfinite(list(rows)).all():
            raise InputError("points must be finite, and all different.")
        self._check_diffusion(checked)
        return checked

    def _check_diffusion(self, points: list[dict[str, float]]) -> None:
        """Raise unless short waves decay at each point, as a well-posed problem requires."""
        matrices = self._diffusion({key: np.array([p[key] for p in points]) for key in points[0]})
        is_finite = np.isfinite(matrices).all(axis=(1, 2))
        safe = np.where(is_finite[:, None, None], matrices, 0)
        # A species that does not move at all has a zero row, and rightly a zero eigenvalue.
        immobile = (safe == 0).all(axis=2)
        size = np.abs(safe).max(axis=(1, 2), initial=1e-300)[:, None]
        shifted = safe + (immobile * size)[:, None] * np.eye(immobile.shape[1])
        decays = (np.linalg.eigvals(shifted).real > 1e-14 * size).all(axis=1)
        for run in np.flatnonzero(~(is_finite & decays)):
            raise InputError(
                f"The diffusion matrix {matrices[run].tolist()} at {format_point(points[run])} is "
                "ill-posed: its eigenvalues must be finite, with positive real parts."
            )

    @field_validator("initial", mode="before")
    @classmethod
    def _gather_species(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        seed = {key: value for key, value in table.items() if key.lower() == "seed"}
        starts = {key: value for key, value in table.items() if key not in seed}
        short = {key: {"value": v} for key, v in starts.items() if not isinstance(v, dict)}
        return seed | {"species": starts | short}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        check_species(self.initial.species, self.system.species, "initial")
        if self.initial.seed < 0:
            raise InputError("initial.seed cannot be negative.")
        swept = swept_names(self.sweep)
        if not swept:
            raise InputError("[sweep] names no parameter.")
        parameters = list(dict.fromkeys([*self.parameters, *swept]))
        for name in (*self.system.species, *parameters):
            if not name.isidentifier() or keyword.iskeyword(name) or name in _RESERVED:
                raise InputError(f"{name!r} cannot name a species or parameter. Rename it.")
            if name in parameters and name in self.system.species:
                raise InputError(f"{name!r} is both a species and a parameter.")
        used = self._used_names(parameters)
        for name in (name for name in parameters if name not in used):
            error = unknown("parameter", name, sorted(used.intersection(parameters)))
            raise InputError(f"{error} No equation uses it.")
        if self.test and set(swept_names(self.test)) != set(swept):
            raise InputError(f"[test] must give the parameters of [sweep]: {', '.join(swept)}.")
        with _within("sweep"):
            points = self.points
        with _within("test"):
            test_points = self.test_points
        self._check_diffusion(points + test_points)
        return self

    def _used_names(self, parameters: list[str]) -> set[str]:
        """Return the names that the expressions use, having checked that each is known there."""
        fixed = [*parameters, *AXES[: len(self.grid.points)]]
        everything = [*self.system.species, *fixed, "t"]
        texts = [("system.diffusion", t, parameters) for row in self.system.diffusion for t in row]
        for name, start in self.initial.species.items():
            texts += [(f"initial.{name}", text, fixed) for text in (start.value, start.noise)]
        if callable(reactions := self.system.reactions):
            texts += [
                ("system.reactions", n, everything) for n in argument_names(reactions, everything)
            ]
        else:
            texts += [(f"system.reactions.{k}", text, everything) for k, text in reactions.items()]
        for place, text, known in texts:
            with _within(place):
                check_names(parse(text), known)
        return set().union(*(names_in(parse(text)) for _, text, _ in texts))


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _explain(error: ValidationError) -> str:
    first = error.errors()[0]
    # Pydantic's path also holds the names of the types it tried, and our own "species" level.
    steps = [str(step) for step in first["loc"] if not {"[", "-"} & set(str(step))]
    place = ".".join(steps).replace("initial.species", "initial")
    message = first["msg"].removeprefix("Value error, ")
    if first["type"] == "missing":
        return f"{place} is missing."
    if first["type"] != "value_error":
        message = f"{message.replace('tuple', 'list')}, not {first['input']!r:.60}."
    return f"{place}: {message}" if place else message
