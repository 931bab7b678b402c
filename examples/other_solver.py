"""Another solver's output: the Allen-Cahn equation, solved by py-pde (pip install py-pde).

python examples/other_solver.py FOLDER
"""

import sys

import numpy as np
import pde

import dask_rom

grid = pde.CartesianGrid([(0, 6)], 48)
times = np.linspace(0, 1, 11)


def solve(width):
    """Yield one snapshot for each of the times."""
    state = pde.ScalarField(grid, 0.5 * np.cos(np.pi * grid.axes_coords[0] / 2))
    equation = pde.AllenCahnPDE(interface_width=width)
    yield {"phase": state.data}
    for interval in np.diff(times):
        state = equation.solve(state, t_range=interval, dt=0.005, tracker=None, backend="numpy")
        yield {"phase": state.data}


def runs(name, widths):
    coords = {"time": times, "x": grid.axes_coords[0]}
    return dask_rom.ingest(
        solve, f"{sys.argv[1]}/{name}", parameters={"width": widths}, dims="x", coords=coords
    )


model = dask_rom.fit(runs("runs.zarr", np.linspace(0.1, 0.5, 6)))
print("simulate next:", model.suggest(2))
print(f"error {model.validate(runs('test.zarr', [0.3])).error.item():.2e}")
