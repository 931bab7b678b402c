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
from dask_rom.analysis.inverse.given_covariance import split_covariance
from dask_rom.analysis.inverse.moving_places import MovingProbe, probe_of
from dask_rom.analysis.inverse.observations import Measurements
from dask_rom.analysis.inverse.optima import STEP, Optimum, best_fits, solutions, surveyed_starts
from dask_rom.analysis.inverse.posterior import Posterior
from dask_rom.analysis.inverse.probes import Probe
from dask_rom.analysis.inverse.result import Calibration
from dask_rom.analysis.inverse.sampler import Chains, explore, walkers_at
from dask_rom.analysis.inverse.surrogate import narrowed, with_surrogate
from dask_rom.analysis.inverse.unknown_errors import UnknownErrors, coordinates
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
    #: The standard deviation of each measurement; and in its units, all errors but the model's.
    noise: np.ndarray
    errors: Covariance

    @classmethod
    def of(cls, model: FittedModel, measured: list[Measurements], covariance: Any) -> "Problem":
        """Find the measurements on the model's grid. A `covariance` takes the noise's place."""
        probes = [probe_of(model, one) for one in measured]
        depths = (_ROWS_AT_ONCE + len(probe.model.compressed.core) for probe in probes)
        values = sum(
            depth * probe.weights.size for depth, probe in zip(depths, probes, strict=True)
        )
        check_memory(values, "Calibrating from these measurements", "fewer of them")
        noise, correlation = np.concatenate([one.noise for one in measured]), None
        if covariance is not None:
            noise, correlation = split_covariance(covariance, measured)
        return cls(model, measured, probes, noise, Covariance.of_noise(len(noise), correlation))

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

    @property
    def deviations(self) -> np.ndarray:
        """Those of the noise and the discrepancy together."""
        return self.noise * np.hypot(1, np.linalg.norm(self.errors.discrepancy, axis=0))

    def at_settings(self, points: np.ndarray) -> list[np.ndarray]:
        """Return for each probe the rows of parameters with the settings of its experiment."""
        return [np.where(np.isnan(row), points, row) for row in self._settings]

    @cached_property
    def _settings(self) -> np.ndarray:
        space = self.model.design.space
        rows = np.full((len(self.measured), len(space.columns)), np.nan)
        for row, one in zip(rows, self.measured, strict=True):
            for name, value in one.settings.items():
                row[space.slices[name]] = space.members[name].encode(value)
        return rows

    def predict(self, points: np.ndarray) -> np.ndarray:
        """Return the prediction of each measurement over its noise, for rows of parameters."""
        pairs = zip(self.probes, self.at_settings(points), strict=True)
        return np.hstack([probe.values(own) for probe, own in pairs]) / self.noise

    def covariance(self, points: np.ndarray) -> Covariance:
        """Return that of all the errors, around these points."""
        return self.errors.with_model_errors(self.noise, self.probes, self.at_settings(points))

    def with_estimated(
        self, unknown: UnknownErrors, posterior: Posterior, best: Optimum, drawn: np.ndarray
    ) -> "Problem":
        """Return the problem with the errors that a fit shows, given samples of the priors."""
        steps = np.where(best.units < 0.5, STEP, -STEP)
        here, *moved = posterior.predict(
            posterior.points(best.units + np.vstack([0 * steps, np.diag(steps)]))
        )
        slopes = (np.array(moved) - here) * (posterior.units(drawn).std(axis=0) / steps)[:, None]
        noise, modes = unknown.estimated(
            here, posterior.measured, slopes, posterior.covariance, self.noise
        )
        return replace(self, noise=noise, errors=replace(self.errors, discrepancy=modes / noise))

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
        posterior = Posterior(
            marginals, low, high, is_log & (low > 0), priors, self.predict, values, self.errors
        )
        points = posterior.points(sobol_shares(_SURVEYED, len(low), rng))
        return replace(posterior, covariance=self.covariance(points))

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
            own = self.covariance(points)
            seen = np.vstack([walkers, *(optimum.units for optimum in optima)])
            smaller = narrowed(posterior, seen, own.whitened(misses))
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
        space, settings = self.model.design.space, self.measured[0].settings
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
                if name not in settings
            },
            dict(zip(("chain", "draw"), map(np.arange, chains.units.shape), strict=False)),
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
                    | one.settings
                    | {"value": one.values}
                )
                for one in self.measured
            ],
            ignore_index=True,
        )
        some = points[:: max(1, len(points) // _PREDICTED_SAMPLES)]
        fit["noise"] = self.noise
        fit.attrs["_inferred"] = sorted({m.field for m in self.measured if not m.is_noise_known})
        fit["prediction"] = self.noise * self.predict(bests.points[:1])[0]
        fit["model_error"] = self.noise * posterior.covariance.model_errors
        fit["spread"] = self.noise * posterior.predict(some).std(axis=0)
        if len(modes := self.errors.discrepancy):
            fit["discrepancy"] = self.noise * np.linalg.norm(modes, axis=0)
        solutions = [{n: x for n, x in one.items() if n not in settings} for one in bests.listed()]
        free = {
            space.columns[i]: (intervals[i][0], intervals[i][1]) for i in posterior.marginals.free
        }
        return Calibration(
            solutions[0].copy(), samples, free, solutions, fit, chains.is_converged, []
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
        misfits = posterior.covariance.misfits(misses)
        yield from findings.on_misfit(misfits @ misfits, misses, posterior.dimension)
        fields = {one.field: self.model.fields[one.field] for one in self.measured}
        for name in () if len(self.errors.discrepancy) else fields:
            places = coordinates([one for one in self.measured if one.field == name])
            is_own = (result.fit["field"] == name).to_numpy()
            yield from findings.on_correlation(
                name, places, misfits[is_own], posterior.dimension * is_own.mean()
            )
        for name in dict.fromkeys(one.field for one in self.measured if not one.is_noise_known):
            rows = result.fit[result.fit["field"] == name]
            yield from findings.on_inferred_noise(
                name, rows["value"].to_numpy(), rows["noise"].max()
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
        each = self.at_settings(posterior.points(best))
        rows = np.unique(np.vstack(each), axis=0)
        yield from filter(None, [extrapolation(rows, self.model.reach)])
        for probe, [row] in zip(self.probes, each, strict=True):
            if isinstance(probe, MovingProbe) and (is_off := probe.is_off(row)).any():
                yield (
                    f"The measurement at {probe.place(is_off)} lies outside the shape that fits "
                    "best. The nearest place in that shape was taken."
                )
        measured = Frame(replace(self.model, fields=fields))
        yield from Request(measured, rows, is_batch=len(rows) > 1).doubts()
