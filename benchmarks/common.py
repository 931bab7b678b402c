"""What the benchmarks share: clusters, stores, timing and reporting."""

import os
import shutil
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import dask
import numpy as np
import psutil
import xarray as xr
from distributed import Client

import dask_rom

PAPER_STUDIES = ("schnakenberg", "brusselator")


@dataclass
class Bench:
    scratch: Path

    def report(self, measure, value, *, at_most=None, at_least=None, detail=""):
        """Print a row. A result that misses its target says so."""
        target = f"≤ {at_most:g}" if at_most is not None else f"≥ {at_least:g}" if at_least else ""
        is_met = (at_most is None or value <= at_most) and (at_least is None or value >= at_least)
        shown = value if isinstance(value, str) else f"{value:.3g}"
        print(
            f"| {measure} | {shown} | {target}{'' if is_met else ' **missed**'} | {detail} |",
            flush=True,
        )

    def snapshots(self, name, *, test=False):
        """Return a paper study's runs, simulating them on first use."""
        study = dask_rom.Study.load(name)
        store = self.scratch / f"{name}{'_test' * test}.zarr"
        return dask_rom.simulate(study, store, points=study.test_points if test else None)

    @contextmanager
    def folder(self, gigabytes):
        """Yield a folder with this much room, and delete it afterwards."""
        path = self.scratch / f"large-{time.time_ns()}"
        path.mkdir(parents=True)
        try:
            if shutil.disk_usage(path).free < gigabytes * 1e9:
                raise SystemExit(f"This benchmark needs {gigabytes} GB free in {self.scratch}.")
            yield path
        finally:
            shutil.rmtree(path)


def cluster(workers=2, memory="1GB"):
    return Client(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=memory,
        dashboard_address="127.0.0.1:0",
    )


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def race(*functions, rounds=5):
    """Return each function's median time. They take turns, so that a slow spell hits all alike."""
    return np.median([[seconds(function) for function in functions] for _ in range(rounds)], axis=0)


def read_and_sum(snapshots):
    return dask.compute(*(array.data.sum() for array in snapshots.data_vars.values()))


@dataclass
class Usage:
    worker: float = 0
    client: float = 0
    restarts: int = 0
    spilled: float = 0
    _stop: threading.Event = field(default_factory=threading.Event)

    def __str__(self):
        return (
            f"peak {self.worker / 1e6:.0f} MB a worker, {self.client / 1e6:.0f} MB on the client; "
            f"{self.restarts} restarts, {self.spilled:.0f} bytes spilled"
        )


@contextmanager
def watching(client):
    """Yield a record that ends up holding peak resident memory, restarts and spilling."""
    usage, pids = Usage(), set(client.run(os.getpid).values())
    workers, own = [psutil.Process(pid) for pid in pids], psutil.Process()

    def sample():
        while not usage._stop.wait(0.02):
            usage.client = max(usage.client, own.memory_info().rss)
            with suppress(psutil.NoSuchProcess):
                usage.worker = max(usage.worker, *(worker.memory_info().rss for worker in workers))

    def spilled(dask_worker):
        metrics = dask_worker.data.cumulative_metrics
        return sum(value for key, value in metrics.items() if key == ("disk-write", "bytes"))

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield usage
    finally:
        usage._stop.set()
        thread.join()
    usage.restarts = len(pids - set(client.run(os.getpid).values()))
    usage.spilled = sum(client.run(spilled).values())


def public_data(name, dims, columns=slice(None)):
    """Return a set from the folder DASK_ROM_TEST_DATA as a Dataset, or None without it."""
    if "DASK_ROM_TEST_DATA" not in os.environ:
        return None
    folder = Path(os.environ["DASK_ROM_TEST_DATA"], name)
    parameters = {
        f"mu{i}": ("run", column) for i, column in enumerate(np.load(folder / "params.npy").T)
    }
    return xr.Dataset({"u": (dims, np.load(folder / "snapshots.npy")[..., columns])}, parameters)


def public_runs(name):
    """Return a set from the folder DASK_ROM_TEST_DATA that is kept as runs.npz."""
    with np.load(Path(os.environ["DASK_ROM_TEST_DATA"], name, "runs.npz")) as file:
        values, points = file["values"], file["params"].astype(float)
    coords = {f"p{i}": ("run", column) for i, column in enumerate(points.T)}
    return xr.Dataset({"u": (("run", "x", "y")[: values.ndim], values)}, coords)


def held_out(runs, fold=2):
    """Return four fifths of some runs to train on, and every fifth to test on."""
    is_held_out = np.arange(runs.sizes["run"]) % 5 == fold
    return runs.isel(run=~is_held_out), runs.isel(run=is_held_out)


def too_low(bench, ratios, prefix=""):
    """Report the share of errors that are over three times their estimates."""
    share, what = np.mean(np.array(ratios) > 3), f"{prefix}estimates too low by 3 times"
    bench.report(what, share, at_most=0.1, detail=f"of {len(ratios)}")
