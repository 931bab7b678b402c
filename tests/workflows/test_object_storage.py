import json
import logging
import threading
import time

import dask
import pytest
import xarray as xr

import dask_rom
from dask_rom.store.runs.records import RunWriter
from tests.s3_server import SECRET, S3Server
from tests.support import free_port, relative_error, small_study, waves

pytestmark = pytest.mark.xdist_group("s3")


def flags(options):
    return [
        word for key, value in options.items() for word in ("--storage-option", f"{key}={value}")
    ]


@pytest.mark.slow
def test_the_whole_pipeline_gives_the_local_result_and_stores_no_secret(
    s3, shared_client, cli, caplog
):
    caplog.set_level(logging.INFO)
    scheduler = ["--scheduler", shared_client.scheduler.address]
    remote = cli(
        "run", "study.toml", "--out", "s3://runs/study", "--json", *scheduler, *flags(s3.options)
    )
    local = cli("run", "study.toml", "--out", "local", "--json", *scheduler)
    errors = [
        json.loads(result.out)["validation"]["runs"][0]["error"] for result in (remote, local)
    ]
    assert errors[0] == pytest.approx(errors[1], rel=1e-9)

    for name in ("p.zarr", "p.nc", "p.npz", "p.vtu"):
        cli(
            "predict",
            "s3://runs/study/model.zarr",
            "d_uv=0.71",
            "--time",
            "last",
            "--out",
            f"s3://runs/study/{name}",
            *flags(s3.options),
        )
    predicted = xr.open_zarr("s3://runs/study/p.zarr", storage_options=s3.options)
    expected = dask_rom.load("local/model.zarr").predict({"d_uv": 0.71}).isel(time=[-1])
    assert relative_error(predicted.u, expected.u) < 1e-12

    objects = s3.filesystem().cat("runs/study", recursive=True, on_error="omit")
    assert "runs/study/report.html" in objects
    assert not any(SECRET.encode() in content for content in objects.values())
    assert SECRET not in remote.out + remote.err + caplog.text + str(
        shared_client.get_worker_logs()
    )


@pytest.mark.slow
def test_sources_and_tables_are_read_from_a_bucket(s3, cli):
    snapshots = waves()
    for run in range(7):
        snapshots.isel(run=run, drop=True).to_netcdf(f"run{run}.nc")
        s3.filesystem().put_file(f"run{run}.nc", f"runs/raw/run{run}.nc")
    s3.filesystem().pipe_file(
        "runs/raw/a.csv", "\n".join(["a", *map(str, snapshots.a.values)]).encode()
    )
    for overwrite in ([], ["--overwrite"]):
        cli(
            "ingest",
            "s3://runs/raw/run*.nc",
            "s3://runs/in.zarr",
            "--parameters",
            "s3://runs/raw/a.csv",
            *overwrite,
            *flags(s3.options),
        )
        cli("fit", "s3://runs/in.zarr", "s3://runs/m.zarr", *overwrite, *flags(s3.options))
    model = dask_rom.load("s3://runs/m.zarr", storage_options=s3.options)
    assert relative_error(model.predict({"a": 1.5}).u, snapshots.u[2]) <= 1e-4
    assert len(s3.filesystem().glob("runs/m.zarr/model-*/zarr.json")) == 1


@pytest.mark.parametrize(
    ("url", "changes", "message"),
    [
        ("s3://runs/a.zarr", {"secret": "wrong-secret-42"}, "Check the credentials"),
        ("s3://runs/a.zarr", {"key": None, "secret": None}, "Check the credentials"),
        ("s3://absent/a.zarr", {}, "bucket 'absent' does not exist"),
        (
            "s3://runs/a.zarr",
            {"endpoint_url": f"http://127.0.0.1:{free_port()}"},
            "Could not connect",
        ),
    ],
    ids=["wrong key", "no key", "no bucket", "no server"],
)
def test_a_store_that_cannot_be_reached_is_named(s3, url, changes, message):
    with pytest.raises(dask_rom.DaskRomError, match=message) as raised:
        dask_rom.simulate(small_study(), url, storage_options=s3.options | changes)
    assert "-secret-" not in str(raised.value)
    assert not s3.filesystem().exists(url)


def test_a_worker_without_credentials_is_named_before_any_work(s3, client, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", s3.options["key"])
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    options = {"endpoint_url": s3.endpoint, "skip_instance_cache": True}
    with pytest.raises(dask_rom.DaskRomError, match=r"On worker tcp://.*Check the credentials"):
        dask_rom.simulate(small_study(), "s3://runs/b.zarr", storage_options=options)
    assert not s3.filesystem().exists("runs/b.zarr/u")


def test_a_missing_chunk_in_a_bucket_is_an_error(s3):
    snapshots = dask_rom.simulate(small_study(), "s3://runs/c.zarr", storage_options=s3.options)
    s3.filesystem().rm_file("runs/c.zarr/v/c/3/0/0/0")
    with pytest.raises(dask_rom.DaskRomError, match=r"c\.zarr/v/c/3/0/0/0 is missing"):
        dask_rom.fit(snapshots)


@pytest.mark.slow
def test_a_simulation_rides_out_a_server_that_is_gone_for_some_seconds(
    tmp_path, small_blocks, monkeypatch
):
    server = S3Server(tmp_path)
    outage, restart, mark_done = [], threading.Timer(2, server.start), RunWriter.mark_done

    def interrupt_after_the_first_run(*args):
        mark_done(*args)
        if not outage:
            server.process.terminate()  # a kill would lose what the server has not flushed
            server.process.wait()
            outage.append(time.monotonic())
            restart.start()

    monkeypatch.setattr(RunWriter, "mark_done", interrupt_after_the_first_run)
    try:
        server.start()
        study = small_study(time={"end": 1.5})
        with dask.config.set(scheduler="sync"):
            remote = dask_rom.simulate(study, "s3://runs/d.zarr", storage_options=server.options)
        assert outage[0] < time.monotonic() - 2
        xr.testing.assert_identical(remote, dask_rom.simulate(study, tmp_path / "local.zarr"))
    finally:
        if outage:
            restart.join()
        server.stop()
