"""No process or folder of a command outlives the work that it was started for."""

import os
import signal
import subprocess
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from distributed import LocalCluster

import dask_rom
from tests.solvers.program import calls, exact, give_orders, write_study
from tests.support import COMMAND, wait_until

pytestmark = pytest.mark.usefixtures("workdir")


def started():
    """Return the command and the daemon that it has left, once both run."""
    wait_until(lambda: Path("pids").exists() and Path("pids").read_text().endswith("\n"))
    return [int(pid) for pid in Path("pids").read_text().split()]


def all_gone(pids):
    return not any(map(psutil.pid_exists, pids)) and not list(Path().glob("scratch/dask_rom-run*"))


@pytest.fixture
def hanging(workdir):
    """Starts a sweep, and returns it when one run is done and the other hangs."""
    processes = []

    def start(*options):
        write_study([1, 2])
        give_orders({"2": "hang"})
        if options == ("--workers", "0") and dask.system.CPU_COUNT < 2:
            pytest.skip("the hanging run may take the only thread")
        process = subprocess.Popen(
            [*COMMAND, "simulate", "solver.toml", "s.zarr", "--allow-command", *options],
            env=os.environ | {"DASK_TEMPORARY_DIRECTORY": str(workdir / "scratch")},
            start_new_session=True,
        )
        processes.append(process)
        wait_until(Path("s.zarr/_dask_rom/runs/0.done").exists)
        return process, started()

    yield start
    for process in processes:
        process.kill()
        process.wait()


def check_resumes():
    give_orders({})
    study = dask_rom.Study.load("solver.toml")
    assert np.array_equal(dask_rom.simulate(study, "s.zarr", allow_command=True).u, exact(1, 2))
    assert calls() == [1, 2, 2]


def test_a_time_out_kills_the_children_too():
    study = write_study([1, 2]).replace(solver={"timeout": 4})
    give_orders({"1": "hang", "2": "leave a daemon"})
    with (
        dask.config.set({"temporary-directory": "scratch"}),
        pytest.warns(dask_rom.DaskRomWarning, match="a=1 failed.*timed out after 4 s"),
    ):
        snapshots = dask_rom.simulate(study, "s.zarr", allow_command=True, skip_failed=True)
    assert np.array_equal(snapshots.u, exact(2))
    assert len(started()) == 4
    assert all_gone(started())
    assert Path("s.zarr/_dask_rom/logs/a=1.log").read_text() == "solving for 1\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("workers", "send", "number"),
    [
        ("2", os.kill, signal.SIGKILL),
        ("0", os.killpg, signal.SIGKILL),
        ("0", os.kill, signal.SIGTERM),
    ],
)
def test_killing_the_client(hanging, workers, send, number):
    client, pids = hanging("--workers", workers)
    send(client.pid, number)
    client.wait(60)
    wait_until(lambda: all_gone(pids))
    check_resumes()


@pytest.mark.slow
def test_killing_the_client_of_a_cluster_that_lives_on(hanging):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster:
        client, pids = hanging("--scheduler", cluster.scheduler_address)
        folder = Path(psutil.Process(pids[0]).cwd())
        client.kill()
        client.wait()
        wait_until(lambda: all_gone(pids) and not folder.exists())
    check_resumes()


@pytest.mark.slow
def test_killing_a_worker_repeats_only_its_unfinished_run(hanging):
    client, pids = hanging("--workers", "1")
    give_orders({})
    supervisor = psutil.Process(pids[0]).parent()
    supervisor.parent().kill()
    assert client.wait(60) == 0
    assert all_gone(pids)
    check_resumes()
