"""Servers that accept and never answer, empty objects, and answers without a length."""

import socket
import threading
from http.server import BaseHTTPRequestHandler
from pathlib import Path

import fsspec
import h5py
import numpy as np
import pytest
import xarray as xr

import dask_rom
from dask_rom import DaskRomError, DaskRomWarning
from dask_rom.store import failures
from dask_rom.store.location import Location
from tests.clouds.servers import _Server

pytestmark = pytest.mark.usefixtures("workdir", "short_patience")


@pytest.fixture(autouse=True)
def short_silence(monkeypatch):
    monkeypatch.setattr(failures, "SILENT_SECONDS", 1.0)
    monkeypatch.setattr(failures, "SLOWEST_BYTES_PER_SECOND", 1e9)


@pytest.mark.parametrize("protocol", ["s3", "gs", "az", "http", "simplecache::s3"])
def test_a_silent_server_is_given_up(protocol):
    pytest.importorskip({"gs": "gcsfs", "az": "adlfs"}.get(protocol, "s3fs"))
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"http://127.0.0.1:{server.getsockname()[1]}"
        keys = {"endpoint_url": address, "key": "test", "secret": "dummysecret"}
        options = {
            "s3": keys,
            "simplecache::s3": {"s3": keys},
            "gs": {"endpoint_url": address, "token": "anon"},
            "az": {
                "connection_string": f"AccountName=a;AccountKey=ZHVtbXk=;BlobEndpoint={address}/a"
            },
        }.get(protocol)
        url = f"{protocol}://b/m.zarr" if options else f"{address}/m.zarr"
        with pytest.raises(DaskRomError, match="Cannot .*m.zarr"):
            dask_rom.load(url, storage_options=options)
        if protocol != "http":  # more than the sockets hold, so it is never all sent
            with pytest.raises(DaskRomError, match="Cannot write .* tried for"):
                (Location.of(url, options) / "chunk").write(bytes(20_000_000))


def test_any_other_protocol_is_given_up_too():
    released = threading.Event()

    class Stalled(fsspec.AbstractFileSystem):
        def info(self, path):
            released.wait()

    fsspec.register_implementation("stalled", Stalled, clobber=True)
    with pytest.raises(DaskRomError, match="does not answer"):
        dask_rom.ingest("stalled://b/a.npy", "s.zarr")
    released.set()


def test_an_empty_object_costs_only_its_run(folder):
    for a in (1, 2):
        with h5py.File("a.h5", "w") as file:
            file["u"] = a * np.arange(4.0)
        (folder / f"a{a}.h5").write(Path("a.h5").read_bytes())
    (folder / "a3.h5").write(b"")
    with pytest.warns(DaskRomWarning, match="a3.h5.*left out"):
        runs = dask_rom.ingest(folder / "a{a}.h5", "s.zarr", dims="x", skip_failed=True)
    assert runs.a.values.tolist() == [1, 2]


def test_a_file_that_is_streamed_without_its_length():
    xr.Dataset({"u": ("x", [1.0, 2, 3])}).to_netcdf("a.nc", format="NETCDF3_CLASSIC")

    class Streaming(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200 if self.path == "/a.nc" else 404)
            self.end_headers()
            self.wfile.write(Path("a.nc").read_bytes())

    with _Server(Streaming) as server:
        url = f"http://127.0.0.1:{server.server_port}/a.nc"
        assert dask_rom.ingest(url, "s.zarr").u.values.tolist() == [[1, 2, 3]]
        assert Location.of(url).size() == Path("a.nc").stat().st_size
