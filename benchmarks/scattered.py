"""Runs on scattered nodes that are quick to make at any size."""

import numpy as np
import xarray as xr

import dask_rom

PARAMETERS = "abcdef"


def plume(x, y, a, b, c, d, e, f):
    """A spot that moves, widens and grows, on a background that tilts."""
    spot = np.exp(-((x - 0.3 - 0.4 * a) ** 2 + (y - 0.3 - 0.4 * b) ** 2) / (0.01 + 0.03 * c))
    return (1 + d) * spot + np.sin(3 * e * x + f * y)


def boundary_layer(x, y, a, b, c, d, e, f):
    """A layer along a wavy wall, under a flow with a wake. Nothing was developed on it."""
    height = y + 0.1 * a * (1 + np.sin(9 * x + 2 * b))
    wake = 0.5 * d * np.exp(-((y - 0.5 - 0.2 * e * x) ** 2) / (0.004 + 0.02 * x))
    return (1 + f) * np.tanh(height / (0.03 + 0.1 * c * np.sqrt(x))) * (1 - wake)


def steady_runs(runs, nodes, field=plume, dtype="f4", seed=0):
    """Return runs in memory, at random points of six parameters."""
    points = np.random.default_rng(seed).random((runs, len(PARAMETERS)))
    x, y = np.random.default_rng(nodes).random((2, nodes)).astype(dtype)
    values = np.empty((runs, nodes), dtype)
    for row, point in zip(values, points.astype(dtype), strict=True):
        row[:] = field(x, y, *point)
    columns = zip(PARAMETERS, points.T, strict=True)
    return xr.Dataset({"u": (("run", "node"), values)}, {n: ("run", c) for n, c in columns})


def puff(nodes, dtype="f8", runs=6):
    """Return runs of a puff that drifts and spreads, with 120 snapshots each."""
    x, y = np.random.default_rng(0).random((2, nodes))
    speeds, times = np.linspace(0.4, 0.7, runs), np.linspace(0, 1, 120)
    values = np.empty((len(speeds), len(times), nodes), dtype)
    for run, step in np.ndindex(values.shape[:2]):
        speed, t = speeds[run], times[step]
        gaps = (x - 0.15 - speed * t) ** 2 + (y - 0.5 - 0.2 * np.sin(6 * speed * t)) ** 2
        values[run, step] = np.exp(-gaps / (0.002 + 0.004 * t))
    coords = {"speed": ("run", speeds), "time": times}
    return xr.Dataset({"u": (("run", "time", "node"), values)}, coords)


def stored(runs, folder, store, **options):
    """Return runs as a snapshot store, by way of a file in `folder`."""
    np.save(file := folder / "runs.npy", runs.u.values)
    parameters = {name: c.values for name, c in runs.coords.items() if c.dims == ("run",)}
    arguments = {"dims": runs.u.dims, "parameters": parameters, "variables": {"u": "data"}}
    snapshots = dask_rom.ingest(file, store, **arguments, **options)
    file.unlink()
    return snapshots
