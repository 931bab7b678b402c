"""Meshes, rough grids and noise, whose bases are long, on two workers of 1 GB."""

import json
import subprocess
import sys
import time
import warnings

import dask.array as da
import numpy as np
import psutil
import xarray as xr

import dask_rom
from benchmarks.common import cluster, race, seconds, watching
from benchmarks.families import write_mesh_runs
from benchmarks.mesh_speed import pymor_pod
from benchmarks.scale import in_new_process

NODES = 250_000


def mesh_files(bench, name="mesh", **options):
    """Return the folder of the wake's runs at scattered nodes, writing them on first use."""
    folder = bench.scratch / name
    if not folder.exists():
        write_mesh_runs(folder, **options)
    return folder


def ingested(files, store):
    return dask_rom.ingest(files / "Re{Re}.npy", store, dims="time,node", variables={"v": "data"})


def pod_ranks(files, tols):
    """Return the ranks of the POD of all the runs together, by its Gram matrix."""
    runs, gram = [np.load(file, mmap_mode="r") for file in sorted(files.iterdir())], 0
    for first in range(0, NODES, 10_000):
        tile = np.concatenate([run[:, first : first + 10_000] for run in runs], dtype=float)
        gram += tile @ tile.T
    tails = np.cumsum(np.linalg.eigvalsh(gram))
    return {tol: np.count_nonzero(tails > tol**2 * tails[-1]) for tol in tols}


def command(*words):
    """Return a command's result, its seconds, and the peaks of its client and of a worker."""
    began, peaks = time.perf_counter(), [0, 0]
    arguments = [sys.executable, "-m", "dask_rom", *map(str, words), "--json"]
    with psutil.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            try:
                peaks[0] = max(peaks[0], process.memory_info().rss)
                peaks[1] = max(
                    [peaks[1], *(child.memory_info().rss for child in process.children())]
                )
            except psutil.NoSuchProcess:
                pass
            time.sleep(0.05)
        result = json.load(process.stdout)
    return result, time.perf_counter() - began, *peaks


def command_line(bench):
    files, workers = mesh_files(bench), ("--workers", 2, "--memory-limit", "1GB")
    best = pod_ranks(files, (1e-2, 1e-3, 1e-4))

    def step(name, *words):
        result, duration, own, worker = command(*words)
        detail = f"{duration:.0f} s; {worker / 1e6:.0f} MB a worker"
        bench.report(f"{name}: the client's memory, GB", own / 1e9, at_most=1, detail=detail)
        return result

    with bench.folder(12) as folder:
        store, model = folder / "runs.zarr", folder / "model.zarr"
        step("`ingest`", "ingest", files / "Re{Re}.npy", store, "--dims", "time,node", *workers)
        for tol, rank in best.items():
            options = "--tol", tol, "--overwrite", *workers
            facts = step(f"`fit --tol {tol:g}`", "fit", store, model, *options)["model"]
            ours = facts["ranks"]["data"]["node"]
            detail = f"{ours} against {rank}; {facts['bytes'] / 1e6:.0f} MB"
            bench.report("… rank / the POD's", ours / rank, at_most=1.3, detail=detail)
        step("`predict --out`", "predict", model, "Re=95", "--out", folder / "p.zarr", *workers)
        step("`predict --out` to NetCDF", "predict", model, "Re=95", "--out", folder / "p.nc")
        step("`report`", "report", model, "--out", folder / "report.html")
        runs = step("`validate`", "validate", model, store, *workers)["validation"]["runs"]
        bench.report("… worst training error", max(run["error"] for run in runs), at_most=1e-4)


def against_pymor(bench):
    with bench.folder(4) as folder, cluster():
        stored = ingested(mesh_files(bench), folder / "runs.zarr")
        loaded = stored.compute(scheduler="threads")
        for tol, target in ((1e-2, 2.5), (1e-3, 2)):
            theirs = pymor_pod(loaded.v.values, tol)
            ours = [lambda data=data: dask_rom.fit(data, tol=tol) for data in (stored, loaded)]
            peer, *times = race(theirs, *ours, rounds=3 if tol > 1e-3 else 1)
            for name, duration in zip(("a store", "NumPy"), times, strict=True):
                detail = f"{peer:.1f} s against {duration:.1f} s"
                measure = f"pyMOR / `fit` from {name}, tol {tol:g}"
                bench.report(measure, peer / duration, at_least=target, detail=detail)


def measure_fit(make, tol, *arguments):
    """Fit on a new cluster. Returns the seconds, the usage, the model's bytes, and its summary."""
    warnings.simplefilter("ignore", dask_rom.DaskRomWarning)
    with cluster() as client:
        snapshots = make(*arguments)
        dask_rom.fit(snapshots.isel({dim: [0] for dim in snapshots.dims}))  # imports
        with watching(client) as usage:
            began = time.perf_counter()
            model = dask_rom.fit(snapshots, tol=tol)
            duration = time.perf_counter() - began
    [ranks] = [line.strip() for line in repr(model).splitlines() if " ranks " in line]
    mishaps = usage.restarts + usage.spilled + (usage.client > 1e9)
    return duration, usage.worker, mishaps, f"{ranks}; {usage}"


def report_fit(bench, name, *arguments):
    duration, worker, mishaps, detail = in_new_process(measure_fit, *arguments)
    bench.report(f"{name}: `fit`, s", duration, detail=detail)
    bench.report("… restarts, bytes spilled, a client over 1 GB", mishaps, at_most=0)
    return np.array([duration, worker])


def ten_times_the_nodes(bench):
    results = []
    for nodes in (NODES, 10 * NODES):
        with bench.folder(nodes * 1.8e-5) as folder:
            write_mesh_runs(folder / "files", nodes)
            with cluster():
                ingested(folder / "files", store := folder / "runs.zarr")
            for file in (folder / "files").iterdir():
                file.unlink()
            results.append(
                report_fit(bench, f"{nodes:,} nodes", dask_rom.open_snapshots, 1e-2, store)
            )
    time_growth, memory_growth = results[1] / results[0]
    bench.report("ten times the nodes: time", time_growth, at_most=12)
    bench.report("ten times the nodes: a worker's peak memory", memory_growth, at_most=1.3)


def rough_solver(speed, side=128, waves=60):
    """Yield 100 snapshots of plane waves in all directions."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, side)
    numbers = rng.uniform(-120, 120, (3, waves))
    along_x, along_y, along_z = np.exp(1j * numbers[:, None] * x[:, None])
    planes = (along_y[:, None] * along_z).reshape(-1, waves).astype("c8")
    for t in np.linspace(0, 1, 100):
        phases = np.exp(-1j * speed * t * np.linalg.norm(numbers, axis=0))
        yield ((along_x * phases).astype("c8") @ planes.T).real.reshape(side, side, side)


def rough_grid(bench):
    with bench.folder(24) as folder:
        with cluster():
            options = {"dims": "x,y,z", "coords": {"time": np.linspace(0, 1, 100)}}
            speeds = {"speed": np.linspace(1, 1.1, 6)}
            dask_rom.ingest(rough_solver, folder / "runs.zarr", parameters=speeds, **options)
        report_fit(bench, "60 waves on 128³", dask_rom.open_snapshots, 1e-2, folder / "runs.zarr")


def noisy_runs(count=330, noise=0.05, seed=0):
    """Return runs of a moving bump, with 100 snapshots of 64² each, and noise."""
    rng = np.random.default_rng(seed)
    a, b = (da.from_array(rng.uniform(1, 2, (count, 1, 1, 1)), 1) for _ in range(2))
    t, x, y = np.ix_(*(np.linspace(0, 1, n) for n in (100, 64, 64)))
    u = 1 + np.exp(-20 * ((x - 0.4 * a * t) ** 2 + (y - 0.3 * b) ** 2))
    u = u + noise * da.random.default_rng(seed).standard_normal(u.shape, chunks=u.chunks)
    parameters = {"a": ("run", a.ravel().compute()), "b": ("run", b.ravel().compute())}
    return xr.Dataset({"u": (("run", "time", "x", "y"), u)}, parameters)


def noise(bench):
    report_fit(bench, "330 noisy runs, 1.1 GB, at the default tol", noisy_runs, None)


def automatic_tolerance(bench):
    test_files = mesh_files(bench, "mesh-test", reynolds=(75, 105, 135))
    with bench.folder(8) as folder, cluster():
        cases = {
            "the mesh": [
                ingested(mesh_files(bench), folder / "a"),
                ingested(test_files, folder / "b"),
            ],
            "noisy runs": [noisy_runs(100), noisy_runs(20, seed=1)],
        }
        for name, (training, test) in cases.items():
            models = []
            duration = seconds(lambda: models.append(dask_rom.fit(training, tol="auto")))
            chosen, default = (model.validate(test) for model in (*models, dask_rom.fit(training)))
            saving = ((1 - default.memory_saved) / (1 - chosen.memory_saved)).item()
            detail = f"tol {models[0].tol:g}, in {duration:.0f} s"
            bench.report(f"size at 1e-4 / at auto, {name}", saving, at_least=5, detail=detail)
            errors = chosen.error.mean().item(), default.error.mean().item()
            detail = "{:.4g} against {:.4g}".format(*errors)
            bench.report(
                "… held-out error / that at 1e-4",
                errors[0] / errors[1],
                at_most=1.05,
                detail=detail,
            )


def small_runs(count):
    a, b = np.random.default_rng(0).uniform(1, 2, (2, count))
    u = np.sin(3 * a[:, None] * np.linspace(0, 1, 200) + 3 * b[:, None])
    return xr.Dataset({"u": (("run", "x"), u)}, {"a": ("run", a), "b": ("run", b)})


def twenty_thousand_runs(bench):
    report_fit(bench, "20,000 runs", small_runs, None, 20_000)


CASES = [
    command_line,
    against_pymor,
    ten_times_the_nodes,
    rough_grid,
    noise,
    automatic_tolerance,
    twenty_thousand_runs,
]
