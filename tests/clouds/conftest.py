from uuid import uuid4

import pytest

import dask_rom
from dask_rom.store import failures
from dask_rom.store.location import Location
from tests.clouds import emulators
from tests.clouds.servers import Proxy
from tests.support import waves


@pytest.fixture(scope="session")
def azure(tmp_path_factory):
    with emulators.azurite(tmp_path_factory.mktemp("azure")) as cloud:
        yield cloud


@pytest.fixture(scope="session")
def gcs(tmp_path_factory):
    with emulators.fake_gcs(tmp_path_factory.mktemp("gcs")) as cloud:
        yield cloud


@pytest.fixture(scope="session")
def amazon(s3):
    return emulators.Cloud(
        "s3",
        s3.ports["s3.port"],
        lambda at: s3.options | {"endpoint_url": f"http://127.0.0.1:{at}"},
    )


@pytest.fixture(params=["amazon", "azure", "gcs"])
def cloud(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def proxy(cloud):
    with Proxy(cloud.port) as proxy:
        yield proxy


@pytest.fixture
def folder(cloud, proxy):
    """An empty folder in each cloud's bucket, reached through the proxy."""
    url = f"{cloud.protocol}://runs/{uuid4().hex[:8]}"
    return Location.of(url, cloud.options_at(proxy.server_port))


@pytest.fixture(scope="session")
def model():
    return dask_rom.fit(waves())


@pytest.fixture
def short_patience(monkeypatch):
    monkeypatch.setattr(failures, "PATIENCE_SECONDS", 0.3)
