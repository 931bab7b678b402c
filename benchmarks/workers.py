"""How much a fit gains from more workers, and what a task costs the scheduler."""

import time
from collections import Counter

import dask
import numpy as np
from dask.callbacks import Callback
from threadpoolctl import threadpool_limits

import dask_rom
from benchmarks.common import cluster, seconds, watching
from benchmarks.meshes import ingested, mesh_files
from benchmarks.scale import scheduler_work
from benchmarks.scattered import PARAMETERS, boundary_layer, plume, puff, steady_runs, stored
from tests.clouds.servers import Proxy
from tests.s3_server import S3Server


class LongestChain(Callback):
    """Times every task that runs in turn, and adds up the longest chain in each graph."""

    def __init__(self):
        super().__init__()
        self.work, self.chain, self._ends = Counter(), 0.0, {}

    def _pretask(self, _key, _graph, _state):
        self._began = time.process_time()

    def _posttask(self, key, _result, _graph, state, _worker):
        duration = time.process_time() - self._began
        self.work[dask.utils.key_split(key)] += duration
        earlier = (self._ends.get(other, 0) for other in state["dependencies"][key])
        self._ends[key] = max(earlier, default=0) + duration

    def _finish(self, _graph, _state, _failed):
        self.chain += max(self._ends.values(), default=0)
        self._ends = {}


def report_bound(bench, name, snapshots, target):
    """Report the most that any number of workers could gain, by Amdahl's law."""
    with dask.config.set(scheduler="sync"), threadpool_limits(1):
        dask_rom.fit(snapshots.isel(node=slice(20_000)))  # imports
        with LongestChain() as tasks:
            began = time.process_time()
            dask_rom.fit(snapshots)
            total = time.process_time() - began
    client = total - tasks.work.total()
    detail = f"{total:.1f} s in all, {tasks.chain:.2f} s in a chain, {client:.2f} s on the client"
    measure = f"{name}: all the work / the longest chain and the client's"
    bench.report(measure, total / (tasks.chain + client), at_least=target, detail=detail)


def longest_chain(bench):
    with bench.folder(6) as folder:
        report_bound(bench, "the wake at 1e-4", ingested(mesh_files(bench), folder / "a.zarr"), 15)
    for field in (plume, boundary_layer):
        with bench.folder(6) as folder:
            snapshots = stored(steady_runs(400, 1_000_000, field), folder, folder / "a.zarr")
            report_bound(bench, f"400 steady runs, {field.__name__}", snapshots, 20)


def throttled_bucket(bench):
    """Two cores can serve 16 workers only if those mostly wait, so each connection is very slow."""
    cases = {
        "6 runs of 120 snapshots": (puff(200_000, "f4"), 2e6),
        "32 runs of 120 snapshots": (puff(60_000, "f4", 32), 2e6),
        "200 steady runs": (steady_runs(200, 100_000, boundary_layer), 0.5e6),
    }
    with bench.folder(4) as folder:
        server = S3Server(folder)
        try:
            server.start()
            for number, (name, (runs, rate)) in enumerate(cases.items()):
                store = f"s3://runs/{number}.zarr"
                with cluster():
                    stored(runs, folder, store, storage_options=server.options)
                few, many = (timed_in_bucket(server, store, rate, count) for count in (2, 16))
                detail = f"{few:.0f} s and {many:.0f} s, at {rate / 1e6:g} MB/s a connection"
                bench.report(f"{name}: 2 workers / 16", few / many, at_least=5, detail=detail)
        finally:
            server.stop()


def timed_in_bucket(server, store, rate, workers):
    with Proxy(server.ports["s3.port"]) as proxy, cluster(workers):
        options = server.options | {"endpoint_url": f"http://127.0.0.1:{proxy.server_port}"}
        snapshots = dask_rom.open_snapshots(store, storage_options=options)
        dask_rom.fit(snapshots)  # imports
        proxy.bytes_per_second = rate
        saved = {"checkpoint": f"{store}-{workers}", "storage_options": options}
        return seconds(lambda: dask_rom.fit(snapshots, **saved))


def cost_of(client, work):
    """Return the tasks, seconds and processor time here, in the client and the scheduler."""
    tasks, used = -client.run_on_scheduler(scheduler_work), -time.process_time()
    duration = seconds(work)
    used += time.process_time()
    return tasks + client.run_on_scheduler(scheduler_work), duration, used


def cost_of_a_task(bench):
    with bench.folder(8) as folder, cluster() as client:
        cases = {
            "schnakenberg": bench.snapshots("schnakenberg"),
            "the wake": ingested(mesh_files(bench), folder / "a.zarr"),
            "400 steady runs": stored(steady_runs(400, 1_000_000), folder, folder / "b.zarr"),
        }
        # Any other dask array is copied into tiles, which takes many short tasks.
        cases["the same as a plain dask array"] = 1 * cases["400 steady runs"]
        for name, snapshots in cases.items():
            dask_rom.fit(snapshots, tol=0.1)  # imports
            tasks, duration, used = cost_of(client, lambda: dask_rom.fit(snapshots))
            naps = [dask.delayed(time.sleep)(2 * duration / tasks) for _ in range(tasks)]
            *_, floor = cost_of(client, lambda: dask.compute(naps))
            detail = (
                f"{tasks} tasks in {duration:.1f} s; "
                f"{1000 * floor / tasks:.1f} ms for as many that only sleep as long"
            )
            measure = f"{name}: ms of the client and the scheduler for a task"
            bench.report(measure, 1000 * used / tasks, at_most=3, detail=detail)


def seconds_by_task(dask_scheduler):
    prefixes = dask_scheduler.task_prefixes.items()
    return Counter({name: prefix.all_durations["compute"] for name, prefix in prefixes})


def large_mesh(bench):
    """Fit 500 steady runs of 10,000,000 nodes, which the manual's projection starts from."""
    points = np.random.default_rng(0).random((len(PARAMETERS), 500))

    def solver(**point):
        x, y = np.random.default_rng(0).random((2, 10_000_000), "f4")
        return {"u": boundary_layer(x, y, **point)}

    with bench.folder(45) as folder:
        with cluster():
            parameters = dict(zip(PARAMETERS, points, strict=True))
            dask_rom.ingest(solver, folder / "runs.zarr", parameters=parameters, dims="node")
        with cluster() as client:
            runs, models = dask_rom.open_snapshots(folder / "runs.zarr"), []
            with watching(client) as usage:
                tasks, duration, used = cost_of(client, lambda: models.append(dask_rom.fit(runs)))
            work = client.run_on_scheduler(seconds_by_task).most_common(5)
            error = models[0].validate(runs.isel(run=slice(None, None, 50))).error.max().item()
        detail = ", ".join(f"{name} {spent:.0f} s" for name, spent in work)
        detail += f"; {tasks} tasks, {1000 * used / tasks:.1f} ms each here; {usage}"
        bench.report(f"`fit` of {runs.nbytes / 1e9:.0f} GB, s", duration, detail=detail)
        bench.report("… restarts and bytes spilled", usage.restarts + usage.spilled, at_most=0)
        bench.report("… worst error of ten training runs", error, at_most=1e-4)
        saving = seconds(lambda: models[0].save(folder / "model.zarr"))
        bench.report("… `save`, s", saving, detail=f"rank {models[0].ranks['u']['node']}")


CASES = [longest_chain, throttled_bucket, cost_of_a_task, large_mesh]
