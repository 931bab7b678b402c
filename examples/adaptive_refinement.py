"""Adaptive refinement: new runs gather where the Turing pattern sets in.

python examples/adaptive_refinement.py FOLDER
"""

import sys

import dask_rom

study = dask_rom.Study.load("schnakenberg").replace(
    grid={"lengths": [0.5], "points": [41]},
    time={"end": 2.0, "save_every": 20},
    initial={"u": "0.55 + 0.01 * cos(4 * pi * x)", "v": 0.9917},
    test={"d_uv": [0.47, 0.63, 0.66, 0.73]},
)

folder = sys.argv[1]
model = dask_rom.refine(study, folder, max_runs=17, batch=2)
test = dask_rom.simulate(study, f"{folder}/test.zarr", points=study.test_points)
dask_rom.plot_error_over_parameters(model, test).savefig(f"{folder}/errors.png")
print("runs at", sorted(point["d_uv"] for point in model.points))
print(f"error {model.validate(test).error.mean().item():.2e}")
