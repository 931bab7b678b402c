"""Trying equations of motion on whole runs, on the cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dask_rom.cluster.graph import TaskGraph
from dask_rom.predictors.dynamics.law import BlowUpError, Trajectory
from dask_rom.predictors.dynamics.predictor import DynamicsPredictor
from dask_rom.predictors.dynamics.system import LearnedSystem
from dask_rom.predictors.own_units import over_time
from dask_rom.predictors.protocol import TrainingRuns
from dask_rom.predictors.trivial import relative


class Truth(Protocol):
    """What solutions are held against."""

    @property
    def steps(self) -> np.ndarray:
        """The numbers of the snapshots that are compared."""

    def energies(self, run: int, solution: Trajectory) -> np.ndarray:
        """Return those of the miss and of the run, as ``(2, field, step)``."""


@dataclass(frozen=True, eq=False)
class Trial:
    """How a system did on some runs; infinite where it blew up."""

    steps: np.ndarray
    #: As ``(run, 2, field, step)``.
    energies: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The relative errors, as ``(run, field)``."""
        misses, sizes = np.trapezoid(self.energies, self.steps).swapaxes(0, 1)
        # A run that is zero is measured against the others.
        return np.sqrt(relative(misses, np.where(sizes > 0, sizes, sizes.mean(axis=0))))

    @property
    def score(self) -> float:
        """The mean of the errors."""
        return float(self.errors.mean())


def try_out(
    systems: Sequence[LearnedSystem],
    truth: Truth,
    runs: Sequence[int],
    *,
    left_out: bool,
    local: bool,
) -> list[Trial]:
    """Solve each system for each of these runs, which it knows or has left out."""
    graph = TaskGraph("Trying the dynamics", local=local)
    shared = graph.share(truth)
    results = graph.compute(
        [
            graph.add(_energies, system, shared, run, left_out)
            for system in map(graph.share, systems)
            for run in runs
        ]
    )
    parts = np.split(np.array(results), len(systems))
    return [Trial(truth.steps, energies) for energies in parts]


def _energies(system: LearnedSystem, truth: Truth, run: int, left_out: bool) -> np.ndarray:
    solution = system.solution(system.design.points[run], without=run if left_out else -1)
    try:
        return truth.energies(run, solution)
    except BlowUpError:
        ones = np.ones((len(system.fields), len(truth.steps)))
        return np.array([np.inf * ones, ones])


@dataclass(frozen=True, eq=False)
class Candidate:
    """A system, with how it did on every run when that was left out, and when it was not."""

    system: LearnedSystem
    left_out: Trial
    kept_in: Trial

    @classmethod
    def of(cls, system: LearnedSystem, truth: Truth, *, local: bool) -> "Candidate":
        """Try a system on all its runs."""
        runs = range(system.design.count)
        [left_out] = try_out([system], truth, runs, left_out=True, local=local)
        if not np.isfinite(left_out.score):
            return cls(system, left_out, left_out)
        return cls(system, left_out, *try_out([system], truth, runs, left_out=False, local=local))

    @property
    def blown_up(self) -> np.ndarray:
        """The runs whose solution blew up."""
        energies = self.left_out.energies + self.kept_in.energies
        return np.flatnonzero(~np.isfinite(energies).all(axis=(1, 2, 3)))

    def predictor(self, field: int, runs: TrainingRuns) -> DynamicsPredictor:
        """Return the predictor of one of the system's fields."""
        left_out, kept_in = (trial.errors[:, field] for trial in (self.left_out, self.kept_in))
        errors = DynamicsPredictor.error_model(runs, *np.nan_to_num([left_out, kept_in], posinf=1))
        curves = over_time(*self.left_out.energies[:, :, field].swapaxes(0, 1))
        return DynamicsPredictor(runs, self.system, field, errors, self.left_out.steps, curves)
