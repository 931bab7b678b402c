import socket
import ssl
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from types import SimpleNamespace

import psutil
import pytest

from tests.deploy.machines import DEPLOY, ENVIRONMENT
from tests.support import free_port, wait_until

pytestmark = [pytest.mark.xdist_group("tls"), pytest.mark.slow]
TLS = DEPLOY / "tls"
RUN = ["run", "study.toml", "--out", "out"]


def family(process):
    return [process, *process.children(recursive=True)]


@contextmanager
def running(command, log):
    with log.open("a") as output:
        environment = {**ENVIRONMENT, "WORKERS": "2"}
        process = psutil.Popen(command, env=environment, stdout=output, stderr=output)
    try:
        yield process
    finally:
        for member in family(process):
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()


@pytest.fixture(scope="module")
def cluster(certificates, tmp_path_factory):
    log, port = tmp_path_factory.mktemp("cluster") / "log", free_port()
    address = f"127.0.0.1:{port}"
    commands = [
        [TLS / "scheduler.sh", certificates, address, "127.0.0.1:0"],
        [TLS / "worker.sh", certificates, address],
    ]
    with ExitStack() as stack:
        processes = [stack.enter_context(running(command, log)) for command in commands]

        def is_ready():
            assert all(process.poll() is None for process in processes), log.read_text()
            return log.read_text().count("Registered to") == 2

        wait_until(is_ready)
        yield SimpleNamespace(address=address, port=port, processes=processes)


def run(*command):
    return subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=120)


def test_a_study_runs_over_tls(cluster, certificates, workdir, error_from_local):
    result = run(TLS / "client.sh", certificates, cluster.address, *RUN)
    assert result.returncode == 0, result.stderr
    assert error_from_local("out/model.zarr") < 1e-10


def test_everything_listens_on_loopback(cluster):
    hosts = {
        connection.laddr.ip
        for process in cluster.processes
        for member in family(process)
        for connection in member.net_connections()
        if connection.status == psutil.CONN_LISTEN
    }
    assert hosts == {"127.0.0.1"}


def test_the_command_without_a_certificate_is_refused(cluster, workdir):
    result = run("dask-rom", *RUN, "--scheduler", f"tls://{cluster.address}")
    assert result.returncode == 1
    assert f"error: Cannot join the scheduler tls://{cluster.address}" in result.stderr
    assert not (workdir / "out").exists()


def test_the_scheduler_greets_only_certificates_of_its_authority(cluster, certificates, tmp_path):
    def is_greeted(folder):
        context = ssl.create_default_context(cafile=certificates / "ca.pem")
        context.check_hostname = False  # as in dask
        context.verify_flags |= ssl.VERIFY_X509_STRICT  # as in Python 3.13
        if folder:
            context.load_cert_chain(folder / "client.pem", folder / "client.key")
        with (
            socket.create_connection(("127.0.0.1", cluster.port), timeout=30) as plain,
            suppress(ssl.SSLError, ConnectionError),
            context.wrap_socket(plain) as connection,
        ):
            return bool(connection.recv(1))
        return False

    assert run(TLS / "make-certificates.sh", tmp_path / "other").returncode == 0
    assert is_greeted(certificates)
    assert not is_greeted(None)
    assert not is_greeted(tmp_path / "other")


def test_keys_are_private_and_never_replaced(certificates):
    keys = {path: path.read_bytes() for path in certificates.glob("*.key")}
    assert [path.stat().st_mode & 0o777 for path in keys] == [0o600] * 4
    assert run(TLS / "make-certificates.sh", certificates).returncode != 0
    assert {path: path.read_bytes() for path in keys} == keys
