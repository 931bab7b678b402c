"""The allocator of the workers."""

import platform
import resource

import dask
import numpy as np
import pytest
from distributed import Client

from dask_rom.cluster.graph import TaskGraph

SETTING = "distributed.nanny.pre-spawn-environ"


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are glibc's")
@pytest.mark.parametrize("own", [{}, {"MALLOC_TRIM_THRESHOLD_": 0}], ids=["dask's", "the user's"])
def test_a_worker_uses_freed_pages_again_unless_the_user_set_a_threshold(own, monkeypatch):
    def faults_for_a_hundred_arrays():
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        for _ in range(100):
            np.ones(2**20, np.uint8)
        return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "")  # nannies leave it here; this undoes that
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_")
    worker = {"n_workers": 1, "memory_limit": "500MB", "dashboard_address": None}
    with dask.config.set({SETTING: dask.config.get(SETTING) | own}), Client(**worker):
        graph = TaskGraph("Counting")
        [faults] = graph.compute([graph.add(faults_for_a_hundred_arrays)])
    assert (faults < 20 * 2**20 / resource.getpagesize()) == (not own)
