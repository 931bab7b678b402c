"""Finding the parameters that explain some measurements."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_rom.analysis import findings
from dask_rom.analysis.distributions import Distributions, Marginals, sobol_shares
from dask_rom.analysis.observations import Measurements, read_observations
from dask_rom.analysis.optima import Optimum, best_fits, solutions, surveyed_starts
from dask_rom.analysis.posterior import Covariance, Posterior
from dask_rom.analysis.probes import Probe
from dask_rom.analysis.sampler import Chains, explore, sample, walkers_at
from dask_rom.analysis.stand_in import narrowed, with_stand_in
from dask_rom.errors import InputError, warn
from dask_rom.model.fitted import FittedModel
from dask_rom.model.model import Model, fitted_of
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
#: So many samples give a prior's width, and the spread of the predicted measurements.
_PRIOR_SAMPLES, _PREDICTED_SAMPLES = 256, 200
#: Fewer steps give no autocorrelation time.
_LEAST_STEPS = 30
#: A prior with more of its probability outside the range was not meant to be cut there.
_CUT_SHARE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` found. Print it for a summary.

    Attributes
    ----------
    best : dict
        The most probable value of each parameter.
    samples : xarray.Dataset
        Samples of the posterior: a variable for each parameter, with dims ``(chain, draw)``.
    intervals : dict
        For each free parameter, the range that holds the middle 90 % of the samples.
    solutions : list of dict
        `best`, and any separate points that fit about as well.
    fit : pandas.DataFrame
        A row for each measurement: its ``field`` and place, ``value`` and ``noise``; the
        ``prediction`` at `best` and its ``model_error``; and the ``spread`` of the predictions over
        the samples. The last two are standard deviations.
    converged : bool
        Whether the chains agree, and are 50 autocorrelation times long.
    notes : list of str
        What deserves attention, in sentences. Each is also a warning.

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
    >>> found = dask_rom.calibrate(model, {"time": [0.5, 1], "u": [0.497, 0.247]}, noise=0.005)
    >>> [round(end, 1) for end in found.intervals["a"]], found.converged, found.notes
    ([1.4, 1.4], True, [])
    """

    best: dict[str, float]
    samples: xr.Dataset
    intervals: dict[str, tuple[float, float]]
    solutions: list[dict[str, float]]
    fit: pd.DataFrame
    converged: bool
    notes: list[str]

    @property
    def misfit(self) -> float:
        """The root mean square of the best fit's misses, each over its noise; about 1 is good."""
        misses = (self.fit["prediction"] - self.fit["value"]) / self.fit["noise"]
        return float(np.sqrt(np.mean(misses**2)))

    def __repr__(self) -> str:
        width, lines = max(map(len, self.best)), ["<dask_rom.Calibration>"]
        for name, value in self.best.items():
            ends = self.intervals.get(name)
            spread = "90 % from {:.6g} to {:.6g}".format(*ends) if ends else "fixed"
            lines.append(f"  {name:<{width}}  {value:<11.6g}  {spread}")
        lines.append(f"  {len(self.fit)} measurements, missed by {self.misfit:.2g} times the noise")
        return "\n".join([*lines, *(f"  {note}" for note in self.notes)])


def calibrate(
    model: Model,
    observations: Any,
    noise: Any = None,
    *,
    priors: Distributions = None,
    seed: int = 0,
    max_steps: int = 10_000,
) -> Calibration:
    """Find the parameters that explain some measurements, and how sure they are.

    The likelihood is Gaussian, with the noise and the model's own, correlated, error.

    Parameters
    ----------
    model : Model
    observations : xarray.Dataset, pandas.DataFrame or dict of columns
        A Dataset has some of the model's fields, with coordinates that say where and when, and NaN
        where nothing was measured. A table has a row for each measurement, with columns for the
        coordinates, and either one for each field or the two columns ``field`` and ``value``.
        Places and times may lie between the model's. A dim that has no coordinate counts from 0.
    noise : number, array, or a dict or Dataset of them by field
        The measurements' standard deviation. A table may have a column ``noise`` instead.
    priors : dict, optional
        For any parameter a SciPy distribution, a range ``(low, high)`` or a fixed number. The
        others are uniform. All are cut off at the training range.
    seed : int
        The same seed gives the same samples.
    max_steps : int
        The chains stop here, even if they have not converged.

    Returns
    -------
    Calibration

    Warns
    -----
    DaskRomWarning
        If a parameter is not determined, there are several solutions, the best lies on the edge of
        the range, no parameters explain the data, or the chains have not converged.

    Examples
    --------
    >>> import dask_rom, numpy as np, xarray as xr
    >>> runs = xr.Dataset(coords={"a": ("run", np.linspace(1, 2, 7)), "time": [0, 0.5, 1]})
    >>> model = dask_rom.fit(runs.assign(u=np.exp(-runs.a * runs.time)))
    >>> found = dask_rom.calibrate(model, {"time": [0.5, 1], "u": [0.497, 0.247]}, noise=0.005)
    >>> round(found.best["a"], 2)
    1.4
    """
    fitted, rng = fitted_of(model), np.random.default_rng(seed)
    if not isinstance(max_steps, int | np.integer) or max_steps < _LEAST_STEPS:
        raise InputError(
            f"max_steps must be a whole number from {_LEAST_STEPS}, not {max_steps!r}."
        )
    marginals = Marginals.of(priors, fitted.sampling)
    ends, shares = _allowed_ranges(marginals, fitted.sampling)
    problem = _Problem.of(fitted, read_observations(observations, noise, fitted))
    posterior, found, walkers = problem.explored(
        problem.posterior(marginals, ends, priors or {}, rng), rng
    )
    chains = sample(posterior, walkers, rng, int(max_steps), has_several=len(found) > 1)
    result = problem.result(posterior, found, chains)
    drawn = shares[0] + sobol_shares(_PRIOR_SAMPLES, len(marginals.free), rng) * np.ptp(
        shares, axis=0
    )
    widths = marginals.quantiles(drawn).std(axis=0)
    notes = [
        *_on_cut_priors(list(result.intervals), shares),
        *problem.findings(result, posterior, found, chains, widths, ends),
    ]
    for note in notes:
        warn(note)
    return replace(result, notes=notes)


def _allowed_ranges(marginals: Marginals, sampling: Sampling) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends that the runs and the priors allow, and the priors' probabilities there."""
    ends, shares = [], []
    for i, prior in marginals.free.items():
        runs, (low, high) = sampling.points[:, i], prior.support()
        ends.append([max(low, runs.min()), min(high, runs.max())])
        shares.append(prior.cdf(np.array(ends[-1])))
        if not shares[-1][1] > shares[-1][0]:
            raise InputError(
                f"The prior of {sampling.names[i]} has no weight where it was run, "
                f"{runs.min():.6g} to {runs.max():.6g}."
            )
    return np.transpose(ends), np.transpose(shares)


def _on_cut_priors(names: Sequence[str], shares: np.ndarray) -> Iterator[str]:
    for name, cut in zip(names, 1 - np.ptp(shares, axis=0), strict=True):
        if cut > _CUT_SHARE:
            yield f"The training range cuts off {100 * cut:.0f} % of the prior of {name}."


@dataclass(frozen=True, eq=False)
class _Problem:
    """A model with the measurements of its fields."""

    model: FittedModel
    measured: list[Measurements]
    probes: list[Probe]

    @classmethod
    def of(cls, model: FittedModel, measured: list[Measurements]) -> "_Problem":
        return cls(model, measured, [Probe.of(model, one) for one in measured])

    @property
    def noise(self) -> np.ndarray:
        return np.concatenate([one.noise for one in self.measured])

    def predict(self, points: np.ndarray) -> np.ndarray:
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
        best, units = found[0][0].units[None], chains.units.reshape(-1, posterior.dimension)
        misses = (result.fit["prediction"] - result.fit["value"]).to_numpy()
        cost = float(np.square(posterior.covariance.whitened(misses)).sum())
        yield from findings.on_misfit(cost, misses / self.noise, posterior.dimension)
        yield from findings.on_solutions(result.solutions)
        nearest = distances(
            units, np.array([one.units for group in found for one in group])
        ).argmin(axis=1)
        own = units[nearest < len(found[0])] if (nearest < len(found[0])).sum() > 1 else units
        yield from findings.on_parameters(
            list(result.intervals), posterior.free(own), widths, posterior.free(best)[0], ends
        )
        if not chains.is_converged:
            yield (
                f"The chains have not converged, and are worth only about {chains.effective:.0f} "
                "samples, so the intervals are rough. Raise max_steps, or fix a parameter that is "
                "not determined."
            )
        yield from filter(None, [extrapolation(posterior.points(best), self.model.sampling)])
        fields = {one.field: self.model.fields[one.field] for one in self.measured}
        measured = Frame(replace(self.model, fields=fields))
        yield from Request(measured, posterior.points(best), is_batch=False).doubts()
