"""Tuning and aligning as tasks give the model that one process finds."""

import logging
import os

import numpy as np
import pytest
import xarray as xr

from dask_rom import fit
from dask_rom.cluster.graph import TaskGraph
from dask_rom.cluster.mapping import in_parallel, in_turn
from dask_rom.errors import ResourceError
from dask_rom.predictors.aligned import training as aligned
from dask_rom.predictors.interpolation import training as interpolation
from tests.support import front

pytestmark = pytest.mark.filterwarnings("ignore::dask_rom.DaskRomWarning")


def scattered():
    a, b = np.random.default_rng(0).uniform(0.05, 1, (2, 40, 1))
    u = np.abs(np.linspace(0, 1, 30) - a) * b
    return xr.Dataset({"u": (("run", "x"), u)}, {"a": ("run", a[:, 0]), "b": ("run", b[:, 0])})


@pytest.mark.parametrize(
    ("label", "runs", "module", "threshold"),
    [
        ("Tuning", scattered(), interpolation, "_SLOW_TO_TUNE"),
        ("Aligning", front(np.linspace(0.4, 0.7, 5)), aligned, "_WORTH_WORKERS"),
    ],
    ids=["tuning", "aligning"],
)
def test_the_cluster_finds_the_same_model(
    client, caplog, monkeypatch, label, runs, module, threshold
):
    alone = fit(runs)
    monkeypatch.setattr(module, threshold, 0)
    with caplog.at_level(logging.INFO, "dask_rom"):
        shared = fit(runs)
    assert f"{label} (" in caplog.text
    point = dict.fromkeys(alone.points[0], 0.53)
    xr.testing.assert_identical(shared.predict(point), alone.predict(point))


def test_calls_go_where_there_is_memory(client):
    def process(_):
        return os.getpid()

    assert os.getpid() not in in_parallel("Trying", 1e6)(process, range(2))
    assert in_parallel("Trying", 1e9)(process, range(2)) == [os.getpid()] * 2
    assert in_parallel("Trying", 1e18) is in_turn


def test_calls_are_made_here_if_the_cluster_fails(client, monkeypatch, caplog):
    def fail(*_):
        raise ResourceError("The scheduler has gone away.")

    monkeypatch.setattr(TaskGraph, "_compute_on", fail)
    assert in_parallel("Trying", 0)(abs, [-1, -2]) == [1, 2]
    assert "Trying goes on without the cluster" in caplog.text
