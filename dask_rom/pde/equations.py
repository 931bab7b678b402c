"""A study's equations at a parameter point."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from dask_rom.errors import InputError, format_point
from dask_rom.parameters.points import Point
from dask_rom.pde.expressions import evaluate, parse
from dask_rom.pde.tables import Grid, Initial, System, Time

#: An eigenvalue below this share of the largest entry may be zero.
_ROUNDING = 1e-14


class Equations(Protocol):
    """An initial value problem, as a study states it."""

    system: System
    parameters: dict[str, float]
    grid: Grid
    time: Time
    initial: Initial


def constants(study: Equations, point: Point) -> dict[str, Any]:
    """Return the parameters, and the coordinates shaped to broadcast over the grid."""
    axes = study.grid.coordinates()
    return {**study.parameters, **point, **dict(zip(axes, np.ix_(*axes.values()), strict=True))}


def diffusion(study: Equations, point: Mapping[str, Any]) -> np.ndarray:
    """Return the diffusion matrix, or a stack of them if the values are arrays."""
    values = {**study.parameters, **point}
    entries = [evaluate(parse(entry), values) for row in study.system.diffusion for entry in row]
    stacked = np.stack(np.broadcast_arrays(*entries, *point.values())[: len(entries)], -1)
    return stacked.reshape(*stacked.shape[:-1], *[len(study.system.species)] * 2)


def initial_state(study: Equations, point: Point) -> np.ndarray:
    """Return the species at the start, as ``(species, *grid)``."""
    # The same noise in every run: otherwise the runs share no pattern to interpolate.
    rng, values = np.random.default_rng(study.initial.seed), constants(study, point)
    state = np.empty((len(study.system.species), *study.grid.points))
    for name, field in zip(study.system.species, state, strict=True):
        start = study.initial.species[name]
        noise = evaluate(parse(start.noise), values) * rng.random(study.grid.points)
        field[...] = evaluate(parse(start.value), values) + noise
        if not np.isfinite(field).all():
            raise InputError(f"initial.{name} is not finite at {format_point(point)}.")
    return state


def check_diffusion(study: Equations, points: Sequence[Point]) -> None:
    """Raise unless short waves decay at each point, as a well-posed problem requires."""
    matrices = diffusion(study, {key: np.array([p[key] for p in points]) for key in points[0]})
    is_finite = np.isfinite(matrices).all(axis=(1, 2))
    safe = np.where(is_finite[:, None, None], matrices, 0)
    # A species that does not move at all has a zero row, and rightly a zero eigenvalue.
    immobile = (safe == 0).all(axis=2)
    size = np.abs(safe).max(axis=(1, 2), initial=1e-300)[:, None]
    shifted = safe + (immobile * size)[:, None] * np.eye(immobile.shape[1])
    decays = (np.linalg.eigvals(shifted).real > _ROUNDING * size).all(axis=1)
    if not (is_sound := is_finite & decays).all():
        run = is_sound.argmin()
        raise InputError(
            f"The diffusion matrix {matrices[run].tolist()} at {format_point(points[run])} is "
            "ill-posed: its eigenvalues must be finite, with positive real parts."
        )
