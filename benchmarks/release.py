"""The time of an earlier release, taken from the git history, over that of this checkout."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

import dask_rom
from benchmarks.common import PAPER_STUDIES, cluster, race, read_and_sum

RELEASE = "05ad6f6"
ROOT = Path(__file__).parent.parent


def many_small_runs():
    sweep = {"d_uv": {"min": 0.68, "max": 0.76}, "gamma": {"min": 180, "max": 220}, "count": 2000}
    return dask_rom.Study.load("demo").replace(
        grid={"points": [25, 25]}, time={"end": 0.2, "save_every": 5}, sweep=sweep, test={}
    )


def study_named(name):
    if name == "2,000 small runs":
        return many_small_runs()
    if name == "four Brusselator runs":
        return dask_rom.Study.load("brusselator").replace(sweep={"d_vu": [19, 20, 22, 23]})
    return dask_rom.Study.load(name)


def time_here(name, store):
    """Print the seconds of a fit and of a read, by whichever dask_rom is on the path."""
    warnings.simplefilter("ignore", dask_rom.DaskRomWarning)
    with cluster():
        snapshots = dask_rom.simulate(study_named(name), store)
        dask_rom.fit(snapshots.isel(run=[0, 1]))  # imports
        rounds = 1 if snapshots.sizes["run"] > 100 else 7
        print(
            *race(lambda: dask_rom.fit(snapshots), lambda: read_and_sum(snapshots), rounds=rounds)
        )


def fit(bench):
    for name in (*PAPER_STUDIES, "four Brusselator runs", "2,000 small runs"):
        with bench.folder(5) as folder:
            archive = subprocess.check_output(["git", "archive", RELEASE, "dask_rom"], cwd=ROOT)
            subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)

            def timed(package):
                command = [sys.executable, "-m", "benchmarks.release", name, "runs.zarr"]
                paths = {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}", "PYTHONSAFEPATH": "1"}
                printed = subprocess.check_output(command, cwd=folder, env=os.environ | paths)
                return list(map(float, printed.split()))

            rounds = [(timed(folder), timed(ROOT)) for _ in range(2)]
        (theirs, _), (ours, reading) = np.min(rounds, axis=0)
        target, detail = 4 if "small" in name else 1, f"{theirs:.2f} s against {ours:.2f} s"
        bench.report(f"the release / `fit`, {name}", theirs / ours, at_least=target, detail=detail)
        if "four" in name:
            bench.report("… `fit` / read and sum", ours / reading, at_most=2)


CASES = [fit]

if __name__ == "__main__":
    time_here(*sys.argv[1:])
