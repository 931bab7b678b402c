"""Small models whose answers are known, and their values at measured places."""

import numpy as np
import xarray as xr

import dask_rom
from dask_rom.analysis.inverse.observations import read_observations
from dask_rom.analysis.inverse.probes import Probe
from dask_rom.model.model import fitted_of

X = np.linspace(0, 1, 21)
SQUARE = np.array([(a, b) for a in np.linspace(-1, 1, 7) for b in np.linspace(-1, 1, 7)])
TRUTH = {"a": 1.42, "b": 3.3}


def model_of(function, points=SQUARE):
    runs = xr.Dataset(coords={"a": ("run", points[:, 0]), "b": ("run", points[:, 1]), "x": X})
    return dask_rom.fit(runs.assign(u=function(runs.a, runs.b, runs.x)), tol=1e-10)


def probed(model, observations):
    fitted = fitted_of(model)
    probes = [Probe.of(fitted, one) for one in read_observations(observations, 1, fitted)]
    return np.concatenate([probe.values(np.array([list(TRUTH.values())]))[0] for probe in probes])
