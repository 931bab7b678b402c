"""Runs that differ by more than a few numbers: by a field, a history, a kind or a resolution.

What a user would know before a run is a coordinate along ``run``.
"""

import numpy as np
import xarray as xr
from scipy import fft, sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve
from scipy.stats import qmc


def darcy(count, seed=0, n=49):
    """Pressure in a square of rock, for a random, smooth, log-normal permeability."""
    rng, x, k = np.random.default_rng(seed), np.linspace(0, 1, n), np.arange(n)
    waves = np.cos(np.pi * np.outer(x, k))
    spectrum = 12 * (np.pi**2 * (k[:, None] ** 2 + k**2) + 9) ** -1.25
    spectrum[0, 0] = 0
    rock = np.exp(
        [waves @ (spectrum * rng.standard_normal((n, n))) @ waves.T * 2 for _ in range(count)]
    )
    step, same = sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n)) * (n - 1), sparse.eye(n)
    inner = np.pad(np.ones((n - 2, n - 2), bool), 1).ravel()
    slope = sparse.vstack([sparse.kron(step, same), sparse.kron(same, step)]).tocsc()
    pressure = np.zeros((count, n * n))
    for p, a in zip(pressure, rock, strict=True):
        faces = sparse.diags(abs(slope) @ a.ravel() / (2 * (n - 1)))
        p[inner] = spsolve(
            (slope[:, inner].T @ faces @ slope[:, inner]).tocsc(), np.ones(inner.sum())
        )
    dims = "run", "y", "x"
    return xr.Dataset(
        {"pressure": (dims, pressure.reshape(rock.shape))},
        {"permeability": (dims, rock), "x": x, "y": x},
    )


def heater(count, seed=0, steps=120, power=None):
    """A radiating rod, for a conductivity and a random history of the power at one end."""
    rng, t, x = np.random.default_rng(seed), np.arange(steps + 1) / 40, np.linspace(0, 1, 40)
    conductivity, k = rng.uniform(0.05, 0.2, count), np.arange(1, 13)[:, None]
    waves = (
        rng.standard_normal((12, 1)) / k * np.sin(k * t + 7 * rng.random((12, 1)))
        for _ in conductivity
    )
    power = 1 + 0.5 * np.array([one.sum(0) for one in waves]) if power is None else power(t)
    power = np.broadcast_to(power, (count, len(t)))
    state, saved, substeps = np.zeros((count, len(x))), [], 24
    for i in range(steps + 1):
        saved.append(state)
        for j in range(substeps * (i < steps)):
            now = power[:, i] + (power[:, i + 1] - power[:, i]) * (j + 0.5) / substeps
            curvature = np.diff(np.pad(state, [(0, 0), (1, 1)], "reflect"), 2) / x[1] ** 2
            rate = (
                conductivity[:, None] * curvature
                - 0.5 * state
                - state**2
                + 4 * now[:, None] * np.exp(-((x / 0.15) ** 2))
            )
            state = state + t[1] / substeps * rate
    known = {
        "conductivity": ("run", conductivity),
        "power": (("run", "time"), power),
        "time": t,
        "x": x,
    }
    return xr.Dataset({"temperature": (("run", "time", "x"), np.stack(saved, 1))}, known)


def plume(count, n, seed=0):
    """A pollutant in a swirling wind, by upwind differences on n² nodes, which smear it."""
    low, high = np.array([[0.2, 0.3, -0.5, 0.01], [0.4, 0.7, 0.5, 0.04]])
    points, x = low + (high - low) * qmc.Halton(4, rng=seed).random(count), np.linspace(0, 1, n)
    (Y, X), same = (
        (c.ravel() for c in np.meshgrid(x[1:-1], x[1:-1], indexing="ij")),
        sparse.eye(n - 2),
    )
    back = sparse.diags([1.0, -1.0], [0, -1], (n - 2, n - 2)) * (n - 1)
    along, across, runs = sparse.kron(same, back), sparse.kron(back, same), []
    for sx, sy, swirl, mixing in points:
        wind = swirl * np.sin(2 * np.pi * X)
        drift = (
            along + sparse.diags(wind.clip(0)) @ across + sparse.diags((-wind).clip(0)) @ across.T
        )
        matrix = drift + mixing * (n - 1) * (along + along.T + across + across.T)
        runs.append(
            np.pad(
                spsolve(matrix.tocsc(), np.exp(-((X - sx) ** 2 + (Y - sy) ** 2) / 0.02)).reshape(
                    n - 2, -1
                ),
                1,
            )
        )
    known = {
        name: ("run", column)
        for name, column in zip(["sx", "sy", "swirl", "mixing"], points.T, strict=True)
    }
    return xr.Dataset({"c": (("run", "y", "x"), np.array(runs))}, known | {"x": x, "y": x})


#: Diffusivity, and how fast it grows with the temperature. The names' order means nothing.
MATERIALS = {
    "brass": (0.34, 0.5),
    "copper": (1.1, -0.1),
    "iron": (0.23, -0.4),
    "lead": (0.24, -0.2),
    "silver": (1.7, -0.1),
    "zinc": (0.42, -0.2),
}


def quench(count, seed=0):
    """A hot slab of a named material cools through its face."""
    rng, t, x = np.random.default_rng(seed), np.linspace(0, 1, 31), (np.arange(30) + 0.5) / 30
    material = rng.permutation(np.resize(list(MATERIALS), count))
    biot, start, runs = rng.uniform(0.5, 4, count), rng.uniform(0.6, 1, count), []
    for name, h, hot in zip(material, biot, start, strict=True):

        def rate(_, u, d=MATERIALS[name], h=h):
            return (
                np.diff(
                    np.r_[0, d[0] * (1 + d[1] * (u[1:] + u[:-1]) / 2) * np.diff(u) * 30, -h * u[-1]]
                )
                * 30
            )

        runs.append(
            solve_ivp(rate, (0, 1), np.full(30, hot), "LSODA", t, rtol=1e-8, atol=1e-10).y.T
        )
    known = {
        "material": ("run", material),
        "biot": ("run", biot),
        "start": ("run", start),
        "time": t,
        "x": x,
    }
    return xr.Dataset({"temperature": (("run", "time", "x"), np.array(runs))}, known)


# The families below were written after the method, and chose nothing in it.


def burgers(count, seed=0, n=128):
    """Burgers' equation at time 1, from a random start; the diffusion is solved spectrally."""
    rng, k = np.random.default_rng(seed), 2 * np.pi * np.arange(n // 2 + 1)
    noise = rng.standard_normal((count, len(k))) + 1j * rng.standard_normal((count, len(k)))
    waves = n * 12 * noise / (k**2 + 25) * (k > 0)
    start, decay = fft.irfft(waves), np.exp(-0.02 * k**2 / 2000)
    for _ in range(2000):
        waves = decay * (waves - 0.5j * k * fft.rfft(fft.irfft(waves) ** 2) / 2000)
    known = {"start": (("run", "x"), start), "x": np.arange(n) / n}
    return xr.Dataset({"u": (("run", "x"), fft.irfft(waves))}, known)


def frame(count, seed=0):
    """Three storeys with stiffening springs, shaken by rough ground motion."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 8, 161)
    shakes = np.cumsum(rng.standard_normal((count, len(t))), axis=1) / 8
    shakes, runs = shakes * np.exp(-t / 5), []
    for shake, damping in zip(shakes, dampings := rng.uniform(0.2, 0.6, count), strict=True):

        def rate(now, state, shake=shake, damping=damping):
            drift = np.diff(state[:3], prepend=0)
            force = np.diff(12 * drift + 4 * drift**3, append=0)
            return np.r_[state[3:], force - damping * state[3:] - np.interp(now, t, shake)]

        runs.append(solve_ivp(rate, (0, 8), np.zeros(6), t_eval=t, max_step=0.025).y.T)
    known = {"damping": ("run", dampings), "shake": (("run", "time"), shakes), "time": t}
    return xr.Dataset({"state": (("run", "time", "part"), np.array(runs))}, known)


def beam(count, seed=0):
    """The deflection of a beam on soil, for a named section, clamped or not, with 1 % of noise."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, 62)[1:-1]
    sections = {"box": (1, 0), "pipe": (0.8, 0.1), "tee": (0.5, 0.9), "taper": (1.6, -0.6)}
    section, clamped = rng.permutation(np.resize(list(sections), count)), rng.random(count) < 0.5
    place, soil, runs = rng.uniform(0.3, 0.7, count), rng.uniform(50, 500, count), []
    bend = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (60, 60)).toarray() * 61**2
    for name, is_clamped, at, bed in zip(section, clamped, place, soil, strict=True):
        stiffness = sections[name][0] * (1 + sections[name][1] * x)
        matrix = bend @ (stiffness[:, None] * bend) + bed * np.eye(60)
        matrix[0, 0] += 2 * is_clamped * stiffness[0] * 61**4
        runs.append(np.linalg.solve(matrix, np.exp(-(((x - at) / 0.1) ** 2))))
    values = np.array(runs) * (1 + 0.01 * rng.standard_normal((count, 60)))
    known = {"section": section, "clamped": clamped, "place": place, "soil": soil}
    known = {name: ("run", column) for name, column in known.items()}
    return xr.Dataset({"w": (("run", "x"), values)}, known | {"x": x})


def front(count, n, seed=0):
    """Fisher's front on n cells, by semi-implicit Euler steps of 2 / n."""
    rate, mixing, width = (0.5 + qmc.Halton(3, rng=seed).random(count)).T * [[4], [4e-3], [0.1]]
    x, t = (np.arange(n) + 0.5) / n, np.linspace(0, 2, n + 1)
    squares = (2 * n * np.sin(np.pi * np.arange(n) / (2 * n))) ** 2
    states = [np.exp(-((x / width[:, None]) ** 2))]
    for _ in t[1:]:
        grown = states[-1] * (1 + t[1] * rate[:, None] * (1 - states[-1]))
        states.append(fft.idct(fft.dct(grown) / (1 + t[1] * mixing[:, None] * squares)))
    known = {"rate": ("run", rate), "mixing": ("run", mixing), "width": ("run", width)}
    values = np.stack(states, 1)
    return xr.Dataset({"u": (("run", "time", "x"), values)}, known | {"x": x, "time": t})
