"""Errors at points that the model never saw, and how well the model foresees them."""

import numpy as np
import xarray as xr

import dask_rom
from benchmarks.common import cluster, held_out, public_data, seconds


def report_estimates(bench, name, errors, tol):
    counted = errors.error.values > tol
    ratios = (errors.estimated_error / errors.error).values[counted]
    if ratios.size:
        within = np.mean((ratios >= 1 / 3) & (ratios <= 3))
        detail = f"{ratios.size} errors above tol; median estimate / error {np.median(ratios):.2g}"
        bench.report(f"{name}: estimates within a factor of 3", within, at_least=0.8, detail=detail)


def brusselator(bench):
    with cluster():
        snapshots, test = (bench.snapshots("brusselator", test=test) for test in (False, True))
        for tol, target in ((1e-4, 7e-4), (1e-6, 1e-4)):
            model = dask_rom.fit(snapshots, tol=tol)
            errors = model.validate(test)
            error = errors.time_averaged_error.max().item()
            bench.report(
                f"Brusselator at 21.5, tol {tol:g}",
                error,
                at_most=target,
                detail=model.interpolation["u"],
            )
            report_estimates(bench, f"Brusselator, tol {tol:g}", errors, tol)


def refinement(bench):
    study = dask_rom.Study.load("schnakenberg")
    points = [{"d_uv": round(value, 2)} for value in np.arange(0.41, 0.8, 0.02)]
    with cluster():
        truth = dask_rom.simulate(study, bench.scratch / "between.zarr", points=points)
        with bench.folder(12) as folder:
            model = dask_rom.refine(study, folder, max_runs=17)
        errors = model.validate(truth)
    runs = " ".join(f"{value:.4g}" for value in sorted(point["d_uv"] for point in model.points))
    error = errors.time_averaged_error.mean("run").max().item()
    bench.report(
        "Schnakenberg refined to 17 runs",
        error,
        at_most=5e-3,
        detail=f"{model.interpolation['u']}; {runs}",
    )
    report_estimates(bench, "Schnakenberg refined", errors, 1e-4)


def public_sets(bench):
    cases = [
        ("unsteady_heat", ("run", "time", "node"), slice(None), 1e-4, 9e-3),
        ("navier_stokes", ("run", "node"), slice(1639), 1e-10, 1e-7),
    ]
    for name, dims, columns, tol, target in cases:
        if (data := public_data(name, dims, columns)) is None:
            bench.report(name, "skipped", detail="set DASK_ROM_TEST_DATA")
            continue
        folds = []
        for fold in range(5):
            training, test = held_out(data, fold)
            model = dask_rom.fit(training, tol=tol)
            folds.append(model.validate(test))
            if fold == 2:
                error, chosen = folds[-1].error.mean().item(), model.interpolation["u"]
                bench.report(
                    f"{name}, runs with index % 5 == 2 held out",
                    error,
                    at_most=target,
                    detail=chosen,
                )
                report_estimates(bench, name, folds[-1], tol)
        errors = xr.concat(folds, "run", data_vars="all")
        means = ", ".join(f"{fold.error.mean().item():.1e}" for fold in folds)
        bench.report(f"{name}, all five such splits", errors.error.mean().item(), detail=means)
        report_estimates(bench, f"{name}, all splits", errors, tol)


def tuning(bench):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 200)
    for runs, count in ((500, 3), (500, 20), (5000, 3)):
        points = rng.random((runs + 200, count))
        mixed = points @ (rng.standard_normal((count, 3)) * 0.6 ** np.arange(count)[:, None])
        values = (
            2
            + np.sin(3 * x + mixed[:, :1]) * np.exp(-((x - mixed[:, 1:2] / 3) ** 2))
            + mixed[:, 2:] ** 2 * x
        )
        data = xr.Dataset(
            {"u": (("run", "x"), values)}, {f"p{i}": ("run", p) for i, p in enumerate(points.T)}
        )
        models = []
        train = data.isel(run=slice(runs))
        duration = seconds(lambda: models.append(dask_rom.fit(train, tol=1e-6)))
        errors = models[0].validate(data.isel(run=slice(runs, None)))
        name = f"{runs} runs of a smooth function of {count} parameters"
        bench.report(
            f"{name}: seconds to fit",
            duration,
            detail=f"held-out error {errors.error.mean().item():.1e}",
        )
        report_estimates(bench, name, errors, 1e-6)


CASES = [brusselator, refinement, public_sets, tuning]
