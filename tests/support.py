"""Small studies, data sets and helpers that many tests share."""

import os
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

import dask_rom
from dask_rom import Study

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "dask_rom"]

SMALL_STUDY = """
[system]
name = "schnakenberg"

[grid]
lengths = [0.5, 0.4]
points = [17, 13]

[time]
end = 0.3
step = 0.001
save_every = 10

[initial]
u = { value = "0.55 + 0.05 * cos(4 * pi * x)", noise = 0.001 }
v = 0.9917

[sweep]
d_uv = [0.68, 0.70, 0.72, 0.74, 0.76]

[test]
d_uv = [0.725]
"""


def small_study(**changes):
    import tomllib

    return Study(**tomllib.loads(SMALL_STUDY)).replace(**changes)


def wave(a, time, x, y):
    """A smooth family with a closed form, as the truth at any parameter value."""
    return 2 + np.sin(3 * x + a * time) * np.exp(-a * y) + 0.1 * a**2 * time * x


def waves(values=(1.0, 1.25, 1.5, 1.75, 2.0, 2.25, 2.5), shape=(20, 12, 9)):
    axes = {dim: np.linspace(0, 1, n) for dim, n in zip(("time", "x", "y"), shape, strict=True)}
    snapshots = xr.Dataset(
        coords={"a": ("run", list(values), {"units": "1/s"}), **axes}, attrs={"title": "waves"}
    )
    field = wave(snapshots.a, snapshots.time, snapshots.x, snapshots.y)
    return snapshots.assign(
        u=field.transpose("run", "time", "x", "y").drop_attrs().assign_attrs(units="K")
    )


def ingested(snapshots, folder, name="runs.zarr"):
    snapshots.to_zarr(folder / f"source-{name}", zarr_format=2)
    return dask_rom.ingest(folder / f"source-{name}", folder / name)


def relative_error(predicted, truth):
    predicted, truth = np.asarray(predicted), np.asarray(truth)
    assert predicted.shape == truth.shape
    assert np.array_equal(np.isnan(predicted), np.isnan(truth))
    scale = np.nanmax(np.abs(truth))
    return np.sqrt(
        np.nansum((predicted / scale - truth / scale) ** 2) / np.nansum((truth / scale) ** 2)
    )


def travelling_waves(runs, times, **space):
    """Many plane waves, whose speeds follow the parameter; on a grid, or at scattered nodes."""
    rng = np.random.default_rng(0)
    if "node" in space:
        places = rng.random((2, space["node"]))
    else:
        places = np.indices(space.values()).reshape(len(space), -1) / max(space.values())
    numbers, a = np.arange(1, 61), np.linspace(1, 1.2, runs)
    phases = rng.uniform(-150, 150, (len(numbers), len(places))) @ places
    clocks = (
        np.exp(1j * a[:, None, None] * np.linspace(0, 3, times)[:, None] * numbers) * 0.9**numbers
    )
    u = (clocks @ np.exp(1j * phases)).real.reshape(runs, times, *space.values())
    return xr.Dataset({"u": (("run", "time", *space), u)}, {"a": ("run", a)})


def plate(points):
    """A smooth, positive field of the parameters a and b, at rows of their values."""
    axes = {dim: np.linspace(0, 1, n) for dim, n in (("time", 6), ("x", 7), ("y", 5))}
    runs = xr.Dataset(coords={"a": ("run", points[:, 0]), "b": ("run", points[:, 1]), **axes})
    field = (
        wave(runs.a, runs.time, runs.x, runs.y) + np.sqrt(runs.b) * (runs.x * runs.a + runs.y) / 9
    )
    return runs.assign(u=field.transpose("run", "time", "x", "y").assign_attrs(units="K"))


def front(speeds):
    """A steep front that travels at each of these speeds."""
    axes = {"time": np.linspace(0, 1, 61), "x": np.linspace(0, 1, 200)}
    runs = xr.Dataset(coords={"speed": ("run", np.array(speeds)), **axes})
    field = np.tanh((runs.x - 0.1 - runs.speed * runs.time) / 0.04)
    return runs.assign(u=field.transpose("run", "time", "x"))


def fisher(rates, times=None):
    """A front of Fisher's equation, by central differences with no flux and SciPy's integrator."""
    x, times = np.linspace(0, 1, 33), np.linspace(0, 1, 41) if times is None else times

    def change(_, u, rate):
        return 0.01 * np.diff(np.pad(u, 1, "reflect"), 2) / x[1] ** 2 + rate * u * (1 - u)

    start, options = 0.02 + 0.8 * np.exp(-20 * x**2), {"rtol": 1e-11, "atol": 1e-13}
    runs = [
        solve_ivp(change, (0, times[-1]), start, t_eval=times, args=(rate,), **options).y.T
        for rate in rates
    ]
    coords = {"rate": ("run", np.array(rates, float)), "time": times, "x": x}
    return xr.Dataset({"u": (("run", "time", "x"), runs)}, coords)


def rod(conductivities, steps=40):
    """A heated rod on unevenly spaced nodes, by linear elements and implicit Euler steps."""
    x = np.linspace(0, 1, 30) ** 1.5
    slopes, size = np.diff(np.eye(30), axis=0), np.gradient(x)
    stiffness = slopes.T @ (slopes / np.diff(x)[:, None])

    def solve(k):
        step = np.linalg.inv(np.diag(1.02 * size) + 0.002 * k * stiffness) * size
        states = [np.cos(np.pi * x)]
        for _ in range(steps):
            states.append(step @ (states[-1] + 0.05 * np.exp(-9 * (x - 0.7) ** 2)))
        return states

    coords = {"k": ("run", np.array(conductivities, float)), "time": 0.02 * np.arange(steps + 1)}
    coords |= {"x": ("node", x), "size": ("node", size)}
    return xr.Dataset({"heat": (("run", "time", "node"), list(map(solve, conductivities)))}, coords)


def training_errors(model, snapshots, field="u"):
    predicted = model.predict(model.points)[field].load()
    truth = snapshots[field].transpose(*predicted.dims)
    return np.array([relative_error(*pair) for pair in zip(predicted, truth, strict=True)])


# From 32768 on, Linux lends ports to outgoing connections, which could take one before its server
# has started. Each test process begins elsewhere, and gives no port twice.
_PORTS = iter(range(10_000 + 100 * (os.getpid() % 200), 32_768))


def free_port():
    for port in _PORTS:
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return port
    raise AssertionError("no port is free")


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return result
