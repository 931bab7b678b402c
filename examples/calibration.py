"""Calibrating with sensors that drift, with and without allowing for a discrepancy.

python examples/calibration.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from plate_solver import HIGH, LOW, make_mesh, solve  # the tutorial's plate
from scipy.spatial import KDTree
from scipy.stats import qmc

import dask_rom

TRUTH = {"k": 0.33, "h": 1.3}
SENSORS = [(0.25, 0.25), (0.75, 0.75), (1.0, 0.5), (1.5, 0.75)]
NOISE, DRIFT = 0.2, 0.04  # in degrees; and the gain that the sensors have lost at the end

nodes, triangles = make_mesh()
designs, times = qmc.scale(qmc.Sobol(2, rng=0).random(32), LOW, HIGH), np.linspace(0, 2, 21)
coords = {"k": ("run", designs[:, 0]), "h": ("run", designs[:, 1]), "time": times}
coords |= {"x": ("node", nodes[:, 0]), "y": ("node", nodes[:, 1])}
solved = [list(solve(nodes, triangles, *design)) for design in designs]
model = dask_rom.fit(xr.Dataset({"T": (("run", "time", "node"), solved)}, coords))

real = xr.DataArray(list(solve(nodes, triangles, **TRUTH)), {"time": times}, ("time", "node"))
real = real.assign_coords(x=coords["x"], y=coords["y"])
read = real.isel(time=slice(2, None, 2), node=KDTree(nodes).query(SENSORS)[1])
read = read * (1 - DRIFT * read.time / 2) + np.random.default_rng(0).normal(0, NOISE, read.shape)
table = read.to_dataframe("T").reset_index()[["time", "x", "y", "T"]]

figure = Figure(figsize=(7, 3.4), layout="constrained")
panel = figure.subplots()
for title, discrepancy in {"discrepancy=True": True, "noise alone": False}.items():
    found = dask_rom.calibrate(model, table, noise=NOISE, discrepancy=discrepancy)
    panel.plot(found.samples.k.values.flat, found.samples.h.values.flat, ",")
    panel.plot([], [], "o", color=panel.lines[-1].get_color(), label=title)
    print(f"{title}, where the truth is {TRUTH}:\n{found}")
    print(f"error {max(abs(found.best[name] / TRUTH[name] - 1) for name in TRUTH):.1e}")
panel.plot(*TRUTH.values(), "k*", markersize=14, label="the truth")
panel.set(xlabel="conductivity k", ylabel="loss to the air h")
figure.legend(loc="outside right center")
Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
figure.savefig(Path(sys.argv[1], "drift.png"), dpi=100)
