"""A real S3 server, SeaweedFS, which checks signatures."""

import json
import re
import shutil
import socket
import subprocess
from contextlib import suppress

import pytest
import s3fs

from tests.support import free_port, wait_until

KEY, SECRET = "test-key", "dummy-secret-0123"
_PORTS = (
    "master.port",
    "master.port.grpc",
    "volume.port",
    "volume.port.grpc",
    "filer.port",
    "filer.port.grpc",
    "s3.port",
    "s3.port.grpc",
)


def weed():
    return shutil.which("weed") or pytest.skip("SeaweedFS is not installed")


def side_ports():
    """Return the flags of the ports that this version opens beside S3's, such as Iceberg's."""
    usage = subprocess.run([weed(), "server", "-h"], capture_output=True, text=True)
    return re.findall(r"^  -(s3\.port\.\w+) ", usage.stdout + usage.stderr, re.MULTILINE)


class S3Server:
    """Serves the bucket "runs" from `folder`. `prefix` can put it in a network namespace."""

    def __init__(self, folder, host="127.0.0.1", prefix=()):
        self.weed = weed()
        self.folder, self.host, self.prefix = folder, host, list(prefix)
        self.ports = {name: free_port() for name in _PORTS}
        self.endpoint = f"http://{host}:{self.ports['s3.port']}"
        self.options = {"key": KEY, "secret": SECRET, "endpoint_url": self.endpoint}
        credentials = [{"accessKey": KEY, "secretKey": SECRET}]
        identity = {
            "name": "t",
            "credentials": credentials,
            "actions": ["Admin", "Read", "Write", "List"],
        }
        (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))

    def launch(self):
        # By default it would send telemetry, and bind a public address.
        flags = {
            "dir": self.folder,
            "ip": self.host,
            "ip.bind": self.host,
            "master.telemetry": "false",
            "master.volumeSizeLimitMB": 64,
            "volume.max": 100,
            "volume.preStopSeconds": 0,
            "s3": "true",
            "s3.config": self.folder / "s3.json",
            **dict.fromkeys(side_ports(), 0),
            **self.ports,
        }
        with (self.folder / "log").open("a") as log:
            command = [
                *self.prefix,
                self.weed,
                "server",
                *(f"-{name}={value}" for name, value in flags.items()),
            ]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)

    def start(self):
        self.launch()
        wait_until(self._is_ready)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def filesystem(self):
        return s3fs.S3FileSystem(**self.options, use_listings_cache=False)

    def _is_ready(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with suppress(OSError), socket.create_connection((self.host, self.ports["s3.port"])):
            self.filesystem().makedirs("runs", exist_ok=True)
            for _ in range(2):  # a new server may take one write, and hold up the next for 15 s
                self.filesystem().pipe_file("runs/ready", b"x" * 10_000)
            return True
        return False
