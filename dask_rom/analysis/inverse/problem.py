"""The steps of a calibration, from a model and its measurements to the result."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_rom.analysis.inverse import findings
from dask_rom.analysis.inverse.covariance import MOST_MODES, Covariance
from dask_rom.analysis.inverse.moving_places import MovingProbe, probe_of
from dask_rom.analysis.inverse.observations import Measurements
from dask_rom.analysis.inverse.optima import Optimum, best_fits, solutions, surveyed_starts
from dask_rom.analysis.inverse.posterior import Posterior
from dask_rom.analysis.inverse.probes import Probe
from dask_rom.analysis.inverse.result import Calibration
from dask_rom.analysis.inverse.sampler import Chains, explore, walkers_at
from dask_rom.analysis.inverse.surrogate import narrowed, with_surrogate
from dask_rom.analysis.limits import check_memory
from dask_rom.model.fitted import FittedModel
from dask_rom.model.outputs.prediction import Request
from dask_rom.model.outputs.results import Frame
from dask_rom.parameters.coverage import extrapolation
from dask_rom.parameters.design import Design
from dask_rom.parameters.distances import distances
from dask_rom.parameters.distributions import Marginals, is_logarithmic, sobol_shares
from dask_rom.predictors.protocol import Cost

#: The intervals run between these quantiles.
_INTERVAL = (0.05, 0.95)
#: The model's error is first averaged over this many points of the whole range.
_SURVEYED = 32
#: The surrogate is rebuilt on at most this many ever narrower boxes.
_MOST_BOXES = 4
#: A range whose ends differ by this factor is searched in its logarithm, however it was run.
_WIDE = 1000
#: Numbers held for each measurement at once: its error modes, and copies for the walkers.
_ROWS_AT_ONCE = 4 * MOST_MODES
#: This many samples give the spread of the predicted measurements.
_PREDICTED_SAMPLES = 200


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with the measurements of its fields."""

    model: FittedModel
    measured: list[Measurements]
    probes: list[Probe | MovingProbe]

    @classmethod
    def of(cls, model: FittedModel, measured: list[Measurements]) -> "Problem":
        """Find the measurements on the model's grid."""
        probes = [probe_of(model, one) for one in measured]
        depths = (_ROWS_AT_ONCE + len(probe.model.compressed.core) for probe in probes)
        values = sum(
            depth * probe.weights.size for depth, probe in zip(depths, probes, strict=True)
        )
        check_memory(values, "Calibrating from these measurements", "fewer of them")
        return cls(model, measured, probes)

    def unused_places(self) -> Iterator[str]:
        """Yield a note if the measurements say something of their places that is not followed."""
        heeded = {name for probe in self.probes for name in probe.heeded}
        given = {name: at for one in self.measured for name, at in one.places.items()}
        if unused := [
            name for name in given if name not in heeded and not pd.isna(given[name]).all()
        ]:
            yield (
                f"The measurements' {' and '.join(unused)} cannot be followed, and "
                f"{'are' if unused[1:] else 'is'} left out: the measured fields do not depend on "
                "it, or another column has placed them elsewhere."
            )

    @cached_property
    def noise(self) -> np.ndarray:
        """The standard deviation of each measurement."""
        return np.concatenate([one.noise for one in self.measured])

    def predict(self, points: np.ndarray) -> np.ndarray:
        """Return the prediction of each measurement over its noise, for rows of parameters."""
        return np.hstack([probe.values(points) for probe in self.probes]) / self.noise

    def posterior(
        self, marginals: Marginals, ends: np.ndarray, given: Any, rng: np.random.Generator
    ) -> Posterior:
        """Return the posterior with the error that the model has over the whole range."""
        names, (low, high) = self.model.design.space.columns, ends
        priors = {
            position: prior
            for position, (i, prior) in enumerate(marginals.free.items())
            if not isinstance(given.get(names[i], ()), tuple)
        }
        is_log = self.model.reach.is_logarithmic[list(marginals.free)] | (high > _WIDE * low)
        is_log |= [is_logarithmic(prior) for prior in marginals.free.values()]
        values = np.concatenate([one.values for one in self.measured]) / self.noise
        noise_alone = Covariance(0 * values, np.empty((0, len(values))))
        posterior = Posterior(
            marginals, low, high, is_log & (low > 0), priors, self.predict, values, noise_alone
        )
        points = posterior.points(sobol_shares(_SURVEYED, len(low), rng))
        return replace(posterior, covariance=Covariance.of(self.noise, self.probes, points))

    def explored(
        self, posterior: Posterior, rng: np.random.Generator
    ) -> tuple[Posterior, list[list[Optimum]], np.ndarray]:
        """Return the posterior with the error where it lies, its solutions, and walkers there."""
        misses = np.empty((0, len(posterior.measured)))
        cost, own = max(probe.cost for probe in self.probes), posterior.covariance
        for boxes in range(1, _MOST_BOXES + 1):
            if cost > Cost.ROW:
                posterior, misses = with_surrogate(posterior, self.predict, rng, cost)
            posterior = replace(posterior, covariance=own.plus(misses))
            optima = best_fits(posterior, surveyed_starts(posterior, rng))
            walkers = explore(posterior, walkers_at(solutions(posterior, optima), rng), rng)
            points = posterior.points(np.vstack([optima[0].units, walkers]))
            own = Covariance.of(self.noise, self.probes, points)
            seen = np.vstack([walkers, *(optimum.units for optimum in optima)])
            smaller = narrowed(posterior, seen, misses, np.hypot(1, own.model_errors))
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
        names, trained = self.model.design.names, self.model.layout.coordinates
        space = self.model.design.space
        bests = Design(space, posterior.points(np.array([group[0].units for group in found])))
        points = posterior.points(chains.units.reshape(-1, posterior.dimension))
        samples = xr.Dataset(
            {
                name: (
                    ("chain", "draw"),
                    column.reshape(chains.units.shape[:2]),
                    deepcopy(trained[name].attrs),
                )
                for name, column in space.decode(points).items()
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
        some = points[:: max(1, len(points) // _PREDICTED_SAMPLES)]
        fit["prediction"] = self.noise * self.predict(bests.points[:1])[0]
        fit["model_error"] = self.noise * posterior.covariance.model_errors
        fit["spread"] = self.noise * posterior.predict(some).std(axis=0)
        free = {
            space.columns[i]: (intervals[i][0], intervals[i][1]) for i in posterior.marginals.free
        }
        return Calibration(
            bests.point(0), samples, free, bests.listed(), fit, chains.is_converged, []
        )

    def findings(
        self,
        result: Calibration,
        posterior: Posterior,
        found: list[list[Optimum]],
        chains: Chains,
        drawn: np.ndarray,
        ends: np.ndarray,
    ) -> Iterator[str]:
        """Yield the notes, given samples of the priors and the ends of their ranges."""
        best, units = found[0][0].units[None], chains.units.reshape(-1, posterior.dimension)
        misses = (result.fit["prediction"] - result.fit["value"]).to_numpy() / self.noise
        yield from findings.on_misfit(
            posterior.covariance.misfit(misses), misses, posterior.dimension
        )
        yield from findings.on_solutions(result.solutions)
        nearest = distances(
            units, np.array([one.units for group in found for one in group])
        ).argmin(axis=1)
        own = units[nearest < len(found[0])] if (nearest < len(found[0])).sum() > 1 else units
        # All in the cube, where each parameter has its own scale.
        names, spreads = list(result.intervals), own.std(axis=0)
        # About the samples' mean, since data that move it far have told something.
        widths = np.sqrt(np.square(posterior.units(drawn) - own.mean(axis=0)).mean(axis=0))
        held = 1 / np.sqrt(np.diag(np.linalg.pinv(found[0][0].covariance)))
        yield from findings.on_spreads(names, spreads, widths, held)
        gaps = np.abs(best - posterior.units(ends)).min(axis=0)
        yield from findings.on_edges(names, spreads, widths, gaps, result.best)
        if not chains.is_converged:
            yield (
                f"The chains have not converged, and are worth about {chains.effective:.0f} "
                "samples, so the intervals are rough. Raise max_steps, or fix a parameter that is "
                "not determined."
            )
        yield from filter(None, [extrapolation(posterior.points(best), self.model.reach)])
        for probe in (probe for probe in self.probes if isinstance(probe, MovingProbe)):
            if (is_off := probe.is_off(posterior.points(best)[0])).any():
                yield (
                    f"The measurement at {probe.place(is_off)} lies outside the shape that fits "
                    "best. The nearest place in that shape was taken."
                )
        fields = {one.field: self.model.fields[one.field] for one in self.measured}
        measured = Frame(replace(self.model, fields=fields))
        yield from Request(measured, posterior.points(best), is_batch=False).doubts()
