"""The workers that the command starts itself."""

import os
import platform
import resource

import dask
import numpy as np
import pytest

from dask_rom.cli.allocator import reusing_memory
from dask_rom.cli.cluster import cluster
from dask_rom.cluster.workers import current_client

SETTING = "distributed.nanny.pre-spawn-environ"
MMAP, TRIM = "MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"


@pytest.fixture(autouse=True)
def nothing_set(monkeypatch):
    for name in (MMAP, TRIM):  # other tests' nannies leave them behind
        monkeypatch.delenv(name, raising=False)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are glibc's")
def test_a_worker_uses_the_pages_of_a_freed_array_again():
    def faults_for_a_hundred_arrays():
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        for _ in range(100):
            np.ones(2**20, np.uint8)
        return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

    with cluster(1, "500MB", None):
        faults = current_client().submit(faults_for_a_hundred_arrays).result()
    assert faults < 20 * 2**20 / resource.getpagesize()
    assert not {MMAP, TRIM} & set(os.environ)


@pytest.mark.parametrize("name", [MMAP, TRIM])
def test_the_users_thresholds_are_left_alone(name, monkeypatch):
    before = dict(dask.config.get(SETTING))
    with dask.config.set({SETTING: before | {name: 0}}), reusing_memory(10**9):
        assert dask.config.get(SETTING) == before | {name: 0}
    monkeypatch.setenv(name, "0")
    with reusing_memory(10**9):
        assert dask.config.get(SETTING) == before
    assert os.environ[name] == "0"
