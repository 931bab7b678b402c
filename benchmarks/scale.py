"""Time and memory as the data grows past RAM, on two workers of 1 GB."""

import multiprocessing
import os
import pickle
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from unittest import mock

import h5py
import numpy as np
import psutil

import dask_rom
from benchmarks.common import cluster, read_and_sum, seconds, watching
from benchmarks.release import many_small_runs
from dask_rom.cluster.graph import TaskGraph
from dask_rom.model.model import fitted_of


def in_new_process(function, *args):
    """Call a function where no earlier work has raised the client's memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def forget(store):
    """Drop a store from the page cache, so that small and large ones are both read from disk."""
    os.sync()
    for path in filter(lambda path: path.is_file(), store.rglob("*")):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def scheduler_work(dask_scheduler):
    return sum(prefix.state_counts["memory"] for prefix in dask_scheduler.task_prefixes.values())


def measure_fit(store, checkpoint):
    warnings.simplefilter("ignore", dask_rom.DaskRomWarning)
    snapshots = dask_rom.open_snapshots(store)
    with cluster() as client:
        dask_rom.fit(snapshots.isel(run=[0], time=[0], x=[0]))  # imports
        forget(store)
        tasks, cpu = -client.run_on_scheduler(scheduler_work), -time.process_time()
        with watching(client) as usage:
            began = time.perf_counter()
            model = dask_rom.fit(snapshots, checkpoint=checkpoint)
            duration = time.perf_counter() - began
        tasks, cpu = tasks + client.run_on_scheduler(scheduler_work), cpu + time.process_time()
        moved = sum(
            client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()
        )
        forget(store)  # a virtual machine's host may still cache a small store, which this shows
        reading = seconds(lambda: read_and_sum(snapshots))
        error = model.validate(snapshots.isel(run=[0, -1])).error.max().item()
    size = sum(field.compressed.nbytes for field in fitted_of(model).fields.values())
    detail = (
        f"{usage}; {tasks} tasks, {1000 * cpu / tasks:.1f} ms of client and scheduler CPU each; "
        f"{moved / snapshots.nbytes:.2%} of the bytes moved; "
        f"model {size / 1e6:.0f} MB; error {error:.1e}; "
        f"only reading and summing takes {reading:.1f} s"
    )
    return duration, usage.worker, usage.client, usage.restarts + usage.spilled, detail


def simulate_and_fit(bench, name, study, folder):
    store = folder / "runs.zarr"
    with cluster() as client, watching(client) as usage:
        duration = seconds(lambda: dask_rom.simulate(study, store))
    snapshots = dask_rom.open_snapshots(store)
    on_disk = sum(path.stat().st_size for path in store.rglob("*")) / 1e9
    name = f"{name}, {snapshots.nbytes / 1e9:.3g} GB ({on_disk:.3g} GB on disk)"
    detail = f"chunks {snapshots.u.data.chunksize}; {usage}"
    bench.report(f"{name}: `simulate`, s", duration, detail=detail)
    duration, worker, own, mishaps, detail = in_new_process(
        measure_fit, store, folder / f"saved-{time.time_ns()}"
    )
    bench.report(f"{name}: `fit`, s", duration, detail=detail)
    bench.report(
        "… restarts and bytes spilled", mishaps + usage.restarts + usage.spilled, at_most=0
    )
    bench.report("… client's memory, GB", own / 1e9, at_most=1)
    return np.array([duration, worker, own, 2 * worker + own])


def beyond_ram(bench):
    """Ten times the runs, over the same range, where the Schnakenberg system forms patterns."""
    study, values = dask_rom.Study.load("schnakenberg"), np.linspace(0.68, 0.77, 40)
    with bench.folder(32) as folder:
        small = simulate_and_fit(
            bench, "4 runs", study.replace(sweep={"d_uv": values[::13]}), folder
        )
        large = simulate_and_fit(bench, "40 runs", study.replace(sweep={"d_uv": values}), folder)
    growth, ram = large / small, psutil.virtual_memory().total / 1e9
    bench.report(
        "ten times the data: time", growth[0], at_most=11, detail=f"the machine has {ram:.0f} GB"
    )
    bench.report("ten times the data: a worker's peak memory", growth[1], at_most=1.3)
    bench.report("ten times the data: the client's peak memory", growth[2], at_most=1.3)
    bench.report("ten times the data: peak memory of all three", growth[3], at_most=1.3)


def large_snapshots(bench):
    study = dask_rom.Study(
        system={"species": ["u"], "diffusion": [["d"]], "reactions": {"u": "u * (1 - u)"}},
        grid={"lengths": [1, 1], "points": [2305, 2305]},
        time={"end": 0.24, "step": 0.01},
        initial={"u": "0.5 + 0.3 * cos(9 * pi * x * y)"},
        sweep={"d": [0.010, 0.012, 0.014]},
    )
    with bench.folder(4) as folder:
        simulate_and_fit(bench, "snapshots cut in space", study, folder)


def many_runs(bench):
    with bench.folder(2) as folder:
        simulate_and_fit(bench, "2,000 runs", many_small_runs(), folder)


def graph_of_ten_terabytes(bench):
    """Build the graph of a fit, and stop there: the store has its metadata, and no chunks."""
    study = dask_rom.Study.load("schnakenberg").replace(
        time={"end": 122.5}, sweep={"d_uv": np.linspace(0.6, 0.8, 500)}
    )

    def mark_done(_solver, runs, sink_for, _label):
        for run in runs:
            sink_for(run).finish()
        return {}

    with bench.folder(1) as folder:
        with mock.patch("dask_rom.solvers.loop.solve_runs", mark_done):
            snapshots = dask_rom.simulate(study, folder / "runs.zarr")
        stop = mock.patch.object(TaskGraph, "compute", autospec=True, side_effect=InterruptedError)
        began = time.perf_counter()
        with stop as compute, suppress(InterruptedError):
            dask_rom.fit(snapshots, checkpoint=folder / "saved")
        tasks = compute.call_args.args[0]._tasks
        detail = f"{len(tasks)} tasks, {len(pickle.dumps(tasks)) / 1e6:.0f} MB"
    name = f"building and pickling the graph for {snapshots.nbytes / 1e12:.0f} TB, s"
    bench.report(name, time.perf_counter() - began, detail=detail)


SHAPE = (10, 500, 125_000)


def blocks():
    """Yield 5 GB of values, 50 snapshots at a time, each with its index."""
    x = np.linspace(0, 1, SHAPE[2])
    for run in range(SHAPE[0]):
        for first in range(0, SHAPE[1], 50):
            yield (
                (run, slice(first, first + 50)),
                np.outer(first + np.arange(50), np.sin((3 + run) * x)),
            )


def write_npy(path):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": SHAPE}
        )
        for _, block in blocks():
            file.write(block.data)
    return block


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("flow/u", SHAPE, float)
        for index, block in blocks():
            dataset[index] = block
    return block


def ingestion(bench):
    for name, write in (("runs.npy", write_npy), ("runs.h5", write_hdf5)):
        with bench.folder(11) as folder:
            block = write(folder / name)
            with cluster() as client, watching(client) as usage:
                options = {"dims": "run,time,node", "parameters": {"a": range(10)}}
                duration = seconds(
                    lambda: dask_rom.ingest(folder / name, folder / "s.zarr", **options)
                )
                [field] = dask_rom.open_snapshots(folder / "s.zarr").values()
                is_intact = np.array_equal(field[-1, -50:], block)
        bench.report(f"`ingest` of 5 GB, {name}, s", duration, detail=usage)
        bench.report(
            "… restarts, bytes spilled, wrong values",
            usage.restarts + usage.spilled + (not is_intact),
            at_most=0,
        )


CASES = [beyond_ram, large_snapshots, many_runs, graph_of_ten_terabytes, ingestion]
