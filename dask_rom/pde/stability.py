"""Linear stability of a study's uniform steady state, on the study's own grid."""

from typing import Literal

import numpy as np
from scipy.optimize import root

from dask_rom.parameters.points import Point
from dask_rom.pde import equations
from dask_rom.pde.equations import Equations
from dask_rom.pde.reactions import explicit_step

Verdict = Literal["stable", "Turing-unstable", "unstable without diffusion", "unknown"]


def linear_stability(study: Equations, point: Point) -> tuple[Verdict, float | None]:
    """Classify the uniform steady state nearest the mean start, and give the fastest growth rate.

    A spectral mode with Laplacian eigenvalue λ grows at the largest real part of the eigenvalues of
    ``J + λ D``, where J is the reactions' Jacobian. The verdict is unknown if no such state is
    found, or if the reactions depend on place or time.
    """
    species, constants = study.system.species, equations.constants(study, point)

    def rates(values: np.ndarray, time: float, grid: tuple[int, ...]) -> np.ndarray:
        state = np.moveaxis(np.broadcast_to(values, (*grid, len(species))), -1, 0)
        cut = tuple(map(slice, grid))
        local = {k: v[cut] if isinstance(v, np.ndarray) else v for k, v in constants.items()}
        advanced = np.empty(state.shape)
        explicit_step(study.system.reactions, species, local, 1.0)(state, time, advanced)
        return advanced - state

    def uniform_rates(values: np.ndarray) -> np.ndarray:
        return rates(values, 0.0, (1,) * len(study.grid.points)).ravel()

    with np.errstate(all="ignore"):
        guess = equations.initial_state(study, point).reshape(len(species), -1).mean(axis=1)
        solution = root(uniform_rates, guess)
        steady, scale = solution.x, 1e-6 * max(np.abs(solution.x).max(), 1e-3)
        differences = [
            uniform_rates(steady + nudge) - uniform_rates(steady - nudge)
            for nudge in scale * np.eye(len(species))
        ]
        jacobian = np.transpose(differences) / (2 * scale)
        drift = np.abs(rates(steady, 0.37 * study.time.end, study.grid.points)).max()
    if not (np.isfinite(jacobian).all() and drift <= scale * np.abs(jacobian).max()):
        return "unknown", None
    eigenvalues = np.unique(study.grid.eigenvalues())  # ascending, so the uniform one is last
    systems = jacobian + eigenvalues[:, None, None] * equations.diffusion(study, point)
    growth = np.linalg.eigvals(systems).real.max(axis=1)
    neutral = 1e-8 * np.abs(jacobian).max()
    if growth[-1] > neutral:
        return "unstable without diffusion", float(growth.max())
    return "Turing-unstable" if growth.max() > neutral else "stable", float(growth.max())
