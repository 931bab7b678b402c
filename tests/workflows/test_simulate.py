import os
import subprocess
import sys
import threading

import dask
import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, open_snapshots, simulate
from dask_rom.pde.stepper import Stepper
from dask_rom.store.location import Location
from dask_rom.store.ownership import claim
from tests.support import small_study


def stamps(store):
    return {path: path.stat().st_mtime_ns for path in store.glob("[uv]/c/**/*") if path.is_file()}


def diverging():
    return small_study(sweep={"gamma": [150, 1e6, 200, 250]}, test={})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("points", [[17, 13], [50, 41]], ids=["in time", "in space too"])
@pytest.mark.slow
def test_plain_xarray_reads_what_the_solver_made(workdir, client, small_blocks, points):
    study = small_study(grid={"points": points})
    snapshots = simulate(study, "runs.zarr")
    [expected] = Stepper(study, study.points[3]).blocks(99)
    assert snapshots.u.data.npartitions >= 40
    assert np.array_equal(snapshots.v[3], expected[1])
    xr.testing.assert_equal(xr.open_zarr("runs.zarr"), snapshots)
    assert snapshots.attrs == {}


def test_new_values_are_appended_and_nothing_is_redone(workdir):
    simulate(small_study(), "runs.zarr")
    before = stamps(workdir / "runs.zarr")
    wider = simulate(small_study(sweep={"d_uv": [0.69, 0.70]}), "runs.zarr")
    assert wider.d_uv.values.tolist() == [0.69, 0.70]
    assert open_snapshots("runs.zarr").d_uv.values.tolist() == [0.68, 0.70, 0.72, 0.74, 0.76, 0.69]
    assert before.items() < stamps(workdir / "runs.zarr").items()
    xr.testing.assert_identical(
        wider, simulate(small_study(sweep={"d_uv": [0.69, 0.70]}), "fresh.zarr")
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"gamma": 100}}, "parameters.gamma was 200.0 and is now 100.0"),
        ({"initial": {"seed": 1}}, "initial.seed was 0 and is now 1"),
        ({"sweep": {"beta": [0.3]}, "test": {}}, "sweep was"),
    ],
)
def test_a_changed_study_is_refused_unless_it_overwrites(workdir, changes, message):
    old = simulate(small_study(), "runs.zarr").compute()
    with pytest.raises(DaskRomError, match=message):
        simulate(small_study(**changes), "runs.zarr")
    xr.testing.assert_identical(open_snapshots("runs.zarr"), old)
    simulate(small_study(**changes), "runs.zarr", overwrite=True)
    xr.testing.assert_identical(
        open_snapshots("runs.zarr"), simulate(small_study(**changes), "fresh.zarr")
    )


def test_a_dataset_of_a_store_that_was_then_replaced_is_not_read(workdir):
    stale = simulate(small_study(), "runs.zarr")
    simulate(small_study(parameters={"gamma": 100}), "runs.zarr", overwrite=True)
    with pytest.raises(DaskRomError, match="was replaced"):
        dask_rom.fit(stale)


def test_a_changed_reaction_function_is_refused(workdir, client):
    def study(rate):
        def reactions(u, v, alpha, beta, gamma):
            return {"u": rate * gamma * (alpha - u), "v": beta - v}

        return small_study(system={"reactions": reactions})

    for _ in range(2):
        simulate(study(1), "runs.zarr")
    with pytest.raises(DaskRomError, match="system.reactions was"):
        simulate(study(2), "runs.zarr")


def test_a_diverging_run_does_not_cost_the_others(workdir, client):
    with pytest.raises(
        DaskRomError, match=r"1 of 4 runs failed:\s+The run with gamma=1000000 blew up by t = 0.01"
    ):
        simulate(diverging(), "runs.zarr")
    with pytest.raises(DaskRomError, match="skip_failed"):
        open_snapshots("runs.zarr")
    with pytest.warns(dask_rom.DaskRomWarning, match="gamma=1000000 blew up"):
        others = open_snapshots("runs.zarr", skip_failed=True)
    xr.testing.assert_identical(
        others, simulate(small_study(sweep={"gamma": [150, 200, 250]}, test={}), "sound.zarr")
    )


@pytest.mark.parametrize("damage", ["missing", "truncated", "flipped"])
def test_a_damaged_chunk_never_reaches_a_model(workdir, small_blocks, damage):
    simulate(small_study(), "runs.zarr")
    chunk = workdir / "runs.zarr/v/c/2/1/0/0"
    content = chunk.read_bytes()
    chunk.write_bytes(
        content[:99]
        if damage == "truncated"
        else content[:99] + bytes([content[99] ^ 8]) + content[100:]
    )
    if damage == "missing":
        chunk.unlink()
        with pytest.raises(DaskRomError, match=r"run 2 .* NaN at time index 4"):
            dask_rom.fit(xr.open_zarr("runs.zarr"))
    with pytest.raises(
        DaskRomError, match=r"v/c/2/1/0/0 is (missing|damaged).*_dask_rom/runs/2.done"
    ):
        dask_rom.fit(open_snapshots("runs.zarr"))
    (workdir / "runs.zarr/_dask_rom/runs/2.done").unlink()
    xr.testing.assert_identical(
        simulate(small_study(), "runs.zarr"), simulate(small_study(), "fresh.zarr")
    )


def test_a_field_that_is_truly_zero_works(workdir):
    study = small_study(
        system={
            "diffusion": [["d_u * d_v * d_vu", "d_uv"], [0, 0]],
            "reactions": {"u": "alpha * beta * gamma - u", "v": 0},
        },
        initial={"v": 0},
    )
    assert not dask_rom.fit(simulate(study, "runs.zarr")).predict({"d_uv": 0.71}).v.values.any()


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid() != 0, reason="mounting needs root")
def test_a_full_disk_is_named_and_the_store_resumes(workdir, small_blocks):
    (workdir / "disk").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=300k", "none", "disk"]).returncode:
        pytest.skip("cannot mount here")
    try:
        with (
            pytest.raises(DaskRomError, match="No space left on device. Free some space"),
            dask.config.set(scheduler="sync"),
        ):
            simulate(small_study(), "disk/runs.zarr")
        with pytest.raises(DaskRomError, match="incomplete: . of 5 runs are unfinished"):
            open_snapshots("disk/runs.zarr")
        subprocess.run(["mount", "-o", "remount,size=9m", "disk"], check=True)
        xr.testing.assert_identical(
            simulate(small_study(), "disk/runs.zarr"), simulate(small_study(), "fresh.zarr")
        )
    finally:
        subprocess.run(["umount", "disk"], check=True)


def test_a_second_writer_is_refused_until_the_first_is_gone(workdir):
    script = """
from dask_rom.store.ownership import Location, claim
with claim(Location.of("runs.zarr"), "snapshots"):
    input("claimed\\n")
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        with pytest.raises(DaskRomError, match=f"being written by process {holder.pid}"):
            simulate(small_study(), "runs.zarr", overwrite=True)
        holder.kill()
    assert simulate(small_study(), "runs.zarr").sizes["run"] == 5


def test_claims_that_arrive_together_never_overlap(workdir):
    barrier, holders, most = threading.Barrier(6), [], []

    def contend():
        barrier.wait()
        try:
            with claim(Location.of("runs.zarr"), "snapshots"):
                holders.append(1)
                threading.Event().wait(0.05)
                most.append(len(holders))
                holders.pop()
        except DaskRomError as error:
            assert "being written" in str(error)

    threads = [threading.Thread(target=contend) for _ in range(6)]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert set(most) == {1}


def test_a_grid_too_large_for_a_worker_is_refused_at_once(workdir, client):
    with pytest.raises(
        DaskRomError, match=r"needs .* GB, and a worker has 1 GB\. Try a coarser grid"
    ):
        simulate(small_study(grid={"points": [9000, 9000]}), "runs.zarr")
    assert not (workdir / "runs.zarr").exists()


def test_a_worker_with_another_version_is_named(workdir, client, monkeypatch):
    monkeypatch.setattr("dask_rom.cluster.workers.__version__", "99")
    with pytest.raises(DaskRomError, match=f"99 here but {dask_rom.__version__} on worker tcp://"):
        simulate(small_study(), "runs.zarr")


def test_a_store_that_workers_cannot_see_is_named(client):
    with pytest.raises(DaskRomError, match="On worker .* shared file system"):
        simulate(small_study(), "memory://only-here.zarr")
