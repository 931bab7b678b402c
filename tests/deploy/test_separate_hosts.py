import re
import sys

import pytest

from tests.deploy.machines import DEPLOY, network
from tests.s3_server import KEY, SECRET, S3Server
from tests.support import SMALL_STUDY, wait_until

pytestmark = [pytest.mark.xdist_group("hosts"), pytest.mark.slow]
TLS = DEPLOY / "tls"
SCHEDULER = "scheduler:8786"
WORKERS = ("worker1", "worker2")
MAKE_BUCKET = "import s3fs; s = s3fs.S3FileSystem(); s.makedirs('runs', True); s.touch('runs/up')"
DOWNLOAD = "import s3fs; s3fs.S3FileSystem().get('runs/study/model.zarr', 'model.zarr', True)"
COUNT_TASKS = f"""
from distributed import Client
with Client("tls://{SCHEDULER}") as client:
    print(*client.run(lambda dask_worker: dask_worker.state.executed_count).values())
"""


@pytest.fixture(scope="module")
def hosts(tmp_path_factory, certificates):
    """The TLS recipe on machines that each have their own folder `data`."""
    folder = tmp_path_factory.mktemp("hosts")
    (folder / "study.toml").write_text(SMALL_STUDY)
    for name in ("data", "objects"):
        (folder / name).mkdir()
    with network(folder, "s3", "scheduler", "client", *WORKERS) as machines:
        server = S3Server(folder / "objects", machines["s3"].address, machines["s3"].prefix)
        for name in ("scheduler", "client", *WORKERS):
            machines[name].make_private("data")
            machines[name].make_private("objects")
        for name in ("client", *WORKERS):
            machines[name].environment.update(
                AWS_ACCESS_KEY_ID=KEY,
                AWS_SECRET_ACCESS_KEY=SECRET,
                AWS_ENDPOINT_URL=server.endpoint,
            )
        server.launch()
        machines["scheduler"].start(TLS / "scheduler.sh", certificates, SCHEDULER)
        for name in WORKERS:
            machines[name].start(TLS / "worker.sh", certificates, SCHEDULER, name)
        wait_until(lambda: all("Registered to" in machines[n].log.read_text() for n in WORKERS))
        wait_until(lambda: machines["client"].succeeds(sys.executable, "-c", MAKE_BUCKET))
        yield machines
    server.stop()  # it has ended with its machine; this collects it


def run_study(hosts, certificates, out, status=0):
    command = [TLS / "client.sh", certificates, SCHEDULER, "run", "study.toml", "--out", out]
    return hosts["client"].run(*command, status=status)


def test_hosts_that_share_only_a_bucket_give_the_local_model(hosts, certificates, error_from_local):
    client = hosts["client"]
    run_study(hosts, certificates, "s3://runs/study")
    client.run(sys.executable, "-c", DOWNLOAD)
    assert error_from_local(client.folder / "model.zarr") < 1e-10
    counts = client.run(TLS / "with-tls.sh", certificates, sys.executable, "-c", COUNT_TASKS).stdout
    assert [int(count) > 0 for count in counts.split()] == [True, True]


def test_a_path_on_one_host_is_refused_and_the_worker_is_named(hosts, certificates):
    message = run_study(hosts, certificates, "data/out", status=1).stderr
    named = re.search(r"error: On worker tls://([\w.]+):\d+", message)
    assert named, message
    assert named[1] in [hosts[name].address for name in WORKERS]
    assert "data/out" in message
    for name in WORKERS:
        assert hosts[name].run("ls", "-A", "data").stdout == ""
