"""Choosing a design with the model's gradient: the cooling fin that sheds most heat for its cost.

python examples/design_optimisation.py
"""

import numpy as np
import xarray as xr
from scipy.optimize import minimize
from scipy.stats import qmc

import dask_rom

BOUNDS = {"length": (0.5, 3.0), "thickness": (0.05, 0.5)}
PRICE = 1.6  # of the metal, per unit of its volume


def simulate(designs):
    """Stand in for a slow solver: the heat that leaves each hundredth of a fin."""
    runs = xr.Dataset(
        coords={name: ("run", column) for name, column in zip(BOUNDS, designs.T, strict=True)}
    )
    runs = runs.assign_coords(s=(np.arange(100) + 0.5) / 100)
    decay = runs.length / np.sqrt(4 * runs.thickness)
    return runs.assign(heat=runs.length / 100 * np.cosh(decay * (1 - runs.s)) / np.cosh(decay))


def cost(design, heat):
    return PRICE * design.prod() - heat


low, high = np.transpose(list(BOUNDS.values()))
model = dask_rom.fit(simulate(qmc.scale(qmc.Sobol(2, rng=0).random(64), 0.9 * low, 1.1 * high)))


def predicted_cost(design):
    """Return the cost and its gradient, as the model has them."""
    point = dict(zip(BOUNDS, design, strict=True))
    heat, slopes = model.predict(point).heat.sum(), model.gradient(point).heat.sum("s")
    return cost(design, float(heat)), PRICE * design[::-1] - slopes.values


def true_cost(design):
    return cost(design, float(simulate(design[None]).heat.sum()))


found = minimize(predicted_cost, (low + high) / 2, jac=True, bounds=list(BOUNDS.values()))
true = minimize(true_cost, found.x, bounds=list(BOUNDS.values()))
print(
    f"the best design, after {found.nfev} predictions:",
    dict(zip(BOUNDS, found.x.round(3).tolist(), strict=True)),
)
print(f"against the solver's own optimum: error {np.abs(found.x / true.x - 1).max():.1e}")
