"""A command that returns too soon, how one is stopped, and the cores that it gets."""

import os
import subprocess
from pathlib import Path

import dask
import psutil
import pytest

from dask_rom import DaskRomError, DaskRomWarning
from tests.formats.readers.foam_case import write_case, write_field
from tests.solvers.test_command import shell_study, simulate
from tests.support import COMMAND

pytestmark = pytest.mark.usefixtures("workdir")
ONE = [{"a": 2}]


def foam_study(script, start="0"):
    write_case(Path("case"), ())
    write_field(Path("case", start, "T"), "uniform {{a}}")
    return shell_study(script, output="case.foam", dims=None)


@pytest.mark.parametrize(
    ("script", "start", "message"),
    [
        ("echo Submitted batch job 7", "0", "has not written 0"),
        ("cp -r 0.orig 0", "0.orig", "has not written 0"),
        ("mv 0.orig 0", "0.orig", "has not written 0"),
        ("echo >> 0/T; (sleep 60; cp -r 0 1) > log &", "0", "sleep was still at work.*one time"),
    ],
)
def test_an_initial_state_is_no_run(script, start, message):
    with pytest.raises(DaskRomError, match=f"{message}.*must wait"):
        simulate(foam_study(script, start), points=ONE)


def test_a_solver_that_is_waited_for_or_that_writes_into_the_first_folder():
    assert simulate(foam_study("(sleep 0.1; cp -pr 0 1) & wait"), points=ONE).sizes["time"] == 2
    with pytest.warns(DaskRomWarning, match="has only the time 0"):
        simulate(foam_study("echo >> 0/T"), "t.zarr", points=ONE)


def test_what_is_left_at_work_is_named():
    with pytest.warns(DaskRomWarning, match="sleep was still at work"):
        simulate(shell_study("save u.npy 2 {{a}} 1; sleep 60 &"), points=ONE)


def test_a_command_is_asked_to_stop_and_gets_time_to():
    script = f"trap 'sleep 0.3; touch {Path.cwd()}/released' TERM; sleep 60{{{{a}}}} & wait"
    with pytest.raises(DaskRomError, match="timed out"):
        simulate(shell_study(script, timeout=3), points=ONE)
    assert Path("released").exists()


@pytest.mark.slow
def test_one_that_does_not_stop_is_killed():
    script = f"trap '' TERM; echo $$ > {Path.cwd()}/pid; sleep 60{{{{a}}}}"
    with pytest.raises(DaskRomError, match="timed out"):
        simulate(shell_study(script, timeout=3), points=ONE)
    assert not psutil.pid_exists(int(Path("pid").read_text()))


@pytest.mark.slow
@pytest.mark.parametrize("own", [{}, {"OMP_NUM_THREADS": "8"}, {"MKL_NUM_THREADS": "1"}])
def test_a_command_has_the_users_limits_on_threads_and_no_others(own):
    shell_study(f"env > {Path.cwd()}/seen; save u.npy 2 {{{{a}}}} 1")
    table = 'template = "case"\ncommand = ["./run"]\noutput = "u.npy"\ndims = "x,y"'
    Path("s.toml").write_text(f"[solver]\n{table}\n[sweep]\na = [1]")
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")} | own
    words = [*COMMAND, "simulate", "s.toml", "s.zarr", "--allow-command", "--workers", "1"]
    subprocess.run(words, env=environment, check=True)
    seen = [line for line in Path("seen").read_text().split() if "_NUM_THREADS=" in line]
    assert dict(line.split("=") for line in seen) == own


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs Linux")
def test_runs_do_not_share_their_cores():
    count, busy = len(os.sched_getaffinity(0)), Path("busy").absolute()
    script = f"mkdir {busy}; sleep 0.5; rmdir {busy}; save u.npy {{{{cores}}}} {{{{a}}}} 1"
    with dask.config.set(scheduler="threads", num_workers=2):
        assert simulate(shell_study(script, cores=count)).sizes["row"] == count
    script = "save u.npy 2 {{a}} $(env -u OMP_NUM_THREADS nproc)"
    assert simulate(shell_study(script, cores=1), "t.zarr").data[0, 0, 1] == 1
