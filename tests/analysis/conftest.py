"""The models that measurements are calibrated against."""

import numpy as np
import pytest

import dask_rom
from tests.analysis.support import model_of
from tests.support import plate


@pytest.fixture(scope="module")
def model():
    runs = plate(np.random.default_rng(0).uniform([1, 0.1], [2, 10], (40, 2)))
    runs = runs.assign(u=runs.u.where(runs.x + runs.y < 1.5), w=runs.u.mean("time") ** 2)
    return dask_rom.fit(runs, transform={"w": "log"}, weights=1 + runs.x)


@pytest.fixture(scope="module")
def line():
    return model_of(lambda a, b, x: 3 + a + b * x)
