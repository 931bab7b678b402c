"""S3, Azure and Google Cloud Storage. On Azure, the only credential is a container SAS."""

import gc
import json
import threading

import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom import DaskRomError
from dask_rom.compression import routes
from dask_rom.compression.plan import Form
from dask_rom.compression.tiles import long_factor, scratch, tiling
from dask_rom.store.drivers.bucket import Bucket
from dask_rom.store.globs import glob
from dask_rom.store.location import Location, concurrently
from dask_rom.store.zarr_store import ReadOnlyStore
from tests.clouds.emulators import ACCOUNT, azure_options, container_sas
from tests.clouds.servers import HANG_UP, Proxy
from tests.support import relative_error, training_errors, wait_until, waves

pytestmark = pytest.mark.xdist_group("s3")


def put_runs(folder, tmp_path, values=(1.0, 1.5, 2.0)):
    snapshots = waves(values)
    for run, value in enumerate(values):
        np.save(tmp_path / "run.npy", snapshots.u[run])
        (folder / f"raw/a{value}/u.npy").write((tmp_path / "run.npy").read_bytes())
    return snapshots


def ingest_runs(folder, store):
    pattern = f"{folder.url}/raw/a{{a}}/u.npy"
    return dask_rom.ingest(pattern, store, dims=["time", "x", "y"], storage_options=folder.options)


@pytest.mark.slow
@pytest.mark.parametrize("cloud", ["azure", "gcs"], indirect=True)
def test_the_whole_pipeline_gives_the_local_result(cloud, shared_client, cli):
    out = f"{cloud.protocol}://runs/study"
    flags = [
        word for item in cloud.options.items() for word in ("--storage-option", "=".join(item))
    ]
    run = ["run", "study.toml", "--json", "--scheduler", shared_client.scheduler.address]
    results = [cli(*run, "--out", out, *flags), cli(*run, "--out", "local")]
    remote, local = (json.loads(result.out)["validation"]["runs"][0]["error"] for result in results)
    assert remote == pytest.approx(local, rel=1e-9)
    assert "sig=" not in results[0].out + results[0].err

    cli(*run, "--out", out, "--overwrite", *flags)
    for name in ("p.zarr", "p.npz"):
        cli("predict", f"{out}/model.zarr", "d_uv=0.71", "--out", f"{out}/{name}", *flags)
    expected = dask_rom.load("local/model.zarr").predict({"d_uv": 0.71})
    folder = Location.of(out, cloud.options)
    assert relative_error(xr.open_zarr(ReadOnlyStore(folder / "p.zarr")).u, expected.u) < 1e-12
    assert relative_error(np.load((folder / "p.npz").open())["u"], expected.u) < 1e-12


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
@pytest.mark.parametrize(
    ("cloud", "form"),
    [("amazon", Form.SPACE), ("amazon", Form.RUN), ("azure", Form.SPACE), ("gcs", Form.RUN)],
    indirect=["cloud"],
)
def test_a_fit_in_tiles_keeps_its_checkpoint_and_model_in_a_bucket(folder, form, monkeypatch):
    monkeypatch.setattr(routes, "forms_for", lambda *_: [form])
    monkeypatch.setattr(tiling, "TILE_CELLS", 40)
    monkeypatch.setattr(long_factor, "_RESIDENT_BYTES", 0)
    snapshots, options = waves((1.0, 1.5, 2.0)), {"storage_options": folder.options}
    for _ in ("afresh", "from the checkpoint"):
        model = dask_rom.fit(snapshots, tol=1e-5, checkpoint=f"{folder.url}/saved", **options)
        model.save(f"{folder.url}/model.zarr", overwrite=True, **options)
        loaded = dask_rom.load(f"{folder.url}/model.zarr", **options)
        assert training_errors(loaded, snapshots).max() <= 1e-5
    assert glob(folder / "model.zarr/model-*/field_0.long_factor")


@pytest.mark.parametrize("cloud", ["amazon"], indirect=True)
def test_scratch_may_be_collected_under_a_lock_that_its_requests_need(folder, monkeypatch):
    # As when the collector runs inside `ThreadPoolExecutor.submit`, which s3fs needs to connect.
    lock, remove_tree, outcomes = threading.Lock(), Bucket.remove_tree, []

    def needing_the_lock(*args):
        if is_acquired := lock.acquire(timeout=10):
            lock.release()
        outcomes.append(is_acquired)
        remove_tree(*args)

    gc.collect()  # the folders of earlier tests
    monkeypatch.setattr(Bucket, "remove_tree", needing_the_lock)
    monkeypatch.setattr(scratch, "_SECONDS_TO_WAIT", 0.1)
    cycle = [scratch.Scratch.create(folder, is_local=True)]
    cycle.append(cycle)
    assert folder.members()
    with lock:
        del cycle
        gc.collect()
    wait_until(lambda: not glob(folder / "*/owner"))
    assert set(outcomes) == {True}


def test_listings_have_pages_and_odd_names_survive(folder, monkeypatch):
    names = ["a b", "c%2Fd", "e[1]", "f+g", "h#i", "ü"]
    for name in names:
        (folder / "run1" / name).write(name.encode())
    (folder / "run10/other").write(b"")
    for kind in Bucket.__subclasses__():

        def in_pairs(*args, list_keys=kind.list_keys, **kwargs):
            return list_keys(*args, **kwargs | {"page_size": 2})

        monkeypatch.setattr(kind, "list_keys", in_pairs)
    assert [file.read().decode() for file in glob(folder / "run1/*")] == names
    assert len(glob(folder / "**")) == len(names) + 3
    before = (folder / "run1").stamps()
    (folder / "run1/a b").write(b"new")
    after = (folder / "run1").stamps()
    assert [name for name in names if before[name] != after[name]] == ["a b"]
    assert not (folder / "run").exists()
    (folder / "run1").remove(recursive=True)
    assert [file.name for file in glob(folder / "*/*")] == ["other"]
    assert (folder / "run10/other").read() == b""


@pytest.mark.parametrize("status", [401, 403])
@pytest.mark.parametrize("verb", ["read", "exists", "members", "version", "remove", "write"])
def test_a_denied_request_is_not_repeated(folder, proxy, status, verb, caplog):
    proxy.spoil = lambda _: status
    with pytest.raises(DaskRomError, match="Check the credentials") as raised:
        getattr(folder / "file", verb)()
    assert len(proxy.seen) == 1
    assert "sig=" not in str(raised.value)
    assert not any(record.exc_info for record in caplog.records)


@pytest.mark.parametrize("failure", [503, HANG_UP])
def test_ingest_rides_out_failures_at_every_step(folder, proxy, tmp_path, failure, monkeypatch):
    monkeypatch.setattr("dask_rom.store.failures.FIRST_PAUSE_SECONDS", 0.001)
    snapshots, failed = put_runs(folder, tmp_path), set()

    def fail_at_first(request):
        if (key := (request.method, request.target)) not in failed and "/raw" in key[1].replace(
            "%2F", "/"
        ):
            failed.add(key)
            return failure

    proxy.spoil = fail_at_first
    assert np.array_equal(ingest_runs(folder, tmp_path / "runs.zarr").data, snapshots.u)
    assert len(failed) > 3


def test_a_folder_that_cannot_be_listed_is_never_left_out(folder, proxy, tmp_path, short_patience):
    put_runs(folder, tmp_path)
    proxy.spoil = lambda request: 503 if "a1.5" in request.target else None
    with pytest.raises(DaskRomError, match=r"a1\.5.*503.*run the same command again"):
        glob(folder / "raw/*/*.npy")


def test_a_missing_bucket_is_named(cloud, model):
    options = {"storage_options": cloud.options}
    # A SAS for another container is refused before the server looks.
    with pytest.raises(DaskRomError, match="bucket 'absent' does not exist|Check the credentials"):
        model.save(f"{cloud.protocol}://absent/model.zarr", **options)


def test_azure_urls_may_name_the_account_and_carry_the_sas(azure, model):
    bare = {"storage_options": azure_options(azure.port)}
    model.save(f"az://runs/signed.zarr?{container_sas()}", **bare)
    for host in (ACCOUNT, f"{ACCOUNT}.dfs.core.windows.net"):  # the options keep it on loopback
        url = f"abfs://runs@{host}/signed.zarr"
        signed = f"{url}?{container_sas('r')}"
        assert str(Location.of(signed)) == url
        xr.testing.assert_identical(
            dask_rom.load(signed, **bare).predict({"a": 1.3}), model.predict({"a": 1.3})
        )


def test_the_documented_permissions_are_enough_and_less_is_named(azure, model, tmp_path):
    def at(name, *sas):
        return Location.of(
            f"az://runs/least/{name}", azure_options(proxy.server_port, container_sas(*sas))
        )

    with Proxy(azure.port) as proxy:
        snapshots = put_runs(writer := at("", "rwdl"), tmp_path)
        ingest_runs(writer, f"{writer.url}/runs.zarr")
        reader = at("runs.zarr", "rl")
        opened = dask_rom.open_snapshots(reader.url, storage_options=reader.options)
        assert np.array_equal(opened.data, snapshots.u)
        with pytest.raises(DaskRomError, match=r"Cannot write.*Check the credentials"):
            model.save(at("model.zarr", "rl"))
        proxy.seen.clear()
        with pytest.raises(DaskRomError, match="may be missing or expired"):
            dask_rom.load(at("model.zarr", "rwdl", -1))
        assert len(proxy.seen) <= 2


def test_an_azure_account_that_takes_no_batches_is_emptied_too(azure):
    with Proxy(azure.port) as proxy:
        proxy.spoil = lambda request: 400 if "comp=batch" in request.target else None
        folder = Location.of("az://runs/singly", azure.options_at(proxy.server_port))
        for name in "ab":
            (folder / name).write(b"x")
        folder.remove(recursive=True)
        assert not folder.exists()


def test_a_folder_is_deleted_in_batches(folder, proxy):
    concurrently(lambda i: (folder / f"u/c/{i}").write(b"x"), range(40), folder)
    proxy.seen.clear()
    folder.remove(recursive=True)
    assert len(proxy.seen) == 2
    assert not folder.exists()


@pytest.mark.parametrize("cloud", ["gcs"], indirect=True)
@pytest.mark.parametrize("status", [400, 409, 501, 507])
def test_gcsfs_neither_repeats_nor_logs_a_refused_request(folder, proxy, status, caplog):
    proxy.spoil = lambda _: status
    with pytest.raises(DaskRomError, match=str(status)):
        (folder / "file").read()
    assert (len(proxy.seen), caplog.records) == (1, [])


@pytest.mark.slow
def test_runs_are_morphed_into_a_bucket_and_validated_on_their_own_nodes(folder, workdir):
    from tests.morphing.samples import write_holed

    pattern = write_holed("runs", [0.8, 0.9, 1.0, 1.1])
    remote = dask_rom.ingest(pattern, folder.url, morph=True, storage_options=folder.options)
    local = dask_rom.ingest(pattern, "s.zarr", morph=True)
    model = dask_rom.fit(local)
    np.testing.assert_allclose(model.validate(remote).error, model.validate(local).error)
