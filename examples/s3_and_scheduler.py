"""A study on a running cluster, with everything in a bucket.

python examples/s3_and_scheduler.py tcp://SCHEDULER:8786 s3://BUCKET/FOLDER

This process and each worker take their credentials from their own environment
(AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, and AWS_ENDPOINT_URL for a server of your own),
so no secret travels with the tasks.
"""

import sys

from distributed import Client

import dask_rom

scheduler, folder = sys.argv[1:]
study = dask_rom.Study.load("demo").replace(grid={"points": [33, 33]}, time={"end": 0.3})

with Client(scheduler):
    snapshots = dask_rom.simulate(study, f"{folder}/runs.zarr")
    model = dask_rom.fit(snapshots, checkpoint=f"{folder}/model.checkpoint")
    model.save(f"{folder}/model.zarr", overwrite=True)
    test = dask_rom.simulate(study, f"{folder}/test.zarr", points=study.test_points)
    print(f"error {model.validate(test).error.max().item():.2e}")

# Predicting needs neither the cluster nor the snapshots.
last = dask_rom.load(f"{folder}/model.zarr").predict({"d_uv": 0.7}).u.isel(time=-1)
print(f"u ranges from {last.values.min():.3f} to {last.values.max():.3f}")
