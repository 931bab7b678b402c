"""Calibration, against posteriors that have a formula and truths that are known."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import dask_rom
from dask_rom import DaskRomWarning
from dask_rom.analysis.inverse.covariance import Covariance
from tests.analysis.support import X, model_of
from tests.support import fisher, front


def test_whitening_is_the_inverse_of_the_covariance():
    rng = np.random.default_rng(0)
    variances, patterns, residuals = rng.random(9), rng.normal(size=(4, 9)), rng.normal(size=9)
    expected = residuals @ np.linalg.solve(
        np.diag(1 + variances) + patterns.T @ patterns, residuals
    )
    assert np.square(
        replace(Covariance.of_noise(len(variances)), diagonal=variances, modes=patterns).whitened(
            residuals
        )
    ).sum() == pytest.approx(expected)


@pytest.mark.parametrize("prior", [None, 0.1])
def test_a_linear_model_has_the_gaussian_posterior(line, prior):
    noise = np.linspace(0.05, 0.15, 21)
    values = 3.2 - 0.1 * X + noise * np.random.default_rng(1).normal(size=21)
    design = np.column_stack([1 + 0 * X, X]) / noise[:, None]
    covariance = np.linalg.inv(design.T @ design + np.diag([0, prior**-2 if prior else 0]))
    mean = covariance @ design.T @ ((values - 3) / noise)
    priors = {"b": scipy.stats.norm(0, prior)} if prior else None
    found = dask_rom.calibrate(line, {"x": X, "u": values}, noise, priors=priors)
    samples = found.samples.to_dataframe()
    assert found.converged
    assert found.samples.a.dims == ("chain", "draw")
    np.testing.assert_allclose(list(found.best.values()), mean, atol=1e-4)
    np.testing.assert_allclose(samples.mean(), mean, atol=0.005)
    np.testing.assert_allclose(samples.cov(), covariance, rtol=0.15)
    assert found.intervals["a"][1] == pytest.approx(
        mean[0] + 1.645 * covariance[0, 0] ** 0.5, abs=0.008
    )
    again = dask_rom.calibrate(line, {"x": X, "u": values}, noise, priors=priors)
    assert again.samples.identical(found.samples)


@pytest.mark.slow
def test_the_models_own_error_keeps_exact_data_from_misleading():
    def function(a, b, x):
        return np.sin(3 * a * x + b) + np.abs(x - 0.5 * b)

    rng, held = np.random.default_rng(0), []
    model = model_of(function, rng.uniform(-1, 1, (60, 2)))
    for a, b in rng.uniform(-0.7, 0.7, (4, 2)):
        with warnings.catch_warnings(action="ignore", category=DaskRomWarning):
            found = dask_rom.calibrate(model, {"x": X, "u": function(a, b, X)}, 1e-6)
        assert found.misfit > 100
        held += [
            abs(found.samples[n].mean() - x) / found.samples[n].std()
            for n, x in zip("ab", (a, b), strict=True)
        ]
    assert np.median(held) < 2


@pytest.mark.parametrize(
    ("function", "truth", "message"),
    [
        (lambda a, b, x: 3 + a * x + 0 * b, (0.3, 0), "^b is not determined"),
        (lambda a, b, x: 3 + (a + b) * x, (0.3, 0), "a and b are not determined separately"),
        (lambda a, b, x: 3 + a * a + b * x, (0.6, 0.2), "several solutions.*a=-0.6"),
        (lambda a, b, x: 3 + a + b * x, (1.005, 0.2), "edge of the range of a, at 1"),
    ],
)
def test_it_says_what_the_data_leave_open(function, truth, message):
    with pytest.warns(DaskRomWarning) as said:
        found = dask_rom.calibrate(model_of(function), {"x": X, "u": function(*truth, X)}, 0.01)
    assert [str(one.message) for one in said] == found.notes
    assert any(re.search(message, note) for note in found.notes)
    assert len(found.solutions) == 1 + ("several" in message)
    if "several" in message:
        assert 0.4 < (found.samples.a > 0).mean() < 0.6
        assert len(found.notes) == 1


def test_the_error_of_interpolating_between_cells_widens_the_intervals():
    def function(a, b, x):
        return np.exp(-(4 + a) * x) + b * np.sin(9 * x)

    x = X[:-1] + 0.025
    found = dask_rom.calibrate(model_of(function), {"x": x, "u": function(0.3, 0.5, x)}, 1e-4)
    for (low, high), true in zip(found.intervals.values(), (0.3, 0.5), strict=True):
        assert low < true < high < low + 0.2


def test_a_parameter_that_spans_decades_keeps_its_flat_prior():
    runs = xr.Dataset(coords={"k": ("run", np.geomspace(1e-6, 1, 13)), "x": X})
    model = dask_rom.fit(runs.assign(u=np.log(runs.k) + runs.x), tol=1e-10)
    found = dask_rom.calibrate(model, {"x": 0, "u": np.log(1e-4)}, 0.5)
    assert found.best["k"] == pytest.approx(1e-4, rel=1e-3)
    assert np.log(found.samples.k / 1e-4).mean() == pytest.approx(0.5**2, abs=0.05)


@pytest.mark.parametrize("prior", [None, scipy.stats.loguniform(1e-3, 1e3)], ids=["flat", "log"])
def test_a_small_value_of_a_logarithmic_parameter_is_not_on_the_edge(prior):
    runs = xr.Dataset(coords={"k": ("run", np.geomspace(1e-3, 1e3, 31)), "x": X})
    model = dask_rom.fit(runs.assign(u=1 + runs.x + np.log10(runs.k)), tol=1e-8)
    found = dask_rom.calibrate(model, {"x": 0, "u": -1}, 0.3, priors=prior and {"k": prior})
    assert found.best["k"] == pytest.approx(0.01, rel=1e-3)
    shift = 0 if prior else 0.3**2 * np.log(10)
    assert np.log10(found.samples.k).mean() == pytest.approx(-2 + shift, abs=0.03)
    with pytest.warns(DaskRomWarning, match="edge of the range of k, at 0.001"):
        dask_rom.calibrate(model, {"x": 0, "u": -2.1}, 0.1, priors=prior and {"k": prior})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
def test_many_exact_measurements_do_not_average_the_models_error_away():
    from benchmarks.trust import calibrations

    found = np.concatenate([calibrations("developed on", 0, 10, seed) for seed in range(3)], axis=2)
    held, widths = found[4]  # of 400 measurements with little noise
    assert held.mean() >= 0.8
    assert np.median(widths) < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
def test_a_surrogate_grows_until_it_follows_a_fast_wave():
    def wave(a, time, x):
        return np.sin(2 * np.pi * (x - a * time)) + 0.5 * np.sin(6 * np.pi * (x - a * time))

    axes = {"time": np.linspace(0, 1, 241), "x": np.arange(32) / 32}
    runs, rng = (
        xr.Dataset(coords={"a": ("run", np.linspace(8, 16, 9)), **axes}),
        np.random.default_rng(3),
    )
    model = dask_rom.fit(runs.assign(u=wave(runs.a, runs.time, runs.x)))
    table = {"time": rng.choice(axes["time"][120:], 6), "x": rng.choice(axes["x"], 6)}
    found = dask_rom.calibrate(model, table | {"u": wave(11.3, **table)}, 0.02)
    assert found.best["a"] == pytest.approx(11.3, abs=0.02)


def test_a_curved_valley_is_one_solution():
    model = model_of(lambda a, b, x: 3 + (a + b * b) * x)
    with pytest.warns(DaskRomWarning, match="not determined separately|not converged"):
        found = dask_rom.calibrate(model, {"x": X, "u": 3 + 0.3 * X}, 0.01, max_steps=300)
    assert len(found.solutions) == 1
    assert "not determined separately" in found.notes[0]


def test_it_says_when_nothing_fits_or_the_chains_are_short(line):
    with pytest.warns(DaskRomWarning, match="No parameters explain the data"):
        dask_rom.calibrate(line, {"x": X, "u": 3 + 0.1 * np.sin(20 * X)}, 0.01)
    with pytest.warns(DaskRomWarning, match="not converged"):
        assert not dask_rom.calibrate(line, {"x": X, "u": 3 + 0 * X}, 0.01, max_steps=40).converged


@pytest.mark.parametrize("predictor", ["aligned", "dynamics"])
def test_slow_predictors_are_calibrated(predictor):
    if predictor == "aligned":
        runs, name, true = front([0.4, 0.5, 0.6, 0.7, 0.8]), "speed", 0.537
        observations = front([true]).isel(run=0, time=[20, 40], x=slice(0, None, 5))
    else:
        runs, name, true = fisher([2, 3, 4, 5]), "rate", 3.37
        observations = fisher([true], [0.5, 1.4]).isel(run=0, x=slice(0, None, 4))
    found = dask_rom.calibrate(dask_rom.fit(runs, predictor=predictor), observations, 1e-3)
    low, high = found.intervals[name]
    assert low < true < high < low + 0.01 * true


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
def test_intervals_hold_the_truth_on_the_public_heat_runs(heat):
    (model, unseen), rng, held = heat, np.random.default_rng(0), []
    for run in range(unseen.sizes["run"]):
        truth, times, nodes = (
            unseen.isel(run=run),
            rng.integers(100, size=20),
            rng.integers(441, size=20),
        )
        values = truth.u.values[times, nodes] + rng.normal(0, 0.003, 20)
        found = dask_rom.calibrate(model, {"time": times, "node": nodes, "u": values}, 0.003)
        held += [low <= truth[name] <= high for name, (low, high) in found.intervals.items()]
    assert 0.8 <= np.mean(held) <= 0.98


@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
@pytest.mark.parametrize("priors", [None, {"a": scipy.stats.norm(0.5, 0.001)}])
def test_a_flat_kernels_rounding_does_not_stop_the_search_for_the_best_fit(priors):
    a, b = scipy.stats.qmc.Sobol(2, rng=0).random(16).T
    runs = xr.Dataset(coords={"a": ("run", a), "b": ("run", b), "x": np.linspace(0, 3, 6)})
    scatter = 0.01 * np.sin(1e4 * runs.a * runs.b)
    flat = dask_rom.Interpolation("gaussian", 1, {"a": 17, "b": 17}, ridge=1e-15)
    runs["u"] = (1 + scatter) * np.exp(-runs.a * runs.x) * np.cos(runs.b * runs.x)
    model = dask_rom.fit(runs, interpolation=flat, tol=1e-8)
    seen = model.predict({"a": 0.52, "b": 0.6}).u.reset_coords(drop=True).to_dataset()
    found = dask_rom.calibrate(model, seen, noise=1e-3, priors=priors, max_steps=300)
    for name, samples in found.samples.items():
        assert abs(found.best[name] - samples.mean()) < 0.5 * samples.std()
