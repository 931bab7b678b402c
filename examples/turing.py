"""Turing spots from another solver: find their equations, and predict a new run.

python examples/turing.py FOLDER

SciPy solves the Gierer-Meinhardt system in a closed box. dask_rom sees only the snapshots.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter, laplace

import dask_rom

CELLS, WIDTH = 48, 0.6
TIMES, CENTRES = np.linspace(0, 40, 161), WIDTH * (np.arange(CELLS) + 0.5)
START = 1.1 + gaussian_filter(np.random.default_rng(0).normal(0, 0.3, (2, CELLS, CELLS)), (0, 2, 2))


def rates(_, state, d):
    u, v = state.reshape(START.shape)
    spread_u, spread_v = laplace(u) / WIDTH**2, laplace(v) / WIDTH**2
    return np.ravel([spread_u + 0.1 - u + u**2 / v, d * spread_v + 2 * (u**2 - v)])


def simulate(*values):
    options = {"t_eval": TIMES, "rtol": 1e-8, "atol": 1e-8}
    solved = [solve_ivp(rates, TIMES[[0, -1]], START.ravel(), args=[d], **options) for d in values]
    u, v = np.stack([one.y.reshape(*START.shape, -1) for one in solved], axis=1)
    dims = "run", "y", "x", "time"
    coords = {"d": ("run", list(values)), "time": TIMES, "x": CENTRES, "y": CENTRES}
    return xr.Dataset({"u": (dims, u), "v": (dims, v)}, coords)


runs, truth = simulate(12.0, 18.0, 24.0, 30.0, 36.0), simulate(26.5)
frames = {"SciPy, at d = 26.5": truth.u.isel(run=0, time=-1)}
for title, predictor in {"Interpolated": "auto", "Learned dynamics": "dynamics"}.items():
    model = dask_rom.fit(runs, predictor=predictor)
    errors = model.validate(truth).max("field").squeeze()
    frames[title] = model.predict({"d": 26.5}).u.isel(time=-1)
    print(model)
    print(f"{title}: estimated {errors.estimated_error:.1e}, true error {errors.error:.1e}")

figure = Figure(figsize=(9, 3), layout="constrained")
for panel, (title, frame) in zip(figure.subplots(1, 3), frames.items(), strict=True):
    image = panel.imshow(frame, origin="lower", vmin=0, vmax=truth.u.max())
    panel.set(title=title, xticks=[], yticks=[])
figure.colorbar(image, label="u at the last time")
Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
figure.savefig(Path(sys.argv[1], "turing.png"), dpi=100)
