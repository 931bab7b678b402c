"""Clusters whose workers come late, never come, go away, or have the wrong software."""

import os
import signal
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from dask_rom.cli.progress import progress_bars
from dask_rom.cluster.graph import TaskGraph, watched_by
from dask_rom.cluster.memory import Memory
from dask_rom.cluster.waiting import wait_limit
from tests.cluster.processes import dask_program, empty_cluster, other_installation, worker
from tests.support import small_study, wait_until, waves

# On a busy machine, any worker may be slow enough to start that the wait is announced.
pytestmark = pytest.mark.filterwarnings("ignore:The cluster has no worker")


def limit(duration):
    return dask.config.set({"rom.worker-timeout": duration})


@pytest.mark.slow
def test_an_adaptive_cluster_starts_from_nothing_and_its_memory_sizes_the_blocks(workdir):
    study = small_study(
        grid={"lengths": [0.5, 0.4], "points": [129, 129]},
        time={"end": 0.1, "step": 0.001, "save_every": 1},
    )
    with empty_cluster(memory_limit="400MB") as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=20)
        snapshots = dask_rom.simulate(study, "runs.zarr", points=[{"d_uv": 0.7}])
    # A twelfth of what a task may use, where the client's memory would allow the whole run.
    assert snapshots.u.data.blocks[0, 0].nbytes <= (0.8 * 400e6 - 200e6) / 12 < snapshots.u.nbytes


@pytest.mark.slow
def test_the_command_starts_an_adaptive_cluster(cli):
    with empty_cluster(memory_limit="1GB") as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        scheduler = ["--scheduler", cluster.scheduler_address]
        messages = cli("run", "study.toml", "--out", "out", *scheduler).err
    assert "Waiting for a worker, for up to 600 s" in messages
    assert len(dask_rom.load("out/model.zarr").points) == 5


def test_workers_without_a_limit_share_their_own_machine():
    with empty_cluster(memory_limit=0, processes=False, protocol="tcp") as cluster, Client(cluster):
        cluster.scale(2)
        cluster.wait_for_workers(2)
        memory = Memory.of_workers()
    assert memory == Memory(Memory.of_client().limit / 2, 1, "a worker")


def test_the_wait_for_a_first_worker_is_announced_and_ends(cli):
    with empty_cluster() as cluster, limit("400ms"):
        scheduler = ["--scheduler", cluster.scheduler_address]
        messages = cli("simulate", "study.toml", "runs.zarr", *scheduler, status=1).err
        assert "error: The cluster has had no worker for 0.4 s" in messages
        with (
            Client(cluster),
            pytest.warns(DaskRomWarning, match="up to 0.4 s.*DASK_ROM__WORKER_TIMEOUT"),
            pytest.raises(DaskRomError, match="no worker for 0.4 s"),
        ):
            dask_rom.simulate(small_study(), "runs.zarr")
        assert not Path("runs.zarr").exists()


def test_data_that_is_here_needs_no_worker():
    with empty_cluster() as cluster, Client(cluster), limit(0):
        assert dask_rom.fit(waves()).validate(waves([1.6])).error.max() < 1e-3


@pytest.mark.parametrize(("text", "seconds"), [("2h", 7200), ("90", 90), ("None", np.inf)])
def test_the_limit_comes_from_the_environment(text, seconds):
    with dask.config.set(dask.config.collect_env({"DASK_ROM__WORKER_TIMEOUT": text})):
        assert wait_limit() == seconds


@pytest.mark.parametrize("setting", ["soon", "", "-5s", [1], True])
def test_a_limit_that_is_no_duration_is_refused(setting):
    with limit(setting), pytest.raises(DaskRomError, match="must be a duration"):
        wait_limit()


@pytest.mark.parametrize("is_terminal", [False, True])
def test_the_wait_ends_when_all_workers_vanish_in_mid_graph(is_terminal, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(is_terminal)))
    with empty_cluster() as cluster, Client(cluster) as client, worker(client.scheduler.address):
        client.wait_for_workers(1)
        graph = TaskGraph("Dying")
        fatal = graph.add(os._exit, 1)
        with limit("500ms"), progress_bars(), pytest.raises(DaskRomError, match="no worker for"):
            graph.compute([fatal])


def test_a_shared_value_outlives_every_worker_that_had_it():
    values = np.arange(2e6)  # larger than dask likes a graph to be
    with empty_cluster() as cluster, Client(cluster) as client, ExitStack() as stack:
        first = stack.enter_context(worker(client.scheduler.address))

        def total_unless_on(values, pid):
            return os._exit(1) if os.getpid() == pid else values.sum()

        def replace_the_worker(_label, _future):
            first.wait()
            stack.enter_context(worker(client.scheduler.address))

        client.wait_for_workers(1)
        graph = TaskGraph("Adding")
        total = graph.add(total_unless_on, graph.share(values), first.pid)
        with watched_by(replace_the_worker), warnings.catch_warnings():
            warnings.filterwarnings("error", "Sending large graph")
            assert graph.compute([total]) == [values.sum()]


@pytest.mark.slow
def test_validate_survives_the_loss_of_its_worker(tmp_path):
    model, held_out, mark = dask_rom.fit(waves()), waves([1.1, 1.6, 2.4]), tmp_path / "killed"

    def kill_once(block):
        if block.size and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    expected, lazy = model.validate(held_out), held_out.chunk(run=1)
    lazy["u"].data = lazy.u.data.map_blocks(kill_once, meta=lazy.u.data._meta)
    with empty_cluster(memory_limit="1GB") as cluster, Client(cluster):
        cluster.scale(1)
        xr.testing.assert_allclose(model.validate(lazy), expected)
    assert mark.exists()


@pytest.mark.slow
@pytest.mark.parametrize(("version", "named"), [("0.0.1", "0.0.1"), (None, "not installed")])
def test_a_late_worker_with_the_wrong_software_is_named_and_runs_nothing(tmp_path, version, named):
    site, mark = other_installation(tmp_path, version), tmp_path / "ran"
    with empty_cluster() as cluster, Client(cluster) as client, ExitStack() as stack:
        first = stack.enter_context(worker(client.scheduler.address))

        def mark_unless_on(pid):
            return os._exit(1) if os.getpid() == pid else mark.touch()

        def replace_the_worker(_label, _future):
            first.wait()
            stack.enter_context(worker(client.scheduler.address, site=site))

        graph = TaskGraph("Marking")
        task = graph.add(mark_unless_on, first.pid)
        with (
            watched_by(replace_the_worker),
            pytest.raises(DaskRomError, match=f"here but {named} on worker tcp://127.0.0.1"),
        ):
            graph.compute([task])
        # Once it has gone, it is not held against the next graph.
        stack.close()
        wait_until(lambda: not client.nthreads())
        with worker(client.scheduler.address):
            graph = TaskGraph("Looking")
            assert graph.compute([graph.add(Path.exists, mark)]) == [False]


def test_a_scheduler_without_dask_rom_is_named_without_waiting_for_a_worker(cli, workdir):
    file, site = workdir / "scheduler.json", other_installation(workdir, None)
    with dask_program("scheduler", "--port", 0, "--scheduler-file", file, site=site):
        wait_until(file.exists)
        messages = cli("run", "study.toml", "--out", "out", "--scheduler", file, status=1).err
    assert "here but not installed on the scheduler" in messages


@pytest.mark.slow
def test_the_loss_of_the_scheduler_is_an_error_of_ours(tmp_path):
    file, mark = tmp_path / "scheduler.json", tmp_path / "begun"
    with (
        dask_program("scheduler", "--port", 0, "--scheduler-file", file) as scheduler,
        Client(scheduler_file=file, timeout=5) as client,
        worker(client.scheduler.address),
        ThreadPoolExecutor(1) as pool,
    ):
        graph = TaskGraph("Sleeping")
        task = graph.add(lambda: mark.touch() or time.sleep(600))
        pool.submit(lambda: wait_until(mark.exists) and scheduler.kill())
        with pytest.raises(DaskRomError, match="The scheduler has gone away"):
            graph.compute([task])
