"""A field as the input: the pressure in a rock, from a map of its permeability.

python examples/input_field.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import dask_rom

sys.path.insert(0, str(Path(__file__).parents[1]))
from benchmarks.input_families import darcy  # draws random rocks, and solves for the pressure

runs, others = darcy(300, seed=1), darcy(50, seed=2)
model = dask_rom.fit(runs, inputs=["permeability"])
errors = model.validate(others).squeeze("field")
print(model)

worst = others.isel(run=int(errors.error.argmax("run")))
predicted = model.predict({"permeability": worst.permeability}).pressure
frames = {
    "log permeability": (np.log(worst.permeability), "cividis"),
    "predicted pressure": (predicted, "viridis"),
    "its error, in the worst of 50 rocks": (predicted - worst.pressure, "RdBu_r"),
}
figure = Figure(figsize=(11, 3), layout="constrained")
for panel, (title, (frame, colours)) in zip(figure.subplots(1, 3), frames.items(), strict=True):
    frame.plot(ax=panel, cmap=colours, center=0 if "error" in title else False, add_labels=False)
    panel.set(title=title, aspect="equal", xticks=[], yticks=[])
Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
figure.savefig(Path(sys.argv[1], "input_field.png"), dpi=100)

mean = errors.mean()
print(f"the mean of the runs misses by {mean.mean_run_error:.2f}")
print(f"at worst {errors.error.max():.1e}; on average:")
print(f"estimated {mean.estimated_error:.1e}, true error {mean.error:.1e}")
