"""Tuning by the likelihood, smoothness at the runs, and estimates on grids."""

import itertools

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal

import dask_rom
from dask_rom import Interpolation, fit
from dask_rom.predictors.gaussian_process import negative_log_likelihood
from dask_rom.predictors.interpolation.grid_check import GridCheck
from tests.predictors.test_interpolation import X, family, grid, predict, runs
from tests.support import relative_error

pytestmark = pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")


def test_the_likelihood_and_its_gradient_match_scipy():
    rng = np.random.default_rng(0)
    points, columns, shares = (
        rng.random((60, 3)),
        rng.standard_normal((60, 2)),
        np.array([0.7, 0.3]),
    )

    def oracle(logarithms):
        r = 5**0.5 * np.linalg.norm((points[:, None] - points) / np.exp(logarithms[:-1]), axis=2)
        matrix = (1 + r + r**2 / 3) * np.exp(-r) + 1 + np.exp(logarithms[-1]) * np.eye(60)
        return -shares @ [
            multivariate_normal(cov=y @ np.linalg.solve(matrix, y) / 60 * matrix).logpdf(y)
            for y in columns.T
        ]

    here, there = np.array([[-0.5, 0.2, 1, -3], [0, 0, 0, -1.0]])
    (value, gradient), (other, _) = (
        negative_log_likelihood(at, points, columns, shares) for at in (here, there)
    )
    assert value - other == pytest.approx(oracle(here) - oracle(there))
    np.testing.assert_allclose(gradient, approx_fprime(here, oracle, 1e-6), rtol=1e-3)


def test_parameters_that_do_not_matter_are_found_and_named(tmp_path):
    rng = np.random.default_rng(0)
    points, others = rng.random((90, 8)), rng.random((20, 8))

    def truth(p):
        return 2 + np.sin(5 * p[:, :1] + 3 * X) + np.cos(6 * p[:, 1:2]) * X

    model = fit(runs(points, truth(points) + 0.01 * rng.standard_normal((90, len(X)))))
    assert relative_error(predict(model, others), truth(others)) < 0.01
    matters, _, idle = repr(model).partition("hardly changes with ")
    assert "changes with a " in matters
    assert set(idle.splitlines()[0].split(", ")) == set("cdefgh")
    model.save(tmp_path / "m.zarr")
    np.testing.assert_array_equal(
        predict(dask_rom.load(tmp_path / "m.zarr"), others), predict(model, others)
    )


def test_with_a_ridge_the_model_is_smooth_at_a_run_and_returns_it():
    points = np.linspace(0, 1, 12)
    values = family(points) + 0.02 * np.random.default_rng(0).standard_normal((12, len(X)))
    model = fit(runs(points, values), tol=1e-12, interpolation=Interpolation(ridge=1e-3))
    step = 1e-6
    before, at, after = predict(model, points[5] + step * np.array([-1, 0, 1]))
    np.testing.assert_allclose(at, values[5], atol=1e-10)
    np.testing.assert_allclose((at - before) / step, (after - at) / step, atol=1e-2)


def test_a_grids_polynomial_is_exact_for_low_degrees():
    def cubic(p):
        return np.stack([p[:, 0] ** 3 * p[:, 1], 1 + p[:, 1] ** 2], axis=1)

    nodes, points = np.random.default_rng(0).permutation(grid(7, 5)), np.array([[0.3, 0.6], [2, 0]])
    misses = GridCheck.of(nodes, cubic(nodes)).misses(points, cubic(points) + np.array([0.3, 0.4]))
    np.testing.assert_allclose(misses, [0.5, np.nan])


def test_estimates_on_grids_are_seldom_too_low_or_far_too_high():
    def decay(p):
        modes = np.arange(1, 7)
        amplitudes = np.exp(-(modes**2) * (0.05 + 0.1 * p[:, :1])) * np.cos(modes * p[:, -1:])
        return runs(p, amplitudes @ np.sin(np.outer(modes, 3 * X)))

    def pole(p):
        return runs(p, np.sqrt(0.2 + p[:, :1] * X + p[:, 1:2] * (1 - X) ** 2))

    found = []
    for make, counts in itertools.product((decay, pole), [(3, 3), (4, 4), (6, 4)]):
        test = make(np.random.default_rng(0).random((20, 2)))
        errors = fit(make(grid(*counts)), tol=1e-9).validate(test)
        found.append(errors.estimated_error / errors.error)
    ratios = xr.concat(found, "run")
    assert (ratios > 1 / 3).mean() >= 0.97
    assert (ratios < 10).mean() >= 0.8
