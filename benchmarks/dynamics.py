"""Learned dynamics: errors between the runs and past their end, and what they cost."""

import itertools

import numpy as np

import dask_rom
from benchmarks import families
from benchmarks.common import cluster, race, seconds, watching
from benchmarks.speed import solve_only

STUDY = dask_rom.Study.load("schnakenberg")


def learn(runs):
    return dask_rom.fit(runs, predictor="dynamics")


def worst(model, truth):
    """Return the paper's error of the worse field, averaged over the runs."""
    return model.validate(truth).time_averaged_error.max("field").mean().item()


def schnakenberg(bench):
    with cluster() as client, bench.folder(20) as folder:
        models = []
        simulating = seconds(lambda: dask_rom.simulate(STUDY, folder / "runs.zarr"))
        with watching(client) as usage:
            runs = dask_rom.open_snapshots(folder / "runs.zarr")
            fitting = seconds(lambda: models.append(learn(runs)))
        detail = f"{fitting:.1f} s against {simulating:.1f} s; {usage}"
        bench.report(
            "fit / simulating the five runs", fitting / simulating, at_most=3, detail=detail
        )
        errors = models[0].validate(bench.snapshots("schnakenberg", test=True)).time_averaged_error
        bench.report(
            "Schnakenberg at 0.65", errors.max().item(), at_most=3e-4, detail=errors.values
        )
        points = [{"d_uv": round(value, 2)} for value in np.arange(0.41, 0.8, 0.02)]
        between = dask_rom.simulate(STUDY, folder / "between.zarr", points=points)
        bench.report("… mean over 0.41, 0.43 … 0.79", worst(models[0], between), at_most=3e-3)


def other_seeds(bench):
    for seed in (1, 2):
        study = STUDY.replace(initial={"seed": seed})
        with cluster(), bench.folder(5) as folder:
            model = learn(dask_rom.simulate(study, folder / "runs.zarr"))
            test = dask_rom.simulate(study, folder / "test.zarr", points=study.test_points)
            bench.report(f"Schnakenberg at 0.65, seed {seed}", worst(model, test), at_most=1e-3)


def brusselator(bench):
    with cluster():
        model = learn(bench.snapshots("brusselator"))
        errors = model.validate(bench.snapshots("brusselator", test=True)).time_averaged_error
    detail = f"{errors.values}, {model.predictors}"
    bench.report("Brusselator at 21.5", errors.max().item(), at_most=1e-4, detail=detail)


def report_forecast(bench, name, training, test):
    """Train on the first half of the times, and predict the second."""
    half = training.sizes["time"] // 2 + 1
    model, later = learn(training.isel(time=slice(half))), test.isel(time=slice(half, None))
    if "dynamics" not in model.predictors.values():
        bench.report(f"{name}: forecast", "falls back")
        return
    later = later.isel(time=slice(None, None, -(-later.sizes["time"] // 100)))
    found = model.predict({key: later[key].values for key in model.parameters}, times=later.time)
    misses, sizes = (
        np.linalg.norm(u.reshape(len(u), -1), axis=1)
        for u in (found.u.values - later.u.values, later.u.values)
    )
    ratios = found.estimated_error_u.values / (misses / sizes)
    factor = np.maximum(ratios, 1 / ratios).max()
    detail = f"error {np.mean(misses / sizes):.1e}; estimate / error {ratios.round(2)}"
    bench.report(f"{name}: the forecast's estimate is off by", factor, at_most=3, detail=detail)


def forecasts(bench):
    with cluster():
        runs, test = (bench.snapshots("schnakenberg", test=test) for test in (False, True))
        report_forecast(bench, "Schnakenberg, from t ≤ 2.5", runs, test)
        coarse = [one.isel(time=slice(None, None, 10)) for one in (runs, test)]
        report_forecast(bench, "… every tenth snapshot", *coarse)
        bench.report("… and its error at 0.65, from all times", worst(learn(coarse[0]), coarse[1]))
        for name in ("burgers", "front", "spiral"):
            report_forecast(bench, name, *families.dataset(name))
        report_forecast(
            bench, "spiral, at scattered nodes", *map(scattered, families.dataset("spiral"))
        )


def scattered(runs):
    nodes = np.random.default_rng(0).permutation(runs.sizes["x"] * runs.sizes["y"])[:3000]
    return runs.stack(node=["x", "y"], create_index=False).isel(node=nodes)


def moving(bench):
    rng, cases = (
        np.random.default_rng(0),
        {name: families.dataset(name) for name in families.FAMILIES},
    )
    training, test = cases["burgers"]
    order = rng.permutation(training.sizes["time"])
    cases |= {
        "spiral, at scattered nodes": [scattered(one) for one in cases["spiral"]],
        "burgers, shuffled": [
            one.isel(time=order).assign_coords(time=one.time) for one in (training, test)
        ],
        "burgers, noise of 1e-4": (training + 1e-4 * rng.standard_normal(training.u.shape), test),
        "burgers, noise of 1e-2": (training + 1e-2 * rng.standard_normal(training.u.shape), test),
    }
    targets = {"burgers": 2e-3, "front": 3e-4, "spiral": 3.5e-4}
    with cluster():
        for name, (training, test) in cases.items():
            models = learn(training), dask_rom.fit(training)
            ours, auto = (model.validate(test).max("field").mean("run") for model in models)
            detail = (
                f"{models[0].predictors['u']}; estimated {ours.estimated_error.item():.1e}; "
                f'"auto" has {auto.error.item():.1e}'
            )
            limit = targets.get(name, auto.error.item() * (1 + 1e-6))
            bench.report(name, ours.error.item(), at_most=limit, detail=detail)


def speed(bench):
    models = {}
    for points in (101, 201):
        study = STUDY.replace(grid={"points": [points] * 2})
        with cluster(), bench.folder(17) as folder:
            models[points] = learn(dask_rom.simulate(study, folder / "runs.zarr"))
    values = itertools.count(0.65, 1e-6)  # never twice the same, which would be remembered
    solver, coarse, fine = race(
        lambda: solve_only(STUDY, STUDY.test_points[0]),
        *(
            lambda m=m: m.predict({"d_uv": next(values)}).isel(time=-1).load()
            for m in models.values()
        ),
    )
    detail = f"{solver:.2f} s against {1000 * coarse:.0f} ms"
    bench.report("solver / last snapshot, both fields", solver / coarse, at_least=20, detail=detail)
    bench.report("… on 201² / on 101²", fine / coarse, at_most=1.5, detail=f"{1000 * fine:.0f} ms")


CASES = [schnakenberg, other_seeds, brusselator, forecasts, moving, speed]
