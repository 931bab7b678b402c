"""A reaction of one's own, with two parameters: prey and predators that avoid crowds.

python examples/own_reaction.py FOLDER
"""

import sys

import dask_rom

study = dask_rom.Study(
    system={
        "species": ["prey", "predator"],
        "diffusion": [[0.01, "flight"], [0, 0.02]],
        "reactions": {
            "prey": "prey * (1 - prey) - prey * predator / (0.4 + prey)",
            "predator": "prey * predator / (0.4 + prey) - death * predator",
        },
    },
    grid={"lengths": [2, 1], "points": [33, 17]},
    time={"end": 10, "step": 0.05, "save_every": 5},
    initial={"prey": "0.6 + 0.3 * cos(pi * x) * cos(pi * y)", "predator": 0.4},
    sweep={"flight": {"min": 0, "max": 0.02}, "death": {"min": 0.4, "max": 0.6}, "count": 24},
    test={"flight": [0.012], "death": [0.48]},
)

folder = sys.argv[1]
model = dask_rom.fit(dask_rom.simulate(study, f"{folder}/runs.zarr"))
test = dask_rom.simulate(study, f"{folder}/test.zarr", points=study.test_points)
dask_rom.write_report(model, f"{folder}/report.html", test, overwrite=True)
print(model)
print(f"error {model.validate(test).error.max().item():.2e}")
