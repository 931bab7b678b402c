"""A study whose command is a small script, which can be told to misbehave."""

import json
import sys
from pathlib import Path

import numpy as np

from dask_rom import Study

TIMES, X = np.linspace(0, 1, 5), np.linspace(0, 1, 7)

#: Writes exp(-a t) (1 + x). The folder in its argument counts its calls, and holds its orders.
SCRIPT = """
import json, os, subprocess, sys, time
from pathlib import Path

a, desk = {{a}}, Path(sys.argv[1])
with (desk / "calls").open("a") as calls:
    calls.write(f"{a}\\n")
order = json.loads((desk / "orders").read_text()).get(str(a))
print("solving for", a, flush=True)
if order in ("hang", "leave a daemon"):
    daemon = subprocess.run(
        ["sh", "-c", "sleep 600 >/dev/null 2>&1 & echo $!"],
        start_new_session=True, stdout=subprocess.PIPE, text=True,
    )
    with (desk / "pids").open("a") as pids:
        pids.write(f"{os.getpid()} {daemon.stdout}")
    time.sleep(600 * (order == "hang"))
if order == "wait for 2":
    while "2" not in (desk / "calls").read_text().split():
        time.sleep(0.01)
if order == "wait for a store":
    while not (desk / "s.zarr/u").exists():
        time.sleep(0.01)
if order == "crash":
    Path("log.mesher").write_text("negative volume")
    sys.exit("no licence for " + os.environ.get("SOLVER_TOKEN", "you"))
if order == "write nothing":
    sys.exit()

import numpy as np
t, x = np.linspace(0, 1, 5), np.linspace(0, 1 + (order == "stretch"), 7)
t = {"stop early": t[:3], "other times": np.linspace(0, 1.01, 200)}.get(order, t)
u = np.exp(-a * t[:, None]) * (1 + x)
if order == "blow up":
    u[2:] = np.nan
np.savez("out.npz", u=u, t=t, x=x, steady=a * x, wave=1j * u.T)
"""


def exact(*values):
    return np.exp(-np.array(values)[:, None, None] * TIMES[:, None]) * (1 + X)


def write_study(values=(1, 2, 3), extra=""):
    """Write the template and solver.toml in the current folder, and return the study."""
    Path("case").mkdir(exist_ok=True)
    Path("scratch").mkdir(exist_ok=True)
    Path("case/solve.py").write_text(SCRIPT)
    give_orders({})
    Path("solver.toml").write_text(f"""
[solver]
template = "case"
command = {json.dumps([sys.executable, "solve.py", str(Path.cwd())])}
output = "out.npz"
variables = ["u"]
dims = "time,x"
coords = {{ time = "t", x = "x" }}

[sweep]
a = {list(values)}
{extra}""")
    return Study.load("solver.toml")


def give_orders(orders):
    Path("orders").write_text(json.dumps(orders))


def calls():
    return sorted(map(float, Path("calls").read_text().split())) if Path("calls").exists() else []
