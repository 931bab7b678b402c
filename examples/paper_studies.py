"""The paper's two studies, by the paper's method and by the default one.

python examples/paper_studies.py FOLDER            # 6 GB of disk, a few minutes
python examples/paper_studies.py FOLDER --small
"""

import sys

from distributed import Client

import dask_rom

SMALL = {
    "schnakenberg": {"grid": {"points": [21, 21]}, "time": {"end": 0.5, "save_every": 10}},
    "brusselator": {"grid": {"points": [9, 9, 9]}, "time": {"save_every": 20}},
}


def main(folder, small):
    for name in ("schnakenberg", "brusselator"):
        study = dask_rom.Study.load(name).replace(**SMALL[name] if small else {})
        snapshots = dask_rom.simulate(study, f"{folder}/{name}.zarr")
        test = dask_rom.simulate(study, f"{folder}/{name}_test.zarr", points=study.test_points)
        for method in ("paper", "one-pass"):
            errors = dask_rom.fit(snapshots, method=method).validate(test)
            print(f"{name}, {method}: error {errors.time_averaged_error.max().item():.2e}")


if __name__ == "__main__":  # without this guard, each worker would run the script again
    with Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0"):
        main(sys.argv[1], "--small" in sys.argv)
