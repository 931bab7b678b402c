"""A scheduler and workers as separate programs on loopback, with a dask_rom of our choice."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

from distributed import LocalCluster

from tests.support import ROOT

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
_LOOPBACK_FLAGS = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]


def empty_cluster(**options):
    return LocalCluster(n_workers=0, threads_per_worker=1, **LOOPBACK, **options)


def other_installation(folder, version):
    """Return a folder with a copy of dask_rom of this version; for None, one that hides ours."""
    package = folder / "site/dask_rom"
    if version is None:
        package.mkdir(parents=True)
        (package / "__init__.py").write_text("raise ModuleNotFoundError('dask_rom')")
    else:
        shutil.copytree(ROOT / "dask_rom", package)
        (package / "_version.py").write_text(f"__version__ = {version!r}")
    return package.parent


@contextmanager
def dask_program(*words, site=ROOT, prefix=()):
    command = [*prefix, sys.executable, "-m", "dask", *map(str, words), *_LOOPBACK_FLAGS]
    environment = os.environ | {"PYTHONPATH": str(site)}
    with subprocess.Popen(command, cwd=site, env=environment) as process:
        try:
            yield process
        finally:
            process.kill()


def worker(address, **options):
    flags = ["--no-nanny", "--nthreads", "1", "--memory-limit", "1GB"]
    return dask_program("worker", address, *flags, **options)
