"""Web servers, signed queries and archives."""

import io
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import dask_rom
from dask_rom import DaskRomError
from dask_rom.store.drivers.azure import resolve
from dask_rom.store.drivers.remote_file import RemoteFile
from dask_rom.store.location import Location
from dask_rom.store.zarr_store import ReadOnlyStore
from tests.clouds.servers import WebServer
from tests.support import free_port, training_errors, waves

SIGNATURE = "se=2030-01-01T00%3A00Z&sig=TOP%2FSECRET%3D"
SERVERS = {
    "no index": {},
    "index, no ranges": {"has_index": True, "has_ranges": False},
    "signed, 403 if absent": {"query": SIGNATURE, "absent": 403},
}
SNAPSHOTS = waves((1.0, 1.5, 2.0))


@pytest.fixture(scope="module")
def site(tmp_path_factory, model):
    folder = tmp_path_factory.mktemp("site")
    SNAPSHOTS.to_netcdf(folder / "all runs.nc")
    SNAPSHOTS.to_zarr(folder / "2.zarr", zarr_format=2, encoding={"u": {"chunks": (1, 20, 12, 9)}})
    SNAPSHOTS.to_zarr(folder / "bare.zarr", consolidated=False)
    shards = {"u": {"chunks": (1, 5, 12, 9), "shards": (1, 20, 12, 9)}}
    with pytest.warns(UserWarning, match="Consolidated"):
        SNAPSHOTS.to_zarr(folder / "3.zarr", encoding=shards)
    for run, value in enumerate(SNAPSHOTS.a.values):
        np.save(folder / f"a{value}.npy", SNAPSHOTS.u[run])
    dask_rom.ingest(folder / "all runs.nc", folder / "runs.zarr")
    model.save(folder / "model.zarr")
    outside = tmp_path_factory.mktemp("archives") / "all"
    for archive in [shutil.make_archive(outside, kind, folder) for kind in ("zip", "tar")]:
        shutil.move(archive, folder)
    return folder


@pytest.fixture(params=[*SERVERS, "zip", "zip on the web"])
def url_of(request, site):
    habits = SERVERS.get(request.param, SERVERS["signed, 403 if absent"])
    with WebServer(site, **habits) as server:
        archives = {"zip": site / "all.zip", "zip on the web": server.url("all.zip")}
        archive = archives.get(request.param)
        yield (lambda name: f"zip://{name}::{archive}") if archive else server.url


def test_our_stores_and_other_files_are_read(url_of, model, cli):
    loaded = dask_rom.load(url_of("model.zarr"))
    xr.testing.assert_identical(loaded.predict({"a": 1.3}), model.predict({"a": 1.3}))
    assert np.array_equal(dask_rom.open_snapshots(url_of("runs.zarr")).u, SNAPSHOTS.u)
    assert np.array_equal(dask_rom.ingest(url_of("all runs.nc"), "runs.zarr").u, SNAPSHOTS.u)
    assert "20" in (said := cli("info", url_of("a1.5.npy")).out)
    assert "SECRET" not in said
    assert Location.of(url_of("runs.zarr")).stamps() is None


def test_other_zarr_stores_are_read(url_of):
    for name in ("2.zarr", "3.zarr"):
        store = pickle.loads(pickle.dumps(ReadOnlyStore(Location.of(url_of(name)))))
        opened = xr.open_zarr(store, consolidated=False, chunks=None)
        assert np.array_equal(opened.u[1, 6:8], SNAPSHOTS.u[1, 6:8])
        xr.testing.assert_identical(opened, SNAPSHOTS)


@pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")
@pytest.mark.slow
def test_workers_fit_what_is_behind_a_signed_url(site, client, cli):
    with WebServer(site, **SERVERS["signed, 403 if absent"]) as server:
        for name in ("all runs.nc", "2.zarr", "runs.zarr"):
            scheduler = ["--scheduler", client.scheduler.address]
            cli("fit", server.url(name), "model.zarr", "--overwrite", *scheduler)
            assert training_errors(dask_rom.load("model.zarr"), SNAPSHOTS).max() <= 1e-4


def test_patterns_need_an_index_or_an_archive(site, tmp_path):
    def ingest(url):
        return dask_rom.ingest(url, tmp_path / "s.zarr", dims=["time", "x", "y"], overwrite=True)

    with WebServer(site, has_index=True, query=SIGNATURE) as server:
        for url in (server.url("a{a}.npy"), f"zip://a{{a}}.npy::{site}/all.zip"):
            stored = ingest(url)
            assert np.array_equal(stored.data, SNAPSHOTS.u)
            assert np.array_equal(stored.a, SNAPSHOTS.a)
        server.has_index = False
        with pytest.raises(DaskRomError, match="needs the server's index"):
            ingest(server.url("a{a}.npy"))
        with pytest.raises(DaskRomError, match="no consolidated metadata"):
            xr.open_zarr(ReadOnlyStore(Location.of(server.url("bare.zarr"))), consolidated=False)


def test_a_member_of_a_tar_file_is_read(site):
    member = Location.of(f"tar://./a1.5.npy::{site}/all.tar")
    assert np.array_equal(np.load(member.open()), SNAPSHOTS.u[1])


def test_a_rewritten_file_or_archive_is_read_anew(workdir):
    Path("in").mkdir()
    with WebServer(workdir, has_ranges=False) as server:
        for content in (b"old", b"new"):
            Path("in/file").write_bytes(content)
            shutil.make_archive("all", "zip", "in")
            for url in (server.url("in/file"), "zip://file::all.zip"):
                assert Location.of(url).open().read() == content
                assert Location.of(url).read_range(1, 2).tobytes() == content[1:2]


@pytest.mark.parametrize(("status", "message"), [(503, "503.*tried for"), (403, "credentials")])
def test_a_chunk_that_is_refused_is_named_and_never_filled_in(
    site, cli, short_patience, status, message
):
    with WebServer(site, query=SIGNATURE) as server:
        server.spoil = lambda request: status if "/u/1." in request.target else None
        opened = xr.open_zarr(ReadOnlyStore(Location.of(server.url("2.zarr"))))
        with pytest.raises(DaskRomError, match=rf"2\.zarr/u/1\.0\.0\.0: .*{message}") as raised:
            opened.u.compute()
        assert "SECRET" not in str(raised.value)


@pytest.mark.parametrize("command", [["fit"], ["ingest", "--skip-failed"]], ids=" ".join)
def test_an_outage_in_the_middle_of_a_netcdf_file_is_named(cli, short_patience, workdir, command):
    waves((1.0, 1.5, 2.0), (40, 40, 40)).to_netcdf("runs.nc")
    with WebServer(workdir) as server:
        server.spoil = lambda request: 503 if request.size > 100_000 else None
        said = cli(*command, server.url("runs.nc"), "out.zarr", status=1).err
    assert "runs.nc: the server answered 503" in said


def test_a_busy_server_is_waited_for_from_the_first_request(site):
    with WebServer(site) as server:
        server.spoil = lambda _: 503 if len(server.seen) < 4 else None
        assert dask_rom.load(server.url("model.zarr")).points


def test_mistakes_are_named_at_once_and_without_the_secret(site, cli):
    with WebServer(site, query=SIGNATURE) as server:
        host, silent = f"127.0.0.1:{server.server_port}", f"127.0.0.1:{free_port()}"
        for url, message in {
            server.url("absent.npy"): "There is no file",
            f"http://{host}/model.zarr?sig=OLDSECRET": "Check the credentials",
            f"http://SECRET@{host}/a1.5.npy": "Check the credentials",
            f"http://user:p@SECRET@{silent}/a1.5.npy?SECRET": "the network",
            f"zip://a::{server.url('a1.5.npy')}": "not a zip file",
            f"zip://a::{server.url('absent.zip')}": "There is no file",
            "unknown://key:SEC/RET@bucket/a.npy": "Protocol not known",
        }.items():
            said = cli("info", url, status=1).err
            assert message in said
            assert "SEC" not in said
        with pytest.raises(DaskRomError, match="can only be read"):
            dask_rom.ingest(site / "all runs.nc", server.url("new.zarr"))


@pytest.mark.parametrize(
    ("url", "shown", "child"),
    [
        ("https://u:p@h/s.zarr/?a=1/2", "https://h/s.zarr", "https://u:p@h/s.zarr/k?a=1/2"),
        (
            "http://[::1]:80/a@b/s.zarr",
            "http://[::1]:80/a@b/s.zarr",
            "http://[::1]:80/a@b/s.zarr/k",
        ),
        ("s3://b/?/s.zarr", "s3://b/?/s.zarr", "s3://b/?/s.zarr/k"),
        ("zip://s.zarr::http://h/z?t", "zip://s.zarr::http://h/z", "zip://s.zarr/k::http://h/z?t"),
        (
            "simplecache::s3://b/s.zarr",
            "simplecache::s3://b/s.zarr",
            "simplecache::s3://b/s.zarr/k",
        ),
    ],
)
def test_a_key_goes_into_the_path(url, shown, child):
    location = Location.of(url)
    assert (str(location), location.name, (location / "k").url) == (shown, "s.zarr", child)
    assert (location / "k").parent == location
    assert (location / "j").sibling("k").url == child


def test_an_azure_url_gives_the_account_and_the_sas():
    parts = Location.of("abfss://runs@lab.dfs.core.windows.net/a/b?sp=r&sig=x").parts
    account = {"account_name": "lab", "account_host": "lab.blob.core.windows.net"}
    assert resolve(parts, {}) == ("runs/a/b", account | {"sas_token": "sp=r&sig=x"})
    assert resolve(Location.of("abfs://runs@lab").parts, {}) == ("runs", {"account_name": "lab"})


CONTENT = np.random.default_rng(0).bytes(10_000_000)


@settings(deadline=None, max_examples=50)
@given(st.lists(st.tuples(st.none() | st.integers(0, 10_100_000), st.integers(0, 1_200_000))))
def test_a_remote_file_reads_as_one_in_memory(reads):
    oracle = io.BytesIO(CONTENT)
    file = RemoteFile("file", "", len(CONTENT), lambda start, stop: CONTENT[start:stop], None)
    for position, count in reads:
        if position is not None:
            assert file.seek(position) == oracle.seek(position)
        assert file.read(count) == oracle.read(count)
    assert file.read() == oracle.read()
