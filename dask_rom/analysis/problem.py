"""The steps of a calibration, from a model and its measurements to the result."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_rom.analysis import findings
from dask_rom.analysis.distributions import Marginals, sobol_shares
from dask_rom.analysis.observations import Measurements
from dask_rom.analysis.optima import Optimum, best_fits, solutions, surveyed_starts
from dask_rom.analysis.posterior import Covariance, Posterior
from dask_rom.analysis.probes import Probe
from dask_rom.analysis.result import Calibration
from dask_rom.analysis.sampler import Chains, explore, walkers_at
from dask_rom.analysis.stand_in import narrowed, with_stand_in
from dask_rom.model.fitted import FittedModel
from dask_rom.model.points import extrapolation
from dask_rom.model.prediction import Request
from dask_rom.model.results import Frame
from dask_rom.predictors.distances import distances
from dask_rom.snapshots.sampling import Sampling

#: The intervals run between these quantiles.
_INTERVAL = (0.05, 0.95)
#: The model's error is first taken over so many points of the whole range.
_SURVEYED = 32
#: A stand-in's box is narrowed at most so often.
_MOST_BOXES = 4
#: So many samples give the spread of the predicted measurements.
_PREDICTED_SAMPLES = 200


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with the measurements of its fields."""

    model: FittedModel
    measured: list[Measurements]
    probes: list[Probe]

    @classmethod
    def of(cls, model: FittedModel, measured: list[Measurements]) -> "Problem":
        """Find the measurements on the model's grid."""
        return cls(model, measured, [Probe.of(model, one) for one in measured])

    @property
    def noise(self) -> np.ndarray:
        """The standard deviation of each measurement."""
        return np.concatenate([one.noise for one in self.measured])

    def predict(self, points: np.ndarray) -> np.ndarray:
        """Return the prediction of each measurement, for rows of parameters."""
        return np.hstack([probe.values(points) for probe in self.probes])

    def posterior(
        self, marginals: Marginals, ends: np.ndarray, given: Any, rng: np.random.Generator
    ) -> Posterior:
        """Return the posterior with the error that the model has over the whole range."""
        names, (low, high) = self.model.sampling.names, ends
        priors = {
            position: prior
            for position, (i, prior) in enumerate(marginals.free.items())
            if not isinstance(given.get(names[i], ()), tuple)
        }
        points = marginals.points(low + sobol_shares(_SURVEYED, len(low), rng) * (high - low))
        values = np.concatenate([one.values for one in self.measured])
        covariance = Covariance.of(self.noise, self.probes, points)
        return Posterior(marginals, low, high, priors, self.predict, values, covariance)

    def explored(
        self, posterior: Posterior, rng: np.random.Generator
    ) -> tuple[Posterior, list[list[Optimum]], np.ndarray]:
        """Return the posterior with the error where it lies, its solutions, and walkers there."""
        misses = np.empty((0, len(posterior.measured)))
        is_fast, own = all(probe.model.is_mixture for probe in self.probes), posterior.covariance
        for boxes in range(1, _MOST_BOXES + 1):
            if not is_fast:
                posterior, misses = with_stand_in(posterior, self.predict, rng)
            posterior = replace(posterior, covariance=own.plus(misses))
            optima = best_fits(posterior, surveyed_starts(posterior, rng))
            walkers = explore(posterior, walkers_at(solutions(posterior, optima), rng), rng)
            points = posterior.points(np.vstack([optima[0].units, walkers]))
            own = Covariance.of(self.noise, self.probes, points)
            seen = np.vstack([walkers, *(optimum.units for optimum in optima)])
            smaller = narrowed(posterior, seen, misses, own.deviations)
            if smaller is None or boxes == _MOST_BOXES:
                break
            posterior = smaller
        posterior = replace(posterior, covariance=own.plus(misses))
        found = solutions(posterior, best_fits(posterior, [optimum.units for optimum in optima]))
        return posterior, found, walkers_at(found, rng)

    def result(
        self, posterior: Posterior, found: list[list[Optimum]], chains: Chains
    ) -> Calibration:
        """Return the result, as yet without its notes."""
        names, trained = self.model.sampling.names, self.model.layout.coordinates
        bests = Sampling(names, posterior.points(np.array([group[0].units for group in found])))
        points = posterior.points(chains.units.reshape(-1, posterior.dimension))
        samples = xr.Dataset(
            {
                name: (
                    ("chain", "draw"),
                    column.reshape(chains.units.shape[:2]),
                    deepcopy(trained[name].attrs),
                )
                for name, column in zip(names, points.T, strict=True)
            },
            attrs={"effective_samples": round(chains.effective)},
        )
        intervals = np.quantile(points, _INTERVAL, axis=0).T.tolist()
        placing = {
            *trained.variables,
            *(d for f in self.model.layout.fields.values() for d in f.dims),
        } - set(names)
        fit = pd.concat(
            [
                pd.DataFrame(
                    {"field": one.field}
                    | {name: at for name, at in one.places.items() if name in placing}
                    | {"value": one.values, "noise": one.noise}
                )
                for one in self.measured
            ],
            ignore_index=True,
        )
        fit["prediction"] = self.predict(bests.points[:1])[0]
        fit["model_error"] = np.sqrt((posterior.covariance.deviations**2 - self.noise**2).clip(0))
        fit["spread"] = posterior.predict(points[:: max(1, len(points) // _PREDICTED_SAMPLES)]).std(
            axis=0
        )
        free = {names[i]: (intervals[i][0], intervals[i][1]) for i in posterior.marginals.free}
        return Calibration(
            bests.point(0), samples, free, bests.listed(), fit, chains.is_converged, []
        )

    def findings(
        self,
        result: Calibration,
        posterior: Posterior,
        found: list[list[Optimum]],
        chains: Chains,
        widths: np.ndarray,
        ends: np.ndarray,
    ) -> Iterator[str]:
        """Yield the notes, given the priors' standard deviations and the ends of their ranges."""
        best, units = found[0][0].units[None], chains.units.reshape(-1, posterior.dimension)
        misses = (result.fit["prediction"] - result.fit["value"]).to_numpy()
        cost = float(np.square(posterior.covariance.whitened(misses)).sum())
        yield from findings.on_misfit(cost, misses / self.noise, posterior.dimension)
        yield from findings.on_solutions(result.solutions)
        nearest = distances(
            units, np.array([one.units for group in found for one in group])
        ).argmin(axis=1)
        own = units[nearest < len(found[0])] if (nearest < len(found[0])).sum() > 1 else units
        names, spreads, [centre] = (
            list(result.intervals),
            posterior.free(own).std(axis=0),
            posterior.free(best),
        )
        held = 1 / np.sqrt(np.diag(np.linalg.pinv(found[0][0].covariance)))
        yield from findings.on_spreads(
            names, spreads, widths, posterior.free(best + held)[0] - centre
        )
        yield from findings.on_edges(names, spreads, widths, centre, ends)
        if not chains.is_converged:
            yield (
                f"The chains have not converged, and are worth about {chains.effective:.0f} "
                "samples, so the intervals are rough. Raise max_steps, or fix a parameter that is "
                "not determined."
            )
        yield from filter(None, [extrapolation(posterior.points(best), self.model.sampling)])
        fields = {one.field: self.model.fields[one.field] for one in self.measured}
        measured = Frame(replace(self.model, fields=fields))
        yield from Request(measured, posterior.points(best), is_batch=False).doubts()
