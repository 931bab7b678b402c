"""Run the benchmarks, and print each result beside its target as a Markdown table."""

import argparse
import importlib
import platform
import tempfile
import warnings
from pathlib import Path

import psutil

import dask_rom
from benchmarks.common import Bench

SUITES = {
    "accuracy": "held-out errors, refinement and error estimates (5 minutes, 10 GB)",
    "prediction": "what moves, many parameters, and rivals; needs 'peers' (10 minutes)",
    "dynamics": "learned dynamics: errors, forecasts and speed (15 minutes, 25 GB)",
    "equations": "dynamics of other solvers, beside PySINDy and opinf; needs 'peers' (30 minutes)",
    "analysis": "batches, uncertainty, calibration and their cost; needs 'peers' (10 minutes)",
    "decisions": "risks, optima, and calibration with unknown errors (25 minutes)",
    "trust": "error bars, calibration's intervals and suggested points (20 minutes)",
    "properties": "500 random cases of the property test (30 minutes)",
    "paper": "the paper's tables (5 minutes, 6 GB)",
    "solver": "adaptive steps: errors, and speed beside py-pde and SciPy (15 minutes)",
    "speed": "ratios to the machine's floor (10 minutes, 8 GB)",
    "peers": "ratios to other libraries; needs the extra 'peers' (10 minutes, 5 GB)",
    "scale": "time and memory as data outgrows RAM (15 minutes, 40 GB)",
    "meshes": "meshes, rough grids and noise; needs the extra 'peers' (25 minutes, 45 GB)",
    "mesh_speed": "meshes, beside NumPy and pyMOR; needs 'peers' (5 minutes, 6 GB)",
    "workers": "the gain from more workers, and a task's cost; needs 'test' (40 minutes, 45 GB)",
    "readers": "ingesting meshes, against VTK's reading; needs 'peers' (15 minutes, 13 GB)",
    "shapes": "runs with meshes of their own; needs 'peers' (30 minutes, 4 GB)",
    "inputs": "fields, histories, categories and cheap runs; needs 'peers' (35 minutes, 4 GB)",
    "release": "ratios to the first release (10 minutes, 5 GB)",
    "compatibility": "each release's tests against this code; needs 'test' (15 minutes, 5 GB)",
}


def main():
    listing = "\n".join(f"  {name:13} {text}" for name, text in SUITES.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=listing,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument(
        "names", nargs="*", default=SUITES, help="SUITE or SUITE.CASE; by default all"
    )
    parser.add_argument("--scratch", type=Path, help="a folder whose stores are kept and reused")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dask_rom.DaskRomWarning)
    memory = psutil.virtual_memory().total / 1e9
    print(
        f"{platform.machine()}, {psutil.cpu_count()} cores, {memory:.0f} GB, "
        f"Python {platform.python_version()}\n"
    )
    print("| measure | result | target | |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory(prefix="dask-rom-benchmarks-") as temporary:
        bench = Bench(arguments.scratch or Path(temporary))
        for name in arguments.names:
            suite, _, only = name.partition(".")
            module = importlib.import_module(f"benchmarks.{suite}")
            for case in [getattr(module, only)] if only else module.CASES:
                case(bench)


if __name__ == "__main__":
    main()
