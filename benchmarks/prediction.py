"""Held-out errors on fields that move, on sets with many parameters and on grids; and rivals'."""

import itertools
import os
import time

import numpy as np
import xarray as xr

import dask_rom
from benchmarks import families, rivals
from benchmarks.accuracy import report_estimates
from benchmarks.common import held_out, public_runs, race

TOL = 1e-4


def report_rival(bench, name, rival, training, test, ours, bounds=(-np.inf, None)):
    """Report the error of u at the rival's best setting, within the bounds that we get."""
    truth, began = test.u.values.reshape(test.sizes["run"], -1), time.perf_counter()
    errors = {}
    for setting, runs in rival(training, test):
        with np.errstate(all="ignore"):  # some settings blow up
            misses = np.linalg.norm(runs.reshape(truth.shape).clip(*bounds) - truth, axis=1)
        errors[setting] = min(
            errors.get(setting, np.inf), np.mean(misses / np.linalg.norm(truth, axis=1))
        )
    best = min(errors, key=errors.get)
    detail = f"{errors[best]:.2e} ({best}; {time.perf_counter() - began:.0f} s) against {ours:.2e}"
    bench.report(
        f"… {rival.__name__} / ours, {name}", errors[best] / ours, at_least=1, detail=detail
    )


def moving(bench):
    found = []
    for name, target in {"burgers": 2e-3, "front": 3e-3, "spiral": 6e-3, "wake": 6e-2}.items():
        training, test = families.dataset(name)
        model, plain = dask_rom.fit(training), dask_rom.fit(training, predictor="interpolation")
        errors, between = model.validate(test), test.p[0].item()
        found.append(errors.sel(field="u"))
        unaligned = plain.validate(test).error.max("field").mean().item()
        error = errors.error.max("field").mean().item()
        bench.report(name, error, at_most=target, detail=f"{unaligned:.1e} without alignment")
        ours, theirs = race(
            *(lambda m=m: m.predict({"p": between}).u[-1].values for m in (model, plain)), rounds=25
        )
        detail = f"{ours * 1e3:.1f} ms"
        bench.report("… an aligned snapshot / a plain one", ours / theirs, at_most=5, detail=detail)
        for rival in (rivals.gaussian_processes, rivals.operator_inference, rivals.parametric_dmd):
            report_rival(bench, name, rival, training, test, found[-1].error.mean().item())
    report_estimates(
        bench, "these four", xr.concat(found, "run", data_vars="all", join="outer"), TOL
    )


def scattered(bench):
    for name in families.SCATTERED:
        training, test = families.scattered(name)
        errors = dask_rom.fit(training).validate(test)
        plain = dask_rom.fit(training, predictor="interpolation").validate(test).error.mean().item()
        ours = errors.error.mean().item()
        detail = f"{plain:.1e} against {ours:.1e}"
        bench.report(f"plain / aligned, {name}", plain / ours, at_least=10, detail=detail)
        report_estimates(bench, name, errors, TOL)


def many_parameters(bench):
    if "DASK_ROM_TEST_DATA" not in os.environ:
        bench.report("many parameters", "skipped", detail="set DASK_ROM_TEST_DATA")
        return
    cases = [
        ("power_spectra", {}, 1.8e-2),
        ("power_spectra", {"transform": "log"}, None),
        ("tsunami", {}, 1.85e-2),
        ("flood", {"bounds": (0, None)}, 0.16),
        ("spiral_wave", {}, None),
    ]
    for name, options, target in cases:
        training, test = held_out(public_runs(name))
        began = time.perf_counter()
        model = dask_rom.fit(training, **options)
        detail, errors = f"fits in {time.perf_counter() - began:.1f} s", model.validate(test)
        error = errors.error.mean().item()
        bench.report(
            f"{name} {options or ''}",
            f"{error:.4g}" if target is None else error,
            at_most=target,
            detail=detail,
        )
        report_estimates(bench, name, errors, TOL)
        if "transform" in options:
            bench.report("… pointwise", errors.pointwise_error.mean().item(), at_most=0.04)
        else:
            report_rival(bench, name, rivals.gaussian_processes, training, test, error, **options)


def grids(bench):
    """Fields of three parameters; on a grid of two, the third follows the second."""
    x, noise = np.linspace(0, 1, 60), np.random.default_rng(0)
    fields = [
        lambda a, b, c: 2 + np.sin(3 * x + a) * np.exp(-x * b) + 0.3 * c**2 * x,
        lambda a, b, c: np.exp(-(((x - 0.3 - 0.4 * a) / (0.2 + 0.1 * b)) ** 2)) * (1 + c / 2),
        lambda a, b, c: 1 / (0.3 + a * x + b * (1 - x) + c * x * (1 - x)),
        lambda a, b, c: (1 - np.exp(-x * (3 + 20 * a))) * np.cos((1 + 2 * b) * x + c),
        lambda a, b, c: np.maximum(0, x - 0.2 - 0.5 * a) * (1 + b) + 0.2 * c + 0.1,
        lambda a, b, c: np.tanh((x - 0.3 - 0.3 * a - 0.1 * b) * (10 + 5 * c)),
        lambda a, b, c: 2 + np.sin(3 * x + a) * np.exp(-x * b) + noise.normal(0 * c * x, 0.01),
    ]

    def runs(field, points):
        columns = points.T[[0, 1, -1], :, None]
        coords = {f"p{i}": ("run", column) for i, column in enumerate(points.T)}
        return xr.Dataset({"u": (("run", "x"), field(*columns))}, coords)

    found, shapes = [], [(3, 3), (4, 4), (5, 5), (7, 3), (8, 8), (3, 3, 3), (5, 4, 3)]
    for field, shape in itertools.product(fields, shapes):
        nodes = np.array(list(itertools.product(*(np.linspace(0, 1, n) for n in shape))))
        test = runs(field, np.random.default_rng(2).random((30, len(shape))))
        errors = dask_rom.fit(runs(field, nodes), tol=1e-8).validate(test)
        found.append(errors[["error", "estimated_error"]].reset_coords(drop=True))
    report_estimates(bench, "seven fields on seven grids", xr.concat(found, "run"), 1e-8)


CASES = [moving, scattered, many_parameters, grids]
