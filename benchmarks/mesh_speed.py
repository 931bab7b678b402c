"""Fitting and predicting on meshes, beside a few lines of NumPy and beside pyMOR."""

import numpy as np
from scipy.interpolate import RBFInterpolator

import dask_rom
from benchmarks.common import cluster, race, watching
from benchmarks.scattered import PARAMETERS, boundary_layer, plume, puff, steady_runs, stored

TOL = 1e-4
FIELDS = (plume, boundary_layer)
POINT = dict.fromkeys(PARAMETERS, 0.45)


def numpy_pod(values):
    """Return coefficients and a basis by the method of snapshots, for runs as rows."""
    rows = values.astype(float, copy=False)
    energies, vectors = np.linalg.eigh(rows @ rows.T)
    is_kept = np.cumsum(energies) > TOL**2 * energies.sum()
    vectors, sizes = vectors[:, is_kept], np.sqrt(energies[is_kept])
    return vectors * sizes, (vectors / sizes).T @ rows


def report_snapshot(bench, name, model, target):
    basis = np.random.default_rng(0).random((model.ranks["u"]["node"], model.predict(POINT).u.size))
    weights, times = np.ones(len(basis)), []
    for function in (lambda: model.predict(POINT).u.values, lambda: weights @ basis):
        times += [*race(function, rounds=51)]  # apart, or each would drive the other from the cache
    detail = "{:.2f} ms against {:.2f} ms".format(*1000 * np.array(times))
    measure = f"… one snapshot / a product in memory{name}"
    bench.report(
        measure, times[0] / times[1], at_most=target, detail=f"{detail}; rank {len(basis)}"
    )


def steady_from_a_store(bench):
    for field in FIELDS:
        runs = steady_runs(400, 1_000_000, field)
        with bench.folder(6) as folder:
            with cluster() as client:
                snapshots, models = stored(runs, folder, folder / "runs.zarr"), {}
                ours, theirs = race(
                    lambda: models.update(fitted=dask_rom.fit(snapshots)),
                    lambda: numpy_pod(runs.u.values),
                    rounds=3,
                )
                with watching(client) as usage:
                    dask_rom.fit(snapshots)
            detail = f"{ours:.1f} s against {theirs:.1f} s; {usage.worker / 1e6:.0f} MB a worker"
            measure = f"400 steady runs of 1,000,000 nodes, {field.__name__}: `fit` / NumPy's POD"
            bench.report(measure, ours / theirs, at_most=1.5, detail=detail)
            bench.report("… restarts and bytes spilled", usage.restarts + usage.spilled, at_most=0)
            report_snapshot(bench, "", models["fitted"], 1.5)
            models["fitted"].save(folder / "model.zarr")
            report_snapshot(bench, ", after `load`", dask_rom.load(folder / "model.zarr"), 1.5)


def steady_in_memory(bench):
    for field in FIELDS:
        for dtype in ("float32", "float64"):
            runs, models = steady_runs(300, 100_000, field, dtype), []
            points = np.transpose([runs[name] for name in PARAMETERS])
            ours, theirs = race(
                lambda: models.append(dask_rom.fit(runs)),
                lambda: RBFInterpolator(points, numpy_pod(runs.u.values)[0]),
            )
            error = models[-1].validate(steady_runs(100, 100_000, field, dtype, 1)).error.mean()
            detail = f"{ours:.2f} s against {theirs:.2f} s; held-out error {error.item():.3g}"
            measure = f"300 runs of 100,000 nodes, {field.__name__}, {dtype}: `fit` / POD and RBF"
            bench.report(measure, ours / theirs, at_most=4, detail=detail)
            report_snapshot(bench, "", models[-1], 2)


def pymor_pod(runs, tol):
    """Return what gives pyMOR's basis for runs ``(run, time, node)``, at the same mean error."""
    from pymor.algorithms.hapod import inc_hapod
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    space = NumpyVectorSpace(runs.shape[-1])
    mean_norm = np.sqrt(np.mean([np.square(run, dtype=float).sum(axis=1) for run in runs]))

    def basis():
        vectors = (space.from_numpy(run.astype(float, copy=False).T) for run in runs)
        return inc_hapod(len(runs), vectors, tol * mean_norm, 0.9)

    return basis


def moving_puff(bench):
    for nodes in (60_000, 200_000):
        for dtype in ("float32", "float64"):
            runs, models = puff(nodes, dtype), []
            theirs, ours = race(
                pymor_pod(runs.u.values, TOL), lambda: models.append(dask_rom.fit(runs))
            )
            detail = f"{theirs:.2f} s against {ours:.2f} s; rank {models[-1].ranks['u']['node']}"
            measure = f"a puff on {nodes:,} nodes, {dtype}: pyMOR / `fit`"
            bench.report(measure, theirs / ours, at_least=2, detail=detail)


CASES = [steady_from_a_store, steady_in_memory, moving_puff]
