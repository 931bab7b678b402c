"""Finding the parameters that explain some measurements."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_rom.analysis.inverse.given_covariance import check_labels
from dask_rom.analysis.inverse.observations import read_observations
from dask_rom.analysis.inverse.problem import Problem
from dask_rom.analysis.inverse.result import Calibration
from dask_rom.analysis.inverse.sampler import sample
from dask_rom.analysis.inverse.unknown_errors import UnknownErrors
from dask_rom.errors import InputError, check_known, warn
from dask_rom.logs import stage
from dask_rom.model.model import Model, fitted_of
from dask_rom.parameters.design import Design
from dask_rom.parameters.distributions import Distributions, Marginals, sobol_shares

logger = logging.getLogger(__name__)

#: The width of a prior is measured from this many samples.
_PRIOR_SAMPLES = 256
#: Fewer steps give no autocorrelation time.
_LEAST_STEPS = 30
#: Unknown errors and the best fit are found in turn, at most this often.
_MOST_ROUNDS = 4
#: They have settled when the errors change by less than this share.
_SETTLED = 0.3
#: A warning is given if more than this share of a prior lies outside the training range.
_CUT_SHARE = 0.05


@stage(logger, "Calibrating")
def calibrate(
    model: Model,
    observations: Any,
    noise: Any = None,
    *,
    covariance: Any = None,
    discrepancy: bool = False,
    settings: Sequence[str] = (),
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
        At most 1,000,000 are taken, and fewer if the memory is short.
    noise : number, array, "unknown", or a dict or Dataset of them by field
        The measurements' standard deviation. A table may have a column ``noise`` instead. With
        "unknown" it is inferred, as one number for each field.
    covariance : 2D array, optional
        That of the noise, in place of `noise`, with a row for each value that is given, gaps
        included. These are in the order of a table's rows, or of an array's flattened values; field
        after field, unless the table has a column ``value``.
    discrepancy : bool
        Allow for a smooth error of the simulation itself, whose size is inferred.
    settings : list of str
        Parameters that are known, and that the observations give for each value, as a column or a
        coordinate. So experiments at different settings are calibrated together.
    priors : dict, optional
        For any parameter a SciPy distribution, a range ``(low, high)`` or a fixed number. The
        others are uniform. All are cut off at the training range. A category or an input must be
        given its one value here.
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
        the range, no parameters explain the data, the misses are correlated, or the chains have
        not converged. Also if a column or a unit of the observations cannot be used.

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
    if covariance is not None and noise is not None:
        raise InputError("Give the noise or its covariance, and not both.")
    check_labels(covariance, observations)
    settings = [settings] if isinstance(settings, str) else list(dict.fromkeys(settings))
    priors = _with_settings(priors, settings, fitted.design)
    _check_held(priors, fitted.design)
    marginals = Marginals.of(priors, fitted.reach)
    if marginals.chosen:
        raise InputError(f"Calibration finds numbers, so give one value of {marginals.names[-1]}.")
    ends, shares = _allowed_ranges(marginals, fitted.reach)
    held = {
        name: value
        for name, value in marginals.space.point(marginals.fixed).items()
        if name not in marginals.names
    }
    noise = noise if covariance is None else 1
    measured = read_observations(observations, noise, fitted, held, settings)
    problem = Problem.of(fitted, measured, covariance)
    for note in problem.unused_places():
        warn(note)

    def of_priors() -> np.ndarray:
        drawn = sobol_shares(_PRIOR_SAMPLES, len(marginals.free), rng)
        return marginals.quantiles(shares[0] + drawn * np.ptp(shares, axis=0))

    unknown, is_settled = UnknownErrors.of(measured, discrepancy=discrepancy), False
    for rounds in range(_MOST_ROUNDS + 1):
        first = problem.posterior(marginals, ends, priors or {}, rng)
        posterior, found, walkers = problem.explored(first, rng)
        if not unknown or is_settled or rounds == _MOST_ROUNDS:
            break
        earlier, problem = (
            problem,
            problem.with_estimated(unknown, posterior, found[0][0], of_priors()),
        )
        is_settled = np.allclose(problem.deviations, earlier.deviations, _SETTLED, 0)
    chains = sample(posterior, walkers, rng, int(max_steps), has_several=len(found) > 1)
    result = problem.result(posterior, found, chains)
    notes = [
        *_on_cut_priors(list(result.intervals), shares),
        *problem.findings(result, posterior, found, chains, of_priors(), ends),
    ]
    for note in notes:
        warn(note)
    return replace(result, notes=notes)


def _with_settings(priors: Distributions, settings: list[str], design: Design) -> Distributions:
    """Hold the settings at any value, which each measurement replaces by its own."""
    check_known("parameter", settings, design.names)
    if not settings or not isinstance(priors, Mapping | None):
        return priors
    if both := [name for name in settings if name in (priors or {})]:
        raise InputError(f"{both[0]} is a setting, so it has no prior.")
    return {**(priors or {}), **{name: design.point(0)[name] for name in settings}}


def _check_held(priors: Distributions, design: Design) -> None:
    if shape := design.space.shape:
        raise InputError(f"Calibration needs a model of numbers, unlike {shape.name!r}.")
    others = [name for name in design.reach.differing if name not in design.space.numbers]
    priors = {} if priors is None else priors
    if isinstance(priors, Mapping) and (free := [name for name in others if name not in priors]):
        raise InputError(
            f"Calibration finds numbers, so {free[0]} must be known: give "
            f"priors={{{free[0]!r}: ...}} (--prior {free[0]}=...)."
        )


def _allowed_ranges(marginals: Marginals, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends that the runs and the priors allow, and the priors' probabilities there."""
    ends, shares = [], []
    for i, prior in marginals.free.items():
        runs, (low, high) = design.points[:, i], prior.support()
        ends.append([max(low, runs.min()), min(high, runs.max())])
        shares.append(prior.cdf(np.array(ends[-1])))
        if not shares[-1][1] > shares[-1][0]:
            raise InputError(
                f"The prior of {design.space.columns[i]} has no weight where it was run, "
                f"{runs.min():.6g} to {runs.max():.6g}."
            )
    return np.transpose(ends), np.transpose(shares)


def _on_cut_priors(names: Sequence[str], shares: np.ndarray) -> Iterator[str]:
    for name, cut in zip(names, 1 - np.ptp(shares, axis=0), strict=True):
        if cut > _CUT_SHARE:
            yield f"The training range cuts off {100 * cut:.0f} % of the prior of {name}."
