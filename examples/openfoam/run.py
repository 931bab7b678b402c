"""From an OpenFOAM case to a report, and to a prediction that ParaView opens.

python examples/openfoam/run.py FOLDER

It needs OpenFOAM (apt install openfoam) and dask_rom's extra "vtk". It gives the two commands
that you would type, and the first of them runs case/Allrun 17 times.
"""

import subprocess
import sys
from pathlib import Path

study, folder = Path(__file__).with_name("study.toml"), Path(sys.argv[1])


def dask_rom(*words):
    subprocess.run([sys.executable, "-m", "dask_rom", *words], check=True)


dask_rom("run", study, "--out", folder, "--allow-command")
point = ["nu=0.028", "speed=0.96"]  # the study's test point, which the model has never seen
dask_rom("predict", folder / "model.zarr", *point, "--out", folder / "flow.pvd", "--overwrite")
