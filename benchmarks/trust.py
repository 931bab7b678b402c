"""Whether error bars and intervals hold, and whether suggested points are worth having.

Each case reports apart on the functions that our constants were chosen on, and on others.
"""

import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import xarray as xr
from numpy import cos, exp, sin, tanh
from numpy.linalg import norm
from threadpoolctl import threadpool_limits

import dask_rom
from benchmarks import functions
from benchmarks.functions import DEVELOPED, UNSEEN

FUNCTIONS = DEVELOPED | UNSEEN
GROUPS = {"developed on": DEVELOPED, "unseen": UNSEEN}
#: The constants were chosen with seeds below this one.
FIRST_SEED = 200


def in_parallel(function, jobs):
    with ProcessPoolExecutor(initializer=quiet) as pool:
        return list(pool.map(function, *zip(*jobs, strict=True)))


def quiet():
    threadpool_limits(1)
    warnings.simplefilter("ignore", dask_rom.DaskRomWarning)


def judged_fit(name, kind, runs_per_parameter, seed):
    """Return how often a fit's estimate is far off, and how often its deviations hold."""
    function, dimension = FUNCTIONS[name], functions.dimension(FUNCTIONS[name])
    trained = functions.design(kind, runs_per_parameter * dimension, dimension, seed)
    model, asked = (
        dask_rom.fit(functions.runs(function, trained)),
        functions.between(trained, 96, seed),
    )
    predicted, truth = model.predict(functions.named(asked)), functions.runs(function, asked)
    values, misses = (one.values.reshape(96, -1) for one in (predicted.u, predicted.u - truth.u))
    ratios = norm(misses, axis=1) / norm(values, axis=1) / predicted.estimated_error_u.values
    deviations = model.uncertainty(functions.named(asked)).u.values.reshape(96, -1)
    held = np.mean(abs(misses) <= 2 * deviations)
    by_kind = (held, np.nan) if misses.shape[1] > 1 else (np.nan, held)
    return np.mean(ratios > 3), np.mean(ratios > 10), np.median(ratios) < 0.1, *by_kind


def estimates(bench):
    designs = list(itertools.product(("lhs", "random", "sobol", "grid"), (5, 7, 10)))
    for group, members in GROUPS.items():
        jobs = [
            (name, kind, runs, seed)
            for name, function in members.items()
            for seed, (kind, runs) in enumerate(designs, FIRST_SEED)
            if kind != "grid" or (functions.dimension(function) <= 4 and runs != 7)
        ]
        found, is_grid = np.array(in_parallel(judged_fit, jobs)), np.array(jobs)[:, 1] == "grid"
        measures = {
            "estimates too low by 3 times": {"at_most": 0.06},
            "by 10 times": {"at_most": 0.015},
            "fits whose estimate is typically 10 times too high": {"at_most": 0.1},
            "values of fields within two deviations": {"at_least": 0.9},
            "scalars within two deviations": {"at_least": 0.88},
        }
        for (measure, target), column in zip(measures.items(), found.T, strict=True):
            parts = np.nanmean(column[~is_grid]), np.nanmean(column[is_grid])
            detail = "{:.3f} scattered, {:.3f} on grids".format(*parts)
            bench.report(f"{group}: {measure}", np.nanmean(column), detail=detail, **target)


SIMULATORS = {
    "developed on": [
        lambda t, x, a, b: exp(-(1 + 2 * a) * t) * exp(-x / (0.2 + 0.8 * b)) * cos(4 * a * x),
        lambda t, x, a, b: (1 + b * t) * exp(-((x - 0.3 - 0.4 * a * t) ** 2) / (0.03 + 0.05 * b)),
        lambda t, x, a, b: tanh((x - 0.2 - 0.5 * a) * (3 + 6 * b * t)) + a * b * t,
    ],
    "unseen": [
        lambda t, x, a, b: exp(-2 * b * t) * sin((3 + 3 * a) * t - 4 * x),
        lambda t, x, a, b: 1 / (1 + (1 + 8 * a) * exp(-(2 + 4 * b) * t + 3 * x)),
        lambda t, x, a, b, c: (1 + c * x) * exp(-(x**2) / (0.05 + a * t)) * cos(3 * b * t),
    ],
}
MEASUREMENTS, NOISES = (5, 40, 400), (1e-4, 1e-2)


def calibrations(group, number, runs, seed):
    """Return for each setting and parameter whether its interval holds the truth, and its width."""
    simulator, rng = SIMULATORS[group][number], np.random.default_rng([number, runs, seed])
    dimension = functions.dimension(simulator) - 2
    trained = stretched(functions.design("lhs", runs, dimension, rng))
    t, x = np.linspace(0, 1, 21), np.linspace(0, 1, 41)
    labels = {name: ("run", at) for name, at in functions.named(trained).items()}
    values = simulator(t[:, None], x, *trained.T[..., None, None])
    model = dask_rom.fit(
        xr.Dataset({"u": (("run", "time", "x"), values)}, labels | {"time": t, "x": x})
    )
    found = []
    for count, noise in itertools.product(MEASUREMENTS, NOISES):
        truth, (i, j) = rng.random(dimension), np.divmod(rng.choice(21 * 41, count, False), 41)
        table = {"time": t[i], "x": x[j], "u": rng.normal(simulator(t[i], x[j], *truth), noise)}
        low, high = np.transpose(
            [*dask_rom.calibrate(model, table, noise, max_steps=200).intervals.values()]
        )
        found.append([(low <= truth) & (truth <= high), high - low])
    return found


def intervals(bench):
    for group, runs in itertools.product(SIMULATORS, (10, 20, 40)):
        seeds = range(FIRST_SEED, FIRST_SEED + 10)
        jobs = list(itertools.product([group], range(len(SIMULATORS[group])), [runs], seeds))
        found = np.concatenate(in_parallel(calibrations, jobs), axis=2)
        for (count, noise), (held, widths) in zip(
            itertools.product(MEASUREMENTS, NOISES), found, strict=True
        ):
            setting = f"{runs} runs, {count} measurements, noise {noise:g}"
            detail = f"of {len(held)}; median width {np.median(widths):.2g}"
            bench.report(
                f"{group}, {setting}: 90 % intervals that hold",
                held.mean(),
                at_least=0.8,
                detail=detail,
            )


def stretched(points):
    return (points - points.min(axis=0)) / np.ptp(points, axis=0)


def suggested_over_sobol(name, seed):
    """Begin with four runs for each parameter, and bring them to ten in two rounds."""
    function, dimension = FUNCTIONS[name], functions.dimension(FUNCTIONS[name])
    sobol = functions.design("sobol", max(12, 10 * dimension), dimension, seed)
    points = stretched(sobol[: max(5, 4 * dimension)])
    for rounds_left in (2, 1):
        model = dask_rom.fit(functions.runs(function, points))
        suggested = model.suggest((len(sobol) - len(points)) // rounds_left)
        points = np.vstack([points, [list(point.values()) for point in suggested]])
    asked = functions.between(points, 512, seed)
    ours, theirs = (
        norm(
            dask_rom.fit(functions.runs(function, design)).predict(functions.named(asked)).u
            - functions.runs(function, asked).u
        )
        for design in (points, stretched(sobol))
    )
    return ours / theirs


def suggestions(bench):
    for group, members in GROUPS.items():
        names = [name for name, function in members.items() if functions.dimension(function) <= 8]
        jobs = list(itertools.product(names, range(FIRST_SEED, FIRST_SEED + 8)))
        logarithms = np.log(in_parallel(suggested_over_sobol, jobs)).reshape(len(names), -1)
        ratios = np.exp(logarithms.mean(axis=1))  # over the seeds
        detail = ", ".join(f"{name} {ratio:.2f}" for name, ratio in zip(names, ratios, strict=True))
        bench.report(
            f"{group}: `suggest` beats Sobol", np.mean(ratios < 1), at_least=0.75, detail=detail
        )
        overall, worst = np.exp([logarithms.mean(), logarithms.max()])
        detail = f"{overall:.2f} over all; {worst:.1f} for the worst seed"
        bench.report("… its error over Sobol's, at worst", ratios.max(), at_most=1.5, detail=detail)


CASES = [estimates, intervals, suggestions]
