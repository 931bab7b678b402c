"""Disks that are unlike the local one, mounted for real with FUSE."""

import os
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import dask_rom
from dask_rom.compression import routes
from dask_rom.compression.plan import Form
from dask_rom.compression.tiles import tiling
from tests.cluster.processes import empty_cluster, worker
from tests.deploy.machines import ENVIRONMENT, require
from tests.support import SMALL_STUDY, small_study, training_errors, waves

pytestmark = pytest.mark.xdist_group("file systems")


def run_or_skip(*command):
    require(command[0])
    result = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)
    if result.returncode:
        pytest.skip(f"{command[0]} cannot be used here: {result.stderr.strip()}")


@contextmanager
def mounted(*command, at):
    if os.geteuid() != 0:
        pytest.skip("mounting needs root")
    at.mkdir()
    run_or_skip(*command, at)
    try:
        yield at
    finally:
        subprocess.run(["umount", "--lazy", at], env=ENVIRONMENT, check=True)


@pytest.fixture(scope="module")
def network_disk(tmp_path_factory):
    """A folder and a client. It and each of two workers see the folder through their own cache.

    As on NFS, a cache remembers for 30 s that a name was not there.
    """
    run_or_skip("unshare", "--mount", "true")
    base = tmp_path_factory.mktemp("network")
    (base / "server").mkdir()
    bindfs = ["bindfs", "-o", "negative_timeout=30", base / "server"]
    with ExitStack() as stack:
        shared, *views = (stack.enter_context(mounted(*bindfs, at=base / name)) for name in "abc")
        cluster = stack.enter_context(empty_cluster())
        client = stack.enter_context(Client(cluster, set_as_default=False))
        for view in views:
            script = 'mount --bind "$1" "$2" && shift 2 && exec "$@"'
            prefix = ["unshare", "--mount", "sh", "-c", script, "sh", view, shared]
            stack.enter_context(worker(cluster.scheduler_address, prefix=prefix))
        client.wait_for_workers(2, timeout=60)
        yield shared, client


@pytest.fixture
def folder(network_disk, request):
    shared, client = network_disk
    (own := shared / request.node.name).mkdir()
    with dask.config.set({"scheduler": client, "temporary-directory": str(own)}):
        yield own


@pytest.mark.slow
class TestNetworkDisk:
    def test_the_client_does_not_see_what_it_looked_for_too_early(self, folder, network_disk):
        file, client = folder / "late", network_disk[1]
        assert not file.exists()
        client.submit(file.touch).result()
        assert not file.exists()

    def test_simulating_adding_runs_and_starting_afresh(self, folder, tmp_path):
        study, store = small_study(), folder / "runs.zarr"
        with dask.config.set(scheduler="synchronous"):
            expected = dask_rom.simulate(study, tmp_path / "runs.zarr").compute()
        assert dask_rom.simulate(study, store, points=study.points[:2]).sizes["run"] == 2
        xr.testing.assert_identical(dask_rom.simulate(study, store).compute(), expected)
        again = dask_rom.simulate(study, store, overwrite=True)
        xr.testing.assert_identical(again.compute(), expected)
        xr.testing.assert_identical(again.compute(scheduler="synchronous"), expected)

    def test_remaking_a_run_whose_record_was_deleted(self, folder):
        study, store = small_study(), folder / "runs.zarr"
        expected = dask_rom.simulate(study, store).compute()
        (store / "_dask_rom/runs/1.done").unlink()
        with pytest.raises(dask_rom.DaskRomError, match="incomplete"):
            dask_rom.open_snapshots(store)
        xr.testing.assert_identical(dask_rom.simulate(study, store).compute(), expected)

    def test_ingesting_and_adding_files(self, folder):
        snapshots = waves()
        for runs in (range(3), range(3, 7)):
            for run in runs:
                np.save(folder / f"a{snapshots.a.values[run]}.npy", snapshots.u[run])
            stored = dask_rom.ingest(folder / "a{a}.npy", folder / "runs.zarr", dims="time,x,y")
            assert np.array_equal(stored["data"].sortby("a"), snapshots.u[: runs.stop])

    @pytest.mark.parametrize("checkpoint", ["checkpoint", None])
    @pytest.mark.parametrize("form", [None, Form.SPACE, Form.RUN], ids=["axes", "space", "run"])
    def test_fitting_and_fitting_more_runs(self, folder, monkeypatch, form, checkpoint):
        if form:
            monkeypatch.setattr(routes, "forms_for", lambda _field, _runs: [form])
            monkeypatch.setattr(tiling, "TILE_CELLS", 24)
        snapshots = waves()
        snapshots.to_zarr(folder / "source.zarr", zarr_format=2)
        stored = dask_rom.ingest(folder / "source.zarr", folder / "runs.zarr")
        for count in (5, 7):
            runs = stored.isel(run=slice(count)) if count < 7 else stored
            for _ in range(2):
                model = dask_rom.fit(runs, tol=1e-5, checkpoint=checkpoint and folder / checkpoint)
            model.save(folder / "model.zarr", overwrite=True)
            model = dask_rom.load(folder / "model.zarr")
            assert training_errors(model, snapshots.isel(run=slice(count))).max() <= 1e-5
            assert model.validate(runs).error.max() <= 1e-5

    @pytest.mark.parametrize("flags", [[], ["--no-snapshots"]], ids=["stored", "streamed"])
    def test_the_run_command(self, folder, network_disk, cli, error_from_local, flags):
        scheduler = ["--scheduler", network_disk[1].scheduler.address]
        Path("fewer.toml").write_text(SMALL_STUDY.replace("0.72, 0.74, 0.76", "0.76"))
        for study, more in [
            ("fewer.toml", []),
            ("study.toml", []),
            ("study.toml", ["--overwrite"]),
        ]:
            cli("run", study, "--out", folder / "out", *scheduler, *flags, *more)
        assert error_from_local(folder / "out/model.zarr") < (1e-3 if flags else 1e-10)


@pytest.fixture
def caseless_disk(tmp_path):
    with (image := tmp_path / "disk.img").open("wb") as file:
        file.truncate(16 * 2**20)
    run_or_skip("mkntfs", "--force", "--quick", image)
    with mounted("lowntfs-3g", "-o", "ignore_case", image, at=tmp_path / "disk") as disk:
        yield disk


def test_fields_that_differ_only_in_case_are_refused_where_case_is_ignored(caseless_disk, cli):
    snapshots = waves()
    snapshots.assign(U=-snapshots.u).to_netcdf("both.nc")
    refusal = "'[uU]' and '[uU]' would be one folder"
    with pytest.raises(dask_rom.DaskRomError, match=refusal):
        dask_rom.ingest("both.nc", caseless_disk / "runs.zarr")

    # A model numbers its fields, so it can hold both; its prediction as Zarr cannot.
    model = caseless_disk / "model.zarr"
    cli("fit", "both.nc", model)
    predicted = dask_rom.load(model).predict({"a": 1.5})
    np.testing.assert_allclose(predicted.U, -snapshots.u[2], rtol=1e-2)
    np.testing.assert_allclose(predicted.u, snapshots.u[2], rtol=1e-2)
    out = caseless_disk / "prediction.zarr"
    assert "would be one folder" in cli("predict", model, "a=1.5", "--out", out, status=1).err


def test_a_field_with_a_capital_is_stored_where_case_is_ignored(caseless_disk, workdir):
    snapshots = waves().rename(u="U")
    snapshots.to_netcdf("one.nc")
    for _ in range(2):
        stored = dask_rom.ingest("one.nc", caseless_disk / "runs.zarr")
        assert np.array_equal(stored.U, snapshots.U)
