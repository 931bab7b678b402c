"""Real processes, really killed."""

import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client

import dask_rom
from tests.support import COMMAND, SMALL_STUDY, wait_until

pytestmark = pytest.mark.xdist_group("faults")

#: With the memory limit below, each run takes about a second and has several blocks.
LONGER_STUDY = (
    SMALL_STUDY.replace("[17, 13]", "[65, 65]")
    .replace("end = 0.3", "end = 4.0")
    .replace("save_every = 10", "save_every = 2")
)
CLUSTER = ["--workers", "2", "--memory-limit", "500MB"]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    (folder / "study.toml").write_text(LONGER_STUDY)
    subprocess.run(
        [*COMMAND, "run", "study.toml", "--out", "out", *CLUSTER], cwd=folder, check=True
    )
    return folder


def assert_same_result(snapshots, model, undisturbed):
    xr.testing.assert_identical(
        snapshots, dask_rom.open_snapshots(undisturbed / "out/snapshots.zarr")
    )
    expected = dask_rom.load(undisturbed / "out/model.zarr")
    np.testing.assert_allclose(
        *(one.predict({"d_uv": 0.71}).u[-1] for one in (model, expected)), rtol=1e-9
    )


def stamps(folder, pattern):
    return {path: path.stat().st_mtime_ns for path in folder.glob(pattern)}


@pytest.mark.slow
def test_killing_a_worker_during_simulate_and_during_fit_changes_nothing(workdir, undisturbed):
    study = dask_rom.Study.load(undisturbed / "study.toml")
    options = {"threads_per_worker": 1, "memory_limit": "500MB", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, **options) as client, ThreadPoolExecutor(1) as pool:

        def kill_a_worker_once(pattern):
            client.wait_for_workers(2)
            victim = min(client.run(os.getpid).values())
            return pool.submit(
                lambda: (
                    wait_until(lambda: any(workdir.glob(pattern)))
                    and os.kill(victim, signal.SIGKILL)
                )
            )

        killing = kill_a_worker_once("runs.zarr/_dask_rom/runs/*.begun")
        snapshots = dask_rom.simulate(study, "runs.zarr")
        killing.result(timeout=0)
        killing = kill_a_worker_once("saved/_dask_rom/compressed/*")
        model = dask_rom.fit(snapshots, checkpoint="saved")
        killing.result(timeout=0)
    assert_same_result(snapshots, model, undisturbed)


@pytest.mark.slow
def test_the_command_resumes_after_ctrl_c_and_after_kill(workdir, undisturbed):
    command = [*COMMAND, "run", str(undisturbed / "study.toml"), "--out", "out", *CLUSTER]
    markers = workdir / "out/snapshots.zarr/_dask_rom/runs"

    def stop_when(condition, stop):
        with subprocess.Popen(
            command,
            start_new_session=True,
            stderr=subprocess.PIPE,
            text=True,
            # Tests that a shell put in the background would pass on an ignored SIGINT.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            wait_until(condition)
            family = psutil.Process(process.pid).children(recursive=True)
            listening = [
                c.laddr.ip
                for member in (psutil.Process(process.pid), *family)
                for c in member.net_connections()
                if c.status == "LISTEN"
            ]
            assert set(listening) == {"127.0.0.1"}
            stop(process.pid)
            messages = process.communicate(timeout=60)[1]
        wait_until(
            lambda: not any(m.is_running() and m.status() != psutil.STATUS_ZOMBIE for m in family),
            10,
        )
        return process.returncode, messages

    status, messages = stop_when(
        lambda: any(markers.glob("*.begun")), lambda pid: os.killpg(pid, signal.SIGINT)
    )
    assert status == 130
    assert "Traceback" not in messages
    with pytest.raises(dask_rom.DaskRomError, match="incomplete"):
        dask_rom.open_snapshots("out/snapshots.zarr")
    begun = next(markers.glob("*.begun"))
    assert 0 < json.loads(begun.read_text())["snapshots"] < 2001
    kept = stamps(workdir, f"out/snapshots.zarr/u/c/{begun.stem}/0/0/0")

    stop_when(lambda: any(markers.glob("*.done")), lambda pid: os.kill(pid, signal.SIGKILL))
    kept |= stamps(workdir, f"out/snapshots.zarr/u/c/{next(markers.glob('*.done')).stem}/*/0/0")
    whole = "out/model.checkpoint/_dask_rom/compressed/*[0-9a-f]"  # a digest, and no .partial file
    stop_when(lambda: any(workdir.glob(whole)), lambda pid: os.killpg(pid, signal.SIGKILL))
    kept |= stamps(workdir, whole)

    subprocess.run(command, check=True)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert_same_result(
        dask_rom.open_snapshots("out/snapshots.zarr"), dask_rom.load("out/model.zarr"), undisturbed
    )
