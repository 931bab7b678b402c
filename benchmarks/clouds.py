"""Time saving and loading a small model in a bucket that is 30 ms away.

The targets are 1 s and 0.4 s. The bucket is the tests' S3 server, behind their proxy.
"""

import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import dask_rom
from tests.clouds.servers import Proxy
from tests.s3_server import S3Server
from tests.support import waves

LATENCY_SECONDS = 0.03
REPEATS = 5


def measure(proxy, options):
    model = dask_rom.fit(waves())
    steps = {"save": model.save, "load": dask_rom.load}
    for name, step in steps.items():
        seconds = []
        for repeat in range(REPEATS):
            proxy.seen.clear()
            start = time.perf_counter()
            step(f"s3://runs/{repeat}.zarr", storage_options=options)
            seconds.append(time.perf_counter() - start)
        print(f"{name}: {min(seconds):.2f} s, {len(proxy.seen)} requests")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        server = S3Server(Path(folder))
        try:
            server.start()
            with Proxy(server.ports["s3.port"]) as proxy:
                proxy.latency = LATENCY_SECONDS
                endpoint = f"http://127.0.0.1:{proxy.server_port}"
                measure(proxy, server.options | {"endpoint_url": endpoint})
        finally:
            server.stop()
