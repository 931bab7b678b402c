"""Runs that are larger than the workers' memory, on a cluster, with everything in a bucket.

python examples/bucket_and_cluster.py FOLDER                      # on this machine; 1.7 GB of disk
python examples/bucket_and_cluster.py FOLDER --store s3://BUCKET/STUDY --scheduler tcp://HEAD:8786

This process and each worker take their credentials from their own environment
(AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, and AWS_ENDPOINT_URL for a server of your own),
so no secret travels with the tasks.
"""

import argparse
from pathlib import Path

from distributed import Client, get_task_stream
from matplotlib.figure import Figure

import dask_rom

LOCAL = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "500MB"}


def draw(tasks, file):
    """Show when each worker was busy in each step."""
    figure = Figure(figsize=(10, 2), layout="constrained")
    panel = figure.subplots()
    workers = sorted({task["worker"] for step in tasks.values() for task in step})
    began = min(task["startstops"][0]["start"] for step in tasks.values() for task in step)
    for number, (name, step) in enumerate(tasks.items()):
        rows = [f"worker {workers.index(task['worker']) + 1}" for task in step]
        spans = [task["startstops"][-1] for task in step]
        starts, lengths = (
            [s["start"] - began for s in spans],
            [s["stop"] - s["start"] for s in spans],
        )
        panel.barh(rows, lengths, left=starts, color=f"C{number}", ec="k", lw=0.2, label=name)
    panel.set(xlabel="seconds; each bar is a task")
    figure.legend(loc="outside right center")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=100)


def main(folder, store, scheduler, save_every):
    study = dask_rom.Study.load("demo")
    study = study.replace(grid={"points": [101, 101]}, time={"save_every": save_every})
    store = store or folder
    with Client(scheduler) if scheduler else Client(dashboard_address="127.0.0.1:0", **LOCAL):
        with get_task_stream() as simulating:
            runs = dask_rom.simulate(study, f"{store}/runs.zarr")
        with get_task_stream() as fitting:
            model = dask_rom.fit(runs, checkpoint=f"{store}/model.checkpoint")
        model.save(f"{store}/model.zarr", overwrite=True)
        test = dask_rom.simulate(study, f"{store}/test.zarr", points=study.test_points)
        errors = model.validate(test).max("field").squeeze()
    draw({"simulate": simulating.data, "fit": fitting.data}, folder / "tasks.png")

    # Predicting needs neither the cluster nor the snapshots.
    model = dask_rom.load(f"{store}/model.zarr")
    print(model)
    print(f"u ends with a peak of {model.predict({'d_uv': 0.725}).u[-1].values.max():.3f}")
    print(f"estimated {errors.estimated_error:.1e}, true error {errors.error:.1e}")


if __name__ == "__main__":  # without this guard, each worker would run the script again
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="for the picture, and by default for the stores")
    parser.add_argument("--store", help="a URL for the stores")
    parser.add_argument("--scheduler", help="by default, two workers of 500 MB are started here")
    parser.add_argument("--save-every", type=int, default=1, help="10 gives a tenth of the data")
    main(**vars(parser.parse_args()))
